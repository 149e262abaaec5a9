//! The hash index of one namespace. It maps a key's hash to the location of its record, and stores no keys. For sorted
//! scans, [`KeySet`] stores the keys in order.
//!
//! Any thread may read the index. Only the holder of the state's lock may change it.

mod base;
mod bloom;
mod order;
mod overflow;
mod shards;
mod small;
mod table;

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

pub use order::{KeySet, KeySetBuilder, KeySorter, Keys};
pub use shards::{SHARDS, ShardSource, Shards, TableMemory};
pub use small::MAX_SMALL_KEYS;
use small::SmallTable;
pub use table::Table;
use table::{Probe, capacity};

use crate::base::Result;
use crate::concurrency::{Guard, RcuCell};
use crate::log::{KeyHash, Location};

/// An index starts as one small table. When it outgrows that table, it is permanently split into shards.
pub struct Index {
    shards: OnceLock<Box<Shards>>,
    /// Emptied after `shards` is set.
    small: RcuCell<SmallTable>,
    small_len: AtomicUsize,
    memory: Arc<TableMemory>,
}

impl Index {
    pub fn new(memory: Arc<TableMemory>) -> Self {
        Self { shards: OnceLock::new(), small: RcuCell::default(), small_len: 0.into(), memory }
    }

    #[inline]
    pub fn shards(&self) -> Option<&Shards> {
        self.shards.get().map(|shards| &**shards)
    }

    /// Returns the shards, and first splits the small table into shards if necessary.
    #[cold]
    pub fn split(&self, guard: &Guard<'_>) -> &Shards {
        let shards = self.shards.get_or_init(|| {
            let shards = Box::new(Shards::new(self.memory.clone()));
            for (shard, table) in self.split_copy(guard) {
                shards.install(shard, Some(Arc::new(table)), guard);
            }
            shards
        });
        self.small.set(None, guard);
        shards
    }

    /// Copies the entries of an index that is not split yet into one table for each shard.
    pub fn split_copy(&self, guard: &Guard<'_>) -> Vec<(usize, Table)> {
        self.small.get(guard).map(SmallTable::split).unwrap_or_default()
    }

