//! The sweep that gives expired keys a tombstone, which turns them into ordinary garbage.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Run;
use super::rewrite::Rewrite;
use crate::base::Result;
use crate::base::progress::Meter;
use crate::log::{Segment, Summaries};
use crate::state::SegmentUsage;

/// After this long, the sweep lets other jobs have a turn.
const SLICE: Duration = Duration::from_millis(800);
/// A sweep that finds little rests this many times as long as it took.
const REST: u32 = 20;
/// How long a segment's first expired key waits for the others, so that one pass takes most of them.
const GATHERING_MS: u64 = 250;
/// How much later than that the sweep may be before writers are slowed.
const GRACE_MS: u64 = 150;
/// Keys that are not worth a sweep each would otherwise have one every millisecond.
const SHORTEST_REST_MS: u64 = 100;

/// How many records a sweep looked at, and how many of them it removed.
#[derive(Default)]
struct SweepCounts {
    seen: usize,
    removed: usize,
}

/// When the segment is worth sweeping.
fn due_at(usage: SegmentUsage) -> u64 {
    usage.earliest_expiry.saturating_add(GATHERING_MS).min(usage.latest_expiry).max(usage.earliest_expiry)
}

impl Run<'_> {
    /// Returns after how long more sweeping is due.
    pub fn sweep_some(&mut self) -> Result<Duration> {
        let (began, mut counts) = (Instant::now(), SweepCounts::default());
        // Writers are not slowed for a sweep that is failing.
        let throttle = self.engine.throttle();
        if began >= self.memory.next_sweep || !self.engine.context().tuning.background_threads {
            for segment in self.segments_due(due_at)? {
                if began.elapsed() > SLICE || self.is_out_of_room()? {
                    break;
                }
                if !self.memory.damaged.contains(&segment.id) {
                    let swept = self.sweep(&segment, &mut counts, &mut Meter::default());
                    self.blame(&segment, swept).inspect_err(|_| throttle.set_sweep_deadline(u64::MAX))?;
                }
            }
            let is_worthwhile = counts.removed * 20 >= counts.seen;
            self.memory.next_sweep =
                Instant::now() + if is_worthwhile { Duration::ZERO } else { began.elapsed() * REST };
        }
        let (state, now) = (self.state()?, self.engine.clock().now());
        let segments = state.view.segments.all().iter().filter(|segment| !self.memory.damaged.contains(&segment.id));
        let due = segments.map(|segment| due_at(state.usage.of(segment))).min().unwrap_or(u64::MAX);
        let rest = self.memory.next_sweep.saturating_duration_since(Instant::now());
        let due = if rest.is_zero() { due } else { due.max(now + rest.as_millis() as u64 + 1) };
        throttle.set_sweep_deadline(due.saturating_add(GRACE_MS));
        Ok(Duration::from_millis(if due > now { (due - now).max(SHORTEST_REST_MS) } else { 0 }))
    }

    pub fn sweep_all(&mut self, meter: &mut Meter<'_>) -> Result<()> {
        for segment in self.segments_due(|usage| usage.earliest_expiry)? {
            if self.is_out_of_room()? {
                break;
            }
            let swept = self.sweep(&segment, &mut SweepCounts::default(), meter);
            self.blame(&segment, swept)?;
        }
        Ok(())
    }

    /// The longest overdue comes first.
    fn segments_due(&self, due_at: fn(SegmentUsage) -> u64) -> Result<Vec<Arc<Segment>>> {
        let (state, clock) = (self.state()?, self.engine.clock());
        let now = clock.now();
        let is_due = |segment: &&Arc<Segment>| {
            let usage = state.usage.of(segment);
            due_at(usage) <= now || clock.expired_before_set_back(usage.earliest_expiry, segment.start(), now)
        };
        let mut due: Vec<_> = state.view.segments.all().iter().filter(is_due).cloned().collect();
        due.sort_by_key(|segment| state.usage.of(segment).earliest_expiry);
        Ok(due)
    }

    fn sweep(&self, segment: &Segment, counts: &mut SweepCounts, meter: &mut Meter<'_>) -> Result<()> {
        // Records written from now on lower the segment's earliest expiry again by themselves.
        let mut state = self.state()?;
        let (before, end) = (state.usage.of(segment).earliest_expiry, state.end_of(segment));
        state.usage.forget_expiry(segment);
        drop(state);
        self.engine.throttle().set_sweeping(true);
        let outcome = self.expire_records(segment, end, counts, meter);
        self.engine.throttle().set_sweeping(false);
        let earliest_expiry = *outcome.as_ref().unwrap_or(&before);
        self.state()?.usage.add_written(segment, SegmentUsage { earliest_expiry, ..SegmentUsage::default() });
        outcome.map(drop)
    }

    /// Returns the earliest deadline of the records that stay.
    fn expire_records(
        &self,
        segment: &Segment,
        end: u64,
        counts: &mut SweepCounts,
        meter: &mut Meter<'_>,
    ) -> Result<u64> {
        let engine = self.engine;
        let mut summaries = Summaries::new(&self.files, segment, segment.start()..end, engine.context().hasher);
        let (mut earliest, mut block) = (u64::MAX, Vec::new());
        while summaries.next_block(segment, &mut block)? {
            self.go_on_compacting()?;
            meter.advance(0)?;
            counts.seen += block.len();
            block.retain(|summary| summary.expires_at != 0);
            engine.throttle().note_swept(block.iter().map(|summary| u64::from(summary.len)).sum());
            self.keep_live(segment, &mut block, |_, _| false)?;
            let now = engine.clock().now();
            block.retain(|summary| {
                let has_expired = summary.expires_at <= now
                    || engine.clock().expired_before_set_back(summary.expires_at, summary.position, now);
                earliest = earliest.min(if has_expired { u64::MAX } else { summary.expires_at });
                has_expired
            });
            counts.removed += block.len();
            self.rewrite(segment, &block, Rewrite::Delete)?;
        }
        Ok(earliest)
    }
}
