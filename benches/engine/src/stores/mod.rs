//! The stores under test, behind one interface.

mod c_api;
mod candystore;
mod fjall;
mod floor;
mod hashkv;
mod lmdb;
mod lmdb_synced;
mod redb;
mod rocksdb;
mod sqlite;
mod tkrzw;

use std::path::Path;

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

pub use self::hashkv::Hashkv;
pub use self::rocksdb::Rocksdb;
use crate::workload::Dataset;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Hashkv,
    /// The build of hashkv that --baseline names
    Baseline,
    Floor,
    Sqlite,
    Lmdb,
    LmdbSynced,
    Rocksdb,
    Tkrzw,
    Candystore,
    Fjall,
    Redb,
}

impl Kind {
    /// One of each store, as it is usually set up.
    pub const ALL: &[Self] = {
        use Kind::*;
        &[Hashkv, Floor, Sqlite, Lmdb, Rocksdb, Tkrzw, Candystore, Fjall, Redb]
    };
    pub const PEERS: &[Self] = {
        use Kind::*;
        &[Sqlite, Lmdb, LmdbSynced, Rocksdb, Tkrzw, Candystore, Fjall, Redb]
    };

    pub fn name(self) -> &'static str {
        match self {
            Self::Hashkv => "hashkv",
            Self::Baseline => "baseline",
            Self::Floor => "floor",
            Self::Sqlite => "SQLite",
            Self::Lmdb => "LMDB",
            Self::LmdbSynced => "LMDB, synced",
            Self::Rocksdb => "RocksDB",
            Self::Tkrzw => "Tkrzw",
            Self::Candystore => "CandyStore",
            Self::Fjall => "fjall",
            Self::Redb => "redb",
        }
    }

    /// How the store is set up, for the report.
    pub fn settings(self) -> &'static str {
        match self {
            Self::Hashkv | Self::Baseline => hashkv::SETTINGS,
            Self::Floor => floor::SETTINGS,
            Self::Sqlite => sqlite::SETTINGS,
            Self::Lmdb => lmdb::SETTINGS,
            Self::LmdbSynced => lmdb_synced::SETTINGS,
            Self::Rocksdb => rocksdb::SETTINGS,
            Self::Tkrzw => tkrzw::SETTINGS,
            Self::Candystore => candystore::SETTINGS,
            Self::Fjall => fjall::SETTINGS,
            Self::Redb => redb::SETTINGS,
        }
    }

    pub fn open(self, setup: &Setup) -> Result<Box<dyn Store>> {
        Ok(match self {
            Self::Hashkv | Self::Baseline => Box::new(Hashkv::open(setup, "")?),
            Self::Floor => Box::new(floor::Floor::create(setup)?),
            Self::Sqlite => Box::new(sqlite::Sqlite::open(setup)?),
            Self::Lmdb => Box::new(lmdb::Lmdb::open(setup)?),
            Self::LmdbSynced => Box::new(lmdb_synced::SyncedLmdb::open(setup)?),
            Self::Rocksdb => Box::new(rocksdb::Rocksdb::open(setup)?),
            Self::Tkrzw => Box::new(tkrzw::Tkrzw::open(setup)?),
            Self::Candystore => Box::new(candystore::Candystore::open(setup)?),
            Self::Fjall => Box::new(fjall::Fjall::open(setup)?),
            Self::Redb => Box::new(redb::Redb::open(setup)?),
        })
    }
}

/// A description of the workload. The peers are tuned with it, but hashkv gets no sizing hints.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    /// An existing directory for this store alone.
    pub dir: &'a Path,
    pub data: Dataset,
    /// The most puts that will follow the load.
    pub overwrites: u64,
    /// The files are not in the page cache.
    pub cold: bool,
    pub memory_limit: Option<u64>,
    /// Other processes write to the store too.
    pub shared: bool,
    /// There will be sorted scans.
    pub ordered: bool,
    /// Every commit is synced before it returns. The floor, Tkrzw and CandyStore ignore this.
    pub durable: bool,
    /// Gets copy the value, even if the store supports zero-copy reads.
    pub copies_out: bool,
    pub hashkv_library: &'a Path,
    pub hashkv_options: &'a str,
}

impl Setup<'_> {
    /// The cache size for a store that has its own cache. It holds all the data, unless memory is limited.
    fn cache_bytes(&self) -> u64 {
        self.memory_limit.map_or(2 << 30, |limit| limit / 4)
    }

    /// The memtable size for an LSM tree, which holds up to two or three memtables at once.
    fn memtable_bytes(&self) -> u64 {
        self.memory_limit.map_or(64 << 20, |limit| limit / 16)
    }
}

/// An open store. Dropping it closes it.
pub trait Store: Sync {
    fn session(&self) -> Result<Box<dyn Session + '_>>;

    /// A session for reads alone. If the store needs a transaction to read, the session keeps one open throughout, and
    /// does not see later commits.
    fn read_session(&self) -> Result<Box<dyn Session + '_>> {
        self.session()
    }

    /// Finishes the background work left by a load, so that it does not slow down the timed reads.
    fn settle(&self) -> Result<()> {
        Ok(())
    }

    fn fills_faster_in_batches(&self) -> bool {
        false
    }

    /// Whether [`Session::scan_many`] works. An older build of hashkv lacks the function for it.
    fn has_scan_many(&self) -> bool {
        true
    }

    /// Makes the store's files as small as it can. It takes the store, because LMDB has to replace its file.
    fn compact_and_close(self: Box<Self>) -> Result<()> {
        bail!("compaction is not measured for this store")
    }
}

pub type Keys<'a, 'b> = &'a mut dyn Iterator<Item = &'b [u8]>;
pub type Pairs<'a, 'b> = &'a mut dyn Iterator<Item = (&'b [u8], &'b [u8])>;
/// A callback that borrows the value that was found.
pub type Visit<'a> = &'a mut dyn FnMut(&[u8]);
/// A callback that borrows each value that was found, and gets the index of its key.
pub type VisitEach<'a> = &'a mut dyn FnMut(usize, &[u8]);
/// A callback that borrows each key and value of a scan.
pub type VisitPair<'a> = &'a mut dyn FnMut(&[u8], &[u8]);

/// One thread's connection to a store. Each call is a separate commit, and sees all earlier commits.
pub trait Session {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()>;

    /// Returns whether the key was there.
    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool>;

    fn get_many(&mut self, _keys: &[&[u8]], _visit: VisitEach) -> Result<()> {
        bail!("get_many is not measured for this store")
    }

    /// Visits at most `count` entries in key order, from `start` on.
    fn scan(&mut self, _start: &[u8], _count: u64, _visit: VisitPair) -> Result<()> {
        bail!("scans are not measured for this store")
    }

    /// Like [`Session::scan`], but asks for all the entries in one call if the store has such a call.
    fn scan_many(&mut self, start: &[u8], count: u64, visit: VisitPair) -> Result<()> {
        self.scan(start, count, visit)
    }

    /// Returns the exact number of keys.
    fn count(&mut self) -> Result<u64> {
        bail!("counts are not measured for this store")
    }

    fn put_batch(&mut self, _pairs: Pairs) -> Result<()> {
        bail!("batches are not measured for this store")
    }

    /// Removes keys that exist, in one commit.
    fn delete_batch(&mut self, _keys: Keys) -> Result<()> {
        bail!("deletes are not measured for this store")
    }

    /// Reads both keys and writes both values in one transaction.
    fn update_pair(&mut self, _keys: [&[u8]; 2], _values: [&[u8]; 2], _: VisitEach) -> Result<()> {
        bail!("transactions are not measured for this store")
    }
}
