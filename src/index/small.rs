//! The index of a namespace with few keys: one table in place of a table for each shard.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use super::table::{LANES, Table, capacity};
use crate::log::{KeyHash, Location};
use crate::sys::memory::Block;

/// Above this many keys, the index is split into shards. At about this size, the fixed overhead of the shards equals
/// the memory for the entries.
pub const MAX_SMALL_KEYS: usize = capacity(512);

pub struct SmallTable {
    pub table: Table,
    /// The shard number of each lane's entry, because the table stores only the tag. Only the writer uses this.
    shards: Box<[AtomicU8]>,
}

impl SmallTable {
    /// A table with room for `len` keys, and the entries of `old`.
    pub fn new(len: usize, old: Option<&Self>) -> Self {
        let buckets =
            std::iter::successors(Some(1), |buckets| Some(2 * buckets)).find(|&buckets| capacity(buckets) >= len);
        let buckets = buckets.unwrap_or(1);
        let shards = (0..buckets * LANES).map(|_| AtomicU8::new(0)).collect();
        let small = Self { table: Table::new(Block::on_heap(buckets)), shards };
        if let Some(old) = old {
            old.for_each(|hash, location| small.insert(hash, location));
        }
        small
    }

    pub fn insert(&self, hash: KeyHash, location: Location) {
        self.shards[self.table.insert(hash.tag(), location)].store(hash.shard() as u8, Relaxed);
    }

    pub fn for_each(&self, mut visit: impl FnMut(KeyHash, Location)) {
        self.table.for_each_in(0..self.table.buckets(), |lane, tag, location| {
            visit(KeyHash::new(self.shards[lane].load(Relaxed).into(), tag), location);
        });
    }

    /// A table for each shard that has entries.
    pub fn split(&self) -> Vec<(usize, Table)> {
        let mut entries = Vec::new();
        self.for_each(|hash, location| entries.push((hash, location)));
        entries.sort_unstable_by_key(|&(hash, _)| hash);
        let table_of = |entries: &[(KeyHash, Location)]| {
            let table = Table::new(Block::on_heap((entries.len() * 5).div_ceil(LANES * 4).next_power_of_two()));
            for &(hash, location) in entries {
                table.insert(hash.tag(), location);
            }
            (entries[0].0.shard(), table)
        };
        entries.chunk_by(|(a, _), (b, _)| a.shard() == b.shard()).map(table_of).collect()
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.table.memory_bytes() + self.shards.len()
    }
}
