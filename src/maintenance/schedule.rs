//! Schedules a store's background tasks on the thread pool of the process.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::{Job, Maintenance, Priority, compression, expiry};
use crate::base::{Error, ErrorKind, Result, SyncMode};
use crate::concurrency::{Queue, Task, Waker};

/// The maintenance interval of an active store, and the delay before failed work is retried.
pub const TICK: Duration = Duration::from_secs(1);
/// A store counts as idle when nothing has been written for this long.
const IDLE_AFTER: Duration = Duration::from_millis(700);
/// The maintenance interval of an idle store. It needs checks because the clock may jump or files may be deleted.
const IDLE_TICK: Duration = Duration::from_secs(10);
/// A follower polls more often, because it must reload its index if compaction removes log that it has not read yet.
const FOLLOWER_TICK: Duration = Duration::from_millis(200);
const BUSY_FOLLOWER_TICK: Duration = Duration::from_millis(10);
/// The delay before replaced tables and views are freed, so that one wake-up frees many of them.
const RECLAIM_DELAY: Duration = Duration::from_millis(10);

/// How many obsolete files a handle keeps track of while it leaves the maintenance to others.
const MAX_UNATTENDED_FILES: usize = 256;

/// State that the maintenance task keeps between its runs.
struct Timing {
    position: u64,
    changed_at: Instant,
    next_round: Instant,
    next_check: Instant,
    has_failed: bool,
    /// When the log's growth was last measured, and its position then.
    growth_since: (Instant, u64),
    /// The bytes that this handle's users had written at its last round.
    user_bytes: u64,
    /// Whether this handle has written since its last round in an idle store.
    owes_idle_round: bool,
    /// When the files that this handle has kept for the change feed may have become too old.
    next_review: Option<Instant>,
}

impl Maintenance {
    pub(super) fn start_tasks(self: &Arc<Self>) -> Result<()> {
        let options = self.engine.options();
        let signals = self.engine.signals();
        let now = Instant::now();
        let mut timing = Timing {
            position: 0,
            changed_at: now,
            next_round: now,
            next_check: now,
            has_failed: false,
            growth_since: (now, 0),
            user_bytes: 0,
            owes_idle_round: false,
            next_review: None,
        };
        let is_follower = options.read_only || options.shared;
        // Compaction spends much of its time waiting for the disk, so the sweep gets a task of its own. But shared
        // writers must take turns at sweeping, and under a size limit the sweep must take turns with eviction.
        if !is_follower && self.engine.size_limit().is_none() {
            let mut retry_at = now;
            let _ =
                self.sweeper.set(self.start_task(Queue::Expiry, move |this| this.sweep_in_background(&mut retry_at))?);
        }
        let queue = if is_follower { Queue::Following } else { Queue::Maintenance };
        let waker = self.start_task(queue, move |this| Some(this.run_maintenance_task(&mut timing)))?;
        signals.maintenance.listen(waker, Duration::ZERO);
        signals.maintenance.raise();
        let mut retry_after = RECLAIM_DELAY;
        let reclaimer = self.start_task(Queue::Reclaim, move |this| this.reclaim_in_background(&mut retry_after))?;
        self.engine.context().rcu.has_garbage.listen(reclaimer, RECLAIM_DELAY);
        if options.read_only { Ok(()) } else { self.start_writer_tasks() }
    }

    fn start_writer_tasks(self: &Arc<Self>) -> Result<()> {
        let (options, signals) = (self.engine.options(), self.engine.signals());
        let has_work = &self.engine.preparer()?.has_work;
        has_work.listen(self.start_task(Queue::Prepare, Self::prepare_in_background)?, Duration::ZERO);

        let queue = Queue::Sync { device: self.engine.context().folder.identity()?.device };
        let mut started_to = 0;
        let write_back = move |this: &Self| {
            this.engine.signals().writeback.take();
            started_to = this.engine.start_writeback(started_to);
            None
        };
        signals.writeback.listen(self.start_task(queue, write_back)?, Duration::ZERO);
        if options.sync != SyncMode::Never {
            signals.unsynced.listen(self.start_task(queue, Self::sync_in_background)?, options.sync_interval);
            // A process that was killed may have left acknowledged commits that are not synced yet.
            signals.unsynced.raise();
        }
        Ok(())
    }

