//! Time, for write times and expiry. It never decides the order of anything.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::base::{Error, ErrorKind, Result};
use crate::sys;

const MAX_TTL: Duration = Duration::from_secs(1_000 * 366 * 86_400);

/// All times are milliseconds since 1970. A deadline of zero means never.
pub struct Clock {
    /// The latest deadline seen to pass. A key stays expired if the wall clock is set back.
    expired_through: AtomicU64,
    fake: Option<Arc<AtomicU64>>,
}

impl Clock {
    pub fn new(expired_through: u64, fake: Option<Arc<AtomicU64>>) -> Self {
        Self { expired_through: expired_through.into(), fake }
    }

    pub fn now(&self) -> u64 {
        self.fake.as_ref().map_or_else(sys::wall_clock_ms, |fake| fake.load(Relaxed)).max(self.expired_through())
    }

    #[inline(always)]
    pub fn write_time(&self) -> u64 {
        self.fake.as_ref().map_or_else(sys::coarse_wall_clock_ms, |fake| fake.load(Relaxed))
    }

    pub fn expired_through(&self) -> u64 {
        self.expired_through.load(Relaxed)
    }

    pub fn note_expired(&self, deadline: u64) {
        self.expired_through.fetch_max(deadline, Relaxed);
    }

    #[inline]
    pub fn is_expired(&self, deadline: u64) -> bool {
        deadline != 0 && self.has_passed(deadline)
    }

    fn has_passed(&self, deadline: u64) -> bool {
        if deadline <= self.expired_through() {
            return true;
        }
        let has_passed = deadline <= self.now();
        if has_passed {
            self.note_expired(deadline);
        }
        has_passed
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
        Ok(ttl.as_nanos().div_ceil(1_000_000) as u64)
    }
}
