//! The order of one keyspace's keys, from its first sorted scan on.
//!
//! A commit only notes which keys came and went. They go into the tree later, outside the state's lock.

use std::ops::RangeInclusive;
use std::sync::MutexGuard;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::concurrency::Lock;
use crate::index::{KeySet, Keys};

#[derive(Default)]
pub struct Order {
    /// Whether changes are being noted. Changed under the state's lock.
    is_kept: AtomicBool,
    changes: Lock<Option<Box<Changes>>>,
    /// Taken before the state's lock, and held while the tree is built.
    versions: Lock<Option<Box<Versions>>>,
}

/// Inserts and deletes, in the order of the log.
#[derive(Default)]
pub struct Changes {
    keys: Keys,
    /// Each record's position, and whether it is an insert.
    records: Vec<(u64, bool)>,
}

/// The keys as they are, and as open snapshots see them.
pub struct Versions {
    /// Right from this position up to the first change that is not yet applied.
    pub current: KeySet,
    since: u64,
    /// Each with the positions at which it was right.
    earlier: Vec<(RangeInclusive<u64>, KeySet)>,
    /// Whether a checkpoint has the keys, or most of them.
    pub is_saved: bool,
}

impl Order {
    #[inline(always)]
    pub fn is_kept(&self) -> bool {
        self.is_kept.load(Relaxed)
    }

    /// Starts noting changes, or stops. For the holder of the state's lock.
    pub fn set_kept(&self, is_kept: bool) {
        self.is_kept.store(is_kept, Relaxed);
        *self.changes.lock() = None;
    }

    /// Returns whether there was no other change waiting. For the holder of the state's lock.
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
        Self { current: keys, since: position, earlier: Vec::new(), is_saved }
    }

    /// The keys at a position that no waiting change precedes.
    pub fn at(&self, position: u64) -> Option<&KeySet> {
        match position >= self.since {
            true => Some(&self.current),
            false => self.earlier.iter().find(|(positions, _)| positions.contains(&position)).map(|(_, keys)| keys),
        }
    }

    pub fn add_earlier(&mut self, position: u64, keys: KeySet) {
        self.earlier.push((position..=position, keys));
    }

    pub fn has_earlier(&self) -> bool {
        !self.earlier.is_empty()
    }

    /// Applies changes, and keeps the versions that these sorted `snapshots` see, and no others.
    pub fn apply(&mut self, changes: Option<&Changes>, snapshots: &[u64]) {
        let first_from = |position: u64| snapshots.get(snapshots.partition_point(|&open| open < position)).copied();
        self.earlier
            .retain(|(positions, _)| first_from(*positions.start()).is_some_and(|open| positions.contains(&open)));
        let Some(Changes { keys, records }) = changes else { return };
        let mut done = 0;
        while let Some(&(position, _)) = records.get(done) {
            if first_from(self.since).is_some_and(|open| open <= position) {
                self.earlier.push((self.since..=position, self.current.clone()));
            }
            let next_snapshot = first_from(position + 1).unwrap_or(u64::MAX);
            let end = records.partition_point(|&(position, _)| position < next_snapshot);
            self.current.apply(keys, done..end, |at| records[at].1);
            (self.since, done) = (records[end - 1].0 + 1, end);
        }
    }
}