    /// The table for this hash, if there is one.
    #[inline(always)]
    pub fn table<'a>(&'a self, hash: KeyHash, guard: &'a Guard<'_>) -> Result<Option<&'a Table>> {
        match self.shards() {
            Some(shards) => shards.table(hash.shard(), guard),
            None => self.small_table(hash, guard),
        }
    }

    #[inline]
    fn small_table<'a>(&'a self, hash: KeyHash, guard: &'a Guard<'_>) -> Result<Option<&'a Table>> {
        match self.small.get(guard) {
            Some(small) => Ok(Some(&small.table)),
            // Another thread may have split the index since the caller checked for shards.
            None => self.shards().map_or(Ok(None), |shards| shards.table(hash.shard(), guard)),
        }
    }

    /// Like [`Index::table`], but returns `None` instead of loading the table. Used by the writer and for prefetching.
    #[inline]
    fn loaded<'a>(&'a self, hash: KeyHash, guard: &'a Guard<'_>) -> Option<&'a Table> {
        match self.shards() {
            Some(shards) => shards.loaded(hash.shard(), guard),
            None => self.small.get(guard).map(|small| &small.table),
        }
    }

    #[inline]
    pub fn prefetch(&self, hash: KeyHash, guard: &Guard<'_>) {
        if let Some(table) = self.loaded(hash, guard) {
            table.prefetch(hash.tag());
        }
    }

    /// Prefetches the buckets where a new key with this hash will go. Call it some time after `prefetch`, because it
    /// reads the buckets that `prefetch` loads.
    #[inline]
    pub fn prefetch_room(&self, hash: KeyHash, guard: &Guard<'_>) {
        if let Some(table) = self.loaded(hash, guard) {
            table.prefetch_room(hash.tag());
        }
    }

    /// The locations of the records whose key may have this hash. There is almost never more than one.
    #[inline(always)]
    pub fn candidates<'a>(&'a self, hash: KeyHash, guard: &'a Guard<'_>) -> Result<Probe<'a>> {
        Ok(match self.table(hash, guard)? {
            Some(table) => table.probe(hash.tag()),
            None => Probe::EMPTY,
        })
    }

    /// Whether the record at `location` is its key's current one.
    #[inline(always)]
    pub fn holds(&self, hash: KeyHash, location: Location, guard: &Guard<'_>) -> Result<bool> {
        Ok(self.candidates(hash, guard)?.any(|found| found == location))
    }

    /// Hash ranges that together cover the index. Each is small enough to scan in one step.
    pub fn parts(&self) -> impl Iterator<Item = Range<u64>> + use<> {
        let step = if self.shards().is_some() { KeyHash::IN_SHARD } else { KeyHash::ALL.end };
        KeyHash::ALL.step_by(step as usize).map(move |start| start..start + step)
    }

    /// Visits the entries whose hash is in a range, which must be [`KeyHash::ALL`] unless the index has shards.
    ///
    /// With a concurrent writer, every entry that is present for the whole scan is visited.
    pub fn for_each(&self, hashes: Range<u64>, guard: &Guard<'_>, mut visit: impl FnMut(Location)) -> Result<()> {
        match (self.small.get(guard), self.shards()) {
            (_, Some(shards)) => shards.for_each(hashes, guard, visit)?,
            (Some(small), None) => small.table.for_each(|_, location| visit(location)),
            (None, None) => {}
        }
        Ok(())
    }

    /// Visits every entry with its hash. The caller must hold the state's lock.
    pub fn for_each_entry(&self, guard: &Guard<'_>, mut visit: impl FnMut(KeyHash, Location)) -> Result<()> {
        if let Some(shards) = self.shards() {
            for shard in 0..SHARDS {
                if let Some(table) = shards.table(shard, guard)? {
                    table.for_each(|tag, location| visit(KeyHash::new(shard, tag), location));
                }
            }
        } else if let Some(small) = self.small.get(guard) {
            small.for_each(visit);
        }
        Ok(())
    }

    #[inline(always)]
    pub fn insert(&self, hash: KeyHash, location: Location, guard: &Guard<'_>) -> Result<()> {
        match self.shards() {
            Some(shards) => shards.insert(hash, location, guard),
            None => self.insert_small(hash, location, guard),
        }
    }

    #[inline(never)]
    fn insert_small(&self, hash: KeyHash, location: Location, guard: &Guard<'_>) -> Result<()> {
        let len = self.small_len.load(Relaxed) + 1;
        match self.small.get(guard) {
            _ if len > MAX_SMALL_KEYS => return self.split(guard).insert(hash, location, guard),
            Some(small) if len <= capacity(small.table.buckets()) => small.insert(hash, location),
            old => {
                let grown = SmallTable::new(len, old);
                grown.insert(hash, location);
                self.small.set(Some(Arc::new(grown)), guard);
            }
        }
        self.small_len.store(len, Relaxed);
        Ok(())
    }

    /// `old` must have been found in this index.
    #[inline(always)]
    pub fn replace(&self, hash: KeyHash, old: Location, new: Location, guard: &Guard<'_>) -> Result<()> {
        match self.shards() {
            Some(shards) => return shards.replace(hash, old, new, guard),
            None => self.small.get(guard).map(|small| small.table.replace(hash.tag(), old, new)),
        };
        Ok(())
    }

    /// `location` must have been found in this index.
    pub fn remove(&self, hash: KeyHash, location: Location, guard: &Guard<'_>) -> Result<()> {
        if let Some(shards) = self.shards() {
            return shards.remove(hash, location, guard);
        }
        if self.small.get(guard).is_some_and(|small| small.table.remove(hash.tag(), location)) {
            self.small_len.store(self.small_len.load(Relaxed) - 1, Relaxed);
        }
        Ok(())
    }

    pub fn len(&self) -> u64 {
        self.shards().map_or_else(|| self.small_len.load(Relaxed) as u64, Shards::len)
    }

    pub fn memory_bytes(&self, guard: &Guard<'_>) -> u64 {
        let small = self.small.get(guard).map_or(0, SmallTable::memory_bytes);
        (size_of::<Self>() + small + self.shards().map_or(0, |shards| shards.memory_bytes(guard))) as u64
    }
}
