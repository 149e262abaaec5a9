//! A mutex for short critical sections.

use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::Instant;

use super::{INTERRUPT_PERIOD, about_to_wait, is_interruptible, sleep, spin};

/// Spins before it sleeps, and announces the sleep. It is built on the standard mutex, which has no process-wide
/// state for a fork to catch half changed. A panic does not poison it: the engine's writers see to that themselves.
#[derive(Default)]
pub struct Lock<T>(Mutex<T>);

impl<T> Lock<T> {
    pub fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    #[inline(always)]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.try_lock().unwrap_or_else(|| self.lock_contended())
    }

    #[inline(always)]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        match self.0.try_lock() {
            Ok(guard) => Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    /// As `lock`, but an interruptible thread gives up after a while, so that it can look for an interruption.
    #[inline(always)]
    pub fn lock_for_a_while(&self) -> Option<MutexGuard<'_, T>> {
        self.try_lock().or_else(|| if is_interruptible() { self.poll() } else { Some(self.lock_contended()) })
    }

    #[cold]
    fn poll(&self) -> Option<MutexGuard<'_, T>> {
        let began = Instant::now();
        loop {
            let (guard, waited) = (self.spin(), began.elapsed());
            if guard.is_some() || waited >= INTERRUPT_PERIOD {
                return guard;
            }
            sleep(waited / 4);
        }
    }

    #[cold]
    fn lock_contended(&self) -> MutexGuard<'_, T> {
        self.spin().unwrap_or_else(|| {
            about_to_wait();
            self.0.lock().unwrap_or_else(PoisonError::into_inner)
        })
    }

    fn spin(&self) -> Option<MutexGuard<'_, T>> {
        spin(16, || self.try_lock())
    }
}
