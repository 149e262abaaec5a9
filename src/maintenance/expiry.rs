//! The sweep that gives expired keys a tombstone, which turns them into ordinary garbage.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::rewrite::{Fate, Policy, Verdict, rewrite};
use super::{Job, Priority};
use crate::base::Result;
use crate::base::progress::Meter;
use crate::base::units::{KIB, MIB};
use crate::engine::Clock;
use crate::log::{Kind, Segment, Summary};
use crate::state::{SegmentUsage, State, SweepResult};
use crate::sys::threads::cpu_time;

/// The time slice of the sweep. After this long, it lets other jobs run.
const SLICE: Duration = Duration::from_millis(800);
/// A sweep that finds few expired keys then waits for this multiple of its running time.
const REST: u32 = 20;
/// The delay from a segment's first expiry to its sweep, so that one pass removes many keys.
const BATCHING_DELAY_MS: u64 = 250;
/// If a sweep starts more than this long after it is due, writes with a TTL are throttled to the speed of the sweep.
const GRACE_MS: u64 = 150;
/// The throttle gives the sweep at most this multiple of its running time, however late the sweep is.
const MAX_SLACK_FACTOR: u32 = 4;
/// The longest time for each MiB that the throttle imposes, so that writers always make progress.
const SLOWEST_PACE: Duration = Duration::from_millis(50);
/// A sweep of fewer bytes than this is too short to measure its speed.
const MIN_TIMED_BYTES: u64 = 128 * KIB;
/// The minimum delay between sweeps. Without it, keys that expire one by one could cause a sweep every millisecond.
const MIN_SWEEP_INTERVAL: Duration = Duration::from_millis(100);

/// Eviction sweeps a segment again only once this fraction of it has expired.
const WORTHWHILE_FRACTION: u64 = 8;

/// The policy of the sweep, and what it has found in one segment.
struct DeleteExpired<'a> {
    clock: &'a Clock,
    now: u64,
    seen: usize,
    removed: usize,
    /// The bytes of the records with a deadline.
    expiring_bytes: u64,
    has_lasting_records: bool,
    /// The deadline and length of each live record that has yet to expire.
    remaining: Vec<(u64, u32)>,
}

impl Policy for DeleteExpired<'_> {
    fn considers(&mut self, record: &Summary) -> bool {
        self.seen += 1;
        if record.expires_at == 0 {
            self.has_lasting_records |= !matches!(record.kind, Kind::DELETE | Kind::SEAL | Kind::EVICT);
            return false;
        }
        self.expiring_bytes += u64::from(record.len);
        true
    }

    fn decide(&mut self, put: &Summary) -> Verdict {
        if put.expires_at > self.now && !self.clock.expired_before_set_back(put.expires_at, put.position, self.now) {
            self.remaining.push((put.expires_at, put.len));
            return Verdict::Leave;
        }
        self.removed += 1;
        Verdict::Delete
    }
}

impl<'a> DeleteExpired<'a> {
    fn new(clock: &'a Clock) -> Self {
        let now = clock.now();
        Self { clock, now, seen: 0, removed: 0, expiring_bytes: 0, has_lasting_records: false, remaining: Vec::new() }
    }

    fn result(&mut self, segment_len: u64) -> SweepResult {
        let remaining_bytes: u64 = self.remaining.iter().map(|&(_, len)| u64::from(len)).sum();
        // How many records of the average length make up a worthwhile part of the segment.
        let count = (segment_len / WORTHWHILE_FRACTION * self.remaining.len() as u64 / remaining_bytes.max(1)) as usize;
        let worthwhile_at =
            if count < self.remaining.len() { self.remaining.select_nth_unstable(count).1.0 } else { u64::MAX };
        SweepResult {
            earliest_expiry: self.remaining.iter().map(|&(deadline, _)| deadline).min().unwrap_or(u64::MAX),
            worthwhile_at,
            is_clean: self.remaining.is_empty() && !self.has_lasting_records,
        }
    }
}

/// The time at which the background sweep is due for a segment.
fn due_at(usage: SegmentUsage) -> u64 {
    usage.earliest_expiry.saturating_add(BATCHING_DELAY_MS).min(usage.latest_expiry).max(usage.earliest_expiry)
}

fn has_found_many_expired(seen: usize, removed: usize) -> bool {
    removed * 20 >= seen
}

/// Sweeps the segments that are due, for a limited time. Returns after how long more sweeping is due.
pub fn sweep_some(job: &Job<'_>) -> Result<Duration> {
    // Do not block on this lock. Its holder may be in a progress callback that closes the store, and the close waits
    // for this thread.
    let Some(mut next_sweep) = job.maintenance.next_sweep.try_lock() else { return Ok(MIN_SWEEP_INTERVAL) };
    let began = Instant::now();
    let damaged = job.damaged();
    let (mut seen, mut removed) = (0, 0);
    if began >= *next_sweep || job.priority == Priority::Closing || !job.engine.context().tuning.background_threads {
        for segment in segments_due(job, |state, segment| due_at(state.usage.of(segment)))? {
            if began.elapsed() > SLICE || job.room_within_limit()? == 0 {
                break;
            }
            if !damaged.contains(&segment.id) {
                let swept = sweep_and_set_pace(job, &segment)?;
                seen += swept.seen;
                removed += swept.removed;
                let rest = if has_found_many_expired(seen, removed) { Duration::ZERO } else { began.elapsed() * REST };
                *next_sweep = Instant::now() + rest;
            }
        }
    }

    let state = job.state()?;
    let now = job.engine.clock().now();
    let segments = state.view.segments.all().iter().filter(|segment| !damaged.contains(&segment.id));
    let due = segments.map(|segment| due_at(state.usage.of(segment))).min().unwrap_or(u64::MAX);
    let rest = next_sweep.saturating_duration_since(Instant::now());
    let due = if rest.is_zero() { due } else { due.max(now + rest.as_millis() as u64 + 1) };
    if due <= now {
        return Ok(Duration::ZERO);
    }
    if seen > 0 {
        // Use half of the delay, because the pool may run the task slightly early.
        *next_sweep = (Instant::now() + MIN_SWEEP_INTERVAL / 2).max(*next_sweep);
    }
    Ok(Duration::from_millis(due - now).max(MIN_SWEEP_INTERVAL))
}

