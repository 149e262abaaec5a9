//! The in-memory state of a store: the current record of each key, and how much of each segment is live.
//!
//! Readers see an immutable [`View`]. The [`State`] changes it, one record at a time, in the same way whether the
//! record has just been committed here, is being replayed at open, or was written by another process.

#[cfg(feature = "cli")]
mod advance;
mod apply;
mod catalog;
pub mod checkpoint;
mod deferred;
mod dictionaries;
mod evict;
mod history;
mod load;
mod lock;
mod lookup;
mod order;
mod pipeline;
mod replay;
mod restore;
pub mod saved_order;
mod snapshots;
mod tail;
mod usage;
mod view;

use std::sync::Arc;

#[cfg(feature = "cli")]
pub use advance::advance_manifest;
pub use apply::{Change, Retired, State};
pub use catalog::{Catalog, Keyspace};
pub use history::History;
pub use load::{Loaded, load};
pub use lock::{DEFERRED_BATCH, StateLock};
pub use lookup::{Candidate, Found, Lookup, Stored};
pub use order::Versions;
pub use pipeline::{Pipeline, Prefetch, Prefetched};
pub use saved_order::{SavedKeys, SavedOrder};
use snapshots::OpenSnapshots;
pub use tail::{LogEnd, find_end};
pub use usage::{SegmentUsage, SweepResult};
pub use view::View;

use crate::base::tuning::Tuning;
use crate::concurrency::Rcu;
use crate::fs::Folder;
use crate::index::TableMemory;
use crate::log::{Encryption, KeyHash, KeyHasher, Manifest, SegmentFiles};

/// The values that do not change while a store is open.
#[derive(Clone)]
pub struct Context {
    pub folder: Arc<Folder>,
    pub store_id: u64,
    pub hasher: KeyHasher,
    pub encryption: Encryption,
    pub rcu: Arc<Rcu>,
    pub tuning: Tuning,
    /// Whether hash tables are mapped from the checkpoint, and so shared between processes. Writers do not do this:
    /// they would soon copy every page on write, and would lose the benefit of huge pages.
    pub shares_tables: bool,
    memory: Arc<TableMemory>,
    mapped: bool,
}

impl Context {
    pub fn new(folder: Arc<Folder>, manifest: &Manifest, encryption: Encryption, mapped: bool, tuning: Tuning) -> Self {
        let hasher = KeyHasher { seed: manifest.hash_seed, mask: tuning.hash_mask };
        Self {
            folder,
            store_id: manifest.store_id,
            hasher,
            encryption,
            rcu: Arc::default(),
            tuning,
            shares_tables: false,
            memory: Arc::default(),
            mapped,
        }
    }

    /// For tools that check or copy the log, and so need no key and no mappings.
    pub fn without_key(folder: Arc<Folder>, manifest: &Manifest) -> Self {
        Self::new(folder, manifest, Encryption::without_key(manifest), false, Tuning::default())
    }

    /// The hash of a user's key.
    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        self.encryption.stored_key(key).hash(&self.hasher)
    }

    /// Returns a new `SegmentFiles`, in which no slot is allocated yet.
    pub fn segment_files(&self) -> SegmentFiles {
        SegmentFiles::new(self.folder.clone(), self.store_id, self.encryption.clone(), self.mapped)
    }
}
