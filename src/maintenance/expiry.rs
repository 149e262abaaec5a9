//! The sweep that gives expired keys a tombstone, which turns them into ordinary garbage.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Run;
use super::rewrite::Rewrite;
use crate::base::Result;
use crate::base::progress::Meter;
use crate::base::units::{KIB, MIB};
use crate::log::{Kind, Segment, Summaries, Summary};
use crate::state::SegmentUsage;

/// After this long, the sweep lets other jobs have a turn.
const SLICE: Duration = Duration::from_millis(800);
/// A sweep that finds little rests this many times as long as it took.
const REST: u32 = 20;
/// How long a segment's first expired key waits for the others, so that one pass takes most of them.
const GATHERING_MS: u64 = 250;
/// How much later than that the sweep may be before writers are held to its pace.
const GRACE_MS: u64 = 150;
/// Writers then leave it this many times the time that it needs, for other work, and more for each second it is late.
const PACE_FACTORS: RangeInclusive<f64> = 1.25..=4.0;
/// However slow the sweep, writers go on.
const SLOWEST_PACE: Duration = Duration::from_millis(50);
/// The time for fewer bytes says little about the sweep's speed.
const TIMED_BYTES: u64 = 128 * KIB;
/// Keys that are not worth a sweep each would otherwise have one every millisecond.
const SHORTEST_REST_MS: u64 = 100;

/// What the sweep of one segment found.
#[derive(Default)]
struct Swept {
    seen: usize,
    removed: usize,
    /// The bytes of the records with a deadline.
    expiring_bytes: u64,
    /// The earliest deadline of the records that stay.
    earliest_expiry: Option<u64>,
    has_lasting_records: bool,
}

/// When the segment is worth sweeping.
fn due_at(usage: SegmentUsage) -> u64 {
    usage.earliest_expiry.saturating_add(GATHERING_MS).min(usage.latest_expiry).max(usage.earliest_expiry)
}

fn is_worthwhile(seen: usize, removed: usize) -> bool {
    removed * 20 >= seen
}

impl Run<'_> {
    /// Returns after how long more sweeping is due.
    pub fn sweep_some(&mut self) -> Result<Duration> {
        let (began, mut seen, mut removed) = (Instant::now(), 0, 0);
        if began >= self.memory.next_sweep || !self.engine.context().tuning.background_threads {
            for segment in self.segments_due(due_at)? {
                if began.elapsed() > SLICE || self.is_out_of_room()? {
                    break;
                }
                if !self.memory.damaged.contains(&segment.id) {
                    let swept = self.sweep_and_set_pace(&segment)?;
                    (seen, removed) = (seen + swept.seen, removed + swept.removed);
                }
            }
            if !is_worthwhile(seen, removed) {
                self.memory.next_sweep = Instant::now() + began.elapsed() * REST;
            }
        }
        let (state, now) = (self.state()?, self.engine.clock().now());
        let segments = state.view.segments.all().iter().filter(|segment| !self.memory.damaged.contains(&segment.id));
        let due = segments.map(|segment| due_at(state.usage.of(segment))).min().unwrap_or(u64::MAX);
        let rest = self.memory.next_sweep.saturating_duration_since(Instant::now());
        let due = if rest.is_zero() { due } else { due.max(now + rest.as_millis() as u64 + 1) };
        Ok(Duration::from_millis(if due > now { (due - now).max(SHORTEST_REST_MS) } else { 0 }))
    }

    pub fn sweep_all(&mut self, meter: &mut Meter<'_>) -> Result<()> {
        for segment in self.segments_due(|usage| usage.earliest_expiry)? {
            if self.is_out_of_room()? {
                break;
            }
            self.sweep(&segment, meter)?;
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

    fn sweep_and_set_pace(&mut self, segment: &Segment) -> Result<Swept> {
        let (engine, began) = (self.engine, Instant::now());
        let late_ms = engine.clock().now().saturating_sub(due_at(self.state()?.usage.of(segment)));
        let swept = self.sweep(segment, &mut Meter::default())?;
        // A sweep that finds little is late by choice.
        if swept.expiring_bytes >= TIMED_BYTES && is_worthwhile(swept.seen, swept.removed) {
            let factor = (PACE_FACTORS.start() + late_ms as f64 / 1e3).min(*PACE_FACTORS.end());
            let per_mebibyte = began.elapsed().mul_f64(factor * MIB as f64 / swept.expiring_bytes as f64);
            engine.throttle().note_sweep(per_mebibyte.min(SLOWEST_PACE), late_ms > GRACE_MS, engine.clock().now());
        }
        Ok(swept)
    }

    fn sweep(&mut self, segment: &Segment, meter: &mut Meter<'_>) -> Result<Swept> {
        // Records written from now on lower the segment's earliest expiry again by themselves.
        let mut state = self.state()?;
        let (before, end) = (state.usage.of(segment).earliest_expiry, state.end_of(segment));
        let is_sealed = state.view.segments.active().id != segment.id;
        state.usage.forget_expiry(segment);
        drop(state);
        let outcome = self.expire_records(segment, end, meter);
        let earliest_expiry = outcome.as_ref().map_or(before, |swept| swept.earliest_expiry.unwrap_or(u64::MAX));
        self.state()?.usage.add_written(segment, SegmentUsage { earliest_expiry, ..SegmentUsage::default() });
        let swept = self.blame(segment, outcome)?;
        if is_sealed && swept.earliest_expiry.is_none() && !swept.has_lasting_records {
            let segments = self.state()?.view.segments.clone();
            self.memory.emptied.retain(|id| segments.covering(id.position).is_some());
            self.memory.emptied.insert(segment.id);
        }
        Ok(swept)
    }

    fn expire_records(&self, segment: &Segment, end: u64, meter: &mut Meter<'_>) -> Result<Swept> {
        let engine = self.engine;
        let mut summaries = Summaries::new(&self.files, segment, segment.start()..end, engine.context().hasher);
        let (mut swept, mut block) = (Swept::default(), Vec::new());
        while summaries.next_block(segment, &mut block)? {
            self.go_on_compacting()?;
            meter.advance(0)?;
            swept.seen += block.len();
            block.retain(|summary| {
                let expires = summary.expires_at != 0;
                swept.expiring_bytes += if expires { u64::from(summary.len) } else { 0 };
                swept.has_lasting_records |= !expires && !matches!(summary.kind, Kind::DELETE | Kind::SEAL);
                expires
            });
            self.keep_live(segment, &mut block, |_, _| false)?;
            let now = engine.clock().now();
            block.retain(|&Summary { expires_at, position, .. }| {
                let stays = expires_at > now && !engine.clock().expired_before_set_back(expires_at, position, now);
                if stays {
                    swept.earliest_expiry =
                        Some(swept.earliest_expiry.map_or(expires_at, |other| other.min(expires_at)));
                }
                !stays
            });
            swept.removed += block.len();
            self.rewrite(segment, &block, Rewrite::Delete)?;
        }
        Ok(swept)
    }
}
