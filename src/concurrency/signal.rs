//! Waking a background thread.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, PoisonError};
use std::time::Duration;

use super::{Lock, about_to_wait};

/// A ring is remembered until somebody waits, and ringing again meanwhile costs one load.
#[derive(Default)]
pub struct Signal {
    rung: AtomicBool,
    lock: Lock<()>,
    condition: Condvar,
}

impl Signal {
    #[inline(always)]
    pub fn ring(&self) {
        if !self.rung.load(Ordering::SeqCst) {
            self.wake();
        }
    }

    #[cold]
    fn wake(&self) {
        if !self.rung.swap(true, Ordering::SeqCst) {
            drop(self.lock.lock());
            self.condition.notify_all();
        }
    }

    /// Waits for a ring, and returns whether there was one.
    pub fn wait(&self, timeout: Duration) -> bool {
        about_to_wait();
        let woken =
            self.condition.wait_timeout_while(self.lock.lock(), timeout, |()| !self.rung.load(Ordering::SeqCst));
        drop(woken.unwrap_or_else(PoisonError::into_inner));
        self.rung.swap(false, Ordering::SeqCst)
    }
}
