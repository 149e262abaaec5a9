//! Background work: compaction, expiry, eviction, hints, checkpoints, removal of obsolete files, and periodic fsync.
//!
//! Most of this work runs under the maintenance lock, which a [`Turn`] holds. Syncs run without that lock. The expiry
//! sweep also runs without it, unless the store is shared or has a size limit.

mod checkpoints;
mod commits;
mod compaction;
mod compression;
mod eviction;
mod expiry;
mod files;
mod hints;
mod job;
mod requested;
mod retention;
mod rewrite;
mod room;
mod schedule;
mod sorting;
mod survey;
mod turn;
mod victims;

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use self::checkpoints::Checkpointer;
use self::compression::Compressor;
use self::eviction::CopyBudget;
use self::files::StoreFiles;
use self::hints::HintWriter;
use self::job::{Job, Priority};
use self::turn::Turn;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::{Lock, Task, Waker};
use crate::engine::Engine;
use crate::log::{Control, FileId, Manifest, Word};
use crate::state::Retired;

/// Closing runs a round of expiry and compaction if the log position has passed a multiple of this since the open.
const CLOSING_ROUND_BYTES: u64 = 1 << 20;
const RETRY_AFTER_GIVING_WAY: Duration = Duration::from_millis(5);

/// An engine together with the state of its background work.
pub struct Maintenance {
    engine: Arc<Engine>,
    /// Where the log ended when the store was opened.
    opened_at: u64,
    /// The end of the log at open, if the store is a backup that nobody has written to.
    backup_end: Option<u64>,
    /// The in-process half of the maintenance lock. Shared writers also take a lock between processes.
    files: Lock<StoreFiles>,
    /// Only the holder of the maintenance lock uses these four.
    copy_budget: Lock<CopyBudget>,
    compressor: Lock<Compressor>,
    checkpointer: Lock<Checkpointer>,
    hint_writer: Lock<HintWriter>,
    /// The number of the thread that holds the maintenance lock, or zero.
    turn_holder: AtomicUsize,
    /// How many callers are waiting for the maintenance lock or the sweep lock. Background work yields to them.
    waiting: AtomicUsize,
    /// The earliest time for the next expiry sweep. This lock is held during a sweep, so only one runs at a time.
    next_sweep: Lock<Instant>,
    /// Wakes the expiry sweep, if it runs as a separate task.
    sweeper: OnceLock<Waker>,
    damaged: Lock<HashSet<FileId>>,
    tasks: Lock<Vec<Task>>,
    /// [`Word::ManifestVersion`] when a write last found the disk full.
    manifest_version: AtomicU64,
    compactions: AtomicU64,
    evictions: AtomicU64,
    /// Set whenever a tombstone is copied. A requested compaction clears it, to learn whether it must make another pass.
    has_copied_tombstones: AtomicBool,
    /// Whether writers came near the size limit during the last round of eviction.
    are_writers_fast: AtomicBool,
    /// The obsolete files that snapshots still needed at the last check. The flag is true if only the snapshots of
    /// other processes needed the file.
    held: Lock<Vec<(Retired, bool)>>,
    last_error: Lock<Option<Error>>,
    /// Held while closing.
    has_closed: Lock<bool>,
}

