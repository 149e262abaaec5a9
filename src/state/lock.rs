//! The state's lock, and the last few puts, which are in the log and not yet in the index.
//!
//! Applying a put misses the cache twice: on its bucket, and on the record that it replaces. So puts are applied in
//! batches, whose misses overlap, while other threads go on appending. Readers look here before they look in the index,
//! and whoever locks the state first applies all that are waiting.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{MutexGuard, OnceLock};

use super::posted::{Place, Posted, Put};
use super::{Change, Keyspace, State, Stored, View};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::{Guard, Lock, Padded};
use crate::log::{KeyHash, Kind, Location, Summary};
use crate::sys::cpu::{self, PREFETCH_GROUP};

/// How many puts are applied together.
pub const DEFERRED_BATCH: usize = 16;
/// More gather while a batch is applied, or somebody else has the state.
const MOST_DEFERRED: usize = 4 * DEFERRED_BATCH;
/// How many puts lie between the prefetches of a bucket and of a record, and again between that and its use.
const LOOKAHEAD: usize = 2 * PREFETCH_GROUP;

/// The first entry of the index with a put's hash.
#[derive(Clone, Copy)]
enum Likely {
    Nothing,
    At(Location),
    /// The index could not be read.
    Unknown,
}

pub struct StateLock {
    state: Padded<Lock<State>>,
    /// All of them are in the active segment.
    posted: Posted<MOST_DEFERRED>,
    /// Why memory no longer agrees with the log.
    failure: OnceLock<Error>,
}

impl StateLock {
    pub fn new(state: State) -> Self {
        Self { state: Padded(Lock::new(state)), posted: Posted::default(), failure: OnceLock::new() }
    }

