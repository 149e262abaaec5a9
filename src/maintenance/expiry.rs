//! The sweep that gives expired keys a tombstone, which turns them into ordinary garbage.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Run;
use super::rewrite::Rewrite;
use crate::base::Result;
use crate::base::progress::Meter;
use crate::log::{Segment, Summaries};
use crate::state::SegmentUsage;

/// After this long, the sweep lets other chores have a turn.
const SLICE: Duration = Duration::from_millis(200);
/// A sweep that finds little rests this many times as long as it took.
const REST: u32 = 20;

/// How many records a sweep looked at, and how many of them it removed.
#[derive(Default)]
struct SweepCounts {
    seen: usize,
    removed: usize,
}

impl Run<'_> {
    /// Returns whether more sweeping is due at once.
    pub fn sweep_some(&mut self) -> Result<bool> {
        let (began, mut counts) = (Instant::now(), SweepCounts::default());
        if began < self.chores.next_sweep && self.engine.context().tuning.background_threads {
            return Ok(false);
        }
        let mut due = self.segments_due()?;
        due.retain(|segment| !self.chores.damaged.contains(&segment.id));
        while let Some(segment) = due.pop() {
            let swept = self.sweep(&segment, &mut counts, &mut Meter::default());
            self.blame(&segment, swept)?;
            if began.elapsed() > SLICE {
                break;
            }
        }
        let is_worthwhile = counts.removed * 20 > counts.seen;
        self.chores.next_sweep = Instant::now() + if is_worthwhile { Duration::ZERO } else { began.elapsed() * REST };
        Ok(is_worthwhile && !due.is_empty())
    }

    pub fn sweep_all(&mut self, meter: &mut Meter<'_>) -> Result<()> {
        self.segments_due()?.iter().try_for_each(|segment| self.sweep(segment, &mut SweepCounts::default(), meter))
    }

    /// The longest overdue comes last.
    fn segments_due(&self) -> Result<Vec<Arc<Segment>>> {
        let (state, now) = (self.state()?, self.engine.clock().now());
        let earliest = |segment: &Arc<Segment>| state.usage.of(segment).earliest_expiry;
        let mut due: Vec<_> =
            state.view.segments.all().iter().filter(|segment| earliest(segment) <= now).cloned().collect();
        due.sort_by_key(|segment| std::cmp::Reverse(earliest(segment)));
        Ok(due)
    }

    fn sweep(&self, segment: &Segment, counts: &mut SweepCounts, meter: &mut Meter<'_>) -> Result<()> {
        // Records written from now on lower the segment's earliest expiry again by themselves.
        let mut state = self.state()?;
        let (before, end) = (state.usage.of(segment).earliest_expiry, segment.end());
        state.usage.forget_expiry(segment);
        drop(state);
        let outcome = self.expire_records(segment, end, counts, meter);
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
        let mut summaries = Summaries::new(&self.files, segment, segment.start()..end, self.engine.context().hasher);
        let (now, mut earliest, mut block) = (self.engine.clock().now(), u64::MAX, Vec::new());
        while summaries.next_block(segment, &mut block)? {
            self.go_on_compacting()?;
            meter.advance(0)?;
            counts.seen += block.len();
            block.retain(|summary| summary.expires_at != 0);
            self.keep_live(segment, &mut block, |_, _| false)?;
            earliest = block.iter().map(|summary| summary.expires_at).filter(|&at| at > now).fold(earliest, u64::min);
            block.retain(|summary| summary.expires_at <= now);
            counts.removed += block.len();
            self.rewrite(segment, &block, Rewrite::Expire)?;
        }
        Ok(earliest)
    }
}
