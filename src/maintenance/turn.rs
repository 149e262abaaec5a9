//! The maintenance lock. Its holder, one thread of one process, may change which files make up the store.

use std::sync::MutexGuard;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::files::StoreFiles;
use super::{Job, Maintenance, Priority};
use crate::base::progress::Meter;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::{self, Lock, thread_number};

/// Holds the maintenance lock until it is dropped.
pub struct Turn<'a> {
    pub job: Job<'a>,
    pub files: MutexGuard<'a, StoreFiles>,
}

impl Maintenance {
    /// Returns `None` if the store is read-only, or if somebody else has the lock or is waiting for it.
    pub(super) fn try_turn(&self, priority: Priority) -> Result<Option<Turn<'_>>> {
        if self.engine.options().read_only || self.waiting.load(SeqCst) > 0 {
            return Ok(None);
        }
        self.files.try_lock().map_or(Ok(None), |files| Turn::begin(self, files, priority))
    }

    pub(super) fn wait_for_turn(&self, meter: &mut Meter<'_>) -> Result<Turn<'_>> {
        loop {
            let files = self.wait_for_other_threads()?;
            self.engine.check_open()?;
            if let Some(turn) = Turn::begin(self, files, Priority::Requested)? {
                return Ok(turn);
            }
            meter.advance(0)?;
            Error::check_interrupted()?;
            concurrency::sleep(Duration::from_millis(3));
        }
    }

    /// Whether the current thread already holds the lock. That happens when a compaction's progress callback calls into
    /// the store.
    pub(super) fn is_in_progress_callback(&self) -> bool {
        self.turn_holder.load(SeqCst) == thread_number()
    }

    pub(super) fn refuse_in_progress_callback(&self) -> Result<()> {
        if self.is_in_progress_callback() {
            let message = "this call cannot be made from a compaction's progress callback";
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        }
        Ok(())
    }

    /// Waits until no other thread of this process holds the lock.
    pub(super) fn wait_for_other_threads(&self) -> Result<MutexGuard<'_, StoreFiles>> {
        self.refuse_in_progress_callback()?;
        Ok(self.lock_with_priority(&self.files))
    }

    /// Takes `lock`, and signals background work to stop so that the lock is released soon.
    pub(super) fn lock_with_priority<'a, T>(&self, lock: &'a Lock<T>) -> MutexGuard<'a, T> {
        self.waiting.fetch_add(1, SeqCst);
        let locked = lock.lock();
        self.waiting.fetch_sub(1, SeqCst);
        locked
    }
}

impl<'a> Turn<'a> {
    /// Returns `None` if another process holds the lock.
    pub fn begin(
        maintenance: &'a Maintenance,
        files: MutexGuard<'a, StoreFiles>,
        priority: Priority,
    ) -> Result<Option<Self>> {
        let engine = &*maintenance.engine;
        let control = engine.control()?;
        engine.check_not_failed()?;
        if engine.options().shared && !control.try_lock_maintenance()? {
            return Ok(None);
        }
        maintenance.turn_holder.store(thread_number(), SeqCst);
        let mut turn = Self { job: Job::new(maintenance, priority), files };
        if engine.options().shared {
            // The previous holder may have died after it renamed a new manifest into place, but before it synced the
            // rename or notified the other processes.
            turn.files.forget_durable_manifest();
            engine.refresh(true)?;
            turn.job = Job::new(maintenance, priority);
        }
        Ok(Some(turn))
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.job.maintenance.turn_holder.store(0, SeqCst);
        if let Ok(control) = self.job.engine.control()
            && self.job.engine.options().shared
        {
            control.unlock_maintenance();
        }
    }
}
