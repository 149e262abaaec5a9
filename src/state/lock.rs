//! The state's lock, and the last few puts, whose application waits for the cache.
//!
//! Applying a put misses the cache twice: on its bucket, and on the record that it replaces. So each put waits here
//! while the next few are committed, by whichever threads, and the misses overlap. Such a put is already in the log.
//! Readers look here before they look in the index, and whoever locks the state applies them all first.

use std::fmt::Display;
use std::ops::Range;
use std::sync::{MutexGuard, OnceLock};

use super::posted::Posted;
use super::{Change, Keyspace, State, View};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::{Guard, Lock, Padded};
use crate::log::{KeyHash, Location, Summary};
use crate::sys::cpu::PREFETCH_GROUP;

/// One group waits for its buckets, and one for its records.
const DEPTH: usize = 2 * PREFETCH_GROUP;

pub struct StateLock {
    state: Padded<Lock<State>>,
    posted: Padded<Posted<DEPTH>>,
    /// Why memory no longer agrees with the log.
    failure: OnceLock<Error>,
}

/// The deferred puts, all in the active segment.
#[derive(Default)]
pub(super) struct Deferred {
    ring: [Option<Summary>; DEPTH],
    oldest: usize,
}

impl Deferred {
    /// The puts at these places, counted from the oldest.
    #[inline(always)]
    fn for_each(&self, places: Range<usize>, view: &View, visit: impl Fn(&Keyspace, KeyHash)) {
        for put in places.filter_map(|place| self.ring[(self.oldest + place) % DEPTH].as_ref()) {
            if let Some(keyspace) = view.catalog.by_id(put.keyspace) {
                visit(keyspace, put.hash);
            }
        }
    }

    #[inline(always)]
    fn prefetch_buckets(&self, places: Range<usize>, view: &View, guard: &Guard<'_>) {
        self.for_each(
            places,
            view,
            #[inline(always)]
            |keyspace, hash| keyspace.index.prefetch(hash, guard),
        );
    }

    #[inline(always)]
    fn prefetch_records(&self, places: Range<usize>, view: &View, guard: &Guard<'_>) {
        self.for_each(
            places,
            view,
            #[inline(always)]
            |keyspace, hash| view.prefetch_for_write(keyspace, hash, guard),
        );
    }
}

impl StateLock {
    pub fn new(state: State) -> Self {
        Self { state: Padded(Lock::new(state)), posted: Padded::default(), failure: OnceLock::new() }
    }

    /// The state, with every commit of this process applied.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        if self.has_deferred() {
            self.apply_all(&mut state);
        }
        state
    }

    /// Runs `work` while no index changes, unless that would mean waiting.
    pub fn if_unlocked(&self, work: impl FnOnce()) {
        if let Some(_state) = self.state.try_lock() {
            work();
        }
    }

    #[inline]
    pub fn has_deferred(&self) -> bool {
        self.posted.is_in_use()
    }

    /// The deferred put that may be to a key with this hash. If it is not, the index has the key's latest record.
    #[inline(always)]
    pub fn deferred(&self, hash: KeyHash) -> Option<Location> {
        self.posted.find(hash.filter()).map(Location)
    }

    /// Takes a put that has just been placed in the log, and applies the oldest. For the holder of the write lock.
    ///
    /// `publish` commits it under the lock, so that the state, its segments and the control page agree on the tail.
    #[inline(always)]
    pub fn defer(&self, view: &View, put: Summary, guard: &Guard<'_>, publish: impl FnOnce()) -> Result<()> {
        let mut state = self.state.lock();
        publish();
        if self.deferred(put.hash).is_some() {
            self.apply_all(&mut state);
        }
        let (place, location) = (state.deferred.oldest % DEPTH, view.segments.active().location_of(put.position));
        self.posted.replace(
            place,
            (location.0, put.hash.filter()),
            #[inline(always)]
            || self.apply_at(place, &mut state, view, guard),
        );
        (state.deferred.ring[place], state.deferred.oldest) = (Some(put), (place + 1) % DEPTH);
        if state.deferred.oldest.is_multiple_of(PREFETCH_GROUP) {
            state.deferred.prefetch_records(0..PREFETCH_GROUP, view, guard);
            state.deferred.prefetch_buckets(PREFETCH_GROUP..DEPTH, view, guard);
        }
        self.check_sound()
    }

    #[inline(never)]
    fn apply_all(&self, state: &mut State) {
        let (view, rcu) = (state.view.clone(), state.context.rcu.clone());
        let guard = rcu.pin();
        // What the writer prefetched is in the cache of its own core.
        state.deferred.prefetch_buckets(0..DEPTH, &view, &guard);
        state.deferred.prefetch_records(0..DEPTH, &view, &guard);
        self.posted.drain(state.deferred.oldest, |place| self.apply_at(place, state, &view, &guard));
    }

    #[inline(always)]
    fn apply_at(&self, place: usize, state: &mut State, view: &View, guard: &Guard<'_>) {
        if let Some(put) = state.deferred.ring[place].take()
            && let Err(error) = apply(state, view, put, guard)
        {
            self.fail(state, &error, guard);
        }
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

/// Whatever could change the put's keyspace or segment would have applied it first.
#[inline(always)]
fn apply(state: &mut State, view: &View, put: Summary, guard: &Guard<'_>) -> Result<()> {
    let segment = view.segments.active();
    if let Some(keyspace) = view.catalog.by_id(put.keyspace) {
        let old = match keyspace.index.candidates(put.hash, guard)?.next() {
            Some(_) => view.stored(keyspace, put.hash, segment.unchecked_record(put.position)?.key(), guard)?,
            None => None,
        };
        state.apply_to_key(keyspace, &Change { segment, summary: put, key: &[], value: &[] }, old, guard)?;
    }
    state.position = put.end();
    Ok(())
}
