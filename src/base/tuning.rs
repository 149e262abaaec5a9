//! Internal parameters. Only tests, and the tools that fill a new store, change them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use crate::base::units::{KIB, MIB};

#[derive(Clone)]
pub struct Tuning {
    /// If false, the caller runs maintenance itself, which makes a test deterministic.
    pub background_threads: bool,
    /// A mask applied to every key hash. Tests clear bits in it to force collisions.
    pub hash_mask: u64,
    /// The hash seed of a new store. `None` means a random seed.
    pub hash_seed: Option<u64>,
    /// Where the log of a new store starts.
    pub first_position: u64,
    /// The log grows by at least this much between checkpoints.
    pub checkpoint_gap: u64,
    /// The minimum log size for a checkpoint. A smaller log replays quickly enough without one.
    pub min_checkpoint_log_bytes: u64,
    /// `close` writes the missing hint files only if there are at most this many.
    pub hints_at_close: usize,
    /// A checkpoint of at least this size is loaded lazily, each shard on first use.
    pub min_lazy_index_bytes: u64,
    /// The minimum number of keys for saving the ordered index. A smaller one is quick to rebuild.
    pub min_keys_to_save_order: u64,
    /// If true, a dictionary is trained on only a few values, and is kept even if it does not improve compression.
    pub trains_eagerly: bool,
    /// On file systems with reflinks, a commit checks the free space first if writes have paused for this long.
    pub write_pause: Duration,
    /// How long a write on a full disk waits for the space of segments that were just removed.
    pub space_return_timeout: Duration,
    /// How long a write on a full disk waits while another handle has the maintenance lock and removes no segment.
    pub peer_maintenance_timeout: Duration,
    /// A smaller `max_size` is refused.
    pub min_max_size: u64,
    /// A fake clock, in milliseconds since 1970. `None` means the wall clock.
    pub clock: Option<Arc<AtomicU64>>,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            background_threads: true,
            hash_mask: u64::MAX,
            hash_seed: None,
            first_position: 0,
            checkpoint_gap: 256 * MIB,
            min_checkpoint_log_bytes: 256 * KIB,
            hints_at_close: 3,
            min_lazy_index_bytes: MIB,
            min_keys_to_save_order: 2_000,
            trains_eagerly: false,
            write_pause: Duration::from_micros(500),
            space_return_timeout: Duration::from_secs(1),
            peer_maintenance_timeout: Duration::from_secs(10),
            min_max_size: MIB,
            clock: None,
        }
    }
}
