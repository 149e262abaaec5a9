//! The keys of a snapshot in order: building that order, and keeping it up to date.

use std::sync::Arc;

use super::{Engine, SnapshotView};
use crate::base::Result;
use crate::concurrency::about_to_wait;
use crate::index::{KeySet, Keys};
use crate::log::{KeyHash, Kind, Manifest, Scanner};
use crate::state::checkpoint::Checkpoint;
use crate::state::{Keyspace, SavedOrder, Versions};

/// How many records are read between two looks at whether the store has closed.
const STEP: usize = 4_096;
const PREFETCH_AHEAD: usize = 16;

impl Engine {
    /// As [`Engine::key_order`], if that takes no work.
    pub fn ready_key_order(&self, snapshot: &SnapshotView, keyspace: &Keyspace) -> Option<KeySet> {
        let slot = keyspace.order.try_versions()?;
        slot.as_ref()
            .filter(|_| !keyspace.order.has_changes() && keyspace.order.is_kept())?
            .at(snapshot.position)
            .cloned()
    }

    /// Every key that the snapshot has in a keyspace. If it is older than the order, there may be later keys too.
    pub fn key_order(&self, snapshot: &SnapshotView, keyspace: &Arc<Keyspace>) -> Result<KeySet> {
        let mut slot = keyspace.order.versions();
        if !self.bring_up_to_date(keyspace, &mut slot) && !self.build_order(keyspace, &mut slot)? {
            // The namespace has been cleared since, so no later snapshot will ask.
            return self.read_order(snapshot, keyspace);
        }
        let Some(versions) = slot.as_mut() else { return Ok(KeySet::default()) };
        if let Some(keys) = versions.at(snapshot.position) {
            return Ok(keys.clone());
        }
        // What the snapshot has and the order lacks has been deleted since, and so is in the history.
        let (mut keys, mut positions) = (versions.current.clone(), Vec::new());
        self.history.seen_by(snapshot.position, keyspace.id, KeyHash::ALL, &mut positions);
        let replaced = self.keys_at(snapshot, positions)?;
        keys.apply(&replaced, 0..replaced.len(), |_| true);
        versions.add_earlier(snapshot.position, keys.clone());
        self.state.lock().unsorted.insert(keyspace.id);
        Ok(keys)
    }

    /// Applies the changes that are waiting, and drops the versions that closed snapshots have left.
    pub fn update_orders(&self) {
        let (unsorted, catalog) = {
            let mut state = self.state.lock();
            (std::mem::take(&mut state.unsorted), state.view.catalog.clone())
        };
        for keyspace in unsorted.into_iter().filter_map(|id| catalog.by_id(id)) {
            // Nobody waits for a scan that is building the order.
            let is_done = keyspace.order.try_versions().is_some_and(|mut slot| {
                self.bring_up_to_date(keyspace, &mut slot);
                !slot.as_ref().is_some_and(|versions| versions.has_earlier())
            });
            if !is_done {
                self.state.lock().unsorted.insert(keyspace.id);
            }
        }
    }

    /// The orders worth saving with a checkpoint, each with its keyspace and position. Saved ones are kept up.
    pub fn orders_to_save(&self) -> Vec<((u64, u64), KeySet)> {
        if !self.options.ordered {
            return Vec::new();
        }
        let checkpoint = Checkpoint::open(&self.context).ok().flatten();
        let saved: Vec<u64> =
            checkpoint.iter().flat_map(SavedOrder::all).flatten().map(|saved| saved.keyspace).collect();
        let catalog = self.state.lock().view.catalog.clone();
        let large = catalog.all().filter(|keyspace| self.is_worth_saving(keyspace));
        let wanted = large.filter(|keyspace| keyspace.order.is_kept() || saved.contains(&keyspace.id));
        let orders = wanted.filter_map(|keyspace| {
            let mut slot = keyspace.order.versions();
            (keyspace.order.is_kept() || self.build_order(keyspace, &mut slot).ok()?).then_some(())?;
            let versions = slot.as_mut()?;
            let position = self.apply_changes(keyspace, versions)?;
            versions.is_saved = true;
            Some(((keyspace.id, position), versions.current.clone()))
        });
        orders.collect()
    }

    /// Whether an order has been built that the next open would have to build again.
    pub fn has_unsaved_order(&self) -> bool {
        let catalog = self.state.lock().view.catalog.clone();
        let mut large = catalog.all().filter(|keyspace| keyspace.order.is_kept() && self.is_worth_saving(keyspace));
        large.any(|keyspace| keyspace.order.versions().as_ref().is_some_and(|versions| !versions.is_saved))
    }

    fn is_worth_saving(&self, keyspace: &Keyspace) -> bool {
        keyspace.index.len() >= self.context.tuning.order_saved_from
    }

    /// Returns false if the order is not being kept.
    fn bring_up_to_date(&self, keyspace: &Keyspace, slot: &mut Option<Box<Versions>>) -> bool {
        match slot {
            Some(versions) if keyspace.order.has_changes() || versions.has_earlier() => {
                self.apply_changes(keyspace, versions).is_some()
            }
            _ => slot.is_some() && keyspace.order.is_kept(),
        }
    }

