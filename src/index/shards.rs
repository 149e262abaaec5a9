//! The index of a namespace with many keys: a table for each shard, so that they grow and are loaded one at a time.

use std::array;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use super::base::Base;
use super::table::{Table, capacity};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::{Guard, Lock, Padded, RcuCell};
use crate::log::{KeyHash, Location};
use crate::sys::memory::{Arena, Block, HEAP_LINES};

pub const SHARDS: usize = 256;
const GROWTH: f64 = 1.5;

/// Where the tables of one store get their memory.
#[derive(Default)]
pub struct TableMemory(Lock<Arena>);

impl TableMemory {
    pub fn allocate(&self, buckets: usize) -> Result<Block> {
        let refused = |error| Error::new(ErrorKind::OutOfMemory, format!("cannot grow the index: {error}"));
        self.0.lock().allocate(buckets).map_err(refused)
    }
}

/// Loads shards on demand, for an index that was opened without reading them.
pub trait ShardSource: Send {
    fn load(&mut self, shard: usize) -> Result<Option<Arc<Table>>>;
}

pub struct Shards {
    tables: [RcuCell<Table>; SHARDS],
    lens: Padded<[AtomicUsize; SHARDS]>,
    /// The shards that `source` has yet to supply.
    awaited: [AtomicBool; SHARDS],
    source: Lock<Option<Box<dyn ShardSource>>>,
    /// The hash at which the last scan found its first key.
    scan_start: AtomicU64,
    memory: Arc<TableMemory>,
}

impl Shards {
    pub fn new(memory: Arc<TableMemory>) -> Self {
        Self {
            tables: array::from_fn(|_| RcuCell::default()),
            lens: Padded(array::from_fn(|_| AtomicUsize::new(0))),
            awaited: array::from_fn(|_| AtomicBool::new(false)),
            source: Lock::default(),
            scan_start: 0.into(),
            memory,
        }
    }

    /// Fills an empty shard.
    pub fn install(&self, shard: usize, table: Option<Arc<Table>>, guard: &Guard<'_>) {
        self.lens[shard].store(table.as_ref().map_or(0, |table| table.count()), Relaxed);
        self.tables[shard].set(table, guard);
    }

    /// Marks the given shards to be loaded from `source` on first use. Each item is a shard and its number of keys.
    pub fn defer(&self, shards: impl Iterator<Item = (usize, usize)>, source: Box<dyn ShardSource>) {
        for (shard, len) in shards {
            self.lens[shard].store(len, Relaxed);
            self.awaited[shard].store(true, Release);
        }
        *self.source.lock() = Some(source);
    }

