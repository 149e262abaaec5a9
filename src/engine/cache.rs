//! Counting reads in a store with a size limit: for eviction, and for the statistics.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::{Engine, Hit};
use crate::base::Result;
use crate::concurrency::{Latest, Padded, thread_number};
use crate::log::{LOOKUP_STRIPES, ReadCounts, SharedLookups, SharedPage, names};

#[derive(Default)]
pub struct Cache {
    /// Set once this process or another has opened the store with a limit.
    is_counting: AtomicBool,
    read_counts: Latest<ReadCounts>,
    /// Counts of misses and hits, striped by thread to avoid contention.
    lookups: [Padded<[AtomicU64; 2]>; LOOKUP_STRIPES],
    shared_lookups: Latest<SharedLookups>,
}

impl Cache {
    pub fn read_counts(&self) -> Option<&ReadCounts> {
        self.read_counts.get()
    }

    pub fn misses_and_hits(&self) -> [u64; 2] {
        [0, 1].map(|kind| self.lookups.iter().map(|stripe| stripe[kind].load(Relaxed)).sum())
    }

    /// Makes sure that the totals over all processes include this process's lookups so far.
    pub fn flush_lookups(&self) {
        if let Some(shared) = self.shared_lookups.get() {
            shared.flush();
        }
    }

    /// Counts a user's read by key.
    #[inline]
    pub fn note_lookup(&self, hit: Option<&Hit<'_>>) {
        if self.is_counting.load(Relaxed) {
            let thread = thread_number();
            self.lookups[thread % LOOKUP_STRIPES][usize::from(hit.is_some())].fetch_add(1, Relaxed);
            if let Some(shared) = self.shared_lookups.get() {
                shared.count(thread, hit.is_some());
            }
            if let (Some(counts), Some(position)) = (self.read_counts.get(), hit.and_then(Hit::position)) {
                counts.note_read(position);
            }
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, position: u64) {
        if let Some(counts) = self.read_counts.get() {
            counts.prefetch(position);
        }
    }
}

impl Engine {
    /// Opens the store's file of read counts and starts counting in it, if it exists and this process may write to it.
    pub fn find_read_counts(&self) -> Result<()> {
        let (cache, folder) = (&self.cache, &self.context.folder);
        let current = folder.status(names::READS)?.map(|status| status.identity);
        if current != cache.read_counts.get().map(|counts| counts.identity) {
            cache.read_counts.set(ReadCounts::open(folder).ok().flatten().map(Arc::new));
        }
        let is_counting = current.is_some() || self.size_limit().is_some();
        cache.is_counting.store(is_counting, Relaxed);
        cache.flush_lookups();
        let page = if is_counting { folder.status(names::CONTROL)?.map(|status| status.identity) } else { None };
        if page != cache.shared_lookups.get().map(|lookups| lookups.shared.identity) {
            let shared = if is_counting { SharedPage::open(folder).map(SharedLookups::new) } else { None };
            cache.shared_lookups.set(shared.map(Arc::new));
        }
        Ok(())
    }
}
