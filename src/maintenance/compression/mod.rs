//! Background work for compression: turning it on and off for a store, and training, using and dropping dictionaries.

mod adding;
mod blobs;
mod conversion;
mod dropping;
mod encoding;
mod erasure;
mod sample;
mod training;

use std::collections::HashSet;
use std::time::{Duration, Instant};

use self::conversion::Converter;
pub use self::dropping::drop_some_dictionaries;
pub use self::encoding::Encoding;
use self::training::Trainer;
use super::turn::Turn;
use super::{Job, Maintenance, Priority};
use crate::base::progress::Meter;
use crate::base::{Compression, ErrorKind, Result};
use crate::concurrency;
use crate::engine::Engine;
use crate::log::compression::DictionaryChange;
use crate::log::{Manifest, Word};

/// How long an open waits for the maintenance lock in order to turn compression on before its first write.
const LOCK_TIMEOUT: Duration = Duration::from_millis(200);
/// The most segments that a close tries to convert, out of those written before their dictionary was ready.
const SEGMENTS_AT_CLOSE: usize = 3;
/// A compressed store with less log than this gets no hints and no checkpoint. Its log replays quickly, and with small
/// compressed values those files would take a fifth of the folder.
const MIN_LOG_BYTES_FOR_HINTS: u64 = 64 << 20;

#[derive(Default)]
pub struct Compressor {
    trainer: Trainer,
    converter: Converter,
}

impl Maintenance {
    pub(super) fn begin_compression_at_open(&self) -> Result<()> {
        let options = self.engine.options();
        let began = Instant::now();
        while options.compression == Compression::Zstd && !options.read_only && began.elapsed() < LOCK_TIMEOUT {
            match self.try_turn(Priority::Background)? {
                Some(mut turn) => return begin_compression(&mut turn),
                None => concurrency::sleep(Duration::from_millis(1)),
            }
        }
        Ok(())
    }
}

impl Compressor {
    /// One round of background work. Returns whether more is due at once.
    pub fn work_in_background(&mut self, turn: &mut Turn<'_>, may_compact: bool, is_idle: bool) -> Result<bool> {
        begin_compression(turn)?;
        if !is_compressed(&turn.job) {
            return Ok(false);
        }
        // A writer that was opened without compression never trains a dictionary, even for the writes of other
        // processes.
        let compresses = turn.job.engine.compresses();
        if compresses && is_idle && may_compact {
            self.trainer.schedule_initial_reviews(&turn.job)?;
        }
        let reviewed = if compresses { self.trainer.review_some(&turn.job, &mut self.converter) } else { Ok(false) };
        // A segment is best converted once every keyspace in it has its dictionary.
        let may_convert = may_compact && !matches!(reviewed, Ok(true));
        let converted = if may_convert { self.converter.convert_some(turn, is_idle) } else { Ok(false) };
        let dropped = if may_compact { drop_some_dictionaries(&turn.job) } else { Ok(false) };
        Ok(reviewed? | converted? | dropped?)
    }

    /// Trains dictionaries and converts a few segments, so that even a short-lived program leaves its values
    /// compressed.
    pub fn work_for_close(&mut self, turn: &mut Turn<'_>) -> Result<()> {
        if turn.job.engine.compresses() {
            self.trainer.review_some(&turn.job, &mut self.converter)?;
            for _ in 0..SEGMENTS_AT_CLOSE {
                self.converter.convert_some(turn, true)?;
            }
        }
        Ok(())
    }

    /// The first step of a requested compaction: converts blobs and trains dictionaries. Returns the keyspaces whose
    /// values are incompressible.
    pub fn prepare_conversion(&mut self, turn: &mut Turn<'_>, meter: &mut Meter<'_>) -> Result<HashSet<u64>> {
        let mut prepare = || {
            begin_compression(turn)?;
            if !turn.job.engine.compresses() {
                return Ok(HashSet::new());
            }
            // Convert blobs before the compaction, so that it also removes their old records.
            blobs::convert_blobs(turn, meter)?;
            let withdrawn = erasure::withdraw_outdated_dictionaries(&turn.job)?;
            training::train_all(turn, &mut self.converter, &withdrawn)
        };
        match prepare() {
            // Continue on a full disk, because the compaction that follows may free space.
            Err(error) if error.kind() == ErrorKind::DiskFull => Ok(HashSet::new()),
            outcome => outcome,
        }
    }

