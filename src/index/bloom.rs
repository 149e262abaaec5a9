//! A Bloom filter beside a table. At a sixteenth of its size it stays in the cache, and answers most lookups of an
//! absent key without the table. A table gets one only after many such lookups, so other uses pay nothing for it.
//!
//! Any thread may read it and count misses. It is filled and changed under the state's lock.

use std::ops::RangeInclusive;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::table::home;

/// Smaller tables are in the cache themselves, and the Bloom filters of larger ones would not be.
const WORTHWHILE_BUCKETS: RangeInclusive<usize> = 128..=8_192;
const BUCKETS_A_WORD: usize = 2;

pub struct BloomFilter {
    words: OnceLock<Box<[AtomicU64]>>,
    /// How many more fruitless lookups would pay for filling it. Zero while that would gain nothing.
    misses_left: AtomicUsize,
    /// Entries that have left the table since it was filled, and whose bits linger.
    removed: AtomicUsize,
    buckets: usize,
}

/// A tag's word, by its upper bits, and three bits in that, by its lower ones.
#[inline(always)]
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

    #[inline(always)]
    pub fn rules_out(&self, tag: u32) -> bool {
        self.words.get().is_some_and(|words| {
            let (word, bits) = place(tag, words.len());
            words[word].load(Acquire) & bits != bits
        })
    }

    /// Counts a lookup that went to the table in vain, and returns whether it is time to [`fill`](Self::fill).
    #[inline(always)]
    pub fn note_miss(&self) -> bool {
        // A count that is lost in a race only moves the filling.
        let left = self.misses_left.load(Relaxed);
        if left > 1 {
            self.misses_left.store(left - 1, Relaxed);
        }
        left == 1
    }

    /// `for_each_tag` goes through the table. Readers go on meanwhile, as no word ever lacks the bits of an entry.
    pub fn fill(&self, for_each_tag: impl FnOnce(&mut dyn FnMut(u32))) {
        let mut fresh = vec![0; self.buckets.div_ceil(BUCKETS_A_WORD)];
        for_each_tag(&mut |tag| {
            let (word, bits) = place(tag, fresh.len());
            fresh[word] |= bits;
        });
        let words = self.words.get_or_init(|| fresh.iter().map(|&word| word.into()).collect());
        words.iter().zip(fresh).for_each(|(word, fresh)| word.store(fresh, Release));
        self.removed.store(0, Relaxed);
        self.misses_left.store(0, Relaxed);
    }

    /// Before the entry goes into the table.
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
