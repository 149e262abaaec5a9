//! Writing the checkpoint, a copy of the index that makes the next open quick.

use std::collections::HashMap;
use std::ops::Range;

use super::hints::{has_room_for_optional_file, is_short_lived};
use super::turn::Turn;
use super::{Job, Priority, compression};
use crate::base::Result;
use crate::engine::SizeLimit;
use crate::fs::File;
use crate::index::{Index, SHARDS, Table};
use crate::log::{KeyHash, Segment, Word, header, names, round_up_to_blocks};
use crate::state::checkpoint::{Checkpoint, Directory, SavedSegment, SavedShard};
use crate::sys::checksum::crc32c;

/// During writes, the log grows by this multiple of the index's size between two checkpoints.
const GAP_IN_INDEXES: u64 = 2;
/// Replaces `GAP_IN_INDEXES` once compaction has removed segments, because compaction adds its own writes to the log.
const GAP_DURING_COMPACTION: u64 = 4;
/// At close, a checkpoint is worth writing if the new log is at least the index's size divided by this.
const CLOSING_FRACTION: u64 = 16;
/// A store gets no checkpoint if its size limit is below this multiple of [`Tuning::min_checkpoint_log_bytes`].
///
/// [`Tuning::min_checkpoint_log_bytes`]: crate::base::tuning::Tuning::min_checkpoint_log_bytes
const MIN_LIMIT_FACTOR: u64 = 64;
/// The minimum size of a shard in a checkpoint: one bucket and one directory entry.
const SHARD_BYTES: u64 = 84;
const WRITE_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Checkpointer {
    /// The end of the log when a checkpoint was last cancelled to let eviction run.
    abandoned_at: u64,
}

impl Checkpointer {
    pub fn checkpoint_if_due(&mut self, turn: &mut Turn<'_>, is_idle: bool) -> Result<()> {
        let job = turn.job.clone();
        let checkpointed = job.engine.control()?.get(Word::CheckpointPosition);
        let tail = log_bytes_since(&job, if is_idle { checkpointed } else { checkpointed.max(self.abandoned_at) })?;
        let index_bytes = estimated_index_bytes(&job)?;
        let gap = if is_outdated(&job)? { GAP_DURING_COMPACTION } else { GAP_IN_INDEXES };
        // Every round of eviction makes the checkpoint outdated, so with a size limit that alone is no reason to
        // replace it.
        let is_worth_replacing = is_idle && (job.engine.size_limit().is_none() || tail >= index_bytes);
        let outcome = if tail >= job.engine.context().tuning.checkpoint_gap.max(index_bytes * gap) {
            write_checkpoint(turn)
        } else if is_worth_replacing {
            replace_outdated_checkpoint(turn)
        } else {
            Ok(())
        };
        if outcome.is_err() && job.is_eviction_behind() {
            self.abandoned_at = job.state()?.position;
        }
        outcome
    }
}

/// Replaces the checkpoint if it refers to segments that have been removed.
fn replace_outdated_checkpoint(turn: &mut Turn<'_>) -> Result<()> {
    if is_outdated(&turn.job)? && turn.job.files.folder.file_len(names::CHECKPOINT)?.is_some() {
        write_checkpoint(turn)?;
    }
    Ok(())
}

/// Like [`replace_outdated_checkpoint`], but reads the checkpoint file to decide. A crash may have lost the flag that
/// marks it as outdated, and its sorted key sets may still contain deleted keys.
pub fn replace_checkpoint_with_deleted_keys(turn: &mut Turn<'_>) -> Result<()> {
    let job = &turn.job;
    let segments = turn.job.state()?.view.segments.clone();
    let is_gone = |saved: &SavedSegment| segments.covering(saved.id.position).is_none();
    let is_outdated = match Checkpoint::open(job.engine.context()) {
        Ok(checkpoint) => checkpoint.is_some_and(|checkpoint| checkpoint.directory.segments.iter().any(is_gone)),
        Err(error) if error.damage().is_some() => true,
        Err(error) => return Err(error),
    };
    if is_outdated {
        set_word(job, Word::CheckpointOutdated, 1)?;
    }
    replace_outdated_checkpoint(turn)
}

