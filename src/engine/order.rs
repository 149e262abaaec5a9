//! Building the order of a keyspace (the tree of its keys that sorted scans use), and keeping it up to date.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Engine, SnapshotView};
use crate::base::Result;
use crate::concurrency::about_to_wait;
use crate::index::{KeySet, KeySorter, Keys};
use crate::log::{KeyHash, Kind, Manifest, Scanner};
use crate::state::checkpoint::Checkpoint;
use crate::state::{Keyspace, SavedKeys, SavedOrder, Versions};

/// How many records are read between two checks of whether the store has closed.
const STEP: usize = 4_096;
/// While the log is replayed onto a saved order, keys are applied in batches of about this many bytes at most.
const STEP_BYTES: usize = 256 << 10;
const PREFETCH_AHEAD: usize = 16;

impl Engine {
    /// The fast path of [`Engine::key_order`]. Returns `None` if the order is locked, or must first be built or
    /// updated.
    pub fn ready_key_order(&self, snapshot: &SnapshotView, keyspace: &Keyspace) -> Option<KeySet> {
        let maybe_versions = keyspace.order.try_versions()?;
        let versions = maybe_versions.as_ref()?;
        if keyspace.order.has_changes() || !keyspace.order.is_maintained() {
            return None;
        }
        versions.at(snapshot.position).cloned()
    }

    /// Returns the keys in the checkpoint, if the order has not been loaded yet and nothing was written since they were
    /// saved. The order is then loaded in the background.
    pub fn saved_keys(&self, snapshot: &SnapshotView, keyspace: &Keyspace) -> Option<SavedKeys> {
        if keyspace.order.was_built.load(Relaxed) || !self.is_large(keyspace) {
            return None;
        }
        about_to_wait();
        let checkpoint = Checkpoint::open(&self.context).ok()??;
        // Check that the checkpoint has the active segment. After a restore, the same position would belong to another
        // log, with other segments.
        checkpoint.segment(snapshot.view.segments.active().id)?;
        let is_wanted = |saved: &SavedOrder| saved.keyspace == keyspace.id && saved.position == snapshot.position;
        let saved = SavedOrder::all(&checkpoint).flatten().find(is_wanted)?;
        let keys = SavedKeys::new(saved, checkpoint.file, self.context.encryption.clone()).ok()?;
        self.state.lock().orders_to_load.insert(keyspace.id);
        self.signals.maintenance.raise();
        Some(keys)
    }

    /// Returns the sorted keys that the snapshot has in a keyspace. If the snapshot is older than the order, the result
    /// may also contain keys that were inserted after the snapshot.
    pub fn key_order(&self, snapshot: &SnapshotView, keyspace: &Arc<Keyspace>) -> Result<KeySet> {
        let mut maybe_versions = keyspace.order.versions();
        if !self.bring_up_to_date(keyspace, &mut maybe_versions) && !self.build_order(keyspace, &mut maybe_versions)? {
            // The namespace has been cleared since the snapshot began. No later snapshot needs this order, so build it
            // without keeping it.
            return self.read_order(snapshot, keyspace);
        }
        let Some(versions) = maybe_versions.as_mut() else { return Ok(KeySet::default()) };
        if let Some(keys) = versions.at(snapshot.position) {
            return Ok(keys.clone());
        }
        // A key that is in the snapshot but not in the order has been deleted since, so the history has its record.
        let mut keys = versions.current.clone();
        let mut positions = Vec::new();
        snapshot.history.seen_by(snapshot.position, keyspace.id, KeyHash::ALL, &mut positions);
        let mut replaced = Keys::default();
        self.read_keys(snapshot, positions, |key| replaced.push(key))?;
        keys.apply(&replaced, 0..replaced.len(), |_| true);
        versions.add_earlier(snapshot.position, keys.clone());
        self.state.lock().with_earlier_orders.insert(keyspace.id);
        Ok(keys)
    }

    /// Returns the sorted keys that a keyspace has now. Unlike a scan, this does not make the store maintain an order.
    pub fn current_keys(&self, keyspace: &Arc<Keyspace>) -> Result<KeySet> {
        let (snapshot, ()) = self.open_snapshot(&self.pin(), |_| ())?;
        let is_maintained = keyspace.order.is_maintained();
        let keys =
            if is_maintained { self.key_order(&snapshot, keyspace) } else { self.read_order(&snapshot, keyspace) };
        self.close_snapshot(&snapshot);
        keys
    }

    fn load_requested_orders(&self) {
        let mut state = self.state.lock();
        let wanted = std::mem::take(&mut state.orders_to_load);
        let catalog = state.view.catalog.clone();
        drop(state);
        for keyspace in wanted.into_iter().filter_map(|id| catalog.by_id(id)) {
            if let Some(mut maybe_versions) = keyspace.order.try_versions()
                && maybe_versions.is_none()
                && !self.is_closing()
            {
                // A scan that needs the order meets the same error, and reports it.
                let _ = self.build_order(keyspace, &mut maybe_versions);
            }
        }
    }