    fn start_task(
        self: &Arc<Self>,
        queue: Queue,
        mut work: impl FnMut(&Self) -> Option<Duration> + Send + 'static,
    ) -> Result<Waker> {
        let this = self.clone();
        let mut has_panicked = false;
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

    /// One run of the maintenance task. Returns the delay until the next run.
    fn run_maintenance_task(&self, timing: &mut Timing) -> Duration {
        let engine = &self.engine;
        let now = Instant::now();
        let is_follower = engine.options().read_only || engine.options().shared;
        if timing.has_failed && now < timing.next_round {
            return timing.next_round - now;
        }
        let is_wanted = engine.signals().maintenance.take();
        if engine.serves_only_feeds() {
            return self.follow_seldom(timing);
        }
        let refreshed = engine.refresh(false);
        if std::mem::replace(&mut timing.position, engine.current_state().position) != timing.position {
            (timing.changed_at, timing.next_round) = (now, now);
            if engine.options().shared {
                // The commits may be those of a writer that dies before it syncs them.
                engine.signals().unsynced.raise();
            }
        }
        let is_idle = now - timing.changed_at >= IDLE_AFTER;
        // The pool may run this task slightly before `next_round`, so only a follower, which polls, checks the time.
        let outcome = refreshed.and_then(|()| match is_wanted || !is_follower || now >= timing.next_round {
            true => {
                self.maintain_or_follow(timing, is_idle).map(|rest| rest.min(if is_idle { IDLE_TICK } else { TICK }))
            }
            false if now >= timing.next_check => {
                timing.next_check = now + TICK;
                engine.check_files().map(|()| timing.next_round - now)
            }
            false => Ok(timing.next_round - now),
        });
        let (since, position_then) = timing.growth_since;
        if is_idle || now - since >= TICK {
            engine.trim_if_slowed_down(if is_idle { 0 } else { timing.position.saturating_sub(position_then) });
            timing.growth_since = (now, timing.position);
        }
        if is_idle {
            engine.release_files();
        }
        let rest = *outcome.as_ref().unwrap_or(&TICK);
        timing.next_round = Instant::now() + rest;
        timing.has_failed = self.report(outcome.map(drop));
        match (is_follower, is_idle) {
            (true, false) => rest.min(BUSY_FOLLOWER_TICK),
            (true, true) => rest.min(FOLLOWER_TICK),
            (false, _) => rest,
        }
    }

    /// A feed does not use the index, and keeping it current would cost about as much as the writer's own work. So such a
    /// handle catches up only to release the disk space of removed segments.
    fn follow_seldom(&self, timing: &mut Timing) -> Duration {
        let engine = &self.engine;
        let mut outcome = engine.check_files();
        if engine.has_outdated_manifest() && timing.changed_at.elapsed() >= IDLE_TICK {
            outcome = outcome.and_then(|()| engine.refresh(false));
            engine.note_only_feeds();
            timing.changed_at = Instant::now();
        }
        self.report(outcome);
        FOLLOWER_TICK
    }

    /// Runs a round of maintenance, or only follows the commits of other processes.
    ///
    /// In a shared store with a size limit, writers wait for the process that holds the maintenance lock, and that
    /// process may be suspended at any time. So a handle takes the lock only in three cases: after its own writes, to
    /// remove expired keys or old changes from an idle store, or to train a first dictionary, which short-lived writers have no time
    /// to do.
    fn maintain_or_follow(&self, timing: &mut Timing, is_idle: bool) -> Result<Duration> {
        let engine = &self.engine;
        if !engine.options().shared || engine.options().read_only || engine.size_limit().is_none() {
            return self.maintain(is_idle);
        }
        let user_bytes = engine.counters()?.user_bytes();
        let has_written = std::mem::replace(&mut timing.user_bytes, user_bytes) != user_bytes;
        timing.owes_idle_round |= has_written;
        let until_expiry = Duration::from_millis(self.earliest_deadline().saturating_sub(engine.clock().now()));
        let has_expired_keys = until_expiry.is_zero() && self.is_enabled();
        let has_idle_work =
            timing.owes_idle_round || has_expired_keys || timing.next_review.is_some_and(|time| time <= Instant::now());
        if has_written || is_idle && has_idle_work || compression::awaits_first_dictionary(engine) {
            let rest = self.maintain(is_idle)?;
            timing.owes_idle_round = !is_idle || rest <= TICK;
            timing.next_review = engine.options().keep_changes.and(Instant::now().checked_add(rest));
            return Ok(rest);
        }
        self.keep_index_current()?;
        // The process that runs maintenance removes these files, so this handle can forget them. If it runs maintenance
        // again later, it finds any that remain by listing the folder.
        if let Some(backlog) = &mut engine.current_state().backlog
            && backlog.retired.len() > MAX_UNATTENDED_FILES
        {
            backlog.forget_retired();
        }
        Ok(until_expiry.max(TICK))
    }

    /// One run of the expiry task. Every round of maintenance wakes this task, so it sets its own timer only if a
    /// deadline is near or a round is in progress, which may take long.
    fn sweep_in_background(&self, retry_at: &mut Instant) -> Option<Duration> {
        let until_retry = retry_at.checked_duration_since(Instant::now());
        if !self.is_enabled() || until_retry.is_some() {
            return until_retry;
        }
        let outcome =
            expiry::sweep_some(&Job::new(self, Priority::Background)).or_else(|error| match error.shortage() {
                Some(shortage) if self.make_room(shortage)? => Ok(Duration::ZERO),
                _ => Err(error),
            });
        let rest = *outcome.as_ref().unwrap_or(&TICK);
        if self.report(outcome.map(drop)) {
            *retry_at = Instant::now() + TICK;
            // Wake the maintenance task, which closes the files that the sweep opened.
            self.engine.signals().maintenance.raise();
        }
        if self.turn_holder.load(SeqCst) != 0 { Some(rest.min(TICK)) } else { (rest <= IDLE_TICK).then_some(rest) }
    }

    fn prepare_in_background(&self) -> Option<Duration> {
        self.engine.preparer().ok()?.has_work.take();
        self.engine.prepare_log();
        self.engine.signals().writeback.raise();
        None
    }

    /// Frees RCU garbage. A reader may hold its guard for a long time, so retries use exponential backoff.
    fn reclaim_in_background(&self, retry_after: &mut Duration) -> Option<Duration> {
        let rcu = &self.engine.context().rcu;
        rcu.has_garbage.take();
        if rcu.collect() {
            *retry_after = RECLAIM_DELAY;
            return None;
        }
        Some(std::mem::replace(retry_after, TICK.min(*retry_after * 2)))
    }

    fn sync_in_background(&self) -> Option<Duration> {
        let engine = &self.engine;
        engine.lower_unsynced_signal();
        // After one failed sync, all later ones fail too. Skip them, so that the first error is the one reported.
        let has_failed = engine.check_writable().is_ok() && self.report(engine.sync());
        engine.release_sync_files();
        has_failed.then(|| engine.options().sync_interval.clamp(FOLLOWER_TICK, TICK))
    }
}