    /// The state, with every put that has been acknowledged in this process applied.
    ///
    /// Unless the write lock is held too, the active segment may go on past its position.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        if self.posted.is_waiting(state.deferred_applied) {
            self.apply_waiting(&mut state, 0);
        }
        state
    }

    /// Runs `work` while no index changes, unless that would mean waiting.
    pub fn if_unlocked(&self, work: impl FnOnce()) {
        if let Some(_state) = self.state.try_lock() {
            work();
        }
    }

    /// Applies the puts that are waiting, unless that would mean waiting for the state.
    ///
    /// If the records that they replace have to come from the disk, the latest puts are left to wait for those.
    pub fn apply_deferred(&self, is_cold: bool) {
        let left = if is_cold { 2 * DEFERRED_BATCH } else { 0 };
        self.state.try_lock().iter_mut().for_each(|state| self.apply_waiting(state, left));
    }

    /// Lets readers go straight to the index until the next deferred put. For the holder of the write lock.
    pub fn settle(&self) {
        let _applied = self.lock();
        self.posted.set_unused();
    }

    /// Whether any of the first `count` deferred puts has yet to be applied. For the holder of the write lock.
    #[inline(always)]
    pub fn is_behind(&self, count: usize) -> bool {
        self.posted.is_waiting(count.wrapping_sub(1))
    }

    /// The deferred put that may be to a key with this hash. If it is not, the index has the key's latest record.
    #[inline(always)]
    pub fn deferred(&self, hash: KeyHash) -> Option<Location> {
        self.posted.find(hash.bits()).map(Location)
    }

    #[inline(always)]
    pub fn prefetch_for_deferring(&self, hash: KeyHash) {
        cpu::prefetch_for_writing(self.posted.set_of(hash.bits()));
    }

    /// Makes room for the deferred put with this number. For the holder of the write lock, as is [`StateLock::defer`].
    #[inline(always)]
    pub fn place_for(&self, number: usize, hash: KeyHash) -> Result<Place<'_>> {
        loop {
            if let Some(place) = self.posted.place_for(number, hash.bits()) {
                return Ok(place);
            }
            drop(self.lock());
            self.check_sound()?;
        }
    }

    /// Shows readers a put that has just been committed.
    #[inline(always)]
    pub fn defer(&self, number: usize, place: Place<'_>, put: &Summary, location: Location) {
        let Summary { hash, len, keyspace, expires_at, .. } = *put;
        self.posted.add(number, place, Put { hash: hash.bits(), len, keyspace, expires_at }, location.0);
    }

    /// After a failure the puts stay where they are, since one of them may be half applied.
    #[inline(never)]
    fn apply_waiting(&self, state: &mut State, left: usize) {
        let rcu = state.context.rcu.clone();
        let guard = rcu.pin();
        match catch_unwind(AssertUnwindSafe(|| {
            self.check_sound().and_then(|()| self.apply_pipelined(state, left, &guard))
        })) {
            Ok(Ok(())) => {}
            Ok(Err(error)) => drop(self.fail(state, &error, &guard)),
            Err(_) => drop(self.fail(state, &"a write panicked", &guard)),
        }
    }

    fn apply_pipelined(&self, state: &mut State, left: usize, guard: &Guard<'_>) -> Result<()> {
        let (view, first) = (state.view.clone(), state.deferred_applied);
        let waiting = (0..MOST_DEFERRED).take_while(|at| self.posted.is_waiting(first.wrapping_add(*at))).count();
        let (count, mut likely) = (waiting.saturating_sub(left), [Likely::Nothing; MOST_DEFERRED]);
        for front in (0..count + 2 * LOOKAHEAD).step_by(PREFETCH_GROUP) {
            let group = |behind: usize| {
                let start = |front: usize| front.saturating_sub(behind).min(count);
                (start(front)..start(front + PREFETCH_GROUP)).map(|at| (at, self.posted.get(first.wrapping_add(at))))
            };
            for (_, put) in group(0) {
                view.catalog.by_id(put.keyspace).inspect(|keyspace| keyspace.index.prefetch(hash_of(put), guard));
            }
            for (at, put) in group(LOOKAHEAD) {
                if let Some(keyspace) = view.catalog.by_id(put.keyspace) {
                    likely[at] = match view.prefetch_for_write(keyspace, hash_of(put), guard) {
                        Ok(location) => location.map_or(Likely::Nothing, Likely::At),
                        Err(_) => Likely::Unknown,
                    };
                }
            }
            for (at, put) in group(2 * LOOKAHEAD) {
                apply(state, &view, put, likely[at], guard)?;
                self.posted.remove(state.deferred_applied, put.hash);
                state.position += u64::from(put.len);
                state.deferred_applied = state.deferred_applied.wrapping_add(1);
            }
        }
        Ok(())
    }

    /// Has all further calls refused, because a commit is in the log and not wholly in memory.
    #[cold]
    pub fn fail(&self, state: &mut State, cause: &dyn Display, guard: &Guard<'_>) -> Error {
        let message = format!("store {:?} must be reopened after this failure: {cause}", state.context.folder.path());
        let failure = self.failure.get_or_init(|| Error::new(ErrorKind::NeedsReopen, message));
        state.withdraw(guard);
        failure.clone()
    }

    #[inline]
    pub fn check_sound(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |failure| Err(failure.clone()))
    }
}

#[inline(always)]
fn hash_of(put: Put) -> KeyHash {
    KeyHash::from_bits(put.hash)
}

/// Whatever could change the put's keyspace or segment would have applied it first.
///
/// `likely` still holds, since no two waiting puts share a hash.
#[inline(always)]
fn apply(state: &mut State, view: &View, put: Put, likely: Likely, guard: &Guard<'_>) -> Result<()> {
    let (Put { len, keyspace, expires_at, .. }, hash, position) = (put, hash_of(put), state.position);
    let summary = Summary { position, hash, keyspace, expires_at, len, kind: Kind::PUT, moved: false };
    let (segment, Some(keyspace)) = (view.segments.active(), view.catalog.by_id(keyspace)) else { return Ok(()) };
    let record = || segment.unchecked_record(position);
    let old = match likely {
        Likely::Nothing => None,
        Likely::Unknown => look_further(view, keyspace, hash, record()?.key(), guard)?,
        Likely::At(location) => match view.stored_at(location, record()?.key())? {
            None => look_further(view, keyspace, hash, record()?.key(), guard)?,
            old => old,
        },
    };
    state.apply_to_key(keyspace, &Change { segment, summary, key: &[], value: &[] }, old, guard)
}

#[cold]
#[inline(never)]
fn look_further(
    view: &View,
    keyspace: &Keyspace,
    hash: KeyHash,
    key: &[u8],
    guard: &Guard<'_>,
) -> Result<Option<Stored>> {
    view.stored(keyspace, hash, key, guard)
}
