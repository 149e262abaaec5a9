//! Compresses or decompresses blobs, the values that have their own file. This is a separate step, because compaction
//! copies a record without touching its blob.

use std::sync::Arc;

use crate::base::error::Shortage;
use crate::base::progress::Meter;
use crate::base::{ErrorKind, Result};
use crate::engine::Write;
use crate::log::compression::BLOCK_LEN;
use crate::log::large_value::{LargeValue, LargeValueReader, compress_piece};
use crate::log::{Record, RecordHeader, Room, Segment};
use crate::maintenance::turn::Turn;
use crate::maintenance::{Job, eviction};

/// How many pieces of a value are tried, to tell whether it is worth compressing.
const TRIED_PIECES: u64 = 4;
/// Removing the old files requires writing a manifest, so they are removed in batches of this many bytes.
const REMOVAL_BATCH_BYTES: u64 = 32 << 20;

pub fn convert_blobs(turn: &mut Turn<'_>, meter: &mut Meter<'_>) -> Result<()> {
    let job = &turn.job.clone();
    let holders: Vec<u64> = job.state()?.blobs.keys().copied().collect();
    for position in holders {
        job.check_cancelled()?;
        eviction::evict_between_steps(turn)?;
        let state = job.state()?;
        let segment =
            if state.blobs.contains_key(&position) { state.view.segments.covering(position).cloned() } else { None };
        drop(state);
        let Some(segment) = segment else { continue };
        match segment.record(position).and_then(|record| convert_blob(job, &segment, &record, meter)) {
            // Skip a blob whose copy does not fit within the size limit. Also skip a damaged blob, which reads report.
            Err(error)
                if matches!(error.shortage(), Some(Shortage::Limit(_))) || error.kind() == ErrorKind::TooLarge => {}
            Err(error) if error.damage().is_some() => {}
            outcome => outcome?,
        }
        let replaced_bytes = job.state()?.backlog.as_ref().map_or(0, |backlog| backlog.retired_bytes);
        if replaced_bytes >= REMOVAL_BATCH_BYTES.min(job.engine.size_limit().map_or(u64::MAX, |limit| limit.step())) {
            turn.files.remove_obsolete(job)?;
        }
    }
    turn.files.remove_obsolete(job)
}

fn convert_blob(job: &Job<'_>, segment: &Segment, record: &Record<'_>, meter: &mut Meter<'_>) -> Result<()> {
    let engine = job.engine;
    let header = record.header();
    let value = LargeValue::of_record(segment, record.position, record.value())?;
    if value.is_compressed == engine.compresses() {
        return Ok(());
    }
    let original = engine.open_blob(value)?;
    let keyspace = job.state()?.view.catalog.by_id(header.keyspace).cloned();
    let is_worthwhile = value.is_compressed || would_shrink(&original)?;
    if !is_worthwhile {
        return Ok(());
    }
    let Some(keyspace) = keyspace else { return Ok(()) };
    meter.expect(value.len);
    let mut pending = engine.write_blob_file(|copy| {
        original.for_each_run(|run| {
            job.check_cancelled()?;
            engine.append_to_blob(copy, run)?;
            meter.advance(run.len() as u64)
        })
    })?;
    let compressed = pending.is_compressed();

    let header = RecordHeader { continues: false, moved: true, compressed, ..*header };
    let guard = engine.pin();
    let encryption = &job.files.encryption;
    let draft = encryption.draft(header, encryption.stored_key(record.key()), pending.reference())?;
    let hash = engine.context().hasher.hash(record.stored_key());
    let write = Write::to_key(draft, &keyspace, hash, None);
    let mut committer = job.begin_commit(&guard)?;
    let is_current = committer.view.catalog.by_id(keyspace.id).is_some_and(|now| Arc::ptr_eq(now, &keyspace))
        && write.find_replaced(committer.view, &guard)?.is_some_and(|current| current.position == record.position);
    if is_current && !engine.has_expired(header.expires_at, record.position) {
        committer.commit_unacknowledged(&mut [write], Room::Ordinary)?;
        pending.keep();
    }
    Ok(())
}

fn would_shrink(value: &LargeValueReader) -> Result<bool> {
    let (mut piece, mut stored) = (vec![0; BLOCK_LEN], Vec::new());
    let pieces = value.len().div_ceil(BLOCK_LEN as u64);
    for number in (0..pieces).step_by(pieces.div_ceil(TRIED_PIECES).max(1) as usize) {
        let len = value.read_at(number * BLOCK_LEN as u64, &mut piece)?;
        if compress_piece(&piece[..len], &mut stored) {
            return Ok(true);
        }
    }
    Ok(false)
}
