//! A deterministic workload, for which the expected state after every commit can be computed.
//!
//! A lane is a set of keys with one writer. The contents of its n-th commit depend only on n. So any thread or process
//! can compute, from the number of acknowledged commits, which states a read may see. Commits are idempotent, so after
//! a kill the next writer continues from the last acknowledged commit.

use std::ops::RangeInclusive;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;
use hashkv::{Batch, Db, Reader, Result, Scan, Writer};

const KEYS: usize = 128;

/// For each key, the commit that gave it its value.
type State = [Option<u64>; KEYS];

#[derive(Clone, Copy)]
pub struct Lane<'a> {
    pub number: usize,
    pub acknowledged: &'a AtomicU64,
}

impl<'a> Lane<'a> {
    /// Makes the next commit, in one of several ways.
    pub fn write(self, db: &Db) -> Result<()> {
        let commit = self.acknowledged.load(SeqCst) + 1;
        let edits = self.edits(commit).into_iter();
        let edits: Vec<_> =
            edits.map(|(key, is_put)| (self.key(key), is_put.then(|| self.value(key, commit)))).collect();
        let apply = |writer: &dyn Writer| {
            edits.iter().try_for_each(|(key, value)| match value {
                Some(value) => writer.put(key, value),
                None => writer.delete(key).map(drop),
            })
        };
        match (&edits[..], commit % 2) {
            ([(key, Some(value))], 0) => {
                let mut stream = db.create_value(key, None)?;
                value.chunks(1_000).try_for_each(|chunk| stream.append(chunk))?;
                stream.commit()?;
            }
            ([_], _) => apply(db)?,
            (_, 0) => {
                let transaction = db.transaction()?;
                apply(&transaction)?;
                transaction.commit()?;
            }
            _ => {
                let mut batch = Batch::new();
                edits.iter().try_for_each(|(key, value)| match value {
                    Some(value) => batch.put(key, value),
                    None => batch.delete(key),
                })?;
                db.write(&batch)?;
            }
        }
        self.acknowledged.store(commit, SeqCst);
        Ok(())
    }

    pub fn checker(self) -> Checker<'a> {
        Checker { lane: self, commits: 0, state: [None; KEYS], random: Rng::with_seed(self.number as u64) }
    }

    /// The keys that a commit touches, each with whether it is put. High keys rarely change, so compaction moves them.
    fn edits(self, commit: u64) -> Vec<(usize, bool)> {
        let mut random = Rng::with_seed(commit << 8 | self.number as u64);
        let count = if random.u8(..4) == 0 { random.usize(2..8) } else { 1 };
        (0..count).map(|_| ((random.f64().powi(4) * KEYS as f64) as usize, random.u8(..5) != 0)).collect()
    }

    fn key(self, key: usize) -> Vec<u8> {
        vec![b'L', self.number as u8, key as u8]
    }

    /// Returns a value that starts with the commit number. A few values are long enough to be blobs.
    fn value(self, key: usize, commit: u64) -> Vec<u8> {
        let mut random = Rng::with_seed(commit << 16 | (key << 8 | self.number) as u64);
        let mut value = vec![0; if random.u8(..100) == 0 { random.usize(3_000..6_000) } else { random.usize(8..300) }];
        random.fill(&mut value);
        value[..8].copy_from_slice(&commit.to_le_bytes());
        value
    }

    fn commit_of(self, key: usize, value: &[u8]) -> u64 {
        let commit = u64::from_le_bytes(*value.first_chunk().unwrap());
        assert!(value == self.value(key, commit), "key {key} of lane {} has a value nobody wrote", self.number);
        commit
    }

    fn apply(self, commit: u64, state: &mut State) {
        for (key, is_put) in self.edits(commit) {
            state[key] = is_put.then_some(commit);
        }
    }
}

/// Reads a lane, during or after writing. Panics unless the result matches a state that the lane had during the read.
pub struct Checker<'a> {
    lane: Lane<'a>,
    /// How many commits are known to have happened, and the state after them.
    commits: u64,
    state: State,
    random: Rng,
}

impl Checker<'_> {
    /// Reads in every way: plain gets, and then a snapshot by key and by scan.
    pub fn check(&mut self, db: &Db) {
        let lane = self.lane;
        for _ in 0..20 {
            let key = self.random.usize(..KEYS).min(self.random.usize(..KEYS));
            let (value, commits) = self.during(|| db.get(&lane.key(key)).unwrap());
            let seen = value.map(|value| lane.commit_of(key, &value));
            self.find(commits, |state| state[key] == seen);
        }
        let (snapshot, commits) = self.during(|| db.snapshot().unwrap());
        self.check_stable(&snapshot, commits);
    }

    /// Runs `read`, and also returns how many commits it may have seen: all acknowledged ones, and perhaps one more.
    pub fn during<T>(&self, read: impl FnOnce() -> T) -> (T, RangeInclusive<u64>) {
        let before = self.lane.acknowledged.load(SeqCst);
        (read(), before..=self.lane.acknowledged.load(SeqCst) + 1)
    }

    /// Checks a snapshot or a store that is not changing. Returns the smallest number of commits that gives its state.
    pub fn check_stable(&mut self, reader: &dyn Reader, commits: RangeInclusive<u64>) -> u64 {
        let lane = self.lane;
        let by_key: State =
            std::array::from_fn(|key| reader.get(&lane.key(key)).unwrap().map(|value| lane.commit_of(key, &value)));
        let mut by_scan: State = [None; KEYS];
        for (key, value) in reader.scan(Scan::all().prefix(&lane.key(0)[..2])).unwrap().map(Result::unwrap) {
            let key = usize::from(key[2]);
            assert_eq!(by_scan[key].replace(lane.commit_of(key, &value)), None, "a scan met key {key} twice");
        }
        assert_eq!(by_key, by_scan);
        self.find(commits, |state| *state == by_key)
    }

    fn find(&mut self, commits: RangeInclusive<u64>, matches: impl Fn(&State) -> bool) -> u64 {
        assert!(self.commits <= *commits.start(), "a checker cannot go back");
        for commit in self.commits + 1..=*commits.start() {
            self.lane.apply(commit, &mut self.state);
        }
        self.commits = *commits.start();
        let mut state = self.state;
        let found = commits.clone().find(|&commit| {
            let is_match = matches(&state);
            self.lane.apply(commit + 1, &mut state);
            is_match
        });
        found.unwrap_or_else(|| panic!("lane {} matches no state of commits {commits:?}", self.lane.number))
    }
}
