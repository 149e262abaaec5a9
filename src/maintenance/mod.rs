//! What a store does for itself: compaction, expiry, eviction, hints, checkpoints, removing files, and the sync interval.
//!
//! Most of that happens in a [`Run`], which one thread of one process makes at a time. Syncs go on beside it, and so
//! does the expiry sweep where it can.

mod checkpoints;
mod compaction;
mod compression;
mod eviction;
mod expiry;
mod obsolete;
mod pass;
mod policy;
mod rewrite;
mod run;
mod schedule;

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use self::pass::{Pass, Purpose};
use self::run::{Memory, Run};
use crate::base::{Error, Result};
use crate::concurrency::{Lock, Task, Waker};
use crate::engine::Engine;
use crate::log::{FileId, Manifest, Word};
use crate::state::Retired;

/// An engine, with the work that keeps its files in shape.
pub struct Maintenance {
    engine: Arc<Engine>,
    /// Where the log ends, if the store was opened as a backup left it.
    backup_end: Option<u64>,
    /// Held for a whole run.
    memory: Lock<Memory>,
    /// The number of the thread that is making a run, or zero.
    runner: AtomicUsize,
    /// Callers waiting to make a run. Background work gives way to them.
    waiting: AtomicUsize,
    /// Held while sweeping.
    next_sweep: Lock<Instant>,
    /// The sweep's own task, if it has one.
    sweeper: OnceLock<Waker>,
    damaged: Lock<HashSet<FileId>>,
    tasks: Lock<Vec<Task>>,
    compactions: AtomicU64,
    evictions: AtomicU64,
    /// The obsolete files that snapshots kept at the last look, each with whether another process's did.
    held: Lock<Vec<(Retired, bool)>>,
    last_error: Lock<Option<Error>>,
    /// Held while closing.
    has_closed: Lock<bool>,
}

