//! The MVCC history: replaced records that an open snapshot can still see.
//!
//! A record is *born* at its own position, and *dies* at the position of the record that replaces it. A snapshot sees
//! the records that were born before it and had not died yet. The writer adds a record here before it changes the
//! index, and a snapshot reads the index before the history, so it always finds the record in one of the two.

use std::array;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::OpenSnapshots;
use crate::concurrency::Lock;
use crate::log::KeyHash;

const PARTS: usize = 64;
/// A search skips this many versions one by one before it seeks in the tree, because a seek costs more than a step.
const MISSES_BEFORE_SEEK: usize = 8;

/// Identifies a replaced record: its keyspace id, key hash and position.
type Version = (u64, u64, u64);

struct Death {
    position: u64,
    bytes: u64,
    /// An upper bound on the death of this version and of all older ones with the same hash. It exceeds `position` only
    /// after a hash collision.
    latest: u64,
}

#[derive(Default)]
pub struct Part {
    versions: BTreeMap<Version, Death>,
    /// When `versions` reaches this length, the versions that no open snapshot sees are removed.
    prune_at: usize,
}

pub struct History {
    parts: [Lock<Part>; PARTS],
    /// One bit for each part that may be non-empty. Changed under the state lock.
    in_use: AtomicU64,
}

impl Default for History {
    fn default() -> Self {
        Self { parts: array::from_fn(|_| Lock::default()), in_use: AtomicU64::new(0) }
    }
}

/// Whether any of the sorted `snapshots` sees a record that was born and died at these positions.
fn is_seen(snapshots: &[u64], born: u64, died: u64) -> bool {
    snapshots.get(snapshots.partition_point(|&snapshot| snapshot <= born)).is_some_and(|&snapshot| snapshot <= died)
}

impl Part {
    fn insert(&mut self, version: Version, died: u64, bytes: u64) {
        let (keyspace, hash, born) = version;
        let mut latest = died;
        for (other, death) in self.versions.range_mut((keyspace, hash, 0)..(keyspace, hash + 1, 0)).rev() {
            if other.2 < born {
                latest = latest.max(death.latest);
                break;
            }
            death.latest = death.latest.max(died);
        }
        self.versions.insert(version, Death { position: died, bytes, latest });
    }

    /// A key may have a version for each open snapshot, so this seeks past those that are too new or too old.
    fn seen_by(&self, snapshot: u64, keyspace: u64, hashes: &Range<u64>, positions: &mut Vec<u64>) {
        let first = (keyspace, hashes.start, 0);
        let mut versions = self.versions.range(first..(keyspace, hashes.end, 0));
        let mut misses = 0;
        while let Some((&(_, hash, born), death)) = versions.next_back() {
            if born < snapshot && snapshot <= death.position {
                positions.push(born);
                continue;
            }
            misses += 1;
            if misses % MISSES_BEFORE_SEEK != 0 {
                continue;
            }
            if born >= snapshot {
                versions = self.versions.range(first..(keyspace, hash, snapshot));
            } else if death.latest < snapshot {
                versions = self.versions.range(first..(keyspace, hash, 0));
            }
        }
    }
}

impl History {
    pub fn note(&self, version: Version, died: u64, bytes: u64, snapshots: &OpenSnapshots) {
        let number = (version.1 / KeyHash::IN_SHARD) as usize % PARTS;
        self.in_use.fetch_or(1 << number, Relaxed);
        let mut part = self.parts[number].lock();
        if part.versions.len() >= part.prune_at {
            part.versions.retain(|version, death| {
                snapshots.from(version.2 + 1).next().is_some_and(|open| open <= death.position)
            });
            part.prune_at = 2 * part.versions.len() + 8;
        }
        part.insert(version, died, bytes);
    }

    /// Adds the positions of the replaced records that `snapshot` sees, for a range of hashes.
    pub fn seen_by(&self, snapshot: u64, keyspace: u64, hashes: Range<u64>, positions: &mut Vec<u64>) {
        let shards = hashes.start / KeyHash::IN_SHARD..hashes.end.div_ceil(KeyHash::IN_SHARD);
        let in_use = self.in_use.load(Relaxed);
        for number in shards.take(PARTS).map(|shard| shard as usize % PARTS).filter(|number| in_use >> number & 1 == 1)
        {
            self.parts[number].lock().seen_by(snapshot, keyspace, &hashes, positions);
        }
    }

    /// The total size of the records that `snapshots` see. Only records whose position `counts` accepts are included.
    pub fn bytes_seen_by(&self, snapshots: &[u64], counts: impl Fn(u64) -> bool) -> u64 {
        let bytes_in = |part: &Part| -> u64 {
            let seen = part.versions.iter().filter(|(version, death)| is_seen(snapshots, version.2, death.position));
            seen.filter(|(version, _)| counts(version.2)).map(|(_, death)| death.bytes).sum()
        };
        self.parts.iter().map(|part| bytes_in(&part.lock())).sum()
    }

    /// Empties the history. Freeing it can be slow, so the caller drops the result after releasing the state lock.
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

#[test]
fn a_snapshot_finds_its_versions_among_many_even_if_hashes_collide() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut part, mut lives) = (Part::default(), Vec::new());
    // Six keys share three hashes. Each has the position of its current record here.
    let mut births: Vec<u64> = (0..6).collect();
    for died in 6..600 {
        let key = rng.usize(..6).min(rng.usize(..6));
        let (hash, born) = (key as u64 % 3, std::mem::replace(&mut births[key], died));
        part.insert((1, hash, born), died, 0);
        lives.push((hash, born, died));
    }
    for snapshot in 0..601 {
        for hashes in [0..1, 1..2, 2..3, 0..3] {
            let mut found = Vec::new();
            part.seen_by(snapshot, 1, &hashes, &mut found);
            let seen =
                lives.iter().filter(|(hash, born, died)| hashes.contains(hash) && is_seen(&[snapshot], *born, *died));
            let mut expected: Vec<_> = seen.map(|life| life.1).collect();
            found.sort_unstable();
            expected.sort_unstable();
            assert_eq!(found, expected);
        }
    }
}