    /// A shard's table, if it has ever held a key.
    #[inline(always)]
    pub fn table<'a>(&'a self, shard: usize, guard: &'a Guard<'_>) -> Result<Option<&'a Table>> {
        match self.tables[shard].get(guard) {
            Some(table) => Ok(Some(table)),
            None => self.load(shard, guard).map(|()| self.tables[shard].get(guard)),
        }
    }

    pub fn table_owned(&self, shard: usize, guard: &Guard<'_>) -> Option<Arc<Table>> {
        self.tables[shard].get_owned(guard)
    }

    #[cold]
    fn load(&self, shard: usize, guard: &Guard<'_>) -> Result<()> {
        if !self.awaited[shard].load(Acquire) {
            return Ok(());
        }
        let mut source = self.source.lock();
        if let Some(supplier) = source.as_mut()
            && self.awaited[shard].load(Acquire)
        {
            self.install(shard, supplier.load(shard)?, guard);
            self.awaited[shard].store(false, Release);
            if self.is_loaded() {
                *source = None;
            }
        }
        Ok(())
    }

    pub fn is_loaded(&self) -> bool {
        !self.awaited.iter().any(|awaited| awaited.load(Acquire))
    }

    #[inline]
    pub(super) fn loaded<'a>(&'a self, shard: usize, guard: &'a Guard<'_>) -> Option<&'a Table> {
        self.tables[shard].get(guard)
    }

    /// The hash at which a scan should begin. Without it, a program that repeatedly removes the first key would scan
    /// the same growing range of empty buckets each time.
    pub fn scan_start(&self) -> u64 {
        self.scan_start.load(Relaxed)
    }

    pub fn set_scan_start(&self, hash: u64) {
        self.scan_start.store(hash, Relaxed);
    }

    pub(super) fn for_each(
        &self,
        hashes: Range<u64>,
        guard: &Guard<'_>,
        mut visit: impl FnMut(Location),
    ) -> Result<()> {
        for shard in hashes.start / KeyHash::IN_SHARD..hashes.end.div_ceil(KeyHash::IN_SHARD) {
            let first = shard * KeyHash::IN_SHARD;
            let tags = hashes.start.max(first) as u32..=(hashes.end.min(first + KeyHash::IN_SHARD) - 1) as u32;
            if let Some(table) = self.table(shard as usize, guard)? {
                table.for_each_with(tags, &mut visit);
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn insert(&self, hash: KeyHash, location: Location, guard: &Guard<'_>) -> Result<()> {
        let shard = hash.shard();
        let table = self.table(shard, guard)?;
        let len = self.lens[shard].load(Relaxed) + 1;
        match table {
            Some(table) if table.is_private() && len <= capacity(table.buckets()) => table.insert(hash.tag(), location),
            _ => self.with_room_for(shard, 1, guard)?.insert(hash.tag(), location),
        };
        self.lens[shard].store(len, Relaxed);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn replace(&self, hash: KeyHash, old: Location, new: Location, guard: &Guard<'_>) -> Result<()> {
        match self.loaded(hash.shard(), guard) {
            Some(table) if table.is_private() => _ = table.replace(hash.tag(), old, new),
            Some(_) => self.replace_over_base(hash, old, new, guard)?,
            None => {}
        }
        Ok(())
    }

    /// A concurrent lookup can miss both the old and the new entry. But the reader then sees that commits from other
    /// processes are being applied, and retries.
    #[inline(never)]
    fn replace_over_base(&self, hash: KeyHash, old: Location, new: Location, guard: &Guard<'_>) -> Result<()> {
        let table = self.with_room_for(hash.shard(), 1, guard)?;
        if !table.replace(hash.tag(), old, new) && table.base().is_some_and(|base| base.hide(hash.tag(), old)) {
            table.insert(hash.tag(), new);
        }
        Ok(())
    }

    pub fn remove(&self, hash: KeyHash, location: Location, guard: &Guard<'_>) -> Result<()> {
        let (shard, tag) = (hash.shard(), hash.tag());
        let table = match self.loaded(shard, guard) {
            Some(table) if table.is_private() => table,
            Some(_) => self.with_room_for(shard, 0, guard)?,
            None => return Ok(()),
        };
        if table.remove(tag, location) || table.base().is_some_and(|base| base.hide(tag, location)) {
            let len = self.shard_len(shard) - 1;
            self.lens[shard].store(len, Relaxed);
            if table.is_private() && table.buckets() > 16 && len < capacity(table.buckets()) / 4 {
                // If there is no memory for a smaller table, keep the large one.
                let _ = self.resize(shard, len + len / 8, None, guard);
            }
        }
        Ok(())
    }

    /// Returns a table for the shard that this process may change and that has room for `more` entries. It adds an
    /// overlay to a shared table, or grows the table, as needed.
    #[inline(never)]
    fn with_room_for<'a>(&'a self, shard: usize, more: usize, guard: &'a Guard<'_>) -> Result<&'a Table> {
        let len = self.shard_len(shard) + more;
        loop {
            let table = self.loaded(shard, guard);
            let base = table.and_then(Table::base);
            let own = len - base.map_or(0, |base| base.len());
            match table {
                Some(table) if !table.is_private() && base.is_none() => {
                    let base = self.table_owned(shard, guard).map(|table| Base::new(table, self.shard_len(shard)));
                    let changes = base.map(|base| Table::new(Block::on_heap(1)).over(Arc::new(base)));
                    self.tables[shard].set(changes.map(Arc::new), guard);
                }
                Some(table) if own <= capacity(table.buckets()) => return Ok(table),
                // Once most entries are in the overlay, merge it with the base. Sharing the rest is not worth two
                // probes.
                _ if own * 2 > len => self.resize(shard, len, None, guard)?,
                _ => self.resize(shard, own, base.cloned(), guard)?,
            }
        }
    }

    /// Moves one shard to a table with room for `len` keys besides those of `base`. Concurrent readers keep using the
    /// old table.
    #[cold]
    fn resize(&self, shard: usize, len: usize, base: Option<Arc<Base>>, guard: &Guard<'_>) -> Result<()> {
        let buckets = self.memory.allocate(buckets_for(shard, len))?;
        let resized = match self.tables[shard].get(guard) {
            Some(table) => Table::refilled(buckets, table, base.is_none()),
            None => Table::new(buckets),
        };
        let resized = match base {
            Some(base) => resized.over(base),
            None => resized,
        };
        self.tables[shard].set(Some(Arc::new(resized)), guard);
        Ok(())
    }

    /// Whether its tables are large enough to be mapped from a checkpoint.
    pub fn can_be_shared(&self) -> bool {
        self.len() > (SHARDS * capacity(HEAP_LINES)) as u64
    }

    /// How many entries are not in pages that other processes share.
    pub fn unshared_len(&self, guard: &Guard<'_>) -> u64 {
        let in_shard = |shard| match self.loaded(shard, guard) {
            Some(table) if table.is_private() => self.shard_len(shard),
            table => table.and_then(Table::base).map_or(0, |base| self.shard_len(shard).saturating_sub(base.len())),
        };
        (0..SHARDS).map(|shard| in_shard(shard) as u64).sum()
    }

    pub fn shard_len(&self, shard: usize) -> usize {
        self.lens[shard].load(Relaxed)
    }

    pub fn len(&self) -> u64 {
        (0..SHARDS).map(|shard| self.shard_len(shard) as u64).sum()
    }

    pub(super) fn memory_bytes(&self, guard: &Guard<'_>) -> usize {
        let tables: usize = self.tables.iter().filter_map(|table| table.get(guard)).map(Table::memory_bytes).sum();
        size_of::<Self>() + tables
    }
}

/// The table size for `len` keys. Each shard uses a slightly different sequence of sizes. So the shards grow one after
/// another instead of all at once, and the memory per key stays nearly constant.
fn buckets_for(shard: usize, len: usize) -> usize {
    // Small tables double in size, because they waste little memory and each resize pauses the writer.
    if let Some(buckets) = (0..=HEAP_LINES.ilog2()).map(|power| 1 << power).find(|&buckets| capacity(buckets) >= len) {
        return buckets;
    }
    let mut rung = HEAP_LINES as f64 * GROWTH.powf(1.0 + shard as f64 / SHARDS as f64);
    while capacity(Arena::round_up(rung as usize)) < len {
        rung *= GROWTH;
    }
    Arena::round_up(rung as usize)
}
