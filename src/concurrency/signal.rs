//! A flag that wakes a background task. The code that raises it does not need to know which task listens.
//!
//! `tests/memory_order.rs` runs this file under every interleaving.

use std::sync::OnceLock;
use std::time::Duration;

use crate::concurrency::Waker;
use crate::concurrency::atomic::AtomicBool;
use crate::concurrency::atomic::Ordering::SeqCst;

/// A signal stays raised until [`Signal::take`] lowers it. Raising a signal that is already raised costs one load.
///
/// That load is not a memory fence. So the work must be published under a lock, and the listener must take that lock
/// after it lowers the signal, or try to take it in [`Signal::lower_unless_busy`].
#[derive(Default)]
pub struct Signal {
    is_raised: AtomicBool,
    listener: OnceLock<(Waker, Duration)>,
}

impl Signal {
    /// Sets the task that runs `delay` after the signal is raised.
    pub fn listen(&self, waker: Waker, delay: Duration) {
        let _ = self.listener.set((waker, delay));
        self.take();
    }

    pub fn has_listener(&self) -> bool {
        self.listener.get().is_some()
    }

    #[inline]
    pub fn raise(&self) {
        if !self.is_raised.load(SeqCst) {
            self.wake();
        }
    }

    #[cold]
    fn wake(&self) {
        if !self.is_raised.swap(true, SeqCst)
            && let Some((waker, delay)) = self.listener.get()
        {
            waker.wake_after(*delay);
        }
    }

    /// Lowers the signal, and returns whether it was raised.
    pub fn take(&self) -> bool {
        self.is_raised.swap(false, SeqCst)
    }

    /// Like [`Signal::take`], for a listener that must not wait for the lock under which the signal is raised.
    ///
    /// `is_busy` tries to take that lock. If the lock is free, the listener sees the work of its earlier holders, and
    /// its later holders see the lowered signal. If the lock is held, neither is certain, so the listener is woken once
    /// more.
    pub fn lower_unless_busy(&self, is_busy: impl FnOnce() -> bool) {
        self.take();
        if is_busy() {
            self.raise();
        }
    }
}
