//! The state lock, and the deferred puts: recent puts that are in the log but not yet in the index.
//!
//! Applying a put causes two CPU cache misses: on its bucket, and on the record that it replaces. So puts are applied
//! in batches, which overlaps the misses, while other threads keep appending. Readers check the deferred puts before
//! the index. Code that needs every commit to be in the index applies the deferred puts first.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{MutexGuard, OnceLock};

use super::deferred::{DeferredPuts, Place, Put};
use super::{Candidate, Change, Lookup, Pipeline, Prefetch, Prefetched, State, View};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::{Guard, Lock, Padded};
use crate::log::{KeyHash, Kind, Location, Summary};
use crate::sys::cpu;

/// How many puts are applied together.
pub const DEFERRED_BATCH: usize = 16;
/// The capacity of the queue. It exceeds one batch because puts keep arriving while the state lock is held.
const MAX_DEFERRED: usize = 4 * DEFERRED_BATCH;

pub struct StateLock {
    state: Padded<Lock<State>>,
    /// All deferred puts are in the active segment.
    deferred: DeferredPuts<MAX_DEFERRED>,
    /// Set when the in-memory state no longer matches the log. All later calls return this error.
    failure: OnceLock<Error>,
}

impl StateLock {
    pub fn new(state: State) -> Self {
        Self { state: Padded(Lock::new(state)), deferred: DeferredPuts::default(), failure: OnceLock::new() }
    }

    /// Locks the state without applying the deferred puts, so the active segment may extend past the state's position.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, State>> {
        self.state.try_lock()
    }

    /// Applies every put that has been acknowledged in this process.
    #[inline]
    pub fn apply_deferred(&self, state: &mut State) {
        if self.deferred.is_waiting(state.deferred_applied) {
            self.apply_waiting(state, 0);
        }
    }

    /// Applies the deferred puts, unless another thread holds the state lock.
    ///
    /// If `is_cold`, the replaced records must come from the disk. The newest puts then stay queued, to give their
    /// read-ahead time to finish.
    pub fn try_apply_deferred(&self, is_cold: bool) {
        if let Some(mut state) = self.try_lock() {
            self.apply_waiting(&mut state, if is_cold { 2 * DEFERRED_BATCH } else { 0 });
        }
    }

    /// Applies all deferred puts, and lets readers skip their table until the next one. The caller must hold the write
    /// lock.
    pub fn settle(&self) {
        self.apply_deferred(&mut self.lock());
        self.deferred.set_unused();
    }

    /// Whether any of the first `count` deferred puts has not been applied yet. The caller must hold the write lock.
    #[inline]
    pub fn has_unapplied(&self, count: usize) -> bool {
        self.deferred.is_waiting(count.wrapping_sub(1))
    }

    /// Returns the location of the deferred put that may match this hash. If there is none, or it has another key, the
    /// index has the key's latest record.
    #[inline]
    pub fn deferred(&self, hash: KeyHash) -> Option<Location> {
        self.deferred.find(hash.bits()).map(Location)
    }

    #[inline]
    pub fn prefetch_for_deferring(&self, hash: KeyHash) {
        cpu::prefetch_for_writing(self.deferred.set_of(hash.bits()));
    }

    /// Finds a place for the deferred put with this number, applying earlier puts if necessary. The caller must hold
    /// the write lock until it has called [`StateLock::defer`].
    #[inline(always)]
    pub fn place_for(&self, number: usize, hash: KeyHash) -> Result<Place<'_>> {
        loop {
            if let Some(place) = self.deferred.place_for(number, hash.bits()) {
                return Ok(place);
            }
            self.apply_deferred(&mut self.lock());
            self.check_not_failed()?;
        }
    }

    /// Commits a put whose record has been written. See [`DeferredPuts::add`].
    #[inline]
    pub fn defer(&self, number: usize, place: Place<'_>, put: &Summary, location: Location, publish: impl FnOnce()) {
        let Summary { hash, len, keyspace, expires_at, .. } = *put;
        self.deferred.add(number, place, Put { hash: hash.bits(), len, keyspace, expires_at }, location.0, publish);
    }

    /// Applies all deferred puts except the newest `left`. After a failure nothing more is applied, because one put may
    /// be half applied.
    #[inline(never)]
    fn apply_waiting(&self, state: &mut State, left: usize) {
        let rcu = state.context.rcu.clone();
        let guard = rcu.pin();
        match catch_unwind(AssertUnwindSafe(|| {
            self.check_not_failed().and_then(|()| self.apply_pipelined(state, left, &guard))
        })) {
            Ok(Ok(())) => {}
            Ok(Err(error)) => drop(self.fail(state, &error, &guard)),
            Err(_) => drop(self.fail(state, &"a write panicked", &guard)),
        }
    }

    fn apply_pipelined(&self, state: &mut State, left: usize, guard: &Guard<'_>) -> Result<()> {
        let (view, first) = (state.view.clone(), state.deferred_applied);
        let waiting = (0..MAX_DEFERRED).take_while(|at| self.deferred.is_waiting(first.wrapping_add(*at))).count();
        let count = waiting.saturating_sub(left);
        let put_at = |at: usize| self.deferred.get(first.wrapping_add(at));
        let hash_of = |at| KeyHash::from_bits(put_at(at).hash);
        let keyspace_of = |at, _| view.catalog.by_id(put_at(at).keyspace).map(|keyspace| &**keyspace);
        let mut pipeline = Pipeline::new(count);
        while let Some(key) = pipeline.next(&view, Prefetch::ForWrite, guard, hash_of, keyspace_of) {
            let put = put_at(key.at);
            apply(state, &view, put, key, guard)?;
            self.deferred.remove(state.deferred_applied, put.hash);
            state.position += u64::from(put.len);
            state.deferred_applied = state.deferred_applied.wrapping_add(1);
        }
        Ok(())
    }

    /// Marks the store as failed, so that all further calls return an error. It is used when the in-memory state can no
    /// longer be trusted to match the log, for example after a commit was only partly applied.
    #[cold]
    pub fn fail(&self, state: &mut State, cause: &dyn Display, guard: &Guard<'_>) -> Error {
        let message = format!("store {:?} must be reopened after this failure: {cause}", state.context.folder.path());
        let failure = self.failure.get_or_init(|| Error::new(ErrorKind::NeedsReopen, message));
        state.withdraw(guard);
        failure.clone()
    }

    #[inline]
    pub fn check_not_failed(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |failure| Err(failure.clone()))
    }
}

/// Applies one deferred put. Its keyspace and the active segment are unchanged since the put was queued, because any
/// operation that changes them applies the deferred puts first.
///
/// The prefetched candidate is still valid, because no two deferred puts have the same hash.
#[inline]
fn apply(state: &mut State, view: &View, put: Put, key: Prefetched, guard: &Guard<'_>) -> Result<()> {
    let Put { len, keyspace, expires_at, .. } = put;
    let position = state.position;
    let summary = Summary { position, hash: key.hash, keyspace, expires_at, len, kind: Kind::PUT, moved: false };
    let segment = view.segments.active();
    let Some(keyspace) = view.catalog.by_id(keyspace) else { return Ok(()) };
    let old = match key.candidate {
        Candidate::Absent => None,
        first => {
            let record = segment.unchecked_record(position)?;
            Lookup::new(keyspace, key.hash, first).find_replaced(&view.segments, record.key(), guard)?
        }
    };
    state.apply_to_key(keyspace, &Change { segment, summary, key: &[], value: &[] }, old, guard)
}
