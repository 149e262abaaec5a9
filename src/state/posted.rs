//! The deferred puts as readers see them, and the order in which those pass from here into the index.
//!
//! `tests/memory_order.rs` runs this file under every interleaving.

use crate::concurrency::atomic::Ordering::{Acquire, Release};
use crate::concurrency::atomic::{AtomicBool, AtomicU64};

/// Changed under the state's lock.
pub struct Posted<const DEPTH: usize> {
    any: AtomicBool,
    /// Each a location above 16 bits of hash, or zero. No two have the same hash bits, so a key is here at most once.
    puts: [AtomicU64; DEPTH],
}

impl<const DEPTH: usize> Default for Posted<DEPTH> {
    fn default() -> Self {
        Self { any: AtomicBool::new(false), puts: std::array::from_fn(|_| AtomicU64::new(0)) }
    }
}

impl<const DEPTH: usize> Posted<DEPTH> {
    #[inline]
    pub fn is_in_use(&self) -> bool {
        self.any.load(Acquire)
    }

    /// The location of the put with these hash bits, which are never zero. A reader asks here before the index.
    #[inline(always)]
    pub fn find(&self, hash_bits: u16) -> Option<u64> {
        if !self.is_in_use() {
            return None;
        }
        self.puts.iter().map(|put| put.load(Acquire)).find(|&put| put as u16 == hash_bits).map(|put| put >> 16)
    }

    /// Gives a place to a put. `apply` hands the index the one that was there, so a reader finds it here or there.
    #[inline(always)]
    pub fn replace(&self, place: usize, (location, hash_bits): (u64, u16), apply: impl FnOnce()) {
        // First, or a reader could see the put and then, told that none is deferred, the value before it.
        self.any.store(true, Release);
        apply();
        self.puts[place].store(location << 16 | u64::from(hash_bits), Release);
    }

    /// Empties every place, from `oldest` on, after `apply` has handed the index its put.
    #[inline(always)]
    pub fn drain(&self, oldest: usize, mut apply: impl FnMut(usize)) {
        for place in (oldest..oldest + DEPTH).map(|place| place % DEPTH) {
            apply(place);
            self.puts[place].store(0, Release);
        }
        self.any.store(false, Release);
    }
}
