//! Software prefetching for many lookups in a row.
//!
//! A lookup has two cache misses, on the index bucket and then on the record, and the second depends on the first. A
//! pipeline starts both for later keys while the caller works on the current one. `get_many`, sorted scans, batches,
//! deferred puts, replay, compaction and eviction all use it.

use super::{Candidate, Keyspace, View};
use crate::concurrency::Guard;
use crate::log::{KeyHash, Summary};
use crate::sys::cpu::PREFETCH_GROUP;

/// How many keys ahead of the caller each stage works. The stages prefetch the bucket, then the record's first cache
/// line, which also loads its TLB entry, and then the rest of a small record.
const BUCKET_LEAD: usize = 6 * PREFETCH_GROUP;
const RECORD_LEAD: usize = 4 * PREFETCH_GROUP;
const VALUE_LEAD: usize = 2 * PREFETCH_GROUP;
const RING: usize = BUCKET_LEAD.next_power_of_two();

/// What the caller is going to read for each key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prefetch {
    /// Only the index. The pipeline then gives no candidates.
    Bucket,
    /// The key of the record that a write replaces, or else the place in the index where it inserts.
    ForWrite,
    /// The whole record.
    ForRead,
}

/// Goes through a list of keys by their numbers. It borrows nothing, so a cursor can keep it between calls.
pub struct Pipeline {
    len: usize,
    /// The number of the key that is returned next.
    next: usize,
    /// How many keys have passed the first stage, and how many the second.
    hashed: usize,
    probed: usize,
    hashes: [KeyHash; RING],
    candidates: [Candidate; RING],
}

/// A key whose memory has been prefetched.
#[derive(Clone, Copy)]
pub struct Prefetched {
    /// Its number in the list.
    pub at: usize,
    pub hash: KeyHash,
    /// What the index said some keys ago.
    pub candidate: Candidate,
}

impl Pipeline {
    #[inline]
    pub fn new(len: usize) -> Self {
        let hashes = [KeyHash::default(); RING];
        Self { len, next: 0, hashed: 0, probed: 0, hashes, candidates: [Candidate::Unknown; RING] }
    }

    /// Returns the next key, or `None` at the end. Each call must pass the same `prefetch`.
    ///
    /// `hash_of` is called once for each key. If `keyspace_of` returns `None`, nothing is prefetched for that key.
    #[inline(always)]
    pub fn next<'k>(
        &mut self,
        view: &View,
        prefetch: Prefetch,
        guard: &Guard<'_>,
        hash_of: impl Fn(usize) -> KeyHash,
        keyspace_of: impl Fn(usize, KeyHash) -> Option<&'k Keyspace>,
    ) -> Option<Prefetched> {
        let at = self.next;
        if at == self.len {
            return None;
        }
        if at.is_multiple_of(PREFETCH_GROUP) || at == self.probed && prefetch != Prefetch::Bucket {
            self.prefetch_buckets(guard, hash_of, &keyspace_of);
            if prefetch != Prefetch::Bucket {
                self.prefetch_records(view, prefetch, guard, &keyspace_of);
            }
        }
        self.next += 1;
        Some(Prefetched { at, hash: self.hashes[at % RING], candidate: self.candidates[at % RING] })
    }

    /// Like [`Pipeline::next`], for a list of records.
    #[inline(always)]
    pub fn next_record(
        &mut self,
        view: &View,
        prefetch: Prefetch,
        records: &[Summary],
        guard: &Guard<'_>,
    ) -> Option<Summary> {
        let keyspace_of = |at: usize, _| view.catalog.by_id(records[at].keyspace).map(|keyspace| &**keyspace);
        self.next(view, prefetch, guard, |at| records[at].hash, keyspace_of).map(|key| records[key.at])
    }

    /// Makes the next call read the index again for the keys that have not been returned yet.
    pub fn forget_candidates(&mut self) {
        self.probed = self.next;
    }

    #[inline(always)]
    fn prefetch_buckets<'k>(
        &mut self,
        guard: &Guard<'_>,
        hash_of: impl Fn(usize) -> KeyHash,
        keyspace_of: impl Fn(usize, KeyHash) -> Option<&'k Keyspace>,
    ) {
        let keys = self.hashed..self.len.min(self.next + BUCKET_LEAD);
        self.hashed = keys.end;
        // Each step has a loop of its own, so that the prefetches are issued back to back and their TLB misses overlap.
        for at in keys.clone() {
            self.hashes[at % RING] = hash_of(at);
        }
        for at in keys {
            let hash = self.hashes[at % RING];
            if let Some(keyspace) = keyspace_of(at, hash) {
                keyspace.index.prefetch(hash, guard);
            }
        }
    }

    #[inline]
    fn prefetch_records<'k>(
        &mut self,
        view: &View,
        prefetch: Prefetch,
        guard: &Guard<'_>,
        keyspace_of: impl Fn(usize, KeyHash) -> Option<&'k Keyspace>,
    ) {
        let keys = self.probed..self.len.min(self.next + RECORD_LEAD);
        self.probed = keys.end;
        for at in keys.clone() {
            let hash = self.hashes[at % RING];
            self.candidates[at % RING] = match keyspace_of(at, hash) {
                Some(keyspace) => probe(keyspace, hash, prefetch, guard),
                None => Candidate::Unknown,
            };
        }
        let record_of = |at: usize| match self.candidates[at % RING] {
            Candidate::At(location) => view.segments.resolve(location),
            _ => None,
        };
        for (segment, position) in keys.filter_map(record_of) {
            if prefetch == Prefetch::ForWrite {
                segment.prefetch_key(position)
            } else {
                segment.prefetch_start(position)
            }
        }
        if prefetch == Prefetch::ForRead {
            let first = if self.next == 0 { 0 } else { self.next + VALUE_LEAD - PREFETCH_GROUP };
            for (segment, position) in (first..self.len.min(self.next + VALUE_LEAD)).filter_map(record_of) {
                segment.prefetch(position);
            }
        }
    }
}

#[inline(always)]
fn probe(keyspace: &Keyspace, hash: KeyHash, prefetch: Prefetch, guard: &Guard<'_>) -> Candidate {
    // The caller meets this error again when it reads the index itself.
    let Ok(mut candidates) = keyspace.index.candidates(hash, guard) else { return Candidate::Unknown };
    let first = candidates.next();
    if first.is_none() && prefetch == Prefetch::ForWrite {
        keyspace.index.prefetch_room(hash, guard);
    }
    first.map_or(Candidate::Absent, Candidate::At)
}
