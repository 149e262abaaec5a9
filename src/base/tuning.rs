//! Constants that only tests change, and the tools that fill a new store.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use crate::base::units::{KIB, MIB};

#[derive(Clone)]
pub struct Tuning {
    /// Without threads, a test runs maintenance itself, and a run can be replayed.
    pub background_threads: bool,
    pub hash_mask: u64,
    /// That of a new store, in place of a random one.
    pub hash_seed: Option<u64>,
    /// Where the log of a new store starts.
    pub first_position: u64,
    /// The log grows by at least this much between checkpoints.
    pub checkpoint_gap: u64,
    /// A smaller log is replayed too quickly to be worth a checkpoint.
    pub checkpoint_from: u64,
    /// A close writes the hints that are missing, if they are no more than this.
    pub hints_at_close: usize,
    /// A checkpoint of this size is loaded shard by shard, as the shards are needed.
    pub lazy_index_from: u64,
    /// The order of fewer keys is built too quickly to be worth saving.
    pub order_saved_from: u64,
    /// Whether a dictionary is trained on a few values, and kept whatever it gains.
    pub trains_eagerly: bool,
    /// Milliseconds since 1970, in place of the wall clock.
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
            checkpoint_from: 256 * KIB,
            hints_at_close: 3,
            lazy_index_from: MIB,
            order_saved_from: 2_000,
            trains_eagerly: false,
            clock: None,
        }
    }
}
