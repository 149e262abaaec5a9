//! Replaced records that an open snapshot can still see.
//!
//! A record is *born* at its own position and *dies* at that of the record that replaces it. A snapshot sees those
//! born before it and not yet dead. The writer notes a record here before it changes the index, and a snapshot looks
//! in the index first, so it finds the record in one or the other.

use std::array;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::concurrency::Lock;
use crate::log::KeyHash;

const PARTS: usize = 64;

/// Keyspace, hash, and the position of birth.
type Version = (u64, u64, u64);

struct Death {
    position: u64,
    bytes: u64,
}

#[derive(Default)]
pub struct Part {
    versions: BTreeMap<Version, Death>,
    /// When it has grown to this, it is rid of what only closed snapshots could see.
    prune_at: usize,
}

pub struct History {
    parts: [Lock<Part>; PARTS],
    /// A bit for each part that holds anything. Changed under the state's lock.
    in_use: AtomicU64,
}

impl Default for History {
    fn default() -> Self {
        Self { parts: array::from_fn(|_| Lock::default()), in_use: AtomicU64::new(0) }
    }
}

/// Whether any of the sorted `snapshots` sees a record with this life.
fn is_seen(snapshots: &[u64], born: u64, died: u64) -> bool {
    snapshots.get(snapshots.partition_point(|&snapshot| snapshot <= born)).is_some_and(|&snapshot| snapshot <= died)
}

impl History {
    pub fn note(&self, version: Version, died: u64, bytes: u64, snapshots: &[u64]) {
        let number = (version.1 / KeyHash::IN_SHARD) as usize % PARTS;
        self.in_use.fetch_or(1 << number, Relaxed);
        let mut part = self.parts[number].lock();
        if part.versions.len() >= part.prune_at {
            part.versions.retain(|version, death| is_seen(snapshots, version.2, death.position));
            part.prune_at = 2 * part.versions.len() + 8;
        }
        part.versions.insert(version, Death { position: died, bytes });
    }

    /// Adds the positions of the replaced records that `snapshot` sees, for a range of hashes.
    pub fn seen_by(&self, snapshot: u64, keyspace: u64, hashes: Range<u64>, positions: &mut Vec<u64>) {
        let (shards, in_use) =
            (hashes.start / KeyHash::IN_SHARD..hashes.end.div_ceil(KeyHash::IN_SHARD), self.in_use.load(Relaxed));
        for number in shards.take(PARTS).map(|shard| shard as usize % PARTS).filter(|number| in_use >> number & 1 == 1)
        {
            let part = self.parts[number].lock();
            let versions = part.versions.range((keyspace, hashes.start, 0)..(keyspace, hashes.end, 0));
            let seen = versions.filter(|(version, death)| is_seen(&[snapshot], version.2, death.position));
            positions.extend(seen.map(|(version, _)| version.2));
        }
    }

    /// The size of the records that `snapshots` see, of those born at a position that `counts` accepts.
    pub fn bytes_seen_by(&self, snapshots: &[u64], counts: impl Fn(u64) -> bool) -> u64 {
        let bytes_in = |part: &Part| -> u64 {
            let seen = part.versions.iter().filter(|(version, death)| is_seen(snapshots, version.2, death.position));
            seen.filter(|(version, _)| counts(version.2)).map(|(_, death)| death.bytes).sum()
        };
        self.parts.iter().map(|part| bytes_in(&part.lock())).sum()
    }

    /// Empties the history. The caller drops the result after it has let go of the state.
    pub fn take_all(&self) -> Vec<Part> {
        let in_use = self.in_use.load(Relaxed);
        if in_use == 0 {
            return Vec::new();
        }
        self.in_use.store(0, Relaxed);
        let numbers = (0..PARTS).filter(|number| in_use >> number & 1 == 1);
        numbers.map(|number| std::mem::take(&mut *self.parts[number].lock())).collect()
    }
}
