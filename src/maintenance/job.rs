//! The context of a maintenance job: the engine, and a priority that decides when the job must stop.

use std::collections::HashSet;
use std::sync::MutexGuard;
use std::sync::atomic::Ordering::SeqCst;

use super::Maintenance;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Guard;
use crate::engine::{Committer, Engine};
use crate::log::{FileId, Segment, SegmentFiles};
use crate::state::State;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    /// The job stops when another caller waits for its lock, or when eviction is behind.
    Background,
    /// A caller is waiting for the job. It does not yield to other work, but stops when the store closes.
    Requested,
    /// The job is part of closing the store, so the close does not cancel it.
    Closing,
}

#[derive(Clone)]
pub struct Job<'a> {
    pub maintenance: &'a Maintenance,
    pub engine: &'a Engine,
    pub files: SegmentFiles,
    pub priority: Priority,
}

impl<'a> Job<'a> {
    pub fn new(maintenance: &'a Maintenance, priority: Priority) -> Self {
        let engine = &*maintenance.engine;
        Self { maintenance, engine, files: engine.current_state().view.files.clone(), priority }
    }

    /// Returns this job with a priority for work that writers are waiting for. It does not yield to other work, and
    /// `pause_compaction` does not stop it.
    pub fn urgent(&self) -> Self {
        let priority = if self.priority == Priority::Background { Priority::Requested } else { self.priority };
        Self { priority, ..self.clone() }
    }

    /// Fails if the job must stop, because it has to yield to other work or the store is closing.
    pub fn check_cancelled(&self) -> Result<()> {
        match self.priority {
            Priority::Background if self.maintenance.waiting.load(SeqCst) > 0 || self.is_eviction_behind() => {
                Err(Error::new(ErrorKind::Cancelled, "background work gave way"))
            }
            Priority::Closing => Ok(()),
            _ => self.engine.check_open(),
        }
    }

    /// Like [`Job::check_cancelled`], but a background job also fails while `pause_compaction` is in effect.
    pub fn check_cancelled_or_paused(&self) -> Result<()> {
        if self.priority == Priority::Background && self.engine.throttle().is_paused() {
            return Err(Error::new(ErrorKind::Cancelled, "compaction is paused"));
        }
        self.check_cancelled()
    }

    pub fn is_eviction_behind(&self) -> bool {
        let Some(limit) = self.engine.size_limit() else { return false };
        self.engine.claimed_bytes(limit).is_ok_and(|claimed| claimed > limit.pressure_from())
    }

    /// How many bytes maintenance may write before it has to free some.
    pub fn room_within_limit(&self) -> Result<u64> {
        let Some(limit) = self.engine.size_limit() else { return Ok(u64::MAX) };
        // Writers may take all the room below the limit while a round is under way.
        Ok(limit.for_maintenance().saturating_sub(self.engine.used_bytes(limit)?.max(limit.0)))
    }

    pub fn begin_commit<'g>(&self, guard: &'g Guard<'g>) -> Result<Committer<'g>>
    where
        'a: 'g,
    {
        // Maintenance writes in bursts. It prepares log pages first, so that it does not use up the pages that were
        // prepared for users' writes.
        self.engine.prepare_log();
        // Locking the state applies the deferred puts. Do that before taking the write lock, so writers need not wait.
        drop(self.state()?);
        match self.priority {
            Priority::Closing => self.engine.begin_commit_for_close(guard),
            _ => self.engine.begin_commit(guard),
        }
    }

    pub fn seal_active_segment(&self) -> Result<()> {
        self.begin_commit(&self.engine.pin())?.rotate()
    }

    /// Locks the state. Fails if it has been reloaded since the job began, because that changes the records' locations.
    pub fn state(&self) -> Result<MutexGuard<'a, State>> {
        let state = self.engine.current_state();
        // Check that the store is open. A progress callback may have closed it, and another handle may own the files
        // now.
        self.engine.view(&self.engine.pin())?;
        if !state.view.files.has_locations_of(&self.files) {
            // No other process can have compacted during this job, so report the error that caused the reload. Do not
            // report corruption, because the caller would mark the segment that it is working on as damaged.
            let cause = state.reload_cause.clone().filter(|cause| cause.damage().is_none());
            let reloaded = || Error::new(ErrorKind::Cancelled, "the index was reloaded during maintenance; try again");
            return Err(cause.unwrap_or_else(reloaded));
        }
        Ok(state)
    }

    /// Whether the segment is still part of the store.
    pub fn has_segment(&self, segment: &Segment) -> Result<bool> {
        Ok(self.state()?.view.segments.covering(segment.id.position).is_some())
    }

    /// The segments that background work has found damaged, and leaves alone.
    pub fn damaged(&self) -> HashSet<FileId> {
        self.maintenance.damaged.lock().clone()
    }

    /// Returns `outcome` unchanged. If it is a corruption error, marks the segment so that background work skips it.
    pub fn mark_if_damaged<T>(&self, segment: &Segment, outcome: Result<T>) -> Result<T> {
        if outcome.as_ref().is_err_and(|error| error.damage().is_some()) {
            self.maintenance.damaged.lock().insert(segment.id);
        }
        outcome
    }
}
