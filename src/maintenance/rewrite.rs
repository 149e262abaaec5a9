//! Scans the records of a segment. A [`Policy`] decides what happens to each live record.
//!
//! Compaction, eviction, expiry and the conversion of compressed values differ only in their policies.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::commits::{self, Move};
use super::compression::Encoding;
use super::victims::Candidate;
use super::{Job, Priority};
use crate::base::Result;
use crate::base::progress::Meter;
use crate::concurrency;
use crate::log::{FileId, Kind, Record, Segment, Summaries, Summary};
use crate::state::{Pipeline, Prefetch, State, View};

/// A rate-limited compaction sleeps in steps of this length, so that it soon notices a close or a pause.
const SLEEP_STEP: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The record stays where it is. Valid only if the segment is not being removed.
    Leave,
    /// The record is copied to the end of the log.
    Keep,
    /// Like `Keep`, but the value is compressed or decompressed as it is copied.
    Reencode(Encoding),
    /// The key gets a tombstone.
    Delete,
    /// The key is removed without a tombstone. Valid only for the oldest segment that has live records.
    Evict,
    /// The walk ends before this record, and the segment has to stay for now.
    Stop,
}

pub trait Policy {
    /// Called for every record, live or dead. Returning false skips the record, which saves an index lookup.
    fn considers(&mut self, _record: &Summary) -> bool {
        true
    }

    /// Decides what happens to a live put, that is, the latest record of its key.
    fn decide(&mut self, put: &Summary) -> Verdict;

    /// Whether an older segment with dead values may hold one that a tombstone of the scanned segment deleted.
    fn may_hold_deleted_values(&self, _older: FileId) -> bool {
        true
    }

    /// Whether to drop an empty namespace instead of copying its `BIND_NAMESPACE` record.
    fn drops_empty_namespaces(&self) -> bool {
        false
    }
}

/// What happens to the segment after the scan.
#[derive(Clone, Copy)]
pub enum Fate<'a> {
    Stays,
    /// The segment is removed together with the given segments. So its tombstones and namespace bindings may have to be
    /// copied too.
    LeavesWith(&'a [Arc<Segment>]),
}

#[derive(Default)]
pub struct Rewritten {
    pub has_stopped_early: bool,
    pub copied_bytes: u64,
}

/// Scans the records that the segment has now, and carries out the policy's verdict for each live one.
pub fn rewrite(
    job: &Job<'_>,
    segment: &Segment,
    fate: Fate<'_>,
    policy: &mut dyn Policy,
    meter: &mut Meter<'_>,
) -> Result<Rewritten> {
    let state = job.state()?;
    let leaves = matches!(fate, Fate::LeavesWith(_));
    let keeps_tombstones = match fate {
        Fate::Stays => false,
        Fate::LeavesWith(others) => must_keep_tombstones(&state, segment, others, policy),
    };
    if leaves && !keeps_tombstones && state.usage.is_swept_clean(segment) {
        return Ok(Rewritten::default());
    }
    let positions = segment.start()..state.end_of(segment);
    drop(state);

    let must_copy = |view: &View, record: &Summary| match record.kind {
        Kind::DELETE => keeps_tombstones && view.catalog.by_id(record.keyspace).is_some(),
        Kind::DROP_NAMESPACE => keeps_tombstones,
        Kind::BIND_NAMESPACE => leaves && view.catalog.by_id(record.keyspace).is_some(),
        Kind::RESERVE_IDS => leaves,
        _ => false,
    };
    let mut summaries = Summaries::new(&job.files, segment, positions, job.engine.context().hasher);
    let (mut block, mut bindings) = (Vec::new(), Vec::new());
    let mut rewritten = Rewritten::default();
    while !rewritten.has_stopped_early && summaries.next_block(segment, &mut block)? {
        job.check_cancelled_or_paused()?;
        let began = Instant::now();
        let span = block[0].position..block[block.len() - 1].end();
        block.retain(|record| policy.considers(record));
        retain_live(job, segment, &mut block, must_copy)?;
        // Handle bindings last. Whether a namespace is empty is known only after all its keys have a verdict.
        bindings.extend(block.extract_if(.., |record| record.kind == Kind::BIND_NAMESPACE));

        let (mut copied, mut deleted, mut evicted) = (Vec::new(), Vec::new(), Vec::new());
        let mut decided_to = span.end;
        for &record in &block {
            match if record.kind.is_put() { policy.decide(&record) } else { Verdict::Keep } {
                Verdict::Leave => {}
                Verdict::Keep => copied.push(Move { segment, record, encoding: None }),
                Verdict::Reencode(encoding) => copied.push(Move { segment, record, encoding: Some(encoding) }),
                Verdict::Delete => deleted.push(record),
                Verdict::Evict => evicted.push(record),
                Verdict::Stop => {
                    rewritten.has_stopped_early = true;
                    decided_to = record.position;
                    break;
                }
            }
        }
        if copied.len() > 8 {
            segment.read_ahead(span.clone());
        }
        if copied.iter().any(|copy| matches!(copy.record.kind, Kind::DELETE | Kind::DROP_NAMESPACE)) {
            job.maintenance.has_copied_tombstones.store(true, Relaxed);
        }
        commits::copy(job, &copied)?;
        commits::delete(job, segment, &deleted)?;
        if !evicted.is_empty() {
            commits::evict(job, decided_to, Some((segment, &evicted)))?;
        }
        rewritten.copied_bytes += copied.iter().map(|copy| u64::from(copy.record.len)).sum::<u64>();
        meter.advance(if leaves { span.end - span.start } else { 0 })?;
        if !copied.is_empty() {
            apply_rate_limit(job, began, span.end - span.start)?;
        }
    }
    if !rewritten.has_stopped_early {
        copy_bindings(job, segment, bindings, policy)?;
    }
    Ok(rewritten)
}

