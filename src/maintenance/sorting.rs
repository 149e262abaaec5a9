//! Rewriting the namespaces of an ordered store in key order, as part of a requested compaction.
//!
//! A sorted scan then reads the log sequentially, which saves one of its two cache misses for each key. The records are
//! only copied here. The compaction that follows removes the segments that they came from.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::Job;
use super::commits::{self, Move};
use super::compression::Encoding;
use super::files::has_snapshot_within;
use super::rewrite::Verdict;
use crate::base::progress::Meter;
use crate::base::{ErrorKind, Result, unless_damaged};
use crate::index::{KeySet, Keys};
use crate::log::{MAX_POSITION, Summary, read_ahead, reserve};
use crate::state::{Found, Keyspace, Lookup, Pipeline, Prefetch, View};
use crate::sys;

/// How many keys are looked up and copied in one step.
const STEP_KEYS: usize = 1_024;
/// A keyspace is not sorted if the share of its keys that are out of order in the log is at most 1 / this number.
const TOLERATED_DISORDER: u64 = 16;
/// Sorting stops if the share of its steps that waited for the disk exceeds 1 / this number. That means that the log
/// does not fit in memory, so reading it in key order would take a disk read for each key.
const TOLERATED_COLD_STEPS: u64 = 16;

/// Sorts each large keyspace that is not in order yet, as long as there is ample room for a second copy of it.
pub fn sort_keyspaces(job: &Job<'_>, meter: &mut Meter<'_>) -> Result<()> {
    let view = job.state()?.view.clone();
    if !may_sort(job, &view)? {
        return Ok(());
    }
    let mut has_read_ahead = false;
    let mut has_sealed = false;
    for keyspace in view.catalog.all().filter(|keyspace| job.engine.is_large(keyspace)) {
        let bytes: u64 = job.state()?.usage.live_of(keyspace).sum();
        // No space is freed until every keyspace is done, and the compaction that frees it needs room too.
        if reserve::is_disk_nearly_full(job.files.folder.free_bytes()?.saturating_sub(bytes)) {
            continue;
        }
        if !std::mem::replace(&mut has_read_ahead, true) {
            for segment in view.segments.all() {
                job.check_cancelled()?;
                meter.advance(0)?;
                segment.read_ahead(segment.start()..segment.end());
            }
        }
        match unless_damaged(sort_keyspace(job, keyspace, bytes, &mut has_sealed, meter)) {
            // The compaction that follows needs less space, and reports damage if it is in its way.
            Err(error) if error.kind() == ErrorKind::DiskFull => return Ok(()),
            outcome => outcome?,
        };
    }
    Ok(())
}

fn may_sort(job: &Job<'_>, view: &View) -> Result<bool> {
    // Eviction relies on the log being in the order of the writes.
    let is_wanted = job.engine.options().ordered && job.engine.size_limit().is_none();
    // A snapshot or a damaged segment would keep the old records on disk beside their copies.
    Ok(is_wanted
        && view.segments.bytes() <= sys::physical_memory_bytes() / 2
        && job.damaged().is_empty()
        && !has_snapshot_within(job, 0..MAX_POSITION)?)
}

fn sort_keyspace(
    job: &Job<'_>,
    keyspace: &Arc<Keyspace>,
    bytes: u64,
    has_sealed: &mut bool,
    meter: &mut Meter<'_>,
) -> Result<()> {
    let keys = job.engine.current_keys(keyspace)?;
    let mut out_of_place = 0;
    let mut previous_end = 0;
    let is_in_memory = for_each_step(job, keyspace, &keys, |moves| {
        for Move { record, .. } in moves {
            out_of_place += u64::from(record.position != previous_end);
            previous_end = record.end();
        }
        meter.advance(0)
    })?;
    if !is_in_memory || out_of_place * TOLERATED_DISORDER <= keys.len() {
        return Ok(());
    }
    // Start the copies in a new segment. In one that also has originals, the compaction would move them again.
    if !std::mem::replace(has_sealed, true) {
        job.seal_active_segment()?;
    }
    meter.expect(bytes);
    for_each_step(job, keyspace, &keys, |moves| {
        commits::copy(job, moves)?;
        let copied_bytes = moves.iter().map(|copy| u64::from(copy.record.len)).sum();
        job.state()?.usage.exempt_from_throttle(copied_bytes);
        meter.advance(copied_bytes)
    })?;
    Ok(())
}

/// Visits the current records of `keys` in key order, many at a time. Returns false if it gave up because the records
/// are not in memory.
fn for_each_step(
    job: &Job<'_>,
    keyspace: &Keyspace,
    keys: &KeySet,
    mut visit: impl FnMut(&[Move<'_>]) -> Result<()>,
) -> Result<bool> {
    let mut step = Keys::default();
    let mut start: Option<Vec<u8>> = None;
    let mut cold_steps_left = keys.len() / STEP_KEYS as u64 / TOLERATED_COLD_STEPS + 1;
    read_ahead::check_cold();
    loop {
        job.check_cancelled()?;
        step.clear();
        let mut next_start = None;
        let _ = keys.visit(start.as_deref(), false, |key| {
            if step.len() == STEP_KEYS {
                next_start = Some(key.to_vec());
                return ControlFlow::Break(());
            }
            step.push(key);
            ControlFlow::Continue(())
        });
        visit_step(job, keyspace, &step, &mut visit)?;
        start = next_start;
        if start.is_none() {
            return Ok(true);
        }
        if read_ahead::check_cold() {
            let Some(left) = cold_steps_left.checked_sub(1) else { return Ok(false) };
            cold_steps_left = left;
        }
    }
}

fn visit_step(
    job: &Job<'_>,
    keyspace: &Keyspace,
    keys: &Keys,
    visit: impl FnOnce(&[Move<'_>]) -> Result<()>,
) -> Result<()> {
    let view = job.state()?.view.clone();
    let encoding = match Encoding::verdict_for_copies(job) {
        Verdict::Reencode(encoding) => Some(encoding),
        _ => None,
    };
    let guard = job.engine.pin();
    let hash_of = |at| job.engine.context().hash(keys.get(at));
    let mut pipeline = Pipeline::new(keys.len());
    let mut moves = Vec::with_capacity(keys.len());
    while let Some(key) = pipeline.next(&view, Prefetch::ForRead, &guard, hash_of, |_, _| Some(keyspace)) {
        let read = |segment, position| Found::read(segment, position, keys.get(key.at));
        if let Some(Found { segment, record }) =
            Lookup::new(keyspace, key.hash, key.candidate).find(&view.segments, &guard, read)?
        {
            let record = Summary::new(record.header(), key.hash, record.position, record.bytes.len() as u64);
            moves.push(Move { segment, record, encoding });
        }
    }
    drop(guard);
    visit(&moves)
}
