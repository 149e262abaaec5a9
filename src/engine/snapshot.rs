//! The store as it was at one position: what is behind snapshots, transactions, cursors and backups.

use std::ops::Range;
use std::sync::Arc;

use super::Engine;
use crate::base::Result;
use crate::concurrency::{Guard, about_to_wait};
use crate::log::{Control, KeyHash, Word, names};
use crate::state::{Found, Keyspace, State, View};

/// From [`Engine::open_snapshot`] until [`Engine::close_snapshot`], replaced records stay findable and their files stay
/// on disk.
pub struct SnapshotView {
    pub view: Arc<View>,
    pub position: u64,
}

impl SnapshotView {
    /// The key's record at this moment, expired or not.
    pub fn find(&self, engine: &Engine, namespace: &str, key: &[u8], guard: &Guard<'_>) -> Result<Option<Found<'_>>> {
        let Some(keyspace) = self.view.catalog.get(namespace) else { return Ok(None) };
        self.find_in(engine, keyspace, (key, engine.context.hasher.hash(key)), guard)
    }

    #[inline]
    pub fn find_in(
        &self,
        engine: &Engine,
        keyspace: &Keyspace,
        (key, hash): (&[u8], KeyHash),
        guard: &Guard<'_>,
    ) -> Result<Option<Found<'_>>> {
        for location in keyspace.index.candidates(hash, guard)? {
            if let Some((segment, position)) = self.view.segments.resolve(location)
                && position < self.position
                && let Some(found) = Found::read(segment, position, key)?
            {
                return Ok(Some(found));
            }
        }
        let mut replaced = Vec::new();
        engine.history.seen_by(self.position, keyspace.id, hash.alone(), &mut replaced);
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

    /// Replaces `positions` with those of the records in a range of hashes, in order. A small index has only one range.
    pub fn positions_in(
        &self,
        engine: &Engine,
        keyspace: &Keyspace,
        hashes: Range<u64>,
        positions: &mut Vec<u64>,
        guard: &Guard<'_>,
    ) -> Result<()> {
        positions.clear();
        keyspace.index.for_each(hashes.clone(), guard, |location| {
            let position = self.view.segments.resolve(location).map(|(_, position)| position);
            positions.extend(position.filter(|&position| position < self.position));
        })?;
        engine.history.seen_by(self.position, keyspace.id, hashes, positions);
        // A record that was replaced between the two looks turns up in both.
        positions.sort_unstable();
        positions.dedup();
        Ok(())
    }

    /// Whether the namespace holds what it held at this moment.
    pub fn is_unchanged(&self, state: &State, namespace: &str) -> bool {
        match (self.view.catalog.get(namespace), state.view.catalog.get(namespace)) {
            (Some(then), Some(now)) => Arc::ptr_eq(then, now) && state.usage.changed_at(now) <= self.position,
            (None, Some(now)) => now.index.len() == 0,
            (then, None) => then.is_none(),
        }
    }

    pub fn count(&self, engine: &Engine, namespace: &str, guard: &Guard<'_>) -> Result<u64> {
        let Some(keyspace) = self.view.catalog.get(namespace) else { return Ok(0) };
        let state = engine.state.lock();
        if self.is_unchanged(&state, namespace) {
            return Ok(keyspace.index.len());
        }
        drop(state);
        about_to_wait();
        let mut positions = Vec::new();
        keyspace.index.parts().try_fold(0, |count, hashes| {
            self.positions_in(engine, keyspace, hashes, &mut positions, guard)?;
            Ok(count + positions.len() as u64)
        })
    }
}

impl Engine {
    /// Also lets `capture` look at the state as of that moment.
    pub fn open_snapshot<T>(&self, guard: &Guard<'_>, capture: impl FnOnce(&State) -> T) -> Result<(SnapshotView, T)> {
        let mut state = loop {
            let state = self.state_for_reading(guard)?;
            if self.pin_for_other_processes(&state)? {
                break state;
            }
        };
        let position = state.position;
        let place = state.snapshots.partition_point(|&open| open <= position);
        state.snapshots.insert(place, position);
        Ok((SnapshotView { view: state.view.clone(), position }, capture(&state)))
    }

    pub fn close_snapshot(&self, snapshot: &SnapshotView) {
        let mut state = self.state.lock();
        if let Ok(place) = state.snapshots.binary_search(&snapshot.position) {
            state.snapshots.remove(place);
        }
        self.unpin_if_unused(&state, snapshot.position);
        let history = state.snapshots.is_empty().then(|| self.history.take_all());
        drop(state);
        drop(history);
    }

    /// The control page, if other processes may remove files.
    fn pins(&self) -> Option<&Control> {
        self.follower.as_ref()?.control()
    }

    /// Keeps other processes from removing the files of the state's position. False if it is too late for that.
    fn pin_for_other_processes(&self, state: &State) -> Result<bool> {
        let Some(control) = self.pins().filter(|_| state.snapshots.last() != Some(&state.position)) else {
            return Ok(true);
        };
        control.pin(state.position)?;
        // A remover raises the mark and then looks for pins, so one of us sees the other. A mark past the tail is stale.
        let retired = control.get(Word::Retired);
        let is_verified = self.follower.as_ref().is_some_and(|follower| follower.is_verified());
        let is_too_late = is_verified && retired > state.position && retired <= control.get(Word::Tail);
        if is_too_late {
            self.unpin_if_unused(state, state.position);
        }
        Ok(!is_too_late)
    }

    fn unpin_if_unused(&self, state: &State, position: u64) {
        if let Some(control) = self.pins().filter(|_| state.snapshots.binary_search(&position).is_err()) {
            control.unpin(position);
        }
    }
}
