//! The two background threads: one for chores, and one that syncs at intervals.

use std::ffi::CStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::base::{Error, ErrorKind, Result, SyncMode};
use crate::concurrency::about_to_wait;
use crate::engine::Engine;
use crate::sys;

/// How often an idle store looks for expired keys and released files. It counts as idle after one such period.
const TICK: Duration = Duration::from_secs(1);
/// A follower that fell behind compaction would have to reload, so it looks more often.
const FOLLOWER_TICK: Duration = Duration::from_millis(200);
const BUSY_FOLLOWER_TICK: Duration = Duration::from_millis(10);

impl Engine {
    pub fn start_maintenance(self: &Arc<Self>) -> Result<()> {
        self.report(self.tidy_after_open());
        if !self.context().tuning.background_threads {
            return Ok(());
        }
        self.spawn(c"hashkv-chores", Self::run_chores)?;
        if let Some(writing) = self.writing().ok().filter(|_| self.options().sync != SyncMode::Never) {
            // What a killed process acknowledged may still be unsynced.
            writing.syncer.note_unsynced();
            self.spawn(c"hashkv-sync", Self::run_syncs)?;
        }
        Ok(())
    }

    /// The store must be marked as closing.
    pub fn stop_maintenance(&self) {
        self.maintenance.wake();
        self.maintenance.stop_syncing.ring();
        if let Ok(writing) = self.writing() {
            writing.syncer.note_unsynced();
        }
        about_to_wait();
        let threads = std::mem::take(&mut *self.maintenance.threads.lock());
        threads.into_iter().for_each(sys::threads::Thread::join);
    }

    /// Sleeps until the deadline, or until `go_on` fails.
    pub(super) fn rest_until(&self, deadline: Instant, go_on: impl Fn() -> Result<()>) -> Result<()> {
        while let Some(remaining) = deadline.checked_duration_since(Instant::now()) {
            go_on()?;
            self.maintenance.work.wait(remaining);
        }
        Ok(())
    }

    fn spawn(self: &Arc<Self>, name: &'static CStr, run: fn(&Self)) -> Result<()> {
        let engine = self.clone();
        let work = move || {
            if catch_unwind(AssertUnwindSafe(|| run(&engine))).is_err() {
                engine
                    .report(Err(Error::new(ErrorKind::NeedsReopen, "a background thread panicked; reopen the store")));
                engine.maintenance.is_stuck.store(true, Relaxed);
            }
        };
        let thread = sys::threads::spawn(name, work)
            .map_err(|error| Error::io("start a thread for", self.context().folder.path(), &error))?;
        self.maintenance.threads.lock().push(thread);
        Ok(())
    }

    /// Keeps a failure for `stats`, and returns whether there was one.
    fn report(&self, outcome: Result<()>) -> bool {
        let failure = outcome.err().filter(|error| !matches!(error.kind(), ErrorKind::Cancelled | ErrorKind::Closed));
        failure.map(|error| *self.maintenance.last_error.lock() = Some(error)).is_some()
    }

    fn run_chores(&self) {
        let is_follower = self.options().read_only || self.options().shared;
        let (mut position, mut last_change) = (0, Instant::now());
        while !self.is_closing() {
            let began = Instant::now();
            if std::mem::replace(&mut position, self.state().position) != position {
                last_change = began;
                // The commits may be those of a shared writer that dies before it syncs them.
                if self.options().shared
                    && let Ok(writing) = self.writing()
                {
                    writing.syncer.note_unsynced();
                }
            }
            let is_idle = began - last_change >= TICK;
            let outcome = self.maintain(is_idle);
            if matches!(outcome, Ok(true)) {
                continue;
            }
            if self.report(outcome.map(drop)) {
                let _ = self.rest_until(Instant::now() + TICK, || self.check_open());
            } else if !self.is_closing() {
                self.maintenance.work.wait(match (is_follower, is_idle) {
                    (true, false) => BUSY_FOLLOWER_TICK,
                    (true, true) => FOLLOWER_TICK,
                    (false, _) => TICK,
                });
            }
        }
    }

    fn run_syncs(&self) {
        let Ok(writing) = self.writing() else { return };
        while !self.is_closing() {
            let is_due = writing.syncer.unsynced.wait(Duration::from_secs(3_600))
                && !self.maintenance.stop_syncing.wait(self.options().sync_interval);
            // After a failed sync every later one fails too, and the first failure is the one worth reading.
            if is_due && self.check_syncs_work(writing).is_ok() {
                self.report(self.sync());
            }
        }
    }
}
