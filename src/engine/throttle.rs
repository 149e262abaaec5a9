//! Slowing writers that outrun maintenance, so that garbage and expired keys stay bounded.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use super::Engine;
use crate::base::units::{KIB, MIB};
use crate::base::{Error, ErrorKind};
use crate::state::State;

/// While writes go on, a segment's worth of garbage is always allowed, up to this size.
const BUSY_GARBAGE: u64 = 32 * MIB;
/// Less garbage than this is left alone even in an idle store.
pub const NEGLIGIBLE_GARBAGE: u64 = 32 * KIB;
const RATIO_WHEN_FULL: f64 = 0.05;
/// How far writers may get ahead of an expiry sweep that is late.
const SWEEP_SLACK: u64 = 8 * MIB;
/// Over this time, writers are slowed more and more for a sweep that is kept waiting.
const SWEEP_PATIENCE_MS: u64 = 3_000;
const MAX_DELAY: Duration = Duration::from_secs(1);

/// What the engine is told of how maintenance is doing.
pub struct Throttle {
    is_paused: AtomicBool,
    /// Compaction is failing, so slowing writers would not help it.
    is_stuck: AtomicBool,
    /// A write has found the disk full, so even a little garbage is worth compacting.
    is_short_of_space: AtomicBool,
    /// The time from which the sweep is late.
    sweep_deadline: AtomicU64,
    /// By how many bytes of records with a deadline writers have outrun it since then.
    sweep_debt: AtomicU64,
    /// How many such bytes had been written at the last look.
    expiring_bytes: AtomicU64,
    is_sweeping: AtomicBool,
}

impl Default for Throttle {
    fn default() -> Self {
        let [is_paused, is_stuck, is_short_of_space, is_sweeping] = Default::default();
        let [sweep_deadline, sweep_debt, expiring_bytes] = [u64::MAX, 0, 0].map(AtomicU64::new);
        Self { is_paused, is_stuck, is_short_of_space, sweep_deadline, sweep_debt, expiring_bytes, is_sweeping }
    }
}

impl Throttle {
    pub fn is_paused(&self) -> bool {
        self.is_paused.load(SeqCst)
    }

    pub fn set_paused(&self, is_paused: bool) {
        self.is_paused.store(is_paused, SeqCst);
    }

    pub fn set_stuck(&self, is_stuck: bool) {
        self.is_stuck.store(is_stuck, Relaxed);
    }

    pub fn is_short_of_space(&self) -> bool {
        self.is_short_of_space.load(Relaxed)
    }

    pub fn note_little_garbage(&self) {
        self.is_short_of_space.store(false, Relaxed);
        self.set_stuck(false);
    }

    pub fn set_sweep_deadline(&self, deadline: u64) {
        self.sweep_deadline.store(deadline, Relaxed);
    }

    pub fn set_sweeping(&self, is_sweeping: bool) {
        self.is_sweeping.store(is_sweeping, Relaxed);
    }

    pub fn note_swept(&self, bytes: u64) {
        let _ = self.sweep_debt.fetch_update(Relaxed, Relaxed, |debt| Some(debt.saturating_sub(bytes)));
    }

    /// Writes count several times while the sweep is late, so that it gains on them and leaves time for other work.
    ///
    /// While it waits for other work, such as a long compaction, holding writers back would hardly help it.
    fn sweep_debt_after(&self, expiring_bytes: u64, now: u64) -> u64 {
        let added = 4 * expiring_bytes.saturating_sub(self.expiring_bytes.swap(expiring_bytes, Relaxed));
        let most = match now.saturating_sub(self.sweep_deadline.load(Relaxed)) {
            0 => 0,
            _ if self.is_sweeping.load(Relaxed) => 8 * SWEEP_SLACK,
            late_ms => SWEEP_SLACK + SWEEP_SLACK * late_ms.min(SWEEP_PATIENCE_MS) / SWEEP_PATIENCE_MS,
        };
        let raise = |debt: u64| (debt + added).min(most);
        self.sweep_debt.fetch_update(Relaxed, Relaxed, |debt| Some(raise(debt))).map_or(0, raise)
    }
}

impl Engine {
    /// How much garbage the log may hold.
    pub fn garbage_allowance(&self, state: &State, is_idle: bool) -> u64 {
        let is_full = self.throttle.is_short_of_space();
        let ratio = if is_full { self.options.garbage_ratio.min(RATIO_WHEN_FULL) } else { self.options.garbage_ratio };
        let least = busy_garbage(state).min(if is_idle || is_full { NEGLIGIBLE_GARBAGE } else { u64::MAX });
        least.max((state.usage.live_bytes() as f64 * ratio / (1.0 - ratio)) as u64)
    }

    /// Asks for maintenance if there is work, and says how long the writer of `bytes` should pause to let it keep up.
    ///
    /// The pause grows with the square of the excess, so writers settle at the speed that maintenance can sustain.
    #[cold]
    pub fn delay_after(&self, state: &State, bytes: u64) -> Duration {
        let (throttle, allowance) = (&self.throttle, self.garbage_allowance(state, false));
        let is_stuck = throttle.is_stuck.load(Relaxed);
        let (garbage, sweep_debt) = match self.options.auto_compact && !throttle.is_paused() && !is_stuck {
            true => (
                state.usage.garbage_bytes().saturating_sub(allowance),
                throttle.sweep_debt_after(state.usage.expiring_bytes(), self.clock.write_time()),
            ),
            false => (0, 0),
        };
        let retired = state.backlog.as_ref().map_or(0, |backlog| backlog.retired_bytes);
        if garbage > 0 || sweep_debt > 0 || retired > BUSY_GARBAGE {
            self.signals.maintenance.raise();
        }
        let excess = |bytes: u64, slack: u64| bytes.saturating_sub(slack) as f64 / slack as f64;
        let log_slack = (allowance / 8).max(busy_garbage(state) * 3 / 2).max(512 * KIB);
        let worst = excess(garbage.saturating_sub(state.usage.excused_bytes()), log_slack)
            .max(excess(sweep_debt, SWEEP_SLACK))
            .max(if is_stuck { 0.0 } else { excess(retired, (state.blob_bytes / 4).max(256 * MIB)) });
        Duration::from_nanos((bytes as f64 * 20.0 * worst.powi(2)) as u64).min(MAX_DELAY)
    }

    /// Passes on the error of a write, having started to look for space if that is what was lacking.
    #[cold]
    pub fn note_write_failure(&self, error: Error) -> Error {
        if error.kind() == ErrorKind::DiskFull
            && error.room_needed().is_none()
            && !self.throttle.is_short_of_space.swap(true, Relaxed)
        {
            self.signals.maintenance.raise();
        }
        // A file that cannot be opened or created may mean that the store is gone.
        error.is_not_found().then(|| self.check_files().err()).flatten().unwrap_or(error)
    }
}

fn busy_garbage(state: &State) -> u64 {
    state.view.segments.active().capacity.min(BUSY_GARBAGE)
}
