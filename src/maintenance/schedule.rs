//! When background work runs: a store's tasks on the process's pool of threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::{Maintenance, Pass, Purpose};
use crate::base::{Error, ErrorKind, Result, SyncMode};
use crate::concurrency::{Queue, Task, Waker};

/// How often a store that is in use is looked after, and how soon work that has failed is tried again.
pub const TICK: Duration = Duration::from_secs(1);
/// A store counts as idle when nothing has been written for this long.
const IDLE_AFTER: Duration = Duration::from_millis(700);
/// An idle store is looked after this often, since the clock may jump and files may vanish.
const IDLE_TICK: Duration = Duration::from_secs(10);
/// A follower that fell behind compaction would have to reload, so it looks more often.
const FOLLOWER_TICK: Duration = Duration::from_millis(200);
const BUSY_FOLLOWER_TICK: Duration = Duration::from_millis(10);

/// What the maintenance task remembers between its turns.
struct Timing {
    position: u64,
    changed_at: Instant,
    next_round: Instant,
    next_check: Instant,
    has_failed: bool,
}

impl Maintenance {
    pub(super) fn start_tasks(self: &Arc<Self>) -> Result<()> {
        let (options, signals, now) = (self.engine.options(), self.engine.signals(), Instant::now());
        let mut timing = Timing { position: 0, changed_at: now, next_round: now, next_check: now, has_failed: false };
        let is_follower = options.read_only || options.shared;
        // A run spends much of its time waiting for the disk. Shared writers take turns at sweeping, though, and under a
        // size limit it is the run that knows how much room there is.
        if !is_follower && self.engine.size_limit().is_none() {
            let mut retry_at = now;
            let _ =
                self.sweeper.set(self.start_task(Queue::Expiry, move |this| this.sweep_in_background(&mut retry_at))?);
        }
        let queue = if is_follower { Queue::Following } else { Queue::Maintenance };
        let waker = self.start_task(queue, move |this| Some(this.look_after(&mut timing)))?;
        signals.maintenance.listen(waker, Duration::ZERO);
        signals.maintenance.raise();
        if !options.read_only && options.sync != SyncMode::Never {
            let queue = Queue::Sync { device: self.engine.context().folder.identity()?.device };
            signals.unsynced.listen(self.start_task(queue, Self::sync_in_background)?, options.sync_interval);
            // What a killed process acknowledged may still be unsynced.
            signals.unsynced.raise();
        }
        Ok(())
    }

    fn start_task(
        self: &Arc<Self>,
        queue: Queue,
        mut work: impl FnMut(&Self) -> Option<Duration> + Send + 'static,
    ) -> Result<Waker> {
        let (this, mut has_panicked) = (self.clone(), false);
        let guarded = move || {
            if has_panicked || this.engine.is_closing() {
                return None;
            }
            catch_unwind(AssertUnwindSafe(|| work(&this))).unwrap_or_else(|_| {
                this.report(Err(Error::new(ErrorKind::NeedsReopen, "background work panicked; reopen the store")));
                this.engine.throttle().set_stuck(true);
                has_panicked = true;
                None
            })
        };
        let task = Task::new(queue, guarded)
            .map_err(|error| Error::io("start a thread for", self.engine.context().folder.path(), &error))?;
        let waker = task.waker();
        self.tasks.lock().push(task);
        Ok(waker)
    }

    /// Returns when to look again.
    fn look_after(&self, timing: &mut Timing) -> Duration {
        let (engine, now) = (&self.engine, Instant::now());
        let is_follower = engine.options().read_only || engine.options().shared;
        if timing.has_failed && now < timing.next_round {
            return timing.next_round - now;
        }
        let is_wanted = engine.signals().maintenance.take();
        let refreshed = engine.refresh(false);
        if std::mem::replace(&mut timing.position, engine.state().position) != timing.position {
            (timing.changed_at, timing.next_round) = (now, now);
            if engine.options().shared {
                // The commits may be those of a writer that dies before it syncs them.
                engine.signals().unsynced.raise();
            }
        }
        let is_idle = now - timing.changed_at >= IDLE_AFTER;
        // The pool may be a little early.
        let outcome = refreshed.and_then(|()| match is_wanted || !is_follower || now >= timing.next_round {
            true => self.maintain(is_idle).map(|rest| rest.min(if is_idle { IDLE_TICK } else { TICK })),
            false if now >= timing.next_check => {
                timing.next_check = now + TICK;
                engine.check_files().map(|()| timing.next_round - now)
            }
            false => Ok(timing.next_round - now),
        });
        if is_idle {
            engine.release_files();
        }
        let rest = *outcome.as_ref().unwrap_or(&TICK);
        (timing.next_round, timing.has_failed) = (Instant::now() + rest, self.report(outcome.map(drop)));
        match (is_follower, is_idle) {
            (true, false) => rest.min(BUSY_FOLLOWER_TICK),
            (true, true) => rest.min(FOLLOWER_TICK),
            (false, _) => rest,
        }
    }

    /// Each round of maintenance wakes it, so it looks no further ahead than to the next, unless a run is holding that up.
    fn sweep_in_background(&self, retry_at: &mut Instant) -> Option<Duration> {
        let until_retry = retry_at.checked_duration_since(Instant::now());
        if !self.is_enabled() || until_retry.is_some() {
            return until_retry;
        }
        let outcome = Pass::new(self, Purpose::Background).sweep_some();
        let rest = *outcome.as_ref().unwrap_or(&TICK);
        if self.report(outcome.map(drop)) {
            *retry_at = Instant::now() + TICK;
            // That closes the files that were read.
            self.engine.signals().maintenance.raise();
        }
        if self.runner.load(SeqCst) != 0 { Some(rest.min(TICK)) } else { (rest <= IDLE_TICK).then_some(rest) }
    }

    fn sync_in_background(&self) -> Option<Duration> {
        let engine = &self.engine;
        engine.signals().unsynced.take();
        // After a failed sync every later one fails too, and the first failure is the one worth reading.
        let has_failed = engine.check_writable().is_ok() && self.report(engine.sync());
        engine.release_sync_files();
        has_failed.then(|| engine.options().sync_interval.clamp(FOLLOWER_TICK, TICK))
    }
}
