//! Making room for a write that was refused, because of the size limit or a full disk.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use super::compaction::{Round, compact_if_over_allowance};
use super::turn::Turn;
use super::{Maintenance, Priority, eviction};
use crate::base::error::Shortage;
use crate::base::units::format_size;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency;
use crate::engine::SizeLimit;
use crate::log::Word;

/// How long a writer waits for space that other unfinished writes have taken.
const SPACE_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a writer checks whether the holder of the maintenance lock has made room.
const POLL_PERIOD: Duration = Duration::from_micros(100);
/// How often a write is retried while it waits for the space of removed segments.
const RETRY_PERIOD: Duration = Duration::from_millis(5);

impl Maintenance {
    /// Tries to free space for a refused write. Returns whether the write should be retried.
    pub fn make_room(&self, shortage: Shortage) -> Result<bool> {
        if let (Shortage::Limit(bytes), Some(limit)) = (shortage, self.engine.size_limit()) {
            return self.wait_until_admitted(limit, bytes).map(|()| true);
        }
        if self.is_in_progress_callback() {
            return Ok(false);
        }
        let deadline = Instant::now() + self.engine.context().tuning.peer_maintenance_timeout;
        // Poll for the lock instead of cancelling its holder. A cancelled compaction uses space and frees none.
        while !matches!(shortage, Shortage::Disk(_)) || self.can_free_space_for_puts() {
            match self.try_turn(Priority::Requested)? {
                _ if self.have_segments_gone()? => return Ok(true),
                Some(mut turn) => return free_disk_space(&mut turn, shortage),
                // Give up only if another handle has the lock. It may never release it: its process may be stopped, or
                // this write may come from its progress callback.
                None if self.turn_holder.load(SeqCst) == 0 && Instant::now() >= deadline => break,
                None => self.pause_for(POLL_PERIOD)?,
            }
        }
        self.have_segments_gone()
    }

    /// Pauses if segments were removed a moment ago, and returns whether the write should be retried.
    ///
    /// A segment stops counting as garbage before its space is free. The file system frees it only after the file is
    /// unlinked and every thread and process has closed it. `waited` adds up the pauses of one write, so that a value
    /// that can never fit still fails while other writers keep compaction busy.
    pub fn wait_for_removed_segments(&self, waited: &mut Duration) -> Result<bool> {
        let context = self.engine.context();
        let timeout = context.tuning.space_return_timeout;
        let dropped_at = self.engine.current_state().segments_dropped_at;
        if *waited >= timeout || dropped_at.is_none_or(|time| time.elapsed() >= timeout) {
            return Ok(false);
        }
        self.pause_for(RETRY_PERIOD)?;
        *waited += RETRY_PERIOD;
        context.rcu.collect();
        Ok(true)
    }

    /// Whether any process has removed segments since the last call. If so, a write that failed just before the removal
    /// may succeed now.
    fn have_segments_gone(&self) -> Result<bool> {
        let version = self.engine.control()?.get(Word::ManifestVersion);
        Ok(self.manifest_version.swap(version, Relaxed) != version)
    }

    fn can_free_space_for_puts(&self) -> bool {
        let has_kept_changes = self.engine.options().keep_changes.is_some()
            && self.engine.control().is_ok_and(|control| control.get(Word::HeldBytes) > 0);
        let state = self.engine.current_state();
        has_kept_changes
            || self.engine.size_limit().is_some()
            || self.is_enabled() && state.usage.garbage_bytes() > self.engine.garbage_allowance_on_full_disk(&state)
    }

    /// Blocks until `bytes` fit within the size limit. The writer evicts keys itself if the maintenance lock is free.
    /// Otherwise it waits, because every holder of that lock evicts on behalf of the writers.
    fn wait_until_admitted(&self, limit: SizeLimit, bytes: u64) -> Result<()> {
        self.refuse_in_progress_callback()?;
        // The write was first checked by the size of its values. With many blobs its files are larger, so check again.
        if bytes > limit.0 - limit.0 / 10 {
            limit.check_fits(bytes)?;
        }
        let (engine, control) = (&self.engine, self.engine.control()?);
        let mut last_progress = Instant::now();
        while engine.claimed_bytes(limit)? + bytes > limit.for_writers() {
            // Reserve the space for a large write. Otherwise smaller writes would keep taking the space that is freed.
            if limit.0 + bytes > limit.pressure_from() {
                control.writable()?.raise(Word::ReservedBytes, bytes);
            }
            let Some(mut turn) = self.try_turn(Priority::Requested)? else {
                self.pause_for(POLL_PERIOD)?;
                continue;
            };
            match eviction::evict_some(&mut turn) {
                Ok(true) => last_progress = Instant::now(),
                // The index was reloaded. Retry.
                Err(error) if error.kind() == ErrorKind::Cancelled => {}
                Err(error) => return Err(error),
                Ok(false) if last_progress.elapsed() < SPACE_TIMEOUT => {
                    // A killed writer may have left an unfinished blob, or made the count of used space wrong.
                    turn.files.survey_if_due(&turn.job)?;
                    drop(turn);
                    self.pause_for(POLL_PERIOD)?;
                }
                Ok(false) => {
                    let message = format!(
                        "store {:?} has no room for {bytes} bytes within max_size={}, and no key left to evict: unfinished values fill it",
                        engine.context().folder.path(),
                        format_size(limit.0)
                    );
                    return Err(Error::new(ErrorKind::DiskFull, message));
                }
            }
        }
        Ok(())
    }

    fn pause_for(&self, duration: Duration) -> Result<()> {
        self.engine.check_open()?;
        Error::check_interrupted()?;
        concurrency::sleep(duration);
        Ok(())
    }
}

/// Frees space on a full disk: discards the kept changes, or else makes one round of eviction or compaction.
/// Returns whether the write may work now.
pub fn free_disk_space(turn: &mut Turn<'_>, shortage: Shortage) -> Result<bool> {
    let job = turn.job.urgent();
    let freed = match shortage {
        Shortage::Limit(_) => Ok(false),
        _ if turn.files.discard_kept_changes(&job).unwrap_or(false) => Ok(true),
        Shortage::Disk(bytes) if job.engine.size_limit().is_some() => eviction::evict_for_disk(turn, bytes),
        Shortage::Disk(_) if job.maintenance.is_enabled() => {
            let allowance = job.engine.garbage_allowance_on_full_disk(&*job.state()?);
            compact_if_over_allowance(&job, &mut turn.files, allowance).map(|round| round == Round::Done)
        }
        Shortage::Disk(_) => Ok(false),
        Shortage::DiskForDeletes if job.engine.size_limit().is_some() => eviction::evict_for_disk(turn, 0),
        Shortage::DiskForDeletes => {
            compact_if_over_allowance(&job, &mut turn.files, 0).map(|round| round == Round::Done)
        }
    };
    match freed {
        Ok(true) => Ok(true),
        Err(error) if error.kind() != ErrorKind::DiskFull && error.damage().is_none() => Err(error),
        _ if shortage == Shortage::DiskForDeletes => {
            let log = job.state()?.view.segments.clone();
            job.engine.reserve()?.lower_floor(&job.files.folder, &log)
        }
        _ => Ok(false),
    }
}