    /// The last step of a requested compaction: compresses or decompresses values to match the `compression` option.
    pub fn convert_store(
        &mut self,
        turn: &mut Turn<'_>,
        incompressible: &HashSet<u64>,
        meter: &mut Meter<'_>,
    ) -> Result<()> {
        let job = &turn.job.clone();
        if !is_compressed(job) {
            return Ok(());
        }
        let is_off = job.engine.options().compression == Compression::Off;
        // A writer that comes later cannot begin to compress while the maintenance lock is held.
        let ends_compression = is_off && job.engine.is_only_writer();
        // `prepare_conversion` skips this on a full disk, and if this handle does not compress.
        erasure::withdraw_outdated_dictionaries(job)?;
        if is_off {
            blobs::convert_blobs(turn, meter)?;
            conversion::expand_segments(turn, meter)?;
        }
        conversion::stop_using_withdrawn_dictionaries(turn, meter)?;
        if job.engine.compresses() {
            self.converter.compress_segments(turn, incompressible, meter)?;
        }
        if ends_compression {
            // The records that drop the dictionaries must be compacted away too, so write them to a new segment.
            job.seal_active_segment()?;
        }
        dropping::drop_unused_dictionaries(job)?;
        repair_dictionaries(job)?;
        if ends_compression && conversion::expand_segments(turn, meter)? && !has_dictionaries(job) {
            end_compression(turn)?;
        }
        turn.files.remove_obsolete(job)
    }
}

/// Upgrades the store to format 2 and starts compressing, if the `compression` option asks for it.
///
/// An older release may have the store open. It cannot be running maintenance, because this thread holds the lock, and
/// it will see the `Begin` record before its next read or write.
fn begin_compression(turn: &mut Turn<'_>) -> Result<()> {
    let engine = turn.job.engine;
    if engine.options().compression == Compression::Off || engine.compresses() {
        return Ok(());
    }
    if Manifest::read(&turn.job.files.folder)?.dictionaries.is_none() {
        if !is_compressed(&turn.job) {
            change_dictionaries(&turn.job, 0, DictionaryChange::Begin)?;
        }
        announce_format(turn)?;
    }
    engine.start_compressing();
    Ok(())
}

/// Marks the store as uncompressed. The caller must ensure that no segment has a compressed record.
fn end_compression(turn: &mut Turn<'_>) -> Result<()> {
    let (engine, dictionaries) = (turn.job.engine, turn.job.files.dictionaries.clone());
    let state = turn.job.state()?;
    dictionaries.end_at(state.position, &engine.pin());
    drop(state);
    // Undo the change if the manifest cannot be written. Otherwise a writer that reads the old manifest would start to
    // compress without writing a `Begin` record.
    announce_format(turn).inspect_err(|_| {
        let state = engine.current_state();
        dictionaries.add(&[], state.position - 1, &engine.pin());
    })
}

fn announce_format(turn: &mut Turn<'_>) -> Result<()> {
    turn.files.write_manifest(&turn.job)?;
    let control = turn.job.engine.control()?;
    control.writable()?.bump(Word::ManifestVersion);
    Ok(())
}

/// Whether some keyspace has no dictionary, and has received enough writes for a review to be due.
pub fn awaits_first_dictionary(engine: &Engine) -> bool {
    if !engine.compresses() {
        return false;
    }
    let (view, guard) = (engine.current_state().view.clone(), engine.pin());
    let mut due = view.catalog.all().filter(|keyspace| keyspace.compression_stats.is_review_due());
    due.any(|keyspace| view.files.dictionaries.current(keyspace.id, &guard).is_none())
}

/// Whether the store writes no hints and no checkpoint, in order to save space.
pub fn skips_hints_and_checkpoint(job: &Job<'_>) -> Result<bool> {
    let log_bytes = job.state()?.view.segments.bytes();
    Ok(log_bytes < MIN_LOG_BYTES_FOR_HINTS.min(job.engine.context().tuning.checkpoint_gap) && has_dictionaries(job))
}

/// A dictionary file holds two copies of its contents. This rewrites each file in which one copy is damaged.
fn repair_dictionaries(job: &Job<'_>) -> Result<()> {
    let folder = &job.files.folder;
    let files: Vec<_> = job.files.dictionaries.all(&job.engine.pin()).map(|dictionary| dictionary.file).collect();
    files.iter().try_for_each(|file| file.mend(folder, folder, job.files.store_id))
}

fn is_compressed(job: &Job<'_>) -> bool {
    job.files.dictionaries.is_compression_enabled(&job.engine.pin())
}

fn has_dictionaries(job: &Job<'_>) -> bool {
    job.files.dictionaries.all(&job.engine.pin()).next().is_some()
}

fn change_dictionaries(job: &Job<'_>, keyspace: u64, change: DictionaryChange) -> Result<()> {
    let guard = job.engine.pin();
    job.engine.change_dictionaries(&mut job.begin_commit(&guard)?, keyspace, change)
}