/// Sweeps one segment, however little of it has expired.
pub fn sweep_now(job: &Job<'_>, segment: &Segment, meter: &mut Meter<'_>) -> Result<()> {
    let _only_sweep = job.maintenance.lock_with_priority(&job.maintenance.next_sweep);
    sweep(job, segment, meter).map(drop)
}

pub fn segments_with_expired_keys(job: &Job<'_>) -> Result<Vec<Arc<Segment>>> {
    segments_due(job, |state, segment| state.usage.of(segment).earliest_expiry)
}

/// The undamaged segments in which a sweep may free a significant amount of space.
pub fn segments_worth_sweeping(job: &Job<'_>) -> Result<Vec<Arc<Segment>>> {
    let damaged = job.damaged();
    let mut segments = segments_due(job, |state, segment| state.usage.sweep_worthwhile_at(segment))?;
    segments.retain(|segment| !damaged.contains(&segment.id));
    Ok(segments)
}

/// The segments that are due for a sweep, sorted by their earliest expiry.
fn segments_due(job: &Job<'_>, due_at: fn(&State, &Segment) -> u64) -> Result<Vec<Arc<Segment>>> {
    let state = job.state()?;
    let clock = job.engine.clock();
    let now = clock.now();
    let is_due = |segment: &&Arc<Segment>| {
        let earliest_expiry = state.usage.of(segment).earliest_expiry;
        due_at(&state, segment) <= now || clock.expired_before_set_back(earliest_expiry, segment.start(), now)
    };
    let mut due: Vec<_> = state.view.segments.all().iter().filter(is_due).cloned().collect();
    due.sort_by_key(|segment| state.usage.of(segment).earliest_expiry);
    Ok(due)
}

fn sweep_and_set_pace<'a>(job: &Job<'a>, segment: &Segment) -> Result<DeleteExpired<'a>> {
    let engine = job.engine;
    let (began, cpu_before) = (Instant::now(), cpu_time());
    let late_ms = engine.clock().now().saturating_sub(due_at(job.state()?.usage.of(segment)));
    let swept = sweep(job, segment, &mut Meter::default())?;
    // A sweep that finds few expired keys is delayed on purpose, so it must not throttle writers.
    if swept.expiring_bytes >= MIN_TIMED_BYTES && has_found_many_expired(swept.seen, swept.removed) {
        // Measure CPU time, not elapsed time. If the sweep was blocked by a writer, slowing the writers does not help.
        let needed =
            (cpu_time() - cpu_before).mul_f64(1.0 + late_ms as f64 / 1e3).min(began.elapsed() * MAX_SLACK_FACTOR);
        let per_mebibyte = needed.mul_f64(MIB as f64 / swept.expiring_bytes as f64);
        engine.throttle().note_sweep(per_mebibyte.min(SLOWEST_PACE), late_ms > GRACE_MS, engine.clock().now());
    }
    Ok(swept)
}

fn sweep<'a>(job: &Job<'a>, segment: &Segment, meter: &mut Meter<'_>) -> Result<DeleteExpired<'a>> {
    // A concurrent compaction may remove the segment and its file at any time.
    let is_gone = |state: &State| state.view.segments.covering(segment.start()).is_none_or(|now| now.id != segment.id);
    let mut policy = DeleteExpired::new(job.engine.clock());
    let mut state = job.state()?;
    if is_gone(&state) {
        return Ok(policy);
    }
    let was_active = state.view.segments.active().id == segment.id;
    state.usage.begin_sweep();
    drop(state);

    let outcome = rewrite(job, segment, Fate::Stays, &mut policy, meter);
    let result = policy.result(segment.len());
    let mut state = job.state()?;
    if !is_gone(&state) {
        job.mark_if_damaged(segment, outcome)?;
        state.usage.end_sweep(segment, result, was_active);
    }
    drop(state);
    if job.maintenance.sweeper.get().is_some() {
        job.engine.signals().maintenance.raise();
    }
    Ok(policy)
}

#[test]
fn a_sweep_deletes_what_has_expired_and_knows_when_the_next_is_worthwhile() {
    use crate::log::{KeyHash, RecordHeader};
    let clock = Clock::new(Some(Arc::new(10.into())));
    let mut policy = DeleteExpired::new(&clock);
    for expires_at in (1..=80).rev() {
        let put = Summary::new(
            &RecordHeader { expires_at, ..RecordHeader::new(Kind::PUT, 0, 0) },
            KeyHash::default(),
            0,
            100,
        );
        assert!(policy.considers(&put));
        assert_eq!(policy.decide(&put), if expires_at <= 10 { Verdict::Delete } else { Verdict::Leave });
    }
    let result = policy.result(8_000);
    assert_eq!((result.earliest_expiry, result.worthwhile_at, result.is_clean), (11, 21, false));
}
