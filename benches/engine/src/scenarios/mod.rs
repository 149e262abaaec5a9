//! The list of scenarios, and the tasks that they run.

mod cache;
mod cold;
mod compression;
mod disk;
mod durability;
mod expiry;
mod file_systems;
mod full_cache;
mod growth;
mod latency;
mod many_stores;
mod memory;
mod options;
mod processes;
mod readers;
mod redb_workload;
mod scans;
mod speed;
mod threads;

use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use self::growth::Dimension;
use crate::job::Job;
use crate::stores::Kind::{self, *};
use crate::system::mount::FileSystem;
use crate::workload::Corpus;

pub struct Scenario {
    pub name: &'static str,
    pub title: &'static str,
    pub stores: &'static [Kind],
    pub runs: u32,
    /// Each trial starts from an empty directory, and each of its tasks gets a new process.
    pub trials: &'static [&'static [Task]],
}

impl Scenario {
    /// The scenario's stores. hashkv is always the first, and the baseline follows it.
    pub fn columns(&self) -> impl Iterator<Item = Kind> {
        [Hashkv, Baseline].into_iter().chain(self.stores[1..].iter().copied())
    }

    /// Whether every store syncs each of its commits.
    pub fn syncs_every_store(&self) -> bool {
        self.trials.iter().copied().flatten().all(|task| matches!(task, Task::RedbWorkload))
    }
}

const REAL_STORES: &[Kind] = &[Hashkv, Lmdb, Rocksdb, Tkrzw, Candystore, Fjall, Redb];

