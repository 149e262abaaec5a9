//! Eviction: freeing space when the folder has reached `max_size`, or the disk is full.
//!
//! Expired keys and garbage are removed first. After that, the log serves as the CLOCK queue: each record of the oldest
//! segment is copied to the end of the log if it was read recently, and is evicted otherwise.

mod clock;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use self::clock::Clock;
pub use self::clock::CopyBudget;
use super::compaction::{Round, compact_if_over_allowance, remove_dead_segments, room_for_copies};
use super::compression::{self, Encoding};
use super::files::{StoreFiles, has_snapshot_within};
use super::rewrite::{Fate, rewrite};
use super::turn::Turn;
use super::victims::{Candidate, ROUND_BYTES};
use super::{Job, checkpoints, commits, expiry};
use crate::base::progress::Meter;
use crate::base::units::{KIB, MIB};
use crate::base::{Result, unless_damaged};
use crate::engine::SizeLimit;
use crate::log::{ReadCounts, Segment, Word, names};

/// No key is evicted while more than this fraction of the store is garbage.
const GARBAGE_FRACTION: u64 = 10;
/// The most rounds of eviction between two steps of other work. Without a limit, fast writers would starve that work.
const MAX_ROUNDS_BETWEEN_STEPS: usize = 4;

/// Creates or replaces the file of read counts to match the size limit, or removes it if the store has no limit.
pub fn resize_read_counts(job: &Job<'_>) -> Result<()> {
    let (engine, folder) = (job.engine, &job.files.folder);
    let wanted_len = engine.size_limit().map(|limit| ReadCounts::len_for(limit.0));
    let is_wrong = match folder.status(names::READS)? {
        None => wanted_len.is_some(),
        Some(status) if status.is_hard_linked => true,
        Some(status) if wanted_len.is_some_and(|wanted| wanted < status.len) => true,
        // Another writer may have a smaller limit.
        Some(status) => wanted_len != Some(status.len) && engine.is_only_writer(),
    };
    if is_wrong {
        let old_len = folder.file_len(names::READS)?.unwrap_or(0);
        match wanted_len {
            Some(len) => ReadCounts::create(folder, len)?,
            None => drop(folder.remove(names::READS)?),
        }
        engine.space()?.note_resize(old_len, wanted_len.unwrap_or(0))?;
    }
    engine.find_read_counts()
}

/// Evicts until the store is within its limit, or nothing more can go.
pub fn evict_to_limit(turn: &mut Turn<'_>) -> Result<()> {
    while evict_some(turn)? {}
    Ok(())
}

/// Runs a few rounds of eviction if they are due. Long jobs that hold the maintenance lock call this between their
/// steps, because writers cannot evict while the lock is held.
pub fn evict_between_steps(turn: &mut Turn<'_>) -> Result<()> {
    for _ in 0..MAX_ROUNDS_BETWEEN_STEPS {
        if !evict_some(turn)? {
            break;
        }
    }
    Ok(())
}

/// Runs one round of eviction if the store is over its limit. Returns whether the round made progress.
pub fn evict_some(turn: &mut Turn<'_>) -> Result<bool> {
    let job = &turn.job.urgent();
    let Some(limit) = job.engine.size_limit() else { return Ok(false) };
    let control = job.engine.control()?;
    checkpoints::reserve_checkpoint_space(job, limit)?;
    let excess = || job.engine.claimed_bytes(limit).map(|claimed| claimed.saturating_sub(limit.0));
    // If writers used up their headroom during the last round, they will probably do so again. So start this round
    // earlier, by the number of bytes that a round frees.
    let lead = if job.maintenance.are_writers_fast.swap(false, Relaxed) { round_bytes(limit.0) } else { 0 };
    let is_due = || job.engine.claimed_bytes(limit).map(|claimed| claimed + lead > limit.0);
    if is_due()? {
        turn.files.remove_obsolete(job)?;
    }
    let written_before = job.engine.counters()?.user_bytes();
    let has_freed = is_due()? && free_space(job, &mut turn.files, limit, excess()?)?;
    let written = job.engine.counters()?.user_bytes() - written_before;
    job.maintenance.are_writers_fast.store(has_freed && limit.0 + written > limit.pressure_from(), Relaxed);

    // Clear the reservation once the space is free or cannot be freed. A writer that still needs it reserves it again.
    if control.get(Word::ReservedBytes) != 0 && (!has_freed || excess()? == 0) {
        control.writable()?.set(Word::ReservedBytes, 0);
    }
    Ok(has_freed)
}