    /// Loads the orders that scans have asked for, applies the pending changes, and frees the versions that only closed
    /// snapshots needed.
    pub fn update_orders(&self) {
        self.load_requested_orders();
        let with_earlier_orders = std::mem::take(&mut self.state.lock().with_earlier_orders);
        self.update_orders_of(with_earlier_orders);
        self.apply_changes_to_orders();
    }

    /// Applies the pending changes to the orders. Writers call this, so to save time it skips keyspaces without
    /// changes.
    pub fn apply_changes_to_orders(&self) {
        let changed = std::mem::take(&mut self.state.lock().orders_with_changes);
        self.update_orders_of(changed);
    }

    fn update_orders_of(&self, keyspaces: BTreeSet<u64>) {
        if keyspaces.is_empty() {
            return;
        }
        let catalog = self.state.lock().view.catalog.clone();
        for keyspace in keyspaces.into_iter().filter_map(|id| catalog.by_id(id)) {
            // A scan may hold the lock for long while it builds the order. Do not wait; try again later.
            match keyspace.order.try_versions() {
                Some(mut maybe_versions) => _ = self.bring_up_to_date(keyspace, &mut maybe_versions),
                None => _ = self.state.lock().orders_with_changes.insert(keyspace.id),
            }
        }
    }

    /// Returns the orders to save with a checkpoint, each with its keyspace id and log position. An order that is in
    /// the previous checkpoint is saved again, even if this process has not used it.
    pub fn orders_to_save(&self) -> Vec<((u64, u64), KeySet)> {
        if !self.options.ordered {
            return Vec::new();
        }
        let checkpoint = Checkpoint::open(&self.context).ok().flatten();
        let saved: Vec<u64> =
            checkpoint.iter().flat_map(SavedOrder::all).flatten().map(|saved| saved.keyspace).collect();
        let catalog = self.state.lock().view.catalog.clone();
        let large = catalog.all().filter(|keyspace| self.is_large(keyspace));
        let wanted = large.filter(|keyspace| keyspace.order.is_maintained() || saved.contains(&keyspace.id));
        let orders = wanted.filter_map(|keyspace| {
            let mut maybe_versions = keyspace.order.versions();
            if !keyspace.order.is_maintained() && !self.build_order(keyspace, &mut maybe_versions).ok()? {
                return None;
            }
            let versions = maybe_versions.as_mut()?;
            let position = self.apply_changes(keyspace, versions)?;
            versions.is_saved = true;
            Some(((keyspace.id, position), versions.current.clone()))
        });
        orders.collect()
    }

    /// Whether an order has been built but not saved, so that the next open would have to build it again.
    pub fn has_unsaved_order(&self) -> bool {
        let catalog = self.state.lock().view.catalog.clone();
        let mut large = catalog.all().filter(|keyspace| keyspace.order.is_maintained() && self.is_large(keyspace));
        large.any(|keyspace| keyspace.order.versions().as_ref().is_some_and(|versions| !versions.is_saved))
    }

    /// Whether a keyspace has enough keys for its order to be saved, and for `compact` to sort its records.
    pub fn is_large(&self, keyspace: &Keyspace) -> bool {
        keyspace.index.len() >= self.context.tuning.min_keys_to_save_order
    }

    /// Applies the pending changes to an order. Returns false if the order has not been built or is no longer
    /// maintained.
    fn bring_up_to_date(&self, keyspace: &Keyspace, maybe_versions: &mut Option<Box<Versions>>) -> bool {
        match maybe_versions {
            Some(versions) if keyspace.order.has_changes() || versions.has_earlier() => {
                self.apply_changes(keyspace, versions).is_some()
            }
            _ => maybe_versions.is_some() && keyspace.order.is_maintained(),
        }
    }

    /// Applies the pending changes. Returns the log position that the order now reflects, or `None` if it is no longer
    /// maintained.
    fn apply_changes(&self, keyspace: &Keyspace, versions: &mut Versions) -> Option<u64> {
        let state = self.current_state();
        let changes = keyspace.order.take_changes();
        let snapshots = if changes.is_some() { state.snapshots.from(versions.since()).collect() } else { Vec::new() };
        let unused = versions.take_unused(&state.snapshots);
        let position = keyspace.order.is_maintained().then_some(state.position);
        // Freeing a tree can take long, so the lock is released first.
        drop(state);
        drop(unused);
        if let Some(changes) = changes {
            versions.apply(&changes, &snapshots);
        }
        if versions.has_earlier() {
            self.state.lock().with_earlier_orders.insert(keyspace.id);
        }
        position
    }

