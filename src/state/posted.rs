//! The deferred puts: a queue for whoever applies them, and a table in which readers find them meanwhile.
//!
//! The holder of the write lock adds to both, and the holder of the state's lock takes from both. No word is changed by
//! the one until the other has finished with it, so they work side by side.
//!
//! `tests/memory_order.rs` runs this file under every interleaving.

use std::array;

use crate::concurrency::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::concurrency::atomic::{AtomicBool, AtomicU64};

const WAYS: usize = 4;
const HASH_BITS: u32 = 40;

/// A put in the queue. Its position is where the one before it ends.
#[derive(Clone, Copy)]
pub struct Put {
    /// The lowest 16 bits are never all zero.
    pub hash: u64,
    /// Below 16 MiB.
    pub len: u32,
    pub keyspace: u64,
    pub expires_at: u64,
}

/// Puts are numbered from zero. Each side keeps its own count, so that they share no counter.
#[repr(C, align(128))]
pub struct Posted<const LEN: usize> {
    /// Each a location above 16 bits of hash, or zero. No two in a set have the same bits, so a key is here at most once.
    sets: [[AtomicU64; WAYS]; LEN],
    /// A ring. The first word of a free place is zero.
    queue: [[AtomicU64; 3]; LEN],
    /// Spares readers the table while nobody writes.
    is_in_use: AtomicBool,
}

/// A free word of the table.
pub struct Place<'a>(&'a AtomicU64);

impl<const LEN: usize> Default for Posted<LEN> {
    fn default() -> Self {
        Self {
            sets: array::from_fn(|_| Default::default()),
            queue: array::from_fn(|_| Default::default()),
            is_in_use: AtomicBool::new(false),
        }
    }
}

impl<const LEN: usize> Posted<LEN> {
    #[inline(always)]
    pub fn set_of(&self, hash: u64) -> &[AtomicU64; WAYS] {
        &self.sets[(hash >> 32) as usize % LEN]
    }

    /// The location of the put that may have this hash. A reader asks here before it asks the index.
    #[inline(always)]
    pub fn find(&self, hash: u64) -> Option<u64> {
        if !self.is_in_use.load(Acquire) {
            return None;
        }
        let mut words = self.set_of(hash).iter().map(|word| word.load(Acquire));
        words.find(|&word| word as u16 == hash as u16).map(|word| word >> 16)
    }

    /// For the holder of the write lock, once no put is waiting.
    pub fn set_unused(&self) {
        self.is_in_use.store(false, Release);
    }

    /// Where put number `number` can go, unless earlier ones have to be applied first.
    #[inline(always)]
    pub fn place_for(&self, number: usize, hash: u64) -> Option<Place<'_>> {
        let mut free = None;
        for word in self.set_of(hash).iter().rev() {
            match word.load(Acquire) {
                0 => free = Some(Place(word)),
                taken if taken as u16 == hash as u16 => return None,
                _ => {}
            }
        }
        free.filter(|_| !self.is_waiting(number))
    }

    #[inline(always)]
    pub fn add(&self, number: usize, Place(word): Place<'_>, put: Put, location: u64) {
        if !self.is_in_use.load(Relaxed) {
            self.is_in_use.store(true, Release);
        }
        // Before the queue, or it could be taken out before it is in.
        word.store(location << 16 | u64::from(put.hash as u16), Release);
        let [first, keyspace, expires_at] = &self.queue[number % LEN];
        keyspace.store(put.keyspace, Relaxed);
        expires_at.store(put.expires_at, Relaxed);
        first.store(u64::from(put.len) << HASH_BITS | put.hash, Release);
    }

    /// Whether the put with this number has been added and not yet removed.
    #[inline(always)]
    pub fn is_waiting(&self, number: usize) -> bool {
        self.queue[number % LEN][0].load(Acquire) != 0
    }

    #[inline(always)]
    pub fn get(&self, number: usize) -> Put {
        let [first, keyspace, expires_at] = self.queue[number % LEN].each_ref().map(|word| word.load(Relaxed));
        Put { hash: first % (1 << HASH_BITS), len: (first >> HASH_BITS) as u32, keyspace, expires_at }
    }

    /// Takes out a put that the index has been given, so that a reader finds it here or there.
    #[inline(always)]
    pub fn remove(&self, number: usize, hash: u64) {
        if let Some(word) = self.set_of(hash).iter().find(|word| word.load(Relaxed) as u16 == hash as u16) {
            word.store(0, Release);
        }
        self.queue[number % LEN][0].store(0, Release);
    }
}
