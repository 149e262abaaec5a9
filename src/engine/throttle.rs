//! Backpressure: slowing writers that outrun maintenance, so that garbage and expired keys stay bounded.
//!
//! While maintenance is behind, each byte written costs a delay (the *price*), and each commit adds its cost to a
//! shared total (the *debt*). A writer sleeps or spins for that time after its call has left the engine, when it holds
//! no lock and no RCU guard.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use super::Engine;
use crate::base::error::Shortage;
use crate::base::units::{KIB, MIB};
use crate::base::{Error, ErrorKind};
use crate::concurrency::{Lock, Padded};
use crate::state::State;

/// While writes go on, a segment's worth of garbage is always allowed, up to this size.
const BUSY_GARBAGE: u64 = 32 * MIB;
/// Less garbage than this is left alone even in an idle store.
pub const NEGLIGIBLE_GARBAGE: u64 = 32 * KIB;
/// The highest garbage ratio that is allowed when the disk is full.
const RATIO_WHEN_FULL: f64 = 0.05;
/// How long the rate limit from an expiry sweep stays in effect, unless a later sweep renews it.
const PACE_HOLDS_MS: u64 = 10_000;
/// Writers that have stayed below the rate limit may burst this far ahead of it.
const BURST: Duration = Duration::from_millis(20);
const MAX_DELAY: Duration = Duration::from_secs(1);
/// A sleep takes about 50 µs longer than requested, so shorter waits spin instead.
pub const SHORTEST_SLEEP: Duration = Duration::from_micros(50);
const SHORTEST_WAIT: Duration = Duration::from_micros(1);
/// Above this price, spinning would waste most of a core, so the debt accumulates until it is long enough for a sleep.
const MAX_PRICE_FOR_SPINNING: u64 = 16 * KIB;

/// The state of backpressure, and the status that maintenance reports to the engine.
#[derive(Default)]
pub struct Throttle {
    is_paused: AtomicBool,
    /// Compaction is failing, so slowing writers would not help it.
    is_stuck: AtomicBool,
    /// A write has found the disk full, so even a little garbage is worth compacting.
    is_short_of_space: AtomicBool,
    pace: Lock<Pace>,
    /// Nanoseconds for each KiB that is written. It is zero while maintenance keeps up.
    price: AtomicU64,
    /// Nanoseconds that writers have been charged and have not yet waited.
    debt: Padded<AtomicU64>,
}

/// A rate limit on writes of keys with a TTL, set to the rate at which the expiry sweep can remove them.
///
/// Throttling only while the sweep is late would oscillate, because the feedback arrives one TTL later. So the limit is
/// steady.
#[derive(Default)]
struct Pace {
    per_mebibyte: Duration,
    until: u64,
    /// The time until which writers must wait for the writes so far to be within the limit.
    paid_at: Option<Instant>,
    /// The total bytes written with a TTL, as of the last check.
    expiring_bytes: u64,
    /// Whether a writer has been held back since the last sweep.
    did_throttle: bool,
}

impl Throttle {
    /// Adds the price of a commit to the debt.
    #[inline]
    pub(super) fn charge(&self, bytes: u64) {
        let price = self.price.load(Relaxed);
        if price != 0 {
            self.debt.fetch_add(bytes.saturating_mul(price) / KIB, Relaxed);
        }
    }

    /// Takes the accumulated debt if it is long enough to wait for. The caller must then wait for that long.
    #[inline]
    pub fn take_debt(&self) -> Option<Duration> {
        let price = self.price.load(Relaxed);
        if price == 0 {
            return None;
        }
        let min_wait = if price > MAX_PRICE_FOR_SPINNING { SHORTEST_SLEEP } else { SHORTEST_WAIT };
        let is_due = Duration::from_nanos(self.debt.load(Relaxed)) >= min_wait;
        is_due.then(|| Duration::from_nanos(self.debt.swap(0, Relaxed)).min(MAX_DELAY))
    }

    fn set_price(&self, price: u64) {
        // Every writer reads this word, so avoid a needless store that would invalidate its cache line.
        if self.price.load(Relaxed) != price {
            self.price.store(price, Relaxed);
        }
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused.load(SeqCst)
    }

    pub fn set_paused(&self, is_paused: bool) {
        self.is_paused.store(is_paused, SeqCst);
        self.set_price(0);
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
        self.set_price(0);
    }

    /// Records the time per MiB that an expiry sweep took. The rate limit starts or is renewed if the sweep was late,
    /// or if it was on time while the limit was slowing writers.
    pub fn note_sweep(&self, per_mebibyte: Duration, was_late: bool, now: u64) {
        let mut pace = self.pace.lock();
        let is_in_force = now < pace.until;
        // Smooth the cost and limit its growth, so that one slow sweep does not nearly stop the writers.
        let smoothed = ((pace.per_mebibyte + per_mebibyte) / 2).min(pace.per_mebibyte * 9 / 8);
        pace.per_mebibyte = if is_in_force { smoothed } else { per_mebibyte };
        if std::mem::take(&mut pace.did_throttle) && is_in_force || was_late {
            pace.until = now + PACE_HOLDS_MS;
        }
    }

