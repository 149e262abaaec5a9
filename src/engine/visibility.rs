//! Making a commit of several records appear all at once, to readers that take no lock.
//!
//! The commit takes effect when its last record has been applied. A reader that finds an older record has simply come
//! first. Only one that may have seen part of the commit waits, and looks again.
//!
//! `tests/memory_order.rs` runs this file under every interleaving.

use crate::concurrency::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::concurrency::atomic::{AtomicU64, fence};

const IN_PROGRESS: u64 = 1;
const HAS_DELETES: u64 = 2;

/// The position of the latest such commit, above the two flags. Changed under the state's lock.
#[derive(Default)]
pub struct Visibility(AtomicU64);

#[derive(Clone, Copy)]
pub struct Stamp(u64);

impl Visibility {
    pub fn begin(&self, start: u64, has_deletes: bool) {
        self.0.store(start << 2 | IN_PROGRESS | if has_deletes { HAS_DELETES } else { 0 }, Relaxed);
        fence(Release);
    }

    pub fn end(&self) {
        self.0.store(self.0.load(Relaxed) & !IN_PROGRESS, Release);
    }

    /// Taken before a lookup.
    #[inline]
    pub fn stamp(&self) -> Stamp {
        Stamp(self.0.load(Acquire))
    }

    /// Whether a lookup that found the record at `position`, or none, saw only whole commits.
    #[inline]
    pub fn confirms(&self, Stamp(before): Stamp, position: Option<u64>) -> bool {
        fence(Acquire);
        let is_unchanged = self.0.load(Relaxed) == before;
        if is_unchanged && before & IN_PROGRESS == 0 {
            return true;
        }
        position.map_or(is_unchanged && before & HAS_DELETES == 0, |position| position < before >> 2)
    }

    pub fn is_in_progress(&self) -> bool {
        self.0.load(Relaxed) & IN_PROGRESS != 0
    }
}
