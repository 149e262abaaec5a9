//! Timing helpers for throughput, interleaved comparisons and latency distributions.

use std::ops::AddAssign;
use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;

/// A phase ends after this many operations or this much time, whichever comes first.
#[derive(Clone, Copy)]
pub struct Limit {
    pub operations: u64,
    pub time: Duration,
}

impl Limit {
    pub fn operations(operations: u64) -> Self {
        Self { operations, time: Duration::MAX }
    }

    pub fn time(time: Duration) -> Self {
        Self { operations: u64::MAX, time }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Timing {
    pub operations: u64,
    pub elapsed: Duration,
}

impl Timing {
    pub fn nanos_each(self) -> f64 {
        self.elapsed.as_nanos() as f64 / self.operations as f64
    }
}

impl AddAssign for Timing {
    fn add_assign(&mut self, other: Self) {
        self.operations += other.operations;
        self.elapsed += other.elapsed;
    }
}

/// Calls `operation` with 0, 1, 2 and so on, at least once, until the limit.
#[inline]
pub fn repeat(limit: Limit, mut operation: impl FnMut(u64) -> Result<()>) -> Result<Timing> {
    let start = Instant::now();
    let mut operations = 0;
    loop {
        // Read the clock at growing intervals. That keeps its cost low for a fast store, and a slow store still stops
        // on time.
        let end = (operations + (operations / 16).clamp(1, 1024)).min(limit.operations);
        (operations..end).try_for_each(&mut operation)?;
        operations = end;
        let elapsed = start.elapsed();
        if operations == limit.operations || elapsed >= limit.time {
            return Ok(Timing { operations, elapsed });
        }
    }
}

/// Returns the nanoseconds per operation of each of `SIDES` alternatives. They are interleaved in short runs, so that
/// drift in the machine's speed affects all equally. `run_side` runs the given side within the given limit.
pub fn alternate<const SIDES: usize>(
    time_each: Duration,
    mut run_side: impl FnMut(usize, Limit) -> Result<Timing>,
) -> Result<[f64; SIDES]> {
    const ROUNDS: u32 = 20;
    let mut totals = [Timing::default(); SIDES];
    for _ in 0..ROUNDS {
        for (side, total) in totals.iter_mut().enumerate() {
            *total += run_side(side, Limit::time(time_each / ROUNDS))?;
        }
    }
    Ok(totals.map(Timing::nanos_each))
}

/// How long single operations took. Each figure includes one reading of the clock.
pub struct Latencies(Histogram<u64>);

impl Latencies {
    pub fn new() -> Self {
        // Two digits keep the histogram within the first-level cache.
        Self(Histogram::new_with_max(3_600_000_000_000, 2).expect("the bounds are valid"))
    }

    #[inline]
    pub fn time<T>(&mut self, operation: impl FnOnce() -> Result<T>) -> Result<()> {
        let start = Instant::now();
        operation()?;
        self.record(start.elapsed());
        Ok(())
    }

    #[inline]
    pub fn record(&mut self, duration: Duration) {
        self.0.saturating_record(duration.as_nanos() as u64);
    }

    pub fn count_over(&self, duration: Duration) -> u64 {
        self.0.count_between(duration.as_nanos() as u64, self.0.high())
    }

    pub fn nanos_at(&self, quantile: f64) -> f64 {
        self.0.value_at_quantile(quantile) as f64
    }
}