#[rustfmt::skip]
pub const ALL: &[&Scenario] = &[
    &Scenario {
        name: "core", title: "Single operations",
        stores: Kind::ALL, runs: 5, trials: &[&[Task::Core]],
    },
    &Scenario {
        name: "file-systems", title: "XFS and Btrfs, on loop devices",
        stores: &[Hashkv, Lmdb, Tkrzw], runs: 3,
        trials: &[&[Task::OnFileSystem(FileSystem::Xfs)], &[Task::OnFileSystem(FileSystem::Btrfs)]],
    },
    &Scenario {
        name: "threads", title: "Writing from several threads",
        stores: &[Hashkv, Floor, Lmdb, Rocksdb, Tkrzw], runs: 3, trials: &[&[Task::Threads]],
    },
    &Scenario {
        name: "batch", title: "Loading in batches of 1,000",
        stores: &[Hashkv, Lmdb, Rocksdb], runs: 3, trials: &[&[Task::Batch]],
    },
    &Scenario {
        name: "transaction", title: "Two-key read-modify-write transactions",
        stores: &[Hashkv, Lmdb], runs: 3, trials: &[&[Task::Transaction]],
    },
    &Scenario {
        name: "ycsb", title: "YCSB A, B, C and F with zipfian keys",
        stores: Kind::ALL, runs: 1, trials: &[&[Task::Ycsb]],
    },
    &Scenario {
        name: "redb-workload", title: "redb's workload, with every commit synced, keys of 24 bytes and values of 150",
        stores: &[Hashkv, Sqlite, Lmdb, Rocksdb, Fjall, Redb], runs: 3, trials: &[&[Task::RedbWorkload]],
    },
    &Scenario {
        name: "scans", title: "Sorted scans with `ordered=true`, on half the keys",
        stores: &[Hashkv, Lmdb, Rocksdb], runs: 3, trials: &[&[Task::Scans { percent: 50 }]],
    },
    &Scenario {
        name: "scans-large", title: "Sorted scans with `ordered=true`, on five times the keys",
        stores: &[Hashkv, Lmdb, Rocksdb], runs: 1, trials: &[&[Task::Scans { percent: 500 }]],
    },
    &Scenario {
        name: "values", title: "Other sizes of value",
        stores: Kind::ALL, runs: 1,
        trials: &[
            &[Task::Values { len: 8 }],
            &[Task::Values { len: 1 << 10 }],
            &[Task::Values { len: 64 << 10 }],
            &[Task::Values { len: 1 << 20 }],
        ],
    },
    &Scenario {
        name: "large-values", title: "Large values, copied out and overwritten for seconds",
        stores: &[Hashkv, Lmdb, LmdbSynced], runs: 3,
        trials: &[&[Task::LargeValues { len: 64 << 10 }], &[Task::LargeValues { len: 1 << 20 }]],
    },
    &Scenario {
        name: "compression", title: "`compression=zstd`, beside RocksDB with zstd",
        stores: &[Hashkv, Rocksdb], runs: 3,
        trials: &[
            &[Task::Compression { corpus: Corpus::Packages }],
            &[Task::Compression { corpus: Corpus::Events { in_order: true } }],
            &[Task::Compression { corpus: Corpus::Events { in_order: false } }],
        ],
    },
    &Scenario {
        name: "incompressible", title: "Random bytes with `compression=zstd`, over the same without",
        stores: &[Hashkv], runs: 1,
        trials: &[&[Task::RandomBytes { len: 100 }], &[Task::RandomBytes { len: 4_000 }], &[Task::RandomBytes { len: 100_000 }]],
    },
    &Scenario {
        name: "latency", title: "The slowest puts, during growth and compaction",
        stores: REAL_STORES, runs: 3, trials: &[&[Task::PutLatency]],
    },
    &Scenario {
        name: "fixed-rate", title: "Overwrites at 150,000 a second, with compaction running",
        stores: &[Hashkv, Lmdb, Tkrzw], runs: 3, trials: &[&[Task::FixedRate]],
    },
    &Scenario {
        name: "compaction", title: "Gets while compaction runs",
        stores: &[Hashkv], runs: 1, trials: &[&[Task::GetLatency]],
    },
    &Scenario {
        name: "sync", title: "`sync=always` beside a bare `pwrite` and `fdatasync`",
        stores: &[Hashkv], runs: 3, trials: &[&[Task::SyncAlways]],
    },
    &Scenario {
        name: "kill", title: "Acknowledged puts that survive SIGKILL",
        stores: REAL_STORES, runs: 1, trials: &[&[Task::PutAndDie, Task::CountSurvivors]],
    },
    &Scenario {
        name: "disk", title: "Disk use and write amplification",
        stores: &[Hashkv], runs: 1, trials: &[&[Task::Churn], &[Task::TenKeys]],
    },
    &Scenario {
        name: "restart", title: "Open and first get, with five times the keys",
        stores: &[Hashkv], runs: 5,
        trials: &[
            &[Task::LoadAndStop { kill: false }, Task::Reopen { killed: false }],
            &[Task::LoadAndStop { kill: true }, Task::Reopen { killed: true }],
        ],
    },
    &Scenario {
        name: "cold", title: "A cold cache, and a store larger than its memory",
        stores: REAL_STORES, runs: 1, trials: &[&[Task::Fill, Task::Cold, Task::LimitMemory]],
    },
    &Scenario {
        name: "cold-order", title: "Cold values of 20 KB, in the order written",
        stores: &[Hashkv, Lmdb], runs: 3, trials: &[&[Task::ColdInOrder]],
    },
    &Scenario {
        name: "cold-many", title: "`get_many` with a cold cache",
        stores: &[Hashkv], runs: 3, trials: &[&[Task::Fill, Task::ColdMany]],
    },
    &Scenario {
        name: "order", title: "What `ordered=true` costs, on half the keys",
        stores: &[Hashkv], runs: 3,
        trials: &[
            &[Task::OrderOnAndOff { percent: 50 }],
            &[Task::OrderMemory { percent: 50, prefix_len: 0 }],
            &[Task::OrderMemory { percent: 50, prefix_len: 48 }],
        ],
    },
    &Scenario {
        name: "order-large", title: "What `ordered=true` costs, on five times the keys",
        stores: &[Hashkv], runs: 1,
        trials: &[
            &[Task::OrderOnAndOff { percent: 500 }],
            &[Task::OrderMemory { percent: 500, prefix_len: 0 }],
            &[Task::OrderMemory { percent: 500, prefix_len: 48 }],
        ],
    },
    &Scenario {
        name: "limit", title: "What `max_size` costs a get",
        stores: &[Hashkv], runs: 3, trials: &[&[Task::LimitOnAndOff]],
    },
    &Scenario {
        name: "full-cache", title: "A full cache, by the length of key and value and by its limit",
        stores: &[Hashkv], runs: 1,
        trials: &[
            &[Task::FullCache { key_len: 8, value_len: 0, mebibytes: 64 }],
            &[Task::FullCache { key_len: 256, value_len: 1, mebibytes: 64 }],
            &[Task::FullCache { key_len: 16, value_len: 100, mebibytes: 64 }],
            &[Task::FullCache { key_len: 16, value_len: 100, mebibytes: 640 }],
            &[Task::FullCache { key_len: 16, value_len: 10_000, mebibytes: 64 }],
            &[Task::FullCache { key_len: 16, value_len: 1 << 20, mebibytes: 64 }],
        ],
    },
    &Scenario {
        name: "cache", title: "`max_size` on access traces, with room for a share of their keys",
        stores: &[Hashkv], runs: 1, trials: &[&[Task::Traces]],
    },
    &Scenario {
        name: "readers", title: "Memory of reading processes, in all",
        stores: &[Hashkv], runs: 1,
        trials: &[&[
            Task::Fill,
            Task::Readers { count: 1, forked: false, writer: false },
            Task::Readers { count: 6, forked: false, writer: false },
            Task::Readers { count: 1, forked: true, writer: false },
            Task::Readers { count: 6, forked: true, writer: false },
            Task::Readers { count: 1, forked: false, writer: true },
            Task::Readers { count: 6, forked: false, writer: true },
            Task::Readers { count: 1, forked: true, writer: true },
            Task::Readers { count: 6, forked: true, writer: true },
        ]],
    },
    &Scenario {
        name: "memory", title: "Anonymous memory by length of key",
        stores: &[Hashkv], runs: 1,
        trials: &[&[Task::Memory { key_len: 16 }], &[Task::Memory { key_len: 256 }]],
    },
    &Scenario {
        name: "scale", title: "Ten times the keys",
        stores: &[Hashkv, Floor], runs: 3,
        trials: &[&[Task::Scale { times: 1 }], &[Task::Scale { times: 10 }]],
    },
    &Scenario {
        name: "growth", title: "The time for each item at ten times the size",
        stores: &[Hashkv], runs: 1,
        trials: &[
            &[Task::Growth(Dimension::Keys)],
            &[Task::Growth(Dimension::Namespaces)],
            &[Task::Growth(Dimension::Dictionaries)],
            &[Task::Growth(Dimension::Blobs)],
            &[Task::Growth(Dimension::Threads)],
            &[Task::Growth(Dimension::Snapshots)],
            &[Task::Growth(Dimension::Transaction)],
        ],
    },
    &Scenario {
        name: "huge", title: "Anonymous memory with 22.5 times the keys",
        stores: &[Hashkv], runs: 1, trials: &[&[Task::Huge]],
    },
    &Scenario {
        name: "stream", title: "One streamed value",
        stores: &[Hashkv], runs: 1, trials: &[&[Task::Stream]],
    },
    &Scenario {
        name: "expiry", title: "Fresh keys with a TTL of 1 s, at full speed",
        stores: &[Hashkv], runs: 1, trials: &[&[Task::Expiry]],
    },
    &Scenario {
        name: "stores", title: "1,000 stores of 100 keys in one process",
        stores: &[Hashkv], runs: 1, trials: &[&[Task::ManyStores]],
    },
    &Scenario {
        name: "follower", title: "A read-only process beside the writer",
        stores: &[Hashkv], runs: 3, trials: &[&[Task::WriterAndFollower]],
    },
    &Scenario {
        name: "writers", title: "Two writing processes",
        stores: &[Hashkv, Lmdb], runs: 3, trials: &[&[Task::Fill, Task::TwoWriters]],
    },
];

