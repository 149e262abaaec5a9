//! A second thread that works off full buffers, in order, while the first fills the next.

use std::panic::{self, AssertUnwindSafe};
use std::sync::mpsc::{self, Receiver, Sender};

use crate::cli::failure::{Context, Result, fatal};
use crate::sys::threads::{self, Thread};

/// Enough to ride out a slow buffer, and few enough to stay in the processor's cache.
const MAX_PENDING: usize = 4;

pub struct Relay<T> {
    /// `None` once the thread is to end.
    worker: Option<(Sender<T>, Thread)>,
    done: Receiver<Result<T>>,
    pending: usize,
}

impl<T: Send + 'static> Relay<T> {
    /// Nothing is worked on after a failure.
    pub fn start(mut work: impl FnMut(&T) -> Result<()> + Send + 'static) -> Result<Self> {
        let ((sender, buffers), (results, done)) = (mpsc::channel(), mpsc::channel());
        // It takes no signals: those are to stop the thread that feeds it.
        let thread = threads::spawn(c"hashkv-write", move || {
            for buffer in buffers {
                let Ok(result) = panic::catch_unwind(AssertUnwindSafe(|| work(&buffer))) else { return };
                let result = result.map(|()| buffer);
                let has_failed = result.is_err();
                if results.send(result).is_err() || has_failed {
                    return;
                }
            }
        });
        Ok(Self { worker: Some((sender, thread.context("cannot start a thread")?)), done, pending: 0 })
    }

    /// Returns the oldest buffer, worked off, if too many are pending.
    pub fn pass(&mut self, buffer: T) -> Result<Option<T>> {
        // A thread that is gone has left its failure in `done`.
        let _ = self.worker.as_ref().map(|(sender, _)| sender.send(buffer));
        self.pending += 1;
        if self.pending > MAX_PENDING { self.take_back() } else { Ok(None) }
    }

    /// Waits for the oldest pending buffer, if there is one.
    pub fn take_back(&mut self) -> Result<Option<T>> {
        if self.pending == 0 {
            return Ok(None);
        }
        self.pending -= 1;
        self.done.recv().unwrap_or_else(|_| fatal("the writing thread has stopped")).map(Some)
    }
}

impl<T> Drop for Relay<T> {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.worker.take() {
            drop(sender);
            thread.join();
        }
    }
}
