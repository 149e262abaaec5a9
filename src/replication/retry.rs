//! Carrying on after a failure that may pass, such as an outage of the target.

use std::thread;
use std::time::{Duration, Instant};

use super::Notify;
use crate::base::{Error, ErrorKind, Result};

const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(2);
/// A failure that lasts is reported again after this long.
const REMINDER_PERIOD: Duration = Duration::from_secs(60);

pub struct Retry {
    notify: Notify,
    delay: Duration,
    /// `None` while the work succeeds.
    reported_at: Option<Instant>,
}

impl Retry {
    pub fn new(notify: Notify) -> Self {
        Self { notify, delay: FIRST_DELAY, reported_at: None }
    }

    /// After a failure that may pass, reports it, sleeps and returns `None`. Any other failure is returned.
    pub fn check<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Ok(value) => {
                if self.reported_at.take().is_some() {
                    (self.notify)("working again");
                }
                self.delay = FIRST_DELAY;
                Ok(Some(value))
            }
            Err(error) if may_pass(&error) => {
                if self.reported_at.is_none_or(|time| time.elapsed() >= REMINDER_PERIOD) {
                    (self.notify)(&format!("{error}; trying again"));
                    self.reported_at = Some(Instant::now());
                }
                thread::sleep(self.delay);
                self.delay = LONGEST_DELAY.min(self.delay * 2);
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }
}

/// A server's refusal is `InvalidArgument`, and may pass when its keys or its policy change.
fn may_pass(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Io | ErrorKind::DiskFull | ErrorKind::NoStore | ErrorKind::InvalidArgument)
}