pub fn checkpoint_for_close(turn: &mut Turn<'_>) -> Result<()> {
    let (job, engine) = (&turn.job, turn.job.engine);
    let tail = log_bytes_since(job, engine.control()?.get(Word::CheckpointPosition))?;
    // Even a short log after the checkpoint makes the next open load every shard in order to replay it.
    let is_affordable = tail.max(engine.counters()?.log_bytes()) >= estimated_index_bytes(job)? / CLOSING_FRACTION;
    let is_due = is_affordable && tail >= engine.context().tuning.min_checkpoint_log_bytes;
    // With a size limit and other active writers, eviction would make a new checkpoint outdated at once.
    let is_alone = engine.is_only_writer();
    if is_due && (is_alone || engine.size_limit().is_none())
        || is_alone && is_outdated(job)?
        || engine.has_unsaved_order()
    {
        write_checkpoint(turn)?;
    }
    Ok(())
}

/// Counts the checkpoint towards the size limit whether or not it exists, so that a full cache has room for it.
pub fn reserve_checkpoint_space(job: &Job<'_>, limit: SizeLimit) -> Result<()> {
    let expected_len = if is_wanted(job)? { index_bytes_in_memory(job)? } else { 0 };
    let mut len = job.files.folder.file_len(names::CHECKPOINT)?.unwrap_or(0);
    // The file may be oversized because it holds sorted key sets, or was written when there were more keys. Remove it
    // instead of evicting keys to make room for it.
    if len > 2 * expected_len.max(estimated_index_bytes(job)?) && job.engine.claimed_bytes(limit)? > limit.0 {
        remove_checkpoint(job)?;
        len = 0;
    }
    set_word(job, Word::CheckpointBytes, round_up_to_blocks(len.max(expected_len)))
}

/// Sets a word of the control page only if its value changes, so that an idle store does not dirty the page.
fn set_word(job: &Job<'_>, word: Word, value: u64) -> Result<()> {
    let control = job.engine.control()?;
    if control.get(word) != value {
        control.writable()?.set(word, value);
    }
    Ok(())
}

fn is_outdated(job: &Job<'_>) -> Result<bool> {
    Ok(job.engine.control()?.get(Word::CheckpointOutdated) != 0)
}

fn is_wanted(job: &Job<'_>) -> Result<bool> {
    let least_log_bytes = job.engine.context().tuning.min_checkpoint_log_bytes;
    let log_bytes = job.state()?.view.segments.bytes();
    let has_small_limit = job.engine.size_limit().is_some_and(|limit| limit.0 / MIN_LIMIT_FACTOR < least_log_bytes);
    Ok(log_bytes >= least_log_bytes && !has_small_limit && !compression::skips_hints_and_checkpoint(job)?)
}

/// The bytes of log from a position on, without the segments that are about to expire.
fn log_bytes_since(job: &Job<'_>, position: u64) -> Result<u64> {
    let state = job.state()?;
    let counts = |segment: &Segment| job.priority == Priority::Closing || !is_short_lived(job, &state, segment);
    let counted = state.view.segments.from(position).iter().filter(|segment| counts(segment));
    Ok(counted.map(|segment| segment.end().saturating_sub(position.max(segment.start()))).sum())
}

/// Estimates the index's size from the number of keys, because the tables may not be loaded yet.
fn estimated_index_bytes(job: &Job<'_>) -> Result<u64> {
    let catalog = job.state()?.view.catalog.clone();
    let bytes_for = |keys: u64| (keys * 16).max(keys.min(SHARDS as u64) * SHARD_BYTES);
    Ok(catalog.all().map(|keyspace| bytes_for(keyspace.index.len())).sum())
}

fn index_bytes_in_memory(job: &Job<'_>) -> Result<u64> {
    let catalog = job.state()?.view.catalog.clone();
    let guard = job.engine.pin();
    let bytes_for = |index: &Index| index.memory_bytes(&guard) + index.len().min(SHARDS as u64) * SHARD_BYTES;
    Ok(catalog.all().map(|keyspace| bytes_for(&keyspace.index)).sum())
}

fn remove_checkpoint(job: &Job<'_>) -> Result<()> {
    job.files.folder.remove(names::CHECKPOINT)?;
    set_word(job, Word::CheckpointPosition, 0)
}

fn write_checkpoint(turn: &mut Turn<'_>) -> Result<()> {
    let job = turn.job.clone();
    let folder = &job.files.folder;
    if is_wanted(&job)?
        && has_room_for_optional_file(&job, estimated_index_bytes(&job)?)?
        && make_room_within_limit(&job)?
    {
        job.engine.load_index(|| job.check_cancelled())?;
        let index_bytes = index_bytes_in_memory(&job)?;
        let start = folder.replace(names::CHECKPOINT, |file| fill_checkpoint(turn, file, index_bytes))?;
        set_word(&job, Word::CheckpointPosition, start)?;
        set_word(&job, Word::CheckpointBytes, round_up_to_blocks(folder.file_len(names::CHECKPOINT)?.unwrap_or(0)))?;
    } else if is_outdated(&job)? {
        remove_checkpoint(&job)?;
    }
    set_word(&job, Word::CheckpointOutdated, 0)
}