/// Runs one round of eviction because the disk is full, unless eviction could not make room for a write of `bytes`.
pub fn evict_for_disk(turn: &mut Turn<'_>, bytes: u64) -> Result<bool> {
    let job = &turn.job.urgent();
    let Some(limit) = job.engine.size_limit() else { return Ok(false) };
    turn.files.remove_obsolete(job)?;
    let state = job.state()?;
    let evictable_bytes = state.view.segments.bytes() + state.blob_bytes;
    let since_oldest = state.view.segments.all()[0].start()..state.position + 1;
    drop(state);
    if bytes > (evictable_bytes / 8 * 7).saturating_add(job.files.folder.free_bytes()?)
        || has_snapshot_within(job, since_oldest)?
    {
        return Ok(false);
    }
    free_space(job, &mut turn.files, limit, bytes)
}

fn free_space(job: &Job<'_>, files: &mut StoreFiles, limit: SizeLimit, excess: u64) -> Result<bool> {
    for segment in expiry::segments_worth_sweeping(job)? {
        // The sweep needs space for tombstones. Without space, expired keys stay until their segment is evicted.
        if job.room_within_limit()? == 0 || expiry::sweep_now(job, &segment, &mut Meter::default()).is_err() {
            break;
        }
    }
    let size = job.engine.used_bytes(limit)?.min(limit.0);
    let has_compacted = unless_damaged(remove_dead_segments(job, files, u64::MAX))? == Some(true)
        || unless_damaged(compact_if_over_allowance(job, files, size / GARBAGE_FRACTION))? == Some(Round::Done);
    if has_compacted {
        return Ok(true);
    }

    let used_before = job.engine.used_bytes(limit)?;
    let has_keys = job.state()?.view.catalog.all().any(|keyspace| keyspace.index.len() > 0);
    let emptied = evict_oldest(job, limit, excess + round_bytes(size))?;
    if !emptied.is_empty() {
        files.drop_segments(job, emptied)?;
    }
    unless_damaged(compression::drop_some_dictionaries(job))?;
    files.remove_obsolete(job)?;
    // A round that only copied keys still made progress, because it aged their read counts. With no keys, a round that
    // frees nothing must return false, or the caller would loop forever.
    Ok(has_keys || job.engine.used_bytes(limit)? < used_before)
}

/// How much a round frees beyond what it must, in a store of this size. Each round costs three syncs.
fn round_bytes(size: u64) -> u64 {
    (size / 20).min(16 * MIB).max((size / 12).min(512 * KIB))
}

/// Evicts from the oldest segments until about `lacking` bytes can be freed. Returns the segments that are empty now.
fn evict_oldest(job: &Job<'_>, limit: SizeLimit, lacking: u64) -> Result<Vec<Arc<Segment>>> {
    let candidates: Vec<Candidate> = Candidate::all(&*job.state()?).collect();
    let mut budget = job.maintenance.copy_budget.lock();
    let keep = Encoding::verdict_for_copies(job);
    let mut clock = Clock::new(&mut budget, job.engine.cache().read_counts(), keep, lacking);
    let mut emptied: Vec<Arc<Segment>> = Vec::new();
    for Candidate { segment, dead, copy_bytes, is_empty, .. } in candidates {
        if segment.id == job.state()?.view.segments.active().id {
            // The active segment may hold this round's copies. Evict from it only if no other segment was emptied.
            if !emptied.is_empty() || is_empty {
                break;
            }
            job.seal_active_segment()?;
        }
        let blobs = job
            .state()?
            .blobs
            .range(segment.start()..segment.end())
            .map(|(&at, held)| (at, held.blob.file_len()))
            .collect();
        clock.begin_segment(clock::Victim {
            dead_bytes: dead,
            blob_lens: blobs,
            has_room_for_copies: copy_bytes <= room_for_copies(job)?.on_disk,
            is_oversized: segment.len() > 2 * limit.step(),
        });
        let rewritten = rewrite(job, &segment, Fate::LeavesWith(&emptied), &mut clock, &mut Meter::default());
        let (copied_bytes, has_stopped_early) = match unless_damaged(rewritten)? {
            Some(rewritten) => (rewritten.copied_bytes, rewritten.has_stopped_early),
            // A damaged segment cannot be scanned, so evict all of its keys.
            None => commits::evict(job, segment.end(), None).map(|()| (0, false))?,
        };
        if has_stopped_early {
            break;
        }
        clock.note_freed(segment.len().saturating_sub(copied_bytes));
        emptied.push(segment);
        let emptied_bytes: u64 = emptied.iter().map(|segment| segment.len()).sum();
        if clock.is_satisfied() || emptied_bytes >= ROUND_BYTES || job.room_within_limit()? == 0 {
            break;
        }
    }
    Ok(emptied)
}
