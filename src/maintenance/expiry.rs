//! The sweep that gives expired keys a tombstone, which turns them into ordinary garbage.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Pass, Purpose};
use crate::base::Result;
use crate::base::progress::Meter;
use crate::base::units::{KIB, MIB};
use crate::log::{Kind, Segment, Summaries, Summary};
use crate::state::{SegmentUsage, State};
use crate::sys::threads::cpu_time;

/// After this long, the sweep lets other jobs have a turn.
const SLICE: Duration = Duration::from_millis(800);
/// A sweep that finds little rests this many times as long as it took.
const REST: u32 = 20;
/// How long a segment's first expired key waits for the others, so that one pass takes most of them.
const GATHERING_MS: u64 = 250;
/// How much later than that the sweep may be before writers are held to its pace.
const GRACE_MS: u64 = 150;
/// However late it is, they leave it at most this many times the time that it takes.
const MOST_SLACK: u32 = 4;
/// However slow the sweep, writers go on.
const SLOWEST_PACE: Duration = Duration::from_millis(50);
/// The time for fewer bytes says little about the sweep's speed.
const TIMED_BYTES: u64 = 128 * KIB;
/// Keys that are not worth a sweep each would otherwise have one every millisecond.
const SHORTEST_REST: Duration = Duration::from_millis(100);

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

impl Pass<'_> {
    /// Returns after how long more sweeping is due.
    pub fn sweep_some(&self) -> Result<Duration> {
        // The holder may be in a progress callback that closes the store, and so waits for this thread.
        let Some(mut next_sweep) = self.maintenance.next_sweep.try_lock() else {
            return Ok(SHORTEST_REST);
        };
        let (began, mut seen, mut removed, damaged) = (Instant::now(), 0, 0, self.damaged());
        if began >= *next_sweep || self.purpose == Purpose::Closing || !self.engine.context().tuning.background_threads
        {
            for segment in self.segments_due(due_at)? {
                if began.elapsed() > SLICE || self.is_out_of_room()? {
                    break;
                }
                if !damaged.contains(&segment.id) {
                    let swept = self.sweep_and_set_pace(&segment)?;
                    (seen, removed) = (seen + swept.seen, removed + swept.removed);
                }
            }
            if !is_worthwhile(seen, removed) {
                *next_sweep = Instant::now() + began.elapsed() * REST;
            }
        }
        let (state, now) = (self.state()?, self.engine.clock().now());
        let segments = state.view.segments.all().iter().filter(|segment| !damaged.contains(&segment.id));
        let due = segments.map(|segment| due_at(state.usage.of(segment))).min().unwrap_or(u64::MAX);
        let rest = next_sweep.saturating_duration_since(Instant::now());
        let due = if rest.is_zero() { due } else { due.max(now + rest.as_millis() as u64 + 1) };
        if due <= now {
            return Ok(Duration::ZERO);
        }
        if seen > 0 {
            // Half, since the pool may be a little early.
            *next_sweep = (Instant::now() + SHORTEST_REST / 2).max(*next_sweep);
        }
        Ok(Duration::from_millis(due - now).max(SHORTEST_REST))
    }

    pub fn sweep_all(&self, meter: &mut Meter<'_>) -> Result<()> {
        let _turn = self.maintenance.wait_for(&self.maintenance.next_sweep);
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

    fn sweep_and_set_pace(&self, segment: &Segment) -> Result<Swept> {
        let (engine, began, cpu_before) = (self.engine, Instant::now(), cpu_time());
        let late_ms = engine.clock().now().saturating_sub(due_at(self.state()?.usage.of(segment)));
        let swept = self.sweep(segment, &mut Meter::default())?;
        // A sweep that finds little is late by choice.
        if swept.expiring_bytes >= TIMED_BYTES && is_worthwhile(swept.seen, swept.removed) {
            // Processor time, since slowing the writers does not help a sweep that has been waiting for one of them.
            let needed =
                (cpu_time() - cpu_before).mul_f64(1.0 + late_ms as f64 / 1e3).min(began.elapsed() * MOST_SLACK);
            let per_mebibyte = needed.mul_f64(MIB as f64 / swept.expiring_bytes as f64);
            engine.throttle().note_sweep(per_mebibyte.min(SLOWEST_PACE), late_ms > GRACE_MS, engine.clock().now());
        }
        Ok(swept)
    }

    fn sweep(&self, segment: &Segment, meter: &mut Meter<'_>) -> Result<Swept> {
        // Compaction may remove it at any time, file and all.
        let is_gone =
            |state: &State| state.view.segments.covering(segment.start()).is_none_or(|now| now.id != segment.id);
        let mut state = self.state()?;
        if is_gone(&state) {
            return Ok(Swept::default());
        }
        let (end, is_active) = (state.end_of(segment), state.view.segments.active().id == segment.id);
        state.usage.begin_sweep();
        drop(state);
        let outcome = self.expire_records(segment, end, meter);
        let mut state = self.state()?;
        if is_gone(&state) {
            return Ok(Swept::default());
        }
        let swept = self.blame(segment, outcome)?;
        state.usage.end_sweep(segment, swept.earliest_expiry.unwrap_or(u64::MAX), is_active);
        if !is_active && swept.earliest_expiry.is_none() && !swept.has_lasting_records {
            state.usage.note_swept_clean(segment);
        }
        drop(state);
        if self.maintenance.sweeper.get().is_some() {
            self.engine.signals().maintenance.raise();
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
            self.delete(segment, &block)?;
        }
        Ok(swept)
    }
}