/// A size limit reserves space for only one checkpoint, so this removes the old one before the new one is written.
/// Returns whether there is room for the new one.
fn make_room_within_limit(job: &Job<'_>) -> Result<bool> {
    let Some(limit) = job.engine.size_limit() else { return Ok(true) };
    job.engine.load_index(|| job.check_cancelled())?;
    remove_checkpoint(job)?;
    reserve_checkpoint_space(job, limit)?;
    Ok(job.room_within_limit()? > 0)
}

/// The sorted key sets can be as large as the log, so they are saved only if there is spare space.
fn has_room_for_orders(job: &Job<'_>, order_bytes: u64, index_bytes: u64) -> Result<bool> {
    if let Some(limit) = job.engine.size_limit() {
        if job.engine.claimed_bytes(limit)? + order_bytes > limit.0 {
            return Ok(false);
        }
        set_word(job, Word::CheckpointBytes, round_up_to_blocks(index_bytes + order_bytes))?;
    }
    has_room_for_optional_file(job, order_bytes)
}

/// Writes the checkpoint's contents. Writers are blocked only for the copy of one shard at a time. Returns the log
/// position from which an open will replay.
fn fill_checkpoint(turn: &mut Turn<'_>, file: &File, index_bytes: u64) -> Result<u64> {
    let job = &turn.job;
    let (start, view) = job.state().map(|state| (state.position, state.view.clone()))?;
    let mut saved: HashMap<u64, Vec<SavedShard>> = HashMap::new();
    let mut buffer = Vec::new();
    let mut offset = header::LEN;
    for keyspace in view.catalog.all() {
        for hashes in keyspace.index.parts() {
            job.check_cancelled()?;
            let mut shards = copy_tables(job, &keyspace.index, hashes, &mut buffer)?;
            for shard in &mut shards {
                shard.checksum = crc32c([&buffer[shard.offset as usize..][..shard.bytes as usize]]);
                shard.offset += offset;
            }
            saved.entry(keyspace.id).or_default().extend(shards);
            if buffer.len() >= WRITE_BYTES {
                file.write(&buffer, offset)?;
                offset += buffer.len() as u64;
                buffer.clear();
            }
        }
    }
    file.write(&buffer, offset)?;
    let mut orders = job.engine.orders_to_save();
    let order_bytes = orders.iter().map(|(_, keys)| keys.memory_bytes()).sum();
    if !has_room_for_orders(job, order_bytes, index_bytes)? {
        orders.clear();
    }
    let (end, directory) =
        job.state().map(|state| (state.position, Directory::of(&state, |id| saved.remove(&id).unwrap_or_default())))?;
    // The tables point at records up to `end`, so those records must be durable before the checkpoint is.
    if turn.files.recorded_position() < end {
        turn.files.write_manifest(job)?;
    }
    let size = directory.write(file, job.engine.context(), start..end, offset + buffer.len() as u64, &orders)?;
    job.engine.counters()?.add_auxiliary(size);
    Ok(start)
}

/// Appends the tables for a range of hashes. The offsets returned are in `buffer`, and there is no checksum yet.
fn copy_tables(job: &Job<'_>, index: &Index, hashes: Range<u64>, buffer: &mut Vec<u8>) -> Result<Vec<SavedShard>> {
    let mut copy = |shard, keys, table: &Table| {
        let offset = buffer.len() as u64;
        table.copy_into(buffer);
        SavedShard { shard, keys, offset, bytes: buffer.len() as u64 - offset, checksum: 0 }
    };
    let (guard, _state) = (job.engine.pin(), job.state()?);
    let Some(shards) = index.shards() else {
        return Ok(index.split_copy(&guard).iter().map(|(shard, table)| copy(*shard, table.count(), table)).collect());
    };
    let mut saved = Vec::new();
    for shard in (hashes.start / KeyHash::IN_SHARD..hashes.end / KeyHash::IN_SHARD).map(|shard| shard as usize) {
        let keys = shards.shard_len(shard);
        if let Some(table) = shards.table(shard, &guard)?
            && keys > 0
        {
            saved.push(copy(shard, keys, table));
        }
    }
    Ok(saved)
}
