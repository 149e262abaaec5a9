//! A mutex for short critical sections.

use std::hint::spin_loop;
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};

use super::about_to_wait;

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

    #[cold]
    fn lock_contended(&self) -> MutexGuard<'_, T> {
        // Each attempt steals the holder's cache line, so the attempts grow further apart.
        for attempt in 0..56 {
            (0..4 << attempt.min(2)).for_each(|_| spin_loop());
            if let Some(guard) = self.try_lock() {
                return guard;
            }
        }
        about_to_wait();
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