impl Maintenance {
    /// Removes the files that a crash left behind, and starts the background tasks. `manifest` is the one that the
    /// engine was opened with.
    pub fn start(engine: Engine, manifest: &Manifest) -> Result<Arc<Self>> {
        let opened_at = engine.current_state().position;
        let maintenance = Arc::new(Self {
            opened_at,
            manifest_version: engine.control().map_or(0, |control| control.get(Word::ManifestVersion)).into(),
            files: Lock::new(StoreFiles::new(&engine, manifest)),
            copy_budget: Lock::new(CopyBudget::new(engine.size_limit())),
            compressor: Lock::default(),
            checkpointer: Lock::default(),
            hint_writer: Lock::default(),
            backup_end: engine.is_as_backed_up(manifest).then(|| manifest.position()),
            engine: Arc::new(engine),
            turn_holder: 0.into(),
            waiting: 0.into(),
            next_sweep: Lock::new(Instant::now()),
            sweeper: OnceLock::new(),
            damaged: Lock::default(),
            tasks: Lock::default(),
            compactions: 0.into(),
            evictions: 0.into(),
            has_copied_tombstones: false.into(),
            are_writers_fast: false.into(),
            held: Lock::default(),
            last_error: Lock::default(),
            has_closed: Lock::default(),
        });
        maintenance.report(maintenance.clean_up_after_open());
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

    /// Pauses background compaction and expiry, and waits until any that is running has stopped.
    pub fn pause(&self) -> Result<()> {
        self.engine.check_writer()?;
        self.engine.throttle().set_paused(true);
        let _files = self.wait_for_other_threads()?;
        drop(self.lock_with_priority(&self.next_sweep));
        Ok(())
    }

    pub fn resume(&self) -> Result<()> {
        self.engine.check_writer()?;
        self.engine.current_state().usage.exempt_from_throttle(u64::MAX);
        self.engine.throttle().set_paused(false);
        self.engine.signals().maintenance.raise();
        Ok(())
    }

    /// Runs one round of background work. Returns the delay until the next round is due, even if nothing is written.
    ///
    /// A job that fails does not hold up the others. `is_idle` says that nothing has been written for a while.
    pub fn maintain(&self, is_idle: bool) -> Result<Duration> {
        self.keep_index_current()?;
        if self.engine.options().read_only {
            return self.engine.share_newer_checkpoint().map(|()| Duration::MAX);
        }
        if let Some(sweeper) = self.sweeper.get()
            && self.is_enabled()
            && self.earliest_deadline() != u64::MAX
        {
            sweeper.wake_after(Duration::ZERO);
        }
        let Some(mut turn) = self.try_turn(Priority::Background)? else { return Ok(schedule::TICK) };
        match self.maintain_in_turn(&mut turn, is_idle) {
            Err(error) if error.kind() == ErrorKind::Cancelled && turn.job.is_eviction_behind() => {
                Ok(RETRY_AFTER_GIVING_WAY)
            }
            outcome => outcome,
        }
    }

    fn maintain_in_turn(&self, turn: &mut Turn<'_>, is_idle: bool) -> Result<Duration> {
        let job = &turn.job.clone();
        let is_enabled = self.is_enabled();
        let sweeper = self.sweeper.get();
        let counted = eviction::resize_read_counts(job);
        let evicted = eviction::evict_some(turn);
        if matches!(evicted, Ok(true)) && job.is_eviction_behind() {
            return turn.files.survey_if_due(job).map(|()| Duration::ZERO);
        }
        let compressed = self.compressor.lock().work_in_background(turn, is_enabled, is_idle);
        let swept = if is_enabled && sweeper.is_none() { expiry::sweep_some(job) } else { Ok(Duration::MAX) };
        let next_sweep = swept.or_else(|error| match error.shortage() {
            Some(shortage) if room::free_disk_space(turn, shortage)? => Ok(Duration::ZERO),
            _ => Err(error),
        });
        let compacted = if is_enabled { compaction::compact_some(job, &mut turn.files, is_idle) } else { Ok(false) };
        let tidied = [
            counted,
            turn.files.record_sealed_segments(job, is_idle),
            turn.files.survey_if_due(job),
            turn.files.remove_obsolete(job),
            self.hint_writer.lock().write_hints(turn),
            self.checkpointer.lock().checkpoint_if_due(turn, is_idle),
        ];
        tidied.into_iter().collect::<Result<()>>()?;
        let next_removal = turn.files.next_removal(job);
        let next_sweep = next_sweep?;
        Ok(if evicted? | compressed? | compacted? { Duration::ZERO } else { next_sweep.min(next_removal) })
    }

    /// The background work that needs no maintenance lock.
    fn keep_index_current(&self) -> Result<()> {
        let engine = &self.engine;
        engine.check_files()?;
        engine.refresh(false)?;
        engine.load_index(|| engine.check_open())?;
        engine.update_orders();
        engine.find_read_counts()
    }

    /// The store is closed afterwards even if this fails. An error means that commits may not be durable.
    pub fn close(&self) -> Result<()> {
        let mut has_closed = match self.has_closed.try_lock() {
            Some(has_closed) => has_closed,
            // Another thread is closing the store and waits for this thread's compaction. Waiting would deadlock.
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

    /// Syncs the log and prepares the store for a fast open. Only an error from the sync is returned, because the other
    /// steps only save space or time.
    fn finish_writing(&self) -> Result<()> {
        let engine = &self.engine;
        let turn = self.wait_for_other_threads().and_then(|files| Turn::begin(self, files, Priority::Closing));
        let mut turn = turn.ok().flatten();
        // These steps need the write lock. Another process could be suspended while it holds that lock, and a close
        // must not block, so only a sole writer runs them.
        if engine.is_only_writer() {
            if let Some(turn) = &mut turn {
                let _ = self.reclaim_for_close(turn);
            }
            let _ = engine.begin_commit_for_close(&engine.pin()).and_then(|mut committer| committer.trim());
        }
        engine.sync()?;
        if let Some(mut turn) = turn {
            let _ = self.prepare_for_next_open(&mut turn);
        }
        let _ = engine.control()?.note_clean_close();
        Ok(())
    }

    /// Evicts down to the size limit and removes the dead segments. If enough was written, it also runs a round of
    /// expiry and compaction, because a short-lived program may close before any background work has run.
    fn reclaim_for_close(&self, turn: &mut Turn<'_>) -> Result<()> {
        let job = &turn.job.clone();
        let position = job.state()?.position;
        if position == self.opened_at {
            return Ok(());
        }
        eviction::evict_to_limit(turn)?;
        if !self.is_enabled() {
            return Ok(());
        }
        let has_written_much = position / CLOSING_ROUND_BYTES > self.opened_at / CLOSING_ROUND_BYTES;
        if has_written_much {
            expiry::sweep_some(job)?;
        }
        while compaction::remove_dead_segments(job, &mut turn.files, 0)? {}
        if has_written_much && self.engine.options().compaction_rate.is_none() {
            compaction::compact_some(job, &mut turn.files, false)?;
        }
        self.compressor.lock().work_for_close(turn)
    }

    fn prepare_for_next_open(&self, turn: &mut Turn<'_>) -> Result<()> {
        turn.files.record_everything(&turn.job)?;
        turn.files.remove_obsolete(&turn.job)?;
        turn.files.retention.save_for_close(&turn.job)?;
        checkpoints::checkpoint_for_close(turn)?;
        self.hint_writer.lock().write_hints_for_close(turn)
    }

    fn clean_up_after_open(&self) -> Result<()> {
        let Some(mut turn) = self.try_turn(Priority::Background)? else { return Ok(()) };
        turn.files.survey(&turn.job, false)?;
        turn.files.remove_obsolete(&turn.job)?;
        // These steps fail on a full disk, where eviction must still run. So their errors are returned only at the end.
        let has_limit = self.engine.size_limit().is_some();
        let reserved = if has_limit { self.engine.keep_reserve() } else { Ok(()) };
        let counted = eviction::resize_read_counts(&turn.job);
        // With other writers active, evicting down to the limit might never finish, and they keep the store near its
        // limit anyway. In that case, evict only if the store is far past the limit.
        if has_limit && self.engine.is_only_writer() {
            eviction::evict_to_limit(&mut turn)?;
        } else if turn.job.room_within_limit()? == 0 {
            while turn.job.is_eviction_behind() && eviction::evict_some(&mut turn)? {}
        }
        reserved.and(counted)
    }

    /// Whether background compaction and expiry may run. They are off in a backup until a user writes to it. Otherwise
    /// the next backup into this folder would mistake the records of maintenance for a user's writes.
    fn is_enabled(&self) -> bool {
        let is_backup = self.engine.control().is_ok_and(|control| Some(control.get(Word::Tail)) == self.backup_end);
        self.engine.options().auto_compact && !self.engine.throttle().is_paused() && !is_backup
    }

    /// No key expires before this.
    fn earliest_deadline(&self) -> u64 {
        let state = self.engine.current_state();
        state
            .view
            .segments
            .all()
            .iter()
            .map(|segment| state.usage.of(segment).earliest_expiry)
            .min()
            .unwrap_or(u64::MAX)
    }

    /// Saves an error for `stats`, and returns whether there was one. An interruption does not count as an error.
    fn report(&self, outcome: Result<()>) -> bool {
        match outcome {
            Err(error) if !error.is_interruption() => {
                if let Ok(page) = self.engine.control().and_then(Control::writable) {
                    page.set_last_error(self.engine.clock().now(), &error.to_string());
                }
                *self.last_error.lock() = Some(error);
                true
            }
            _ => false,
        }
    }
}
