//! The order of a keyspace: a tree of its keys, maintained from the first sorted scan onwards.
//!
//! A commit only queues the keys that it inserts or deletes. They are applied to the tree later, outside the state
//! lock.

use std::collections::BTreeMap;
use std::sync::MutexGuard;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::OpenSnapshots;
use crate::concurrency::Lock;
use crate::index::{KeySet, Keys};

#[derive(Default)]
pub struct Order {
    /// Whether the order is maintained, that is, whether commits queue their changes. Changed under the state lock.
    is_maintained: AtomicBool,
    /// Set once the tree has been built for the first time.
    pub was_built: AtomicBool,
    changes: Lock<Option<Box<Changes>>>,
    /// This lock comes before the state lock in the lock order. It is held while the tree is built.
    versions: Lock<Option<Box<Versions>>>,
}

/// Inserts and deletes, in the order of the log.
#[derive(Default)]
pub struct Changes {
    keys: Keys,
    /// Each record's position, and whether it is an insert.
    records: Vec<(u64, bool)>,
}

/// The current version of the tree, and the older versions that open snapshots see.
pub struct Versions {
    /// Valid from position `since` up to the first change that has not been applied yet.
    pub current: KeySet,
    since: u64,
    /// The older versions. Each is valid for a range of positions. The map's key is the first position of that range,
    /// and its value holds the last position and the tree.
    earlier: BTreeMap<u64, (u64, KeySet)>,
    /// How many snapshots had been closed when `earlier` was last searched for unused versions.
    closed_at_search: u64,
    /// Whether a checkpoint has the keys, or most of them.
    pub is_saved: bool,
}

impl Order {
    #[inline]
    pub fn is_maintained(&self) -> bool {
        self.is_maintained.load(Relaxed)
    }

    /// Starts or stops maintaining the order, and discards the queued changes. The caller must hold the state lock.
    pub fn set_maintained(&self, is_maintained: bool) {
        self.is_maintained.store(is_maintained, Relaxed);
        *self.changes.lock() = None;
    }

    /// Queues an insert or a delete, and returns whether the queue was empty. The caller must hold the state lock.
    pub fn note(&self, position: u64, key: &[u8], is_insert: bool) -> bool {
        let mut changes = self.changes.lock();
        let changes = changes.get_or_insert_default();
        changes.keys.push(key);
        changes.records.push((position, is_insert));
        changes.records.len() == 1
    }

    pub fn has_changes(&self) -> bool {
        self.changes.lock().is_some()
    }

    pub fn take_changes(&self) -> Option<Box<Changes>> {
        self.changes.lock().take()
    }

    pub fn versions(&self) -> MutexGuard<'_, Option<Box<Versions>>> {
        self.versions.lock()
    }

    pub fn try_versions(&self) -> Option<MutexGuard<'_, Option<Box<Versions>>>> {
        self.versions.try_lock()
    }
}

impl Versions {
    pub fn new(keys: KeySet, position: u64, is_saved: bool) -> Self {
        Self { current: keys, since: position, earlier: BTreeMap::new(), closed_at_search: 0, is_saved }
    }

    /// Returns the version that is valid at `position`, if there is one. All changes before `position` must have been
    /// applied.
    pub fn at(&self, position: u64) -> Option<&KeySet> {
        if position >= self.since {
            return Some(&self.current);
        }
        let (_, (last, keys)) = self.earlier.range(..=position).next_back()?;
        (position <= *last).then_some(keys)
    }

    /// The first position at which `current` is valid.
    pub fn since(&self) -> u64 {
        self.since
    }

    pub fn add_earlier(&mut self, position: u64, keys: KeySet) {
        self.earlier.insert(position, (position, keys));
    }

    pub fn has_earlier(&self) -> bool {
        !self.earlier.is_empty()
    }

    /// Removes and returns the versions that no open snapshot sees. It searches only when the number of snapshots
    /// closed since the last search is at least half the number of versions. So the amortized cost of closing a
    /// snapshot is constant.
    pub fn take_unused(&mut self, snapshots: &OpenSnapshots) -> Vec<KeySet> {
        let mut unused = Vec::new();
        if (snapshots.closed() - self.closed_at_search) * 2 < self.earlier.len() as u64 {
            return unused;
        }
        self.closed_at_search = snapshots.closed();
        self.earlier.retain(|&first, (last, keys)| {
            let is_seen = snapshots.from(first).next().is_some_and(|open| open <= *last);
            if !is_seen {
                unused.push(keys.clone());
            }
            is_seen
        });
        unused
    }

    /// Applies changes, and keeps the versions that open snapshots see. `snapshots` must be the sorted positions of
    /// the open snapshots, from [`Versions::since`] on.
    pub fn apply(&mut self, Changes { keys, records }: &Changes, snapshots: &[u64]) {
        let first_from = |position: u64| snapshots.get(snapshots.partition_point(|&open| open < position)).copied();
        let mut done = 0;
        while let Some(&(position, _)) = records.get(done) {
            if first_from(self.since).is_some_and(|open| open <= position) {
                self.earlier.insert(self.since, (position, self.current.clone()));
            }
            let next_snapshot = first_from(position + 1).unwrap_or(u64::MAX);
            let end = records.partition_point(|&(position, _)| position < next_snapshot);
            self.current.apply(keys, done..end, |at| records[at].1);
            (self.since, done) = (records[end - 1].0 + 1, end);
        }
    }
}
