//! Saying that there is work, without knowing who does it.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::Waker;

/// It stays raised until it is taken, and raising it again meanwhile costs one load.
#[derive(Default)]
pub struct Signal {
    is_raised: AtomicBool,
    listener: OnceLock<(Waker, Duration)>,
}

impl Signal {
    /// Has a task run this long after the signal is raised.
    pub fn listen(&self, waker: Waker, delay: Duration) {
        let _ = self.listener.set((waker, delay));
        self.take();
    }

    #[inline(always)]
    pub fn raise(&self) {
        if !self.is_raised.load(SeqCst) {
            self.wake();
        }
    }

    #[cold]
    fn wake(&self) {
        if !self.is_raised.swap(true, SeqCst) {
            self.listener.get().inspect(|(waker, delay)| waker.wake_after(*delay));
        }
    }

    /// Lowers the signal, and returns whether it was raised.
    pub fn take(&self) -> bool {
        self.is_raised.swap(false, SeqCst)
    }
}
