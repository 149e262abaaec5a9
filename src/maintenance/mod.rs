//! What a store does for itself: compaction, expiry, hints, checkpoints, and removing files.
//!
//! All of it happens on [`Run`], which one thread of one process holds at a time.

mod checkpoints;
mod compaction;
mod expiry;
mod obsolete;
mod policy;
mod rewrite;
mod run;
mod threads;

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use self::run::{Chores, Run};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::{Lock, Signal};
use crate::engine::Engine;
use crate::log::Manifest;
use crate::state::Retired;
use crate::sys::threads::Thread;

pub struct Maintenance {
    chores: Lock<Chores>,
    /// The thread that holds `chores`.
    on_duty: Lock<Option<rustix::thread::Pid>>,
    /// Callers waiting for the duty. Background work gives way to them.
    waiting: AtomicUsize,
    work: Signal,
    stop_syncing: Signal,
    threads: Lock<Vec<Thread>>,
    is_paused: AtomicBool,
    /// Compaction is failing, so slowing writers would not help it.
    is_stuck: AtomicBool,
    /// A write has found the disk full, so even a little garbage is worth compacting.
    is_short_of_space: AtomicBool,
    pub compactions: AtomicU64,
    /// The files that snapshots kept when the trash was last emptied, each with whether another process's did.
    held: Lock<Vec<(Retired, bool)>>,
    pub last_error: Lock<Option<Error>>,
}

impl Maintenance {
    pub fn new(manifest: &Manifest) -> Self {
        Self {
            chores: Lock::new(Chores::new(manifest)),
            on_duty: Lock::default(),
            waiting: 0.into(),
            work: Signal::default(),
            stop_syncing: Signal::default(),
            threads: Lock::default(),
            is_paused: false.into(),
            is_stuck: false.into(),
            is_short_of_space: false.into(),
            compactions: 0.into(),
            held: Lock::default(),
            last_error: Lock::default(),
        }
    }

    /// The size of the files that are kept for these snapshots, or for those of other processes.
    pub fn held_bytes(&self, snapshots: &[u64]) -> u64 {
        let held = self.held.lock();
        held.iter()
            .filter(|(file, by_others)| *by_others || file.is_needed_by(snapshots))
            .map(|(file, _)| file.bytes)
            .sum()
    }

    pub fn wake(&self) {
        self.work.ring();
    }
}

impl Engine {
    /// Returns once the compaction that was under way has stopped.
    pub fn pause_compaction(&self) -> Result<()> {
        self.writing()?;
        self.maintenance.is_paused.store(true, SeqCst);
        self.maintenance.wake();
        drop(self.wait_for_chores()?);
        Ok(())
    }

    pub fn resume_compaction(&self) -> Result<()> {
        self.writing()?;
        self.maintenance.is_paused.store(false, SeqCst);
        self.maintenance.wake();
        Ok(())
    }

    /// Passes on the error of a write, having started to look for space if that is what was lacking.
    #[cold]
    pub fn note_write_failure(&self, error: Error) -> Error {
        if error.kind() == ErrorKind::DiskFull && !self.maintenance.is_short_of_space.swap(true, Relaxed) {
            self.maintenance.wake();
        }
        error
    }

    /// One round of background work. Returns whether more is due at once.
    ///
    /// A chore that fails does not hold up the others. `is_idle` says that nothing has been written for a while.
    pub fn maintain(&self, is_idle: bool) -> Result<bool> {
        self.context().rcu.collect();
        if is_idle {
            self.check_control_page()?;
        }
        self.refresh(false)?;
        self.load_index(|| self.check_open())?;
        let Some(mut run) = self.try_duty()? else { return Ok(false) };
        let is_enabled = self.options().auto_compact && !self.maintenance.is_paused.load(SeqCst);
        let swept = if is_enabled { run.sweep_some() } else { Ok(false) };
        let compacted = if is_enabled { run.compact_some(is_idle) } else { Ok(false) };
        let tidied = [
            run.record_sealed_segments(is_idle),
            run.find_strays_now_and_then(),
            run.remove_obsolete_files(),
            run.write_hints(),
            run.checkpoint_if_due(is_idle),
        ];
        tidied.into_iter().collect::<Result<()>>()?;
        Ok(swept? | compacted?)
    }

    /// Removes what a crash has left behind.
    fn tidy_after_open(&self) -> Result<()> {
        let Some(mut run) = self.try_duty()? else { return Ok(()) };
        run.find_strays(false)?;
        run.remove_obsolete_files()
    }

    /// Leaves the store so that the next open has nothing to do.
    pub fn tidy_for_close(&self, is_synced: bool) -> Result<()> {
        let chores = self.wait_for_chores()?;
        let Some(mut run) = Run::try_take(self, chores, false)?.filter(|_| is_synced) else { return Ok(()) };
        run.record_everything()?;
        run.remove_obsolete_files()?;
        run.checkpoint_for_quick_open()?;
        run.write_last_hints()
    }

    /// Reads the shards that a quick open has left on disk.
    pub fn load_index(&self, go_on: impl Fn() -> Result<()>) -> Result<()> {
        let view = self.state().view.clone();
        for keyspace in view.catalog.all().filter(|keyspace| !keyspace.index.is_loaded()) {
            for shard in 0..crate::index::SHARDS {
                go_on()?;
                keyspace.index.table(shard, &self.pin())?;
            }
        }
        Ok(())
    }
}
