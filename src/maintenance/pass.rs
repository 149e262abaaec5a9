//! A pass over the log's records. It may append to the log, but leaves it to a run to change which files there are.

use std::collections::HashSet;
use std::sync::MutexGuard;
use std::sync::atomic::Ordering::SeqCst;

use super::Maintenance;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Guard;
use crate::engine::{Engine, WriteLock};
use crate::log::{FileId, Segment, SegmentFiles};
use crate::state::State;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// It gives way to the other two.
    Background,
    Requested,
    Closing,
}

pub struct Pass<'a> {
    pub maintenance: &'a Maintenance,
    pub engine: &'a Engine,
    pub files: SegmentFiles,
    pub purpose: Purpose,
}

impl<'a> Pass<'a> {
    pub fn new(maintenance: &'a Maintenance, purpose: Purpose) -> Self {
        let engine = &*maintenance.engine;
        Self { maintenance, engine, files: engine.state().view.files.clone(), purpose }
    }

    /// Ends background work that is in somebody's way, and any work but the close's own once the store closes.
    pub fn go_on(&self) -> Result<()> {
        match self.purpose {
            Purpose::Background if self.maintenance.waiting.load(SeqCst) > 0 => {
                Err(Error::new(ErrorKind::Cancelled, "background work gave way"))
            }
            Purpose::Closing => Ok(()),
            _ => self.engine.check_open(),
        }
    }

    pub fn go_on_compacting(&self) -> Result<()> {
        if self.purpose == Purpose::Background && self.engine.throttle().is_paused() {
            return Err(Error::new(ErrorKind::Cancelled, "compaction is paused"));
        }
        self.go_on()
    }

    pub fn lock_writes<'g>(&self, guard: &'g Guard<'g>) -> Result<WriteLock<'g>>
    where
        'a: 'g,
    {
        // Locking the state applies the deferred puts, which writers would otherwise have to wait for.
        drop(self.state()?);
        match self.purpose {
            Purpose::Closing => self.engine.lock_writes_for_close(guard),
            _ => self.engine.lock_writes(guard),
        }
    }

    /// The state, provided that it is the one that this pass began with: another has other locations.
    pub fn state(&self) -> Result<MutexGuard<'a, State>> {
        let state = self.engine.state();
        // A progress callback may have closed the store, whose files may be somebody else's by now.
        self.engine.view(&self.engine.pin())?;
        if !state.view.files.has_locations_of(&self.files) {
            // Nobody else compacts meanwhile, so the cause is a real failure. Damage would be blamed on our segment.
            let cause = state.reload_cause.clone().filter(|cause| cause.damage().is_none());
            let reloaded = || Error::new(ErrorKind::Cancelled, "the index was reloaded during maintenance; try again");
            return Err(cause.unwrap_or_else(reloaded));
        }
        Ok(state)
    }

    /// Whether maintenance has to free space before it writes any more.
    pub fn is_out_of_room(&self) -> Result<bool> {
        Ok(self.room_within_limit()? == 0)
    }

    pub fn room_within_limit(&self) -> Result<u64> {
        let Some(limit) = self.engine.size_limit() else { return Ok(u64::MAX) };
        // Writers may take all the room below the limit while a round is under way.
        Ok(limit.for_maintenance().saturating_sub(self.engine.folder_bytes()?.max(limit.0)))
    }

    /// The segments that background work has found damaged, and leaves alone.
    pub fn damaged(&self) -> HashSet<FileId> {
        self.maintenance.damaged.lock().clone()
    }

    /// Passes an outcome on, having noted damage so that background work does not trip over it again and again.
    pub fn blame<T>(&self, segment: &Segment, outcome: Result<T>) -> Result<T> {
        if outcome.as_ref().is_err_and(|error| error.damage().is_some()) {
            self.maintenance.damaged.lock().insert(segment.id);
        }
        outcome
    }
}