    /// Returns how long the writer of `bytes` must wait under the rate limit. It is charged for at most `bytes`, even
    /// if replay or compaction has added more to `expiring_bytes`.
    fn pause_for_sweep(&self, bytes: u64, expiring_bytes: u64, now: u64) -> Duration {
        let mut pace = self.pace.lock();
        let added =
            expiring_bytes.saturating_sub(std::mem::replace(&mut pace.expiring_bytes, expiring_bytes)).min(bytes);
        // The last condition detects a clock that has been set back.
        if added == 0 || now >= pace.until || pace.until - now > 2 * PACE_HOLDS_MS {
            return Duration::ZERO;
        }
        let cost = pace.per_mebibyte.mul_f64(added as f64 / MIB as f64);
        let now = Instant::now();
        let earliest = now.checked_sub(BURST).unwrap_or(now);
        let paid_at = (pace.paid_at.map_or(earliest, |paid_at| paid_at.max(earliest)) + cost).min(now + MAX_DELAY);
        pace.paid_at = Some(paid_at);
        pace.did_throttle |= paid_at > now;
        paid_at.saturating_duration_since(now)
    }
}

impl Engine {
    /// How much garbage the log may hold.
    pub fn garbage_allowance(&self, state: &State, is_idle: bool) -> u64 {
        if self.throttle.is_short_of_space() {
            return self.garbage_allowance_on_full_disk(state);
        }
        let min_allowance = busy_garbage(state).min(if is_idle { NEGLIGIBLE_GARBAGE } else { u64::MAX });
        garbage_at_ratio(state, self.options.garbage_ratio).max(min_allowance)
    }

    pub fn garbage_allowance_on_full_disk(&self, state: &State) -> u64 {
        let min_allowance = busy_garbage(state).min(NEGLIGIBLE_GARBAGE);
        garbage_at_ratio(state, self.options.garbage_ratio.min(RATIO_WHEN_FULL)).max(min_allowance)
    }

    /// Sets the price of writing, given that `bytes` have been written since it was last set.
    pub(super) fn update_backpressure(&self, state: &State, bytes: u64) {
        let delay = self.delay_after(state, bytes);
        self.throttle.set_price(delay.as_nanos() as u64 * KIB / bytes.max(1));
    }

    /// Asks for maintenance if there is work, and says how long the writer of `bytes` should pause to let it keep up.
    ///
    /// The pause grows with the square of the excess, so writers settle at the speed that maintenance can sustain.
    #[cold]
    pub fn delay_after(&self, state: &State, bytes: u64) -> Duration {
        let throttle = &self.throttle;
        let allowance = self.garbage_allowance(state, false);
        let is_stuck = throttle.is_stuck.load(Relaxed);
        let mut garbage = 0;
        let mut for_sweep = Duration::ZERO;
        if self.options.auto_compact && !throttle.is_paused() && !is_stuck {
            garbage = state.usage.garbage_bytes().saturating_sub(allowance);
            let expiring_bytes = state.usage.expiring_bytes();
            if expiring_bytes != 0 {
                for_sweep = throttle.pause_for_sweep(bytes, expiring_bytes, self.clock.write_time());
            }
        }
        let retired = state.backlog.as_ref().map_or(0, |backlog| backlog.retired_bytes);
        if garbage > 0 || retired > BUSY_GARBAGE {
            self.signals.maintenance.raise();
        }
        let excess = |bytes: u64, slack: u64| bytes.saturating_sub(slack) as f64 / slack as f64;
        let log_slack = (allowance / 8).max(busy_garbage(state) * 3 / 2).max(512 * KIB);
        let log_excess = excess(garbage.saturating_sub(state.usage.throttle_exempt_bytes()), log_slack);
        let retired_excess = if is_stuck { 0.0 } else { excess(retired, (state.blob_bytes / 4).max(256 * MIB)) };
        let worst = log_excess.max(retired_excess).max(self.pressure_on_limit());
        Duration::from_nanos((bytes as f64 * 20.0 * worst.powi(2)) as u64).max(for_sweep).min(MAX_DELAY)
    }

    /// Grows from 0 to 1 as writers near the size at which they would have to wait for a whole round of eviction.
    fn pressure_on_limit(&self) -> f64 {
        let Some(limit) = self.size_limit() else { return 0.0 };
        let excess = self.used_bytes(limit).unwrap_or(0).saturating_sub(limit.pressure_from());
        (excess as f64 / (limit.for_writers() - limit.pressure_from()).max(1) as f64).min(1.0)
    }

    /// Returns the error to report for a failed write. If the disk is full, also wakes maintenance to free space.
    #[cold]
    pub fn note_write_failure(&self, error: Error) -> Error {
        if error.kind() == ErrorKind::DiskFull
            && !matches!(error.shortage(), Some(Shortage::Limit(_)))
            && !self.throttle.is_short_of_space.swap(true, Relaxed)
        {
            self.signals.maintenance.raise();
        }
        // A file that cannot be opened or created may mean that the store is gone.
        if error.is_not_found()
            && let Err(cause) = self.check_files()
        {
            return cause;
        }
        error
    }
}

fn busy_garbage(state: &State) -> u64 {
    state.view.segments.active().capacity.min(BUSY_GARBAGE)
}

fn garbage_at_ratio(state: &State, ratio: f64) -> u64 {
    (state.usage.live_bytes() as f64 * ratio / (1.0 - ratio)) as u64
}
