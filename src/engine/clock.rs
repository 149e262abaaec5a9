//! The clock for write times and expiry. It is never used to order commits.
//!
//! The system clock can be set back. Expiry marks record what has been seen to expire, so that it stays expired.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Engine;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Lock;
use crate::log::{ExpiryMark, ExpiryMarks, Manifest};
use crate::state::State;
use crate::sys;

const MAX_TTL: Duration = Duration::from_secs(1_000 * 366 * 86_400);

/// All times are milliseconds since 1970. A deadline of zero means never.
pub struct Clock {
    marks: Lock<ExpiryMarks>,
    /// The latest deadline of any mark. A read of a key with a later deadline does not need to lock `marks`.
    latest_mark: AtomicU64,
    fake: Option<Arc<AtomicU64>>,
}

impl Clock {
    pub fn new(fake: Option<Arc<AtomicU64>>) -> Self {
        Self { marks: Lock::default(), latest_mark: 0.into(), fake }
    }

    pub fn now(&self) -> u64 {
        self.fake.as_ref().map_or_else(sys::wall_clock_ms, |fake| fake.load(Relaxed))
    }

    #[inline]
    pub fn write_time(&self) -> u64 {
        match &self.fake {
            Some(fake) => fake.load(Relaxed),
            None => sys::coarse_wall_clock_ms(),
        }
    }

    pub fn marks(&self) -> ExpiryMarks {
        self.marks.lock().clone()
    }

    /// Merges in a manifest's expiry marks. A mark past `log_end` comes from a log that has been replaced, and is moved
    /// back to `log_end`.
    pub(super) fn adopt(&self, manifest: &Manifest, log_end: u64) {
        let added = manifest.expiry_marks();
        let mut marks = self.marks.lock();
        let all = marks.iter().chain(added.iter());
        *marks = all.map(|mark| ExpiryMark { position: mark.position.min(log_end), ..mark }).collect();
        self.latest_mark.store(marks.latest_through(u64::MAX), Relaxed);
    }

    /// Whether a record whose deadline is in the future had already expired before the clock was set back.
    #[inline]
    pub fn expired_before_set_back(&self, deadline: u64, position: u64, now: u64) -> bool {
        (now + 1..=self.latest_mark.load(Relaxed)).contains(&deadline) && self.marks.lock().cover(deadline, position)
    }

    /// Remembers that a record has expired. `log_end` is a closure, so that it is read here, just before the clock.
    /// That order is required: every record before `log_end` must have been written by the time that the clock shows.
    #[cold]
    fn mark(&self, deadline: u64, position: u64, log_end: impl FnOnce() -> u64) {
        let mut marks = self.marks.lock();
        if !marks.cover(deadline, position) {
            let end = log_end().max(position + 1);
            let now = self.now();
            let deadline = deadline.max(marks.latest_through(now));
            marks.add(ExpiryMark { position: if deadline <= now { end } else { position + 1 }, deadline });
            self.latest_mark.fetch_max(deadline, Relaxed);
        }
    }

    #[inline(always)]
    pub fn deadline(&self, ttl: Option<Duration>) -> Result<u64> {
        let Some(ttl) = ttl else { return Ok(0) };
        Ok(self.now() + Self::ttl_ms(ttl)?)
    }

    pub fn ttl_ms(ttl: Duration) -> Result<u64> {
        if ttl.is_zero() {
            return Err(Error::new(
                ErrorKind::InvalidArgument,
                "a TTL must be above zero; give none to keep a key for good",
            ));
        }
        if ttl > MAX_TTL {
            return Err(Error::new(
                ErrorKind::TooLarge,
                "a TTL can be at most 1,000 years; give none to keep a key for good",
            ));
        }
        Ok(ttl.as_secs() * 1_000 + u64::from(ttl.subsec_nanos().div_ceil(1_000_000)))
    }
}

impl Engine {
    /// Whether the record at `position` has expired. Once this returns true, it keeps doing so even if the clock is set
    /// back.
    #[inline]
    pub fn has_expired(&self, deadline: u64, position: u64) -> bool {
        deadline != 0 && self.has_passed(deadline, position)
    }

    fn has_passed(&self, deadline: u64, position: u64) -> bool {
        let now = self.clock.now();
        if deadline > now {
            return self.clock.expired_before_set_back(deadline, position, now);
        }
        let log_end = || self.view.get(&self.pin()).map_or(0, |view| view.segments.active().end());
        self.clock.mark(deadline, position, log_end);
        true
    }

    /// The manifest that describes this state.
    pub fn manifest(&self, state: &State) -> Manifest {
        let mut manifest = state.manifest();
        manifest.set_expiry_marks(&self.clock.marks(), self.clock.now());
        manifest
    }
}
