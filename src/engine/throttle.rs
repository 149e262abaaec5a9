//! Slowing writers that outrun maintenance, so that garbage and expired keys stay bounded.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use super::Engine;
use crate::base::units::{KIB, MIB};
use crate::base::{Error, ErrorKind};
use crate::concurrency::Lock;
use crate::state::State;

/// While writes go on, a segment's worth of garbage is always allowed, up to this size.
const BUSY_GARBAGE: u64 = 32 * MIB;
/// Less garbage than this is left alone even in an idle store.
pub const NEGLIGIBLE_GARBAGE: u64 = 32 * KIB;
const RATIO_WHEN_FULL: f64 = 0.05;
/// How long a sweep's pace holds, unless a later sweep renews it.
const PACE_HOLDS_MS: u64 = 10_000;
/// Writers that have kept below the pace may get this far ahead of it.
const BURST: Duration = Duration::from_millis(20);
const MAX_DELAY: Duration = Duration::from_secs(1);

/// What the engine is told of how maintenance is doing.
#[derive(Default)]
pub struct Throttle {
    is_paused: AtomicBool,
    /// Compaction is failing, so slowing writers would not help it.
    is_stuck: AtomicBool,
    /// A write has found the disk full, so even a little garbage is worth compacting.
    is_short_of_space: AtomicBool,
    pace: Lock<Pace>,
}

/// A steady limit on writing keys that expire, at what the sweep can remove.
///
/// Braking whenever the sweep is late would make the writers surge and stall, since it feels them only a TTL later.
#[derive(Default)]
struct Pace {
    per_mebibyte: Duration,
    until: u64,
    /// When the writes so far will have been paid for.
    paid_at: Option<Instant>,
    /// How many bytes with a deadline had been written at the last look.
    expiring_bytes: u64,
    /// Whether a writer has been held back since the last sweep.
    is_felt: bool,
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

    /// Reports what a sweep has cost. That becomes the pace if the sweep was late, or is on time only thanks to a pace.
    pub fn note_sweep(&self, per_mebibyte: Duration, was_late: bool, now: u64) {
        let mut pace = self.pace.lock();
        let is_in_force = now < pace.until;
        // A sweep that was held up for once must not bring the writers to a crawl.
        let smoothed = ((pace.per_mebibyte + per_mebibyte) / 2).min(pace.per_mebibyte * 9 / 8);
        pace.per_mebibyte = if is_in_force { smoothed } else { per_mebibyte };
        if std::mem::take(&mut pace.is_felt) && is_in_force || was_late {
            pace.until = now + PACE_HOLDS_MS;
        }
    }

    /// For the writer of `bytes`, who is charged for no more than those, whatever a replay or compaction has added.
    fn pause_for_sweep(&self, bytes: u64, expiring_bytes: u64, now: u64) -> Duration {
        let mut pace = self.pace.lock();
        let added =
            expiring_bytes.saturating_sub(std::mem::replace(&mut pace.expiring_bytes, expiring_bytes)).min(bytes);
        // The second test is for a clock that has been set back.
        if added == 0 || now >= pace.until || pace.until - now > 2 * PACE_HOLDS_MS {
            return Duration::ZERO;
        }
        let (cost, now) = (pace.per_mebibyte.mul_f64(added as f64 / MIB as f64), Instant::now());
        let earliest = now.checked_sub(BURST).unwrap_or(now);
        let paid_at = (pace.paid_at.map_or(earliest, |paid_at| paid_at.max(earliest)) + cost).min(now + MAX_DELAY);
        (pace.paid_at, pace.is_felt) = (Some(paid_at), pace.is_felt || paid_at > now);
        paid_at.saturating_duration_since(now)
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
        let (garbage, for_sweep) = match self.options.auto_compact && !throttle.is_paused() && !is_stuck {
            true => (
                state.usage.garbage_bytes().saturating_sub(allowance),
                match state.usage.expiring_bytes() {
                    0 => Duration::ZERO,
                    expiring_bytes => throttle.pause_for_sweep(bytes, expiring_bytes, self.clock.write_time()),
                },
            ),
            false => (0, Duration::ZERO),
        };
        let retired = state.backlog.as_ref().map_or(0, |backlog| backlog.retired_bytes);
        if garbage > 0 || retired > BUSY_GARBAGE {
            self.signals.maintenance.raise();
        }
        let excess = |bytes: u64, slack: u64| bytes.saturating_sub(slack) as f64 / slack as f64;
        let log_slack = (allowance / 8).max(busy_garbage(state) * 3 / 2).max(512 * KIB);
        let worst = excess(garbage.saturating_sub(state.usage.excused_bytes()), log_slack).max(if is_stuck {
            0.0
        } else {
            excess(retired, (state.blob_bytes / 4).max(256 * MIB))
        });
        Duration::from_nanos((bytes as f64 * 20.0 * worst.powi(2)) as u64).max(for_sweep).min(MAX_DELAY)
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
