//! Making a commit atomic for readers that take no lock. It works like a sequence lock.
//!
//! A commit takes effect when the new end of the log is published, after its last record has been applied. A reader
//! that finds an older record is ordered before the commit. Only a reader that may have seen part of the commit waits
//! and retries.
//!
//! `tests/memory_order.rs` runs this file under every interleaving.

use crate::concurrency::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::concurrency::atomic::{AtomicU64, fence};

const IN_PROGRESS: u64 = 1;
const HAS_DELETES: u64 = 2;

/// The start position of the latest commit that called `begin`, shifted left above the two flag bits. Changed under the
/// state lock.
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
        let stamp = self.0.load(Relaxed);
        // A needless store would take the cache line from every reader.
        if stamp & IN_PROGRESS != 0 {
            self.0.store(stamp & !IN_PROGRESS, Release);
        }
    }

    /// Call this before a lookup, and pass the result to `confirms` afterwards.
    #[inline]
    pub fn stamp(&self) -> Stamp {
        Stamp(self.0.load(Acquire))
    }

    /// Whether a lookup saw only complete commits. `position` is that of the record that it found, if it found one.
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
