//! A background thread that writes full buffers in order, while the calling thread fills the next one.

use std::panic::{self, AssertUnwindSafe};
use std::sync::mpsc::{self, Receiver, Sender};

use crate::cli::failure::{Context, Result, fatal};
use crate::sys::threads::{self, Thread};

/// Enough buffers to absorb one slow write, and few enough to stay in the CPU cache.
const MAX_PENDING: usize = 4;

pub struct BackgroundWriter<T> {
    /// `None` only during `drop`.
    worker: Option<(Sender<T>, Thread)>,
    done: Receiver<Result<T>>,
    pending: usize,
}

impl<T: Send + 'static> BackgroundWriter<T> {
    /// Starts a thread that calls `work` on each buffer. The thread exits at the first failure.
    pub fn start(mut work: impl FnMut(&T) -> Result<()> + Send + 'static) -> Result<Self> {
        let (sender, buffers) = mpsc::channel();
        let (results, done) = mpsc::channel();
        // This thread blocks signals, so that a signal interrupts the thread that produces the buffers.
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

    /// Queues `buffer`. If too many are pending, waits until the oldest is written and returns it for reuse.
    pub fn submit(&mut self, buffer: T) -> Result<Option<T>> {
        // If the send fails, the thread has exited, and its error is reported through `done`.
        if let Some((sender, _)) = &self.worker {
            let _ = sender.send(buffer);
        }
        self.pending += 1;
        if self.pending > MAX_PENDING { self.wait_for_oldest() } else { Ok(None) }
    }

    /// Waits for the oldest pending buffer, if there is one.
    pub fn wait_for_oldest(&mut self) -> Result<Option<T>> {
        if self.pending == 0 {
            return Ok(None);
        }
        self.pending -= 1;
        self.done.recv().unwrap_or_else(|_| fatal("the writing thread has stopped")).map(Some)
    }
}

impl<T> Drop for BackgroundWriter<T> {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.worker.take() {
            drop(sender);
            thread.join();
        }
    }
}