/// Whether replay could bring back a deleted value in an older segment, if this segment and the `others` were removed
/// without copying its tombstones.
pub fn must_keep_tombstones(state: &State, segment: &Segment, others: &[Arc<Segment>], policy: &dyn Policy) -> bool {
    let leaving: HashSet<FileId> = others.iter().map(|segment| segment.id).collect();
    Candidate::with_dead_values_before(state, segment.id)
        .any(|older| !leaving.contains(&older) && policy.may_hold_deleted_values(older))
}

fn copy_bindings(job: &Job<'_>, segment: &Segment, bindings: Vec<Summary>, policy: &dyn Policy) -> Result<()> {
    if policy.drops_empty_namespaces() {
        for binding in &bindings {
            job.engine.drop_keyspace_if_empty(&mut job.begin_commit(&job.engine.pin())?, binding.keyspace)?;
        }
    }
    let copies: Vec<Move<'_>> = bindings.into_iter().map(|record| Move { segment, record, encoding: None }).collect();
    commits::copy(job, &copies)
}

fn apply_rate_limit(job: &Job<'_>, began: Instant, bytes: u64) -> Result<()> {
    let Some(rate) = job.engine.options().compaction_rate else { return Ok(()) };
    let until = began + Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
    while job.priority == Priority::Background
        && let Some(rest) = until.checked_duration_since(Instant::now())
    {
        job.check_cancelled_or_paused()?;
        concurrency::sleep(rest.min(SLEEP_STEP));
    }
    Ok(())
}

/// Retains the puts that are still their key's current record, and the other records that are `wanted`.
fn retain_live(
    job: &Job<'_>,
    segment: &Segment,
    block: &mut Vec<Summary>,
    wanted: impl Fn(&View, &Summary) -> bool,
) -> Result<()> {
    let view = job.state()?.view.clone();
    let guard = job.engine.pin();
    let mut pipeline = Pipeline::new(block.len());
    let mut kept = 0;
    // Records move only towards the front, so those that the pipeline has yet to read stay in place.
    while let Some(record) = pipeline.next_record(&view, Prefetch::Bucket, block, &guard) {
        let is_live = match view.catalog.by_id(record.keyspace) {
            _ if !record.kind.is_put() => wanted(&view, &record),
            Some(keyspace) => keyspace.index.holds(record.hash, segment.location_of(record.position), &guard)?,
            None => false,
        };
        block[kept] = record;
        kept += usize::from(is_live);
    }
    block.truncate(kept);
    Ok(())
}

/// Calls `visit` for each live put in the `wanted` keyspaces, until it returns false. Skips values stored in blobs.
pub fn for_each_value(
    job: &Job<'_>,
    segment: &Segment,
    wanted: impl Fn(u64) -> bool,
    mut visit: impl FnMut(&Record<'_>) -> Result<bool>,
) -> Result<()> {
    let mut summaries =
        Summaries::new(&job.files, segment, segment.start()..segment.end(), job.engine.context().hasher);
    let mut block = Vec::new();
    while summaries.next_block(segment, &mut block)? {
        job.check_cancelled_or_paused()?;
        block.retain(|record| record.kind == Kind::PUT && wanted(record.keyspace));
        retain_live(job, segment, &mut block, |_, _| false)?;
        for record in &block {
            if !visit(&segment.record(record.position)?)? {
                return Ok(());
            }
        }
    }
    Ok(())
}