    /// Builds the order from a new snapshot, without blocking commits. Returns false if the keyspace has been cleared
    /// or dropped.
    fn build_order(&self, keyspace: &Arc<Keyspace>, maybe_versions: &mut Option<Box<Versions>>) -> Result<bool> {
        about_to_wait();
        // Open the checkpoint first, so that it cannot be newer than the snapshot.
        let checkpoint = if self.is_large(keyspace) { self.usable_checkpoint() } else { None };
        let (snapshot, key_count) = self.open_snapshot(&self.pin(), |state| {
            let is_current =
                state.view.catalog.by_id(keyspace.id).is_some_and(|current| Arc::ptr_eq(current, keyspace));
            keyspace.order.set_maintained(is_current);
            is_current.then(|| keyspace.index.len())
        })?;
        let built = key_count.map(|len| {
            let saved =
                checkpoint.and_then(|checkpoint| self.load_order(&checkpoint, &snapshot, keyspace).ok().flatten());
            // Since the order was saved, compaction may have dropped tombstones, but never a live put. So the replayed
            // set can only have extra keys, and equal counts mean equal sets.
            match saved.filter(|keys| keys.len() == len) {
                Some(keys) => Ok(Versions::new(keys, snapshot.position, true)),
                None => self.read_order(&snapshot, keyspace).map(|keys| Versions::new(keys, snapshot.position, false)),
            }
        });
        self.close_snapshot(&snapshot);
        match built {
            None => Ok(false),
            Some(Ok(versions)) => {
                *maybe_versions = Some(Box::new(versions));
                keyspace.order.was_built.store(true, Relaxed);
                Ok(true)
            }
            Some(Err(error)) => {
                let _state = self.state.lock();
                keyspace.order.set_maintained(false);
                Err(error)
            }
        }
    }

    fn usable_checkpoint(&self) -> Option<Checkpoint> {
        let checkpoint = Checkpoint::open(&self.context).ok()??;
        checkpoint.fits(&Manifest::read(&self.context.folder).ok()?).then_some(checkpoint)
    }

    /// Reads the order from the checkpoint, and replays the later puts and deletes onto it.
    fn load_order(
        &self,
        checkpoint: &Checkpoint,
        snapshot: &SnapshotView,
        keyspace: &Keyspace,
    ) -> Result<Option<KeySet>> {
        let is_wanted = |saved: &SavedOrder| saved.keyspace == keyspace.id && saved.position <= snapshot.position;
        let Some(saved) = SavedOrder::all(checkpoint).flatten().find(is_wanted) else { return Ok(None) };
        let mut order = saved.read(&checkpoint.file, &self.context.encryption)?;
        let mut keys = Keys::default();
        let mut are_puts = Vec::new();
        for segment in snapshot.view.segments.from(saved.position) {
            let mut scanner = Scanner::new(segment.start().max(saved.position)..segment.end().min(snapshot.position));
            while let Some(record) = scanner.next(segment)? {
                let header = record.header();
                if header.keyspace == keyspace.id && (header.kind.is_put() || header.kind == Kind::DELETE) {
                    keys.push(record.key());
                    are_puts.push(header.kind.is_put());
                }
                if keys.len() == STEP || keys.byte_len() >= STEP_BYTES {
                    order.apply(&keys, 0..keys.len(), |at| are_puts[at]);
                    keys.clear();
                    are_puts.clear();
                }
            }
        }
        order.apply(&keys, 0..keys.len(), |at| are_puts[at]);
        Ok(Some(order))
    }

    fn read_order(&self, snapshot: &SnapshotView, keyspace: &Keyspace) -> Result<KeySet> {
        let mut all = Vec::with_capacity(keyspace.index.len() as usize);
        let mut positions = Vec::new();
        for hashes in keyspace.index.parts() {
            snapshot.positions_in(keyspace, hashes, &mut positions, &self.pin())?;
            all.extend_from_slice(&positions);
        }
        let mut sorter = KeySorter::new(all.len());
        self.read_keys(snapshot, all, |key| sorter.push(key))?;
        Ok(sorter.finish())
    }

    /// Visits the keys of the records at `positions` in log order, which is much faster if they are not in the page
    /// cache.
    fn read_keys(&self, snapshot: &SnapshotView, mut positions: Vec<u64>, mut visit: impl FnMut(&[u8])) -> Result<()> {
        // Sort in descending order and consume from the end, so that the vector can shrink while the keys take more
        // memory.
        positions.sort_unstable_by_key(|&position| Reverse(position));
        let segments = &snapshot.view.segments;
        while !positions.is_empty() {
            let mut step = positions.split_off(positions.len().saturating_sub(STEP));
            step.reverse();
            if positions.len() < positions.capacity() / 4 * 3 {
                positions.shrink_to_fit();
            }
            // Fail if the store has closed, which removes the view. Do not fail while it is still closing, because the
            // close uses this code to save the order.
            self.view(&self.pin())?;
            for run in step.chunk_by(|a, b| b - a < 16 << 10).filter(|run| run.len() > PREFETCH_AHEAD) {
                let (first, last) = (run[0], run[run.len() - 1]);
                if let Some(segment) = segments.covering(first) {
                    segment.read_ahead(first..last.min(segment.end()));
                }
            }
            for (at, &position) in step.iter().enumerate() {
                if let Some(&ahead) = step.get(at + PREFETCH_AHEAD)
                    && let Some(segment) = segments.covering(ahead)
                {
                    segment.prefetch(ahead);
                }
                visit(snapshot.record(position)?.record.key());
            }
        }
        Ok(())
    }
}