    /// Returns the position that the order has reached, if it is still being kept.
    fn apply_changes(&self, keyspace: &Keyspace, versions: &mut Versions) -> Option<u64> {
        let state = self.state.lock();
        let (changes, snapshots) = (keyspace.order.take_changes(), state.snapshots.clone());
        let position = keyspace.order.is_kept().then_some(state.position);
        drop(state);
        versions.apply(changes.as_deref(), &snapshots);
        position
    }

    /// Reads the keys from a snapshot of its own, while commits go on. Returns false if the keyspace is no longer in use.
    fn build_order(&self, keyspace: &Arc<Keyspace>, slot: &mut Option<Box<Versions>>) -> Result<bool> {
        about_to_wait();
        // Before the snapshot, so that it is not ahead of that.
        let checkpoint = (self.is_worth_saving(keyspace)).then(|| self.usable_checkpoint()).flatten();
        let (snapshot, is_current) = self.open_snapshot(&self.pin(), |state| {
            let is_current =
                state.view.catalog.by_id(keyspace.id).is_some_and(|current| Arc::ptr_eq(current, keyspace));
            keyspace.order.set_kept(is_current);
            is_current.then(|| keyspace.index.len())
        })?;
        let built = is_current.map(|len| {
            let saved =
                checkpoint.and_then(|checkpoint| self.load_order(&checkpoint, &snapshot, keyspace).ok().flatten());
            // Compaction may have dropped deletes since it was saved, but no put. So if the count is right, all is.
            match saved.filter(|keys| keys.len() == len) {
                Some(keys) => Ok(Versions::new(keys, snapshot.position, true)),
                None => self.read_order(&snapshot, keyspace).map(|keys| Versions::new(keys, snapshot.position, false)),
            }
        });
        self.close_snapshot(&snapshot);
        let built = built.transpose().inspect_err(|_| {
            let _state = self.state.lock();
            keyspace.order.set_kept(false);
        })?;
        Ok(built.map(|versions| *slot = Some(Box::new(versions))).is_some())
    }

    fn usable_checkpoint(&self) -> Option<Checkpoint> {
        let checkpoint = Checkpoint::open(&self.context).ok()??;
        checkpoint.fits(&Manifest::read(&self.context.folder).ok()?).then_some(checkpoint)
    }

    /// The saved order, with what the log has added and removed since.
    fn load_order(
        &self,
        checkpoint: &Checkpoint,
        snapshot: &SnapshotView,
        keyspace: &Keyspace,
    ) -> Result<Option<KeySet>> {
        let is_wanted = |saved: &SavedOrder| saved.keyspace == keyspace.id && saved.position <= snapshot.position;
        let Some(saved) = SavedOrder::all(checkpoint).flatten().find(is_wanted) else { return Ok(None) };
        let (mut order, mut keys, mut are_puts) = (saved.read(&checkpoint.file)?, Keys::default(), Vec::new());
        for segment in snapshot.view.segments.from(saved.position) {
            let mut scanner = Scanner::new(segment.start().max(saved.position)..segment.end().min(snapshot.position));
            while let Some(record) = scanner.next(segment)? {
                let label = record.label();
                if label.keyspace == keyspace.id && (label.kind.is_put() || label.kind == Kind::DELETE) {
                    keys.push(record.key());
                    are_puts.push(label.kind.is_put());
                }
            }
            order.apply(&keys, 0..keys.len(), |at| are_puts[at]);
            keys.clear();
            are_puts.clear();
        }
        Ok(Some(order))
    }

    fn read_order(&self, snapshot: &SnapshotView, keyspace: &Keyspace) -> Result<KeySet> {
        let (mut all, mut positions) = (Vec::new(), Vec::new());
        for hashes in keyspace.index.parts() {
            snapshot.positions_in(self, keyspace, hashes, &mut positions, &self.pin())?;
            all.extend_from_slice(&positions);
        }
        Ok(KeySet::of(&self.keys_at(snapshot, all)?))
    }

    /// Reads in the order of the log, which a cold disk does far faster.
    fn keys_at(&self, snapshot: &SnapshotView, mut positions: Vec<u64>) -> Result<Keys> {
        positions.sort_unstable();
        let (mut keys, segments) = (Keys::with_capacity(positions.len(), 0), &snapshot.view.segments);
        for step in positions.chunks(STEP) {
            // A close waits for the order that it is saving.
            self.view(&self.pin())?;
            for run in step.chunk_by(|a, b| b - a < 16 << 10).filter(|run| run.len() > PREFETCH_AHEAD) {
                let (first, last) = (run[0], run[run.len() - 1]);
                segments.covering(first).inspect(|segment| segment.read_ahead(first..last.min(segment.end())));
            }
            for (at, &position) in step.iter().enumerate() {
                if let Some(&ahead) = step.get(at + PREFETCH_AHEAD) {
                    segments.covering(ahead).inspect(|segment| segment.prefetch(ahead));
                }
                keys.push(snapshot.record(position)?.record.key());
            }
        }
        Ok(keys)
    }
}
