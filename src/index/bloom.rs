//! A Bloom filter for one table. It is a sixteenth of the table's size, so it stays in the CPU cache and answers most
//! lookups of absent keys without reading the table. It is built only after many such lookups, so other workloads do
//! not pay for it.
//!
//! Any thread may read it and count misses. It is filled and changed under the state's lock.

use std::ops::RangeInclusive;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::table::home;

/// The table sizes that get a filter. A smaller table fits in the CPU cache itself, and the filter of a larger table
/// would not fit.
const WORTHWHILE_BUCKETS: RangeInclusive<usize> = 128..=8_192;
const BUCKETS_PER_WORD: usize = 2;

pub struct BloomFilter {
    words: OnceLock<Box<[AtomicU64]>>,
    /// Counts down the misses until the filter is built or rebuilt. Zero if building it would not help.
    misses_left: AtomicUsize,
    /// The number of entries removed from the table since the filter was built. Their bits are still set.
    removed: AtomicUsize,
    buckets: usize,
}

/// Returns the index of the tag's word, chosen by its upper bits, and a mask of three bits, chosen by its lower bits.
#[inline]
fn place(tag: u32, words: usize) -> (usize, u64) {
    let bits = 1 << (tag % 64) | 1 << ((tag >> 6) % 64) | 1 << ((tag >> 12) % 64);
    (home(tag, words), bits)
}

impl BloomFilter {
    pub fn new(buckets: usize) -> Self {
        let bloom = Self { words: OnceLock::new(), misses_left: 0.into(), removed: 0.into(), buckets };
        if WORTHWHILE_BUCKETS.contains(&buckets) {
            bloom.start_counting_misses();
        }
        bloom
    }

    fn start_counting_misses(&self) {
        self.misses_left.store(self.buckets / 8, Relaxed);
    }

    #[inline]
    pub fn rules_out(&self, tag: u32) -> bool {
        self.words.get().is_some_and(|words| {
            let (word, bits) = place(tag, words.len());
            words[word].load(Acquire) & bits != bits
        })
    }

    /// Counts a lookup that read the table and found nothing. Returns whether it is time to [`fill`](Self::fill).
    #[inline]
    pub fn note_miss(&self) -> bool {
        // The decrement is not atomic. A lost update only delays building the filter.
        let left = self.misses_left.load(Relaxed);
        if left > 1 {
            self.misses_left.store(left - 1, Relaxed);
        }
        left == 1
    }

    /// Builds the filter from the tags that `for_each_tag` yields. Concurrent readers are safe, because both the old
    /// and the new value of each word have the bits of all current entries.
    pub fn fill(&self, for_each_tag: impl FnOnce(&mut dyn FnMut(u32))) {
        let mut fresh = vec![0; self.buckets.div_ceil(BUCKETS_PER_WORD)];
        for_each_tag(&mut |tag| {
            let (word, bits) = place(tag, fresh.len());
            fresh[word] |= bits;
        });
        let words = self.words.get_or_init(|| fresh.iter().map(|&word| word.into()).collect());
        words.iter().zip(fresh).for_each(|(word, fresh)| word.store(fresh, Release));
        self.removed.store(0, Relaxed);
        self.misses_left.store(0, Relaxed);
    }

    /// Must be called before the entry is inserted into the table, so that readers never get a false negative.
    #[inline(always)]
    pub fn add(&self, tag: u32) {
        if let Some(words) = self.words.get() {
            let (word, bits) = place(tag, words.len());
            words[word].store(words[word].load(Relaxed) | bits, Release);
        }
    }

    #[inline]
    pub fn note_removal(&self) {
        if self.words.get().is_some() && self.removed.fetch_add(1, Relaxed) == self.buckets {
            self.start_counting_misses();
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.words.get().map_or(0, |words| size_of_val(&**words))
    }
}
