//! How much of the active segment to prepare at a time, and on what kind of pages.

use std::time::{Duration, Instant};

use crate::base::units::{KIB, MIB};

pub const HUGE_PAGE: u64 = 2 * MIB;
const FIRST_WINDOW: u64 = 16 * KIB;
const FRUGAL_WINDOW: u64 = 32 * KIB;
/// A huge page that takes longer than this to fill would be written out again by sync after sync.
const FAST_FILL: Duration = Duration::from_millis(250);
/// At this speed it hardly counts that a sync also writes the pages that have been made ready.
const VERY_FAST_FILL: Duration = Duration::from_millis(25);

pub struct Preallocation {
    /// Doubles from small, so that a small store stays small.
    pub window: u64,
    /// Whether the log grows fast enough for huge pages, which are ten times cheaper to prepare and quicker to read.
    pub is_fast: bool,
    pub is_very_fast: bool,
    began: Instant,
    /// The synced position as last seen, and how often it has moved during this window.
    synced: u64,
    syncs: u32,
}

impl Preallocation {
    pub fn new() -> Self {
        Self {
            window: FIRST_WINDOW / 2,
            is_fast: false,
            is_very_fast: false,
            began: Instant::now(),
            synced: 0,
            syncs: 0,
        }
    }

    #[inline]
    pub fn observe_synced(&mut self, synced: u64) {
        if synced != self.synced {
            (self.synced, self.syncs) = (synced, self.syncs.saturating_add(1));
        }
    }

    pub fn next_window(&mut self, frugal: bool) {
        self.window = (self.window * 2).min(if frugal { FRUGAL_WINDOW } else { HUGE_PAGE });
        self.is_fast = self.window == HUGE_PAGE && self.syncs <= 1 && self.began.elapsed() < FAST_FILL;
        self.is_very_fast = self.is_fast && self.began.elapsed() < VERY_FAST_FILL;
        (self.began, self.syncs) = (Instant::now(), 0);
    }
}
