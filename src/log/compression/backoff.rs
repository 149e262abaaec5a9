//! Exponential backoff for attempts to compress values that do not shrink.
//!
//! Threads update the counters without a lock or an atomic addition. A lost update only moves the next attempt a
//! little.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU64};

use super::{BLOCK_LEN, MIN_LEN};

/// This many values in a row must fail to shrink before any is skipped.
const FAILURES_BEFORE_BACKOFF: u16 = 8;
/// Each further failure multiplies the number of skipped values by four, at most this many times.
const MAX_STEPS: u16 = 5;
const SIZE_CLASSES: usize = 8;

#[derive(Default)]
pub struct Backoff {
    failures: AtomicU16,
    to_skip: AtomicU16,
}

/// This process's compression statistics for the values that are written to one keyspace.
#[derive(Default)]
pub struct CompressionStats {
    /// One backoff per size class, so that small incompressible values do not turn off compression for larger ones.
    backoffs: [Backoff; SIZE_CLASSES],
    /// The approximate bytes that all processes have written in values whose size suits a dictionary.
    bytes: AtomicU64,
    /// When `bytes` exceeds this, maintenance considers training a new dictionary for the keyspace.
    review_at: AtomicU64,
}

impl Backoff {
    /// Whether to store the next value without trying to compress it. Each true result uses up one skip.
    #[inline]
    pub fn skips(&self) -> bool {
        let to_skip = self.to_skip.load(Relaxed);
        if to_skip > 0 {
            self.to_skip.store(to_skip - 1, Relaxed);
        }
        to_skip > 0
    }

    /// Records the result of an attempt, and returns how many values were skipped before it.
    pub fn note(&self, has_shrunk: bool) -> u16 {
        let skipped_after =
            |failures: u16| failures.checked_sub(FAILURES_BEFORE_BACKOFF).map_or(0, |steps| 1 << (2 * steps));
        let before = self.failures.load(Relaxed);
        let failures = if has_shrunk { 0 } else { (before + 1).min(FAILURES_BEFORE_BACKOFF + MAX_STEPS) };
        self.failures.store(failures, Relaxed);
        self.to_skip.store(skipped_after(failures), Relaxed);
        skipped_after(before)
    }
}

impl CompressionStats {
    /// Lengths within a factor of four share a class. `len` is at least [`MIN_LEN`].
    #[inline]
    pub fn size_class(len: usize) -> usize {
        ((len / MIN_LEN).max(1).ilog2() as usize / 2).min(SIZE_CLASSES - 1)
    }

    #[inline]
    pub fn skips(&self, len: usize) -> bool {
        len < MIN_LEN || self.backoffs[Self::size_class(len)].skips()
    }

    /// Records the result of an attempt. Returns true if a review of the dictionary has just become due.
    pub fn note(&self, len: usize, has_shrunk: bool) -> bool {
        let values = 1 + self.backoffs[Self::size_class(len)].note(has_shrunk);
        let was_due = self.is_review_due();
        if len <= BLOCK_LEN {
            self.add_bytes(u64::from(values) * len as u64);
        }
        !was_due && self.is_review_due()
    }

    pub fn add_bytes(&self, bytes: u64) {
        self.bytes.store(self.bytes() + bytes, Relaxed);
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn is_review_due(&self) -> bool {
        self.bytes() > self.review_at.load(Relaxed)
    }

    /// Schedules the next review for when [`Self::bytes`] exceeds `bytes`.
    pub fn review_at(&self, bytes: u64) {
        self.review_at.store(bytes, Relaxed);
    }

    /// Resets the backoffs. Call this when the keyspace gets a new dictionary.
    pub fn reset_backoffs(&self) {
        for backoff in &self.backoffs {
            backoff.note(true);
        }
    }
}
