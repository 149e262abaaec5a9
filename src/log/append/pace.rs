//! How much of the log to prepare at a time, how far ahead of the writers, and on what kind of pages.
//!
//! All three depend on how fast the log grows. They are also limited by how much has been written since the store was
//! last idle, so that a small store stays small.

use std::time::{Duration, Instant};

use crate::base::units::{KIB, MIB};

pub const HUGE_PAGE: u64 = 2 * MIB;
const SMALLEST_WINDOW: u64 = 16 * KIB;
/// The largest window when disk space is short.
pub const LOW_SPACE_WINDOW: u64 = 32 * KIB;
/// A window should fill within this time. If a huge page took longer to fill, several fsyncs would each write the
/// whole page.
const WINDOW_TIME: Duration = Duration::from_millis(250);
/// Enough pages should be ready for this much writing time, since the background thread may have to wait for a core.
const LOOKAHEAD_TIME: Duration = Duration::from_millis(20);
const LOOKAHEAD_WINDOWS: u64 = 2;
const LARGEST_LOOKAHEAD: u64 = 16 * MIB;

/// How the pages of a mapped window are made ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pages {
    /// The writer faults each page in when it gets there.
    OnDemand,
    Small,
    /// Ten times cheaper to prepare than small pages, and quicker to read.
    Huge,
}

/// How to prepare the next part of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    /// The segment is made ready up to a multiple of this length.
    pub window: u64,
    /// Blocks are allocated up to a multiple of this length, which keeps a slowly growing file in few extents.
    pub extent: u64,
    pub pages: Pages,
    /// How many bytes to keep ready beyond the end of the log. If zero, writers prepare each window themselves.
    pub lookahead: u64,
}

/// The state of the log at one moment.
#[derive(Clone, Copy)]
pub struct Sample {
    pub time: Instant,
    pub position: u64,
    /// How many syncs have begun.
    pub syncs: u64,
}

pub struct Pace {
    plan: Plan,
    last_sample: Option<Sample>,
    /// The bytes written between the first sample and the last.
    written: u64,
}

impl Plan {
    pub const SMALLEST: Self =
        Self { window: SMALLEST_WINDOW, extent: SMALLEST_WINDOW, pages: Pages::OnDemand, lookahead: 0 };

    /// Returns a plan with small windows and no lookahead, for a store that must not allocate space in advance.
    pub fn for_low_space(self) -> Self {
        let window = self.extent.min(LOW_SPACE_WINDOW);
        Self { window, extent: window, ..Self::SMALLEST }
    }
}

impl Default for Pace {
    fn default() -> Self {
        Self { plan: Plan::SMALLEST, last_sample: None, written: 0 }
    }
}

impl Pace {
    /// Returns the plan for the next window, given the state of the log now.
    pub fn next_plan(&mut self, now: Sample) -> Plan {
        let last = *self.last_sample.get_or_insert(now);
        // Positions jump when a segment is sealed early. Cap the difference, since writers cannot have written much
        // more than was prepared for them.
        let max_bytes = 2 * (self.plan.extent + self.plan.lookahead);
        let bytes = now.position.saturating_sub(last.position).min(max_bytes);
        if bytes < self.plan.window / 2 {
            return self.plan;
        }
        self.last_sample = Some(now);
        self.written += bytes;
        let elapsed = now.time.saturating_duration_since(last.time).max(Duration::from_nanos(1));
        let bytes_in = |time: Duration| (bytes as f64 * time.div_duration_f64(elapsed)) as u64;

        let extent = window_for(2 * self.written);
        // Shrink the window by at most half at a time, so that one stall of the writer has little effect.
        let window = window_for(bytes_in(WINDOW_TIME).max(self.plan.window / 2)).min(extent);
        // Each sync writes out the page that the writer is on, so frequent syncs need small pages.
        let syncs = now.syncs.wrapping_sub(last.syncs);
        let pages = if syncs > 2 * bytes.div_ceil(window) {
            Pages::OnDemand
        } else if window == HUGE_PAGE {
            Pages::Huge
        } else {
            Pages::Small
        };
        let wanted = bytes_in(LOOKAHEAD_TIME).clamp(LOOKAHEAD_WINDOWS * window, LARGEST_LOOKAHEAD);
        self.plan = Plan { window, extent, pages, lookahead: wanted.min(self.written / 2) };
        self.plan
    }
}

/// The largest window that is no longer than `bytes`, within the limits.
fn window_for(bytes: u64) -> u64 {
    1 << bytes.clamp(SMALLEST_WINDOW, HUGE_PAGE).ilog2()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The plan after a writer has filled one window after another at a steady speed, and the bytes that it wrote.
    fn plan_after(bytes: u64, bytes_per_second: u64, bytes_per_sync: u64) -> (Plan, u64) {
        let (mut pace, start, mut position) = (Pace::default(), Instant::now(), 0);
        loop {
            let time = start + Duration::from_secs_f64(position as f64 / bytes_per_second as f64);
            let plan = pace.next_plan(Sample { time, position, syncs: position / bytes_per_sync });
            if position >= bytes {
                return (plan, position);
            }
            position += plan.window;
        }
    }

    #[test]
    fn a_small_store_prepares_little_however_fast_it_is_written() {
        assert_eq!(plan_after(0, 500 * MIB, u64::MAX).0, Plan::SMALLEST);
        for bytes in [20 * KIB, 300 * KIB, 3 * MIB] {
            let (plan, written) = plan_after(bytes, 500 * MIB, u64::MAX);
            assert!(plan.extent <= 2 * written && plan.lookahead <= written / 2, "{plan:?} after {written}");
        }
    }

    #[test]
    fn huge_pages_are_for_fast_writers_that_seldom_sync() {
        let pages = |bytes_per_second, bytes_per_sync| plan_after(64 * MIB, bytes_per_second, bytes_per_sync).0.pages;
        assert_eq!(pages(20 * MIB, 20 * MIB), Pages::Huge);
        assert_eq!(pages(MIB, MIB), Pages::Small);
        assert_eq!(pages(20 * MIB, 100 * KIB), Pages::OnDemand);
    }

    #[test]
    fn the_lookahead_grows_with_the_speed_up_to_a_limit() {
        let lookahead = |bytes_per_second| plan_after(64 * MIB, bytes_per_second, u64::MAX).0.lookahead;
        assert_eq!([10 * KIB, 20 * MIB, 2_000 * MIB].map(lookahead), [32 * KIB, 4 * MIB, LARGEST_LOOKAHEAD]);
    }
}