/// What one process does.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Task {
    Core,
    Batch,
    Transaction,
    Ycsb,
    RedbWorkload,
    Values { len: usize },
    OnFileSystem(FileSystem),
    PutLatency,
    FixedRate,
    GetLatency,
    SyncAlways,
    PutAndDie,
    CountSurvivors,
    LoadAndStop { kill: bool },
    Reopen { killed: bool },
    Churn,
    TenKeys,
    Fill,
    Cold,
    LimitMemory,
    WithinLimit { group: PathBuf },
    Memory { key_len: usize },
    Scale { times: u64 },
    Growth(Dimension),
    Huge,
    Stream,
    Expiry,
    ManyStores,
    WriterAndFollower,
    Follower,
    TwoWriters,
    SharedWriter { number: u8 },
    Threads,
    LargeValues { len: usize },
    ColdInOrder,
    ColdMany,
    Readers { count: u8, forked: bool, writer: bool },
    Scans { percent: u64 },
    FirstScan { keys: u64 },
    OrderOnAndOff { percent: u64 },
    OrderMemory { percent: u64, prefix_len: usize },
    IncrementalOrderMemory { percent: u64, prefix_len: usize },
    LimitOnAndOff,
    Traces,
    FullCache { key_len: usize, value_len: usize, mebibytes: u64 },
    Compression { corpus: Corpus },
    RandomBytes { len: usize },
}

