//! Handles a signal during a load: removes the unfinished staging store, and prints how many rows were written.
//!
//! The signal still terminates the process, as a shell expects. The store keeps every completed commit.

use std::io::{self, Cursor, Write};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use crate::sys::signals::SignalMessage;
use crate::sys::threads::{self, Thread};

const NOT_WRITING: u64 = u64::MAX;
/// The signal handler cannot safely wake a thread, so it and the cleanup thread poll each other's flags.
const POLL: Duration = Duration::from_millis(20);
/// Limits the handler's wait, because the cleanup thread may need a lock that the interrupted thread holds.
const MAX_POLLS: usize = 500;

static ROWS_WRITTEN: LazyLock<Arc<AtomicU64>> = LazyLock::new(Arc::default);
static IS_INTERRUPTED: AtomicBool = AtomicBool::new(false);
static IS_CLEANUP_PENDING: AtomicBool = AtomicBool::new(false);

/// While this exists, SIGINT, SIGTERM and SIGHUP print the progress of the load before they end the process.
pub struct InterruptMessage {
    _farewell: SignalMessage,
}

impl InterruptMessage {
    pub fn install() -> Self {
        ROWS_WRITTEN.store(NOT_WRITING, Relaxed);
        Self { _farewell: SignalMessage::install(on_signal) }
    }

    /// Call this before the first change to the store. Returns the counter of written rows, for the caller to update.
    pub fn begin_writing(&self) -> Arc<AtomicU64> {
        ROWS_WRITTEN.store(0, Relaxed);
        ROWS_WRITTEN.clone()
    }
}

/// A thread that runs a cleanup function once: when this is dropped, or before a signal ends the process.
///
/// The thread blocks signals, because the signal handler waits for it and so must not run on it.
pub struct CleanupThread(Option<(Sender<()>, Thread)>);

impl CleanupThread {
    pub fn start(clean_up: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        let (sender, dropped) = mpsc::channel();
        let thread = threads::spawn(c"hashkv-janitor", move || {
            while dropped.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                if IS_INTERRUPTED.load(SeqCst) {
                    break;
                }
            }
            clean_up();
            IS_CLEANUP_PENDING.store(false, SeqCst);
        })?;
        IS_CLEANUP_PENDING.store(true, SeqCst);
        Ok(Self(Some((sender, thread))))
    }
}

impl Drop for CleanupThread {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.0.take() {
            drop(sender);
            thread.join();
        }
    }
}

/// Runs in the signal handler. Waits for the cleanup thread, writes the message to `buffer` and returns its length.
fn on_signal(buffer: &mut [u8]) -> usize {
    IS_INTERRUPTED.store(true, SeqCst);
    for _ in 0..MAX_POLLS {
        if !IS_CLEANUP_PENDING.load(SeqCst) {
            break;
        }
        thread::sleep(POLL);
    }
    let mut message = Cursor::new(buffer);
    // Start with a line end, to move past a progress bar or the terminal's ^C.
    let _ = match ROWS_WRITTEN.load(Relaxed) {
        NOT_WRITING => writeln!(message, "\nhashkv: interrupted (nothing was loaded)"),
        rows => writeln!(
            message,
            "\nhashkv: interrupted; the load is partial, with at least {rows} rows in the store; load again to complete it"
        ),
    };
    message.position() as usize
}
