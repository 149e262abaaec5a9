//! The store as it was at one position: what is behind snapshots, transactions, cursors and backups.

use std::sync::Arc;

use super::Engine;
use crate::Result;
use crate::concurrency::{Guard, about_to_wait};
use crate::index::{KeyHash, SHARDS};
use crate::log::{Control, Word, names};
use crate::state::{Found, Keyspace, Ledger, View};
use crate::store::Store;
use crate::sys::fork;

/// While it lives, replaced records stay findable and their files stay on disk.
pub struct Moment {
    store: Arc<Store>,
    generation: u32,
    pub view: Arc<View>,
    pub position: u64,
}

impl Moment {
    pub fn take(store: &Arc<Store>) -> Result<Self> {
        Ok(Self::take_with(store, |_, _| ())?.0)
    }

    /// Also lets `capture` look at the ledger as of that moment.
    pub fn take_with<T>(store: &Arc<Store>, capture: impl FnOnce(&Engine, &Ledger) -> T) -> Result<(Self, T)> {
        store.enter(|engine, guard| {
            let mut ledger = loop {
                engine.catch_up()?;
                let ledger = engine.ledger.lock();
                engine.view(guard)?;
                if engine.pin_for_other_processes(&ledger)? {
                    break ledger;
                }
            };
            let position = ledger.position;
            let place = ledger.snapshots.partition_point(|&open| open <= position);
            ledger.snapshots.insert(place, position);
            let moment =
                Self { store: store.clone(), generation: fork::generation(), view: ledger.view.clone(), position };
            Ok((moment, capture(engine, &ledger)))
        })
    }

    #[inline]
    pub fn enter<T>(&self, call: impl FnOnce(&Engine, &Guard<'_>) -> Result<T>) -> Result<T> {
        self.store.enter_as_child(self.generation, |engine, guard| {
            engine.view(guard)?;
            // A file that went missing because the store closed is no damage.
            call(engine, guard).or_else(|error| engine.check_open().and(Err(error)))
        })
    }

    /// The key's record at this moment, expired or not.
    pub fn find(&self, engine: &Engine, namespace: &str, key: &[u8], guard: &Guard<'_>) -> Result<Option<Found<'_>>> {
        let Some(keyspace) = self.view.catalog.get(namespace) else { return Ok(None) };
        let hash = engine.context.hasher.hash(key);
        for location in keyspace.index.candidates(hash, guard)? {
            if let Some((segment, position)) = self.view.segments.resolve(location)
                && position < self.position
                && let Some(found) = Found::read(segment, position, key)?
            {
                return Ok(Some(found));
            }
        }
        let mut replaced = Vec::new();
        engine.history.seen_by(self.position, keyspace.id, hash..=hash, &mut replaced);
        for position in replaced {
            let found = self.record(position)?;
            if found.record.key() == key {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    pub fn record(&self, position: u64) -> Result<Found<'_>> {
        let lost =
            || self.view.files.folder.damaged(names::MANIFEST, 0, "a segment that a snapshot needs is not listed");
        let segment = self.view.segments.covering(position).ok_or_else(lost)?;
        Ok(Found { segment, record: segment.record(position)? })
    }

    /// Replaces `positions` with those of one shard's records at this moment, in order.
    pub fn positions_in(
        &self,
        engine: &Engine,
        keyspace: &Keyspace,
        shard: usize,
        positions: &mut Vec<u64>,
        guard: &Guard<'_>,
    ) -> Result<()> {
        positions.clear();
        let Some(table) = keyspace.index.table(shard, guard)? else { return Ok(()) };
        table.for_each(|_, location| {
            let position = self.view.segments.resolve(location).map(|(_, position)| position);
            positions.extend(position.filter(|&position| position < self.position));
        });
        let hashes = KeyHash::first_in(shard)..=KeyHash::last_in(shard);
        engine.history.seen_by(self.position, keyspace.id, hashes, positions);
        // A record that was replaced between the two looks turns up in both.
        positions.sort_unstable();
        positions.dedup();
        Ok(())
    }

    /// Whether the namespace holds what it held at this moment.
    pub fn is_unchanged(&self, ledger: &Ledger, namespace: &str) -> bool {
        match (self.view.catalog.get(namespace), ledger.view.catalog.get(namespace)) {
            (Some(then), Some(now)) => Arc::ptr_eq(then, now) && ledger.usage.changed_at(now) <= self.position,
            (None, Some(now)) => now.index.len() == 0,
            (then, None) => then.is_none(),
        }
    }

    pub fn count(&self, engine: &Engine, namespace: &str, guard: &Guard<'_>) -> Result<u64> {
        let Some(keyspace) = self.view.catalog.get(namespace) else { return Ok(0) };
        let ledger = engine.ledger.lock();
        if self.is_unchanged(&ledger, namespace) {
            return Ok(keyspace.index.len());
        }
        drop(ledger);
        about_to_wait();
        let mut positions = Vec::new();
        (0..SHARDS).try_fold(0, |count, shard| {
            self.positions_in(engine, keyspace, shard, &mut positions, guard)?;
            Ok(count + positions.len() as u64)
        })
    }
}

impl Drop for Moment {
    fn drop(&mut self) {
        let _ = self.store.enter_as_child(self.generation, |engine, _| {
            let mut ledger = engine.ledger.lock();
            if let Ok(place) = ledger.snapshots.binary_search(&self.position) {
                ledger.snapshots.remove(place);
            }
            engine.unpin_if_unused(&ledger, self.position);
            let history = ledger.snapshots.is_empty().then(|| engine.history.take_all());
            drop(ledger);
            drop(history);
            Ok(())
        });
    }
}

impl Engine {
    /// The control page, if other processes may remove files.
    fn pins(&self) -> Option<&Control> {
        self.following.as_ref()?.control()
    }

    /// Keeps other processes from removing the files of the ledger's position. False if it is too late for that.
    fn pin_for_other_processes(&self, ledger: &Ledger) -> Result<bool> {
        let Some(control) = self.pins().filter(|_| ledger.snapshots.last() != Some(&ledger.position)) else {
            return Ok(true);
        };
        control.pin(ledger.position)?;
        // A remover raises the mark and then looks for pins, so one of us sees the other. A mark past the tail is stale.
        let retired = control.get(Word::Retired);
        let is_verified = self.following.as_ref().is_some_and(|following| following.is_verified());
        let is_too_late = is_verified && retired > ledger.position && retired <= control.get(Word::Tail);
        if is_too_late {
            self.unpin_if_unused(ledger, ledger.position);
        }
        Ok(!is_too_late)
    }

    fn unpin_if_unused(&self, ledger: &Ledger, position: u64) {
        if let Some(control) = self.pins().filter(|_| ledger.snapshots.binary_search(&position).is_err()) {
            control.unpin(position);
        }
    }
}
