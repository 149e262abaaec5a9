//! The deferred puts: a queue from which they are applied, and a hash table in which readers find them until then.
//!
//! The holder of the write lock adds to both, and the holder of the state lock removes from both. Neither side changes
//! a word until the other has finished with it, so they can run concurrently.
//!
//! `tests/memory_order.rs` runs this file under every interleaving.

use std::array;

use crate::concurrency::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::concurrency::atomic::{AtomicBool, AtomicU64};

const WAYS: usize = 4;
const HASH_BITS: u32 = 40;

/// A put in the queue. Its position is not stored: it starts where the previous put ends.
#[derive(Clone, Copy)]
pub struct Put {
    /// The lowest 16 bits are never all zero.
    pub hash: u64,
    /// Below 16 MiB.
    pub len: u32,
    pub keyspace: u64,
    pub expires_at: u64,
}

/// Puts are numbered from zero. The producer and the consumer each keep their own count, so they share no counter.
#[repr(C, align(128))]
pub struct DeferredPuts<const LEN: usize> {
    /// A set-associative table. Each word is zero, or holds a location in its upper 48 bits and 16 bits of hash in the
    /// rest. No two words in a set have the same hash bits, so a key appears at most once.
    sets: [[AtomicU64; WAYS]; LEN],
    /// A ring buffer. An entry is free if its first word is zero.
    queue: [[AtomicU64; 3]; LEN],
    /// False while nobody is deferring puts, so that readers can skip the table.
    is_in_use: AtomicBool,
}

/// A free word of the table.
pub struct Place<'a>(&'a AtomicU64);

impl<const LEN: usize> Default for DeferredPuts<LEN> {
    fn default() -> Self {
        Self {
            sets: array::from_fn(|_| Default::default()),
            queue: array::from_fn(|_| Default::default()),
            is_in_use: AtomicBool::new(false),
        }
    }
}

impl<const LEN: usize> DeferredPuts<LEN> {
    #[inline]
    pub fn set_of(&self, hash: u64) -> &[AtomicU64; WAYS] {
        &self.sets[(hash >> 32) as usize % LEN]
    }

    /// Returns the location of the put that may have this hash. A reader calls this before it reads the index.
    ///
    /// The reader must ignore a put that has not been published yet.
    #[inline]
    pub fn find(&self, hash: u64) -> Option<u64> {
        if !self.is_in_use.load(Acquire) {
            return None;
        }
        let mut words = self.set_of(hash).iter().map(|word| word.load(Acquire));
        words.find(|&word| word as u16 == hash as u16).map(|word| word >> 16)
    }

    /// Lets readers skip the table. The caller must hold the write lock, and the queue must be empty.
    pub fn set_unused(&self) {
        self.is_in_use.store(false, Release);
    }

    /// Returns a free table word for put `number`, or `None` if earlier puts must be applied first.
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

    /// Adds a put whose record is in the log. `publish` makes it visible to other handles, and is the commit point.
    ///
    /// The put enters the table before `publish`, so a reader that has seen it through another handle finds it here
    /// too. It enters the queue after `publish`, so the index never contains an uncommitted put.
    #[inline]
    pub fn add(&self, number: usize, Place(word): Place<'_>, put: Put, location: u64, publish: impl FnOnce()) {
        if !self.is_in_use.load(Relaxed) {
            self.is_in_use.store(true, Release);
        }
        word.store(location << 16 | u64::from(put.hash as u16), Release);
        publish();
        let [first, keyspace, expires_at] = &self.queue[number % LEN];
        keyspace.store(put.keyspace, Relaxed);
        expires_at.store(put.expires_at, Relaxed);
        first.store(u64::from(put.len) << HASH_BITS | put.hash, Release);
    }

    /// Whether the put with this number has been added and not yet removed.
    #[inline]
    pub fn is_waiting(&self, number: usize) -> bool {
        self.queue[number % LEN][0].load(Acquire) != 0
    }

    #[inline]
    pub fn get(&self, number: usize) -> Put {
        let [first, keyspace, expires_at] = self.queue[number % LEN].each_ref().map(|word| word.load(Relaxed));
        Put { hash: first % (1 << HASH_BITS), len: (first >> HASH_BITS) as u32, keyspace, expires_at }
    }

    /// Removes a put. It must already be in the index, so that a reader always finds it in one of the two places.
    #[inline]
    pub fn remove(&self, number: usize, hash: u64) {
        if let Some(word) = self.set_of(hash).iter().find(|word| word.load(Relaxed) as u16 == hash as u16) {
            word.store(0, Release);
        }
        self.queue[number % LEN][0].store(0, Release);
    }
}
