//! Trying ever more rarely to compress values that do not shrink.
//!
//! Threads share the counts without a lock or an atomic addition. One that is lost only moves the next try a little.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU64};

use super::{BLOCK_LEN, MIN_LEN};

/// So many values in a row must fail to shrink before any is skipped.
const PATIENCE: u16 = 8;
/// Each further failure skips four times as many, this often.
const MAX_STEPS: u16 = 5;
const SIZE_CLASSES: usize = 8;

#[derive(Default)]
pub struct Backoff {
    failures: AtomicU16,
    to_skip: AtomicU16,
}

/// What this process knows of the values that it writes to one keyspace.
#[derive(Default)]
pub struct Intake {
    /// By size, so that counters and hashes do not keep the documents among them from being compressed.
    backoffs: [Backoff; SIZE_CLASSES],
    /// About how many bytes have been written of values that a dictionary would be used for.
    bytes: AtomicU64,
    /// At how many the keyspace's dictionary is next reviewed.
    review_at: AtomicU64,
}

impl Backoff {
    /// Whether the next value is to be stored without a try.
    #[inline(always)]
    pub fn skips(&self) -> bool {
        self.to_skip.load(Relaxed).checked_sub(1).map(|left| self.to_skip.store(left, Relaxed)).is_some()
    }

    /// Notes how a try went, and returns how many values were skipped before it.
    pub fn note(&self, has_shrunk: bool) -> u16 {
        let skipped_after = |failures: u16| failures.checked_sub(PATIENCE).map_or(0, |steps| 1 << (2 * steps));
        let before = self.failures.load(Relaxed);
        let failures = if has_shrunk { 0 } else { (before + 1).min(PATIENCE + MAX_STEPS) };
        self.failures.store(failures, Relaxed);
        self.to_skip.store(skipped_after(failures), Relaxed);
        skipped_after(before)
    }
}

impl Intake {
    /// Lengths within a factor of four share a class. `len` is at least [`MIN_LEN`].
    #[inline(always)]
    pub fn size_class(len: usize) -> usize {
        ((len / MIN_LEN).max(1).ilog2() as usize / 2).min(SIZE_CLASSES - 1)
    }

    #[inline(always)]
    pub fn skips(&self, len: usize) -> bool {
        len < MIN_LEN || self.backoffs[Self::size_class(len)].skips()
    }

    /// Notes how a try went, and returns whether that has made a review due.
    pub fn note(&self, len: usize, has_shrunk: bool) -> bool {
        let (values, was_due) = (1 + self.backoffs[Self::size_class(len)].note(has_shrunk), self.is_review_due());
        if len <= BLOCK_LEN {
            self.bytes.store(self.bytes() + u64::from(values) * len as u64, Relaxed);
        }
        !was_due && self.is_review_due()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn is_review_due(&self) -> bool {
        self.bytes() > self.review_at.load(Relaxed)
    }

    /// A review is due once [`Intake::bytes`] is beyond this.
    pub fn review_at(&self, bytes: u64) {
        self.review_at.store(bytes, Relaxed);
    }

    /// For when the keyspace has got a new dictionary.
    pub fn forget_failures(&self) {
        self.backoffs.iter().for_each(|backoff| _ = backoff.note(true));
    }
}