impl Maintenance {
    /// Takes charge of an engine that was opened with this manifest, and removes what a crash has left behind.
    pub fn start(engine: Engine, manifest: &Manifest) -> Result<Arc<Self>> {
        let maintenance = Arc::new(Self {
            memory: Lock::new(Memory::new(&engine, manifest)),
            backup_end: engine.is_as_backed_up(manifest).then(|| manifest.position()),
            engine: Arc::new(engine),
            runner: 0.into(),
            waiting: 0.into(),
            next_sweep: Lock::new(Instant::now()),
            sweeper: OnceLock::new(),
            damaged: Lock::default(),
            tasks: Lock::default(),
            compactions: 0.into(),
            evictions: 0.into(),
            held: Lock::default(),
            last_error: Lock::default(),
            has_closed: Lock::default(),
        });
        maintenance.report(maintenance.tidy_after_open());
        maintenance.report(maintenance.begin_compression_at_open());
        if maintenance.engine.context().tuning.background_threads {
            maintenance.start_tasks().inspect_err(|_| maintenance.abandon())?;
        }
        Ok(maintenance)
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    pub fn compactions(&self) -> u64 {
        self.compactions.load(Relaxed)
    }

    pub fn evictions(&self) -> u64 {
        self.evictions.load(Relaxed)
    }

    pub fn last_error(&self) -> Option<Error> {
        self.last_error.lock().clone()
    }

    /// The size of the files that are kept for these snapshots, or for those of other processes.
    pub fn held_bytes(&self, snapshots: &[u64]) -> u64 {
        let held = self.held.lock();
        let kept = held.iter().filter(|(file, by_others)| *by_others || file.is_needed_by(snapshots));
        kept.map(|(file, _)| file.bytes).sum()
    }

    /// Returns once the compaction and the sweep that were under way have stopped.
    pub fn pause(&self) -> Result<()> {
        self.engine.check_writer()?;
        self.engine.throttle().set_paused(true);
        self.wait_for_memory().map(|_| drop(self.wait_for(&self.next_sweep)))
    }

    pub fn resume(&self) -> Result<()> {
        self.engine.check_writer()?;
        self.engine.state().usage.excuse(u64::MAX);
        self.engine.throttle().set_paused(false);
        self.engine.signals().maintenance.raise();
        Ok(())
    }

    /// One round of background work. Returns after how long another is due, even if nothing is written meanwhile.
    ///
    /// A job that fails does not hold up the others. `is_idle` says that nothing has been written for a while.
    pub fn maintain(&self, is_idle: bool) -> Result<Duration> {
        let engine = &self.engine;
        let freeing = if engine.context().rcu.collect() { Duration::MAX } else { schedule::TICK };
        engine.check_files()?;
        engine.refresh(false)?;
        engine.load_index(|| engine.check_open())?;
        engine.update_orders();
        engine.find_read_counts()?;
        if engine.options().read_only {
            return engine.share_newer_checkpoint().map(|()| freeing);
        }
        let (is_enabled, sweeper) = (self.is_enabled(), self.sweeper.get());
        if let Some(sweeper) = sweeper.filter(|_| is_enabled && self.has_deadlines()) {
            sweeper.wake_after(Duration::ZERO);
        }
        let Some(mut run) = self.try_run()? else { return Ok(schedule::TICK) };
        let evicted = run.fit_read_counts().and_then(|()| run.evict_some(0));
        let compressed = run.tend_compression(is_enabled, is_idle);
        let sweeping = if is_enabled && sweeper.is_none() { run.sweep_some() } else { Ok(Duration::MAX) };
        let compacted = if is_enabled { run.compact_some(is_idle) } else { Ok(false) };
        let tidied = [
            run.record_sealed_segments(is_idle),
            run.find_strays_now_and_then(),
            run.remove_obsolete_files(),
            run.write_hints(),
            run.checkpoint_if_due(is_idle),
        ];
        tidied.into_iter().collect::<Result<()>>()?;
        let removing = if run.memory.removals.is_empty() { Duration::MAX } else { schedule::TICK };
        let sweeping = sweeping?;
        Ok(if evicted? | compressed? | compacted? { Duration::ZERO } else { sweeping.min(removing).min(freeing) })
    }

    /// The store is closed afterwards even if this fails. An error means that commits may not be durable.
    pub fn close(&self) -> Result<()> {
        let mut has_closed = match self.has_closed.try_lock() {
            Some(has_closed) => has_closed,
            // The close that is under way waits for this thread's compaction.
            None if self.is_in_progress_callback() => return Ok(()),
            None => self.has_closed.lock(),
        };
        if std::mem::replace(&mut *has_closed, true) {
            return Ok(());
        }
        self.stop();
        let outcome = if self.engine.options().read_only { Ok(()) } else { self.finish_writing() };
        self.engine.finish_close();
        outcome
    }

    /// Closes without writing anything, as if the process had been killed.
    pub fn abandon(&self) {
        *self.has_closed.lock() = true;
        self.stop();
        self.engine.finish_close();
    }

    fn stop(&self) {
        self.engine.begin_close();
        let tasks = std::mem::take(&mut *self.tasks.lock());
        drop(tasks);
    }

    /// Leaves the store so that the next open has nothing to do. All but the sync only saves space or time.
    fn finish_writing(&self) -> Result<()> {
        let engine = &self.engine;
        let mut run =
            self.wait_for_memory().and_then(|memory| Run::try_new(self, memory, Purpose::Closing)).ok().flatten();
        // Another writer may be stopped in a commit, and a close waits for nobody.
        if engine.is_only_writer() {
            let _ = run.as_mut().filter(|_| self.is_enabled()).map(Run::reclaim_for_close);
            let _ = engine.lock_writes_for_close(&engine.pin()).and_then(|mut lock| lock.trim());
        }
        engine.sync()?;
        let _ = run.map(|mut run| {
            run.record_everything()?;
            run.remove_obsolete_files()?;
            run.checkpoint_for_quick_open()?;
            run.write_last_hints()
        });
        let _ = engine.control()?.note_clean_close();
        Ok(())
    }

    fn tidy_after_open(&self) -> Result<()> {
        let Some(mut run) = self.try_run()? else { return Ok(()) };
        run.find_strays(false)?;
        run.remove_obsolete_files()?;
        if self.engine.size_limit().is_some() {
            self.engine.keep_reserve()?;
        }
        run.fit_read_counts()?;
        run.evict_until_room_for(0).map(drop)
    }

    /// A backup is left alone until it is written to, or the next backup would take the upkeep for somebody's writes.
    fn is_enabled(&self) -> bool {
        let is_backup = self.engine.control().is_ok_and(|control| Some(control.get(Word::Tail)) == self.backup_end);
        self.engine.options().auto_compact && !self.engine.throttle().is_paused() && !is_backup
    }

    fn has_deadlines(&self) -> bool {
        let state = self.engine.state();
        state.view.segments.all().iter().any(|segment| state.usage.of(segment).earliest_expiry != u64::MAX)
    }

    /// Keeps a failure for `stats`, and returns whether there was one.
    fn report(&self, outcome: Result<()>) -> bool {
        let failure = outcome.err().filter(|error| !error.is_interruption());
        failure.map(|error| *self.last_error.lock() = Some(error)).is_some()
    }
}