impl Task {
    pub fn ends_in_a_kill(&self) -> bool {
        matches!(self, Self::PutAndDie | Self::LoadAndStop { kill: true })
    }

    /// An option that the task needs, and that an older build of hashkv may lack.
    pub fn required_option(&self) -> Option<&'static str> {
        match self {
            Self::Scans { .. } | Self::OrderOnAndOff { .. } | Self::OrderMemory { .. } => Some("ordered=true"),
            Self::LimitOnAndOff | Self::Traces | Self::FullCache { .. } => Some("max_size=1GiB"),
            Self::Compression { .. } | Self::RandomBytes { .. } => Some("compression=zstd"),
            Self::Growth(Dimension::Dictionaries) => Some("compression=zstd"),
            Self::RedbWorkload | Self::Growth(Dimension::Transaction) => Some("ordered=true"),
            _ => None,
        }
    }
}

pub fn perform(job: &Job) -> Result<()> {
    match job.task {
        Task::Core => speed::core(job),
        Task::Batch => speed::batch(job),
        Task::Transaction => speed::transaction(job),
        Task::Ycsb => speed::ycsb(job),
        Task::RedbWorkload => redb_workload::measure(job),
        Task::Values { len } => speed::values(job, len),
        Task::PutLatency => latency::puts(job),
        Task::FixedRate => latency::puts_at_a_fixed_rate(job),
        Task::OnFileSystem(file_system) => file_systems::load_and_overwrite(job, file_system),
        Task::GetLatency => latency::gets(job),
        Task::SyncAlways => durability::sync_always(job),
        Task::PutAndDie => durability::put_and_die(job),
        Task::CountSurvivors => durability::count_survivors(job),
        Task::LoadAndStop { kill } => durability::load_and_stop(job, kill),
        Task::Reopen { killed } => durability::reopen(job, killed),
        Task::Churn => disk::churn(job),
        Task::TenKeys => disk::ten_keys(job),
        Task::Fill => cold::fill(job),
        Task::Cold => cold::cold_gets(job),
        Task::LimitMemory => cold::limit_memory(job),
        Task::WithinLimit { ref group } => cold::within_limit(job, group),
        Task::Memory { key_len } => memory::per_key(job, key_len),
        Task::Scale { times } => memory::scale(job, times),
        Task::Growth(dimension) => growth::measure(job, dimension),
        Task::Huge => memory::huge(job),
        Task::Stream => memory::stream(job),
        Task::Expiry => expiry::under_load(job),
        Task::ManyStores => many_stores::open_and_idle(job),
        Task::WriterAndFollower => processes::writer_and_follower(job),
        Task::Follower => processes::follower(job),
        Task::TwoWriters => processes::two_writers(job),
        Task::SharedWriter { number } => processes::shared_writer(job, number),
        Task::Threads => threads::mixes(job),
        Task::LargeValues { len } => speed::large_values(job, len),
        Task::ColdInOrder => cold::in_written_order(job),
        Task::ColdMany => cold::cold_get_many(job),
        Task::Readers { count, forked, writer } => readers::memory(job, count, forked, writer),
        Task::Scans { percent } => scans::sorted(job, percent),
        Task::FirstScan { keys } => scans::first_after_close(job, keys),
        Task::OrderOnAndOff { percent } => options::order_speed(job, percent),
        Task::OrderMemory { percent, prefix_len } => options::order_memory(job, percent, prefix_len),
        Task::IncrementalOrderMemory { percent, prefix_len } => {
            options::incremental_order_memory(job, percent, prefix_len)
        }
        Task::LimitOnAndOff => options::limit_speed(job),
        Task::FullCache { key_len, value_len, mebibytes } => full_cache::measure(job, key_len, value_len, mebibytes),
        Task::Traces => cache::traces(job),
        Task::Compression { corpus } => compression::corpus(job, corpus),
        Task::RandomBytes { len } => compression::random_bytes(job, len),
    }
}
