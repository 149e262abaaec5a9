//! A mutex for short critical sections.

use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::Instant;

use super::{INTERRUPT_PERIOD, about_to_wait, is_interruptible, sleep, spin};

/// A mutex that spins before it blocks, and calls the wait hook before blocking. It wraps the standard mutex, which has
/// no process-wide state that a fork could leave inconsistent. It ignores poisoning, because the engine's writers
/// handle panics themselves.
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

    #[inline]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        match self.0.try_lock() {
            Ok(guard) => Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    /// Like `lock`, but an interruptible thread gets `None` after [`INTERRUPT_PERIOD`], so that it can check for an
    /// interruption.
    #[inline]
    pub fn lock_for_a_while(&self) -> Option<MutexGuard<'_, T>> {
        self.try_lock().or_else(|| if is_interruptible() { self.poll() } else { Some(self.lock_contended()) })
    }

    #[cold]
    fn poll(&self) -> Option<MutexGuard<'_, T>> {
        let began = Instant::now();
        loop {
            let guard = self.spin();
            let waited = began.elapsed();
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
