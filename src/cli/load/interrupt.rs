//! When a signal ends a load: removes what is unfinished, and says how far the load had come.
//!
//! The signal still ends the process, as a shell expects. The store keeps every commit.

use std::io::{self, Cursor, Write};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use crate::sys::signals::Farewell;
use crate::sys::threads::{self, Thread};

const NOT_WRITING: u64 = u64::MAX;
/// A signal handler can wake no thread, so it and the janitor look at each other's flags.
const POLL: Duration = Duration::from_millis(20);
/// The janitor may need a lock that the interrupted thread holds.
const MAX_POLLS: usize = 500;

static ROWS_WRITTEN: LazyLock<Arc<AtomicU64>> = LazyLock::new(Arc::default);
static IS_INTERRUPTED: AtomicBool = AtomicBool::new(false);
static HAS_JANITOR: AtomicBool = AtomicBool::new(false);

pub struct LastWords {
    _farewell: Farewell,
}

impl LastWords {
    pub fn prepare() -> Self {
        ROWS_WRITTEN.store(NOT_WRITING, Relaxed);
        Self { _farewell: Farewell::install(compose) }
    }

    /// From here on, the store may have changed. Returns the count of its new rows, for the caller to raise.
    pub fn begin_writing(&self) -> Arc<AtomicU64> {
        ROWS_WRITTEN.store(0, Relaxed);
        ROWS_WRITTEN.clone()
    }
}

/// A thread that cleans up once: when this is dropped, or before a signal ends the process.
///
/// The handler waits for it, so it takes no signals itself.
pub struct Janitor(Option<(Sender<()>, Thread)>);

impl Janitor {
    pub fn start(clean_up: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        let (sender, dropped) = mpsc::channel();
        let thread = threads::spawn(c"hashkv-janitor", move || {
            while dropped.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                if IS_INTERRUPTED.load(SeqCst) {
                    break;
                }
            }
            clean_up();
            HAS_JANITOR.store(false, SeqCst);
        })?;
        HAS_JANITOR.store(true, SeqCst);
        Ok(Self(Some((sender, thread))))
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.0.take() {
            drop(sender);
            thread.join();
        }
    }
}

fn compose(buffer: &mut [u8]) -> usize {
    IS_INTERRUPTED.store(true, SeqCst);
    (0..MAX_POLLS).take_while(|_| HAS_JANITOR.load(SeqCst)).for_each(|_| thread::sleep(POLL));
    let mut message = Cursor::new(buffer);
    // The line end in front leaves the line of a progress bar or of the terminal's ^C.
    let _ = match ROWS_WRITTEN.load(Relaxed) {
        NOT_WRITING => writeln!(message, "\nhashkv: interrupted (nothing was loaded)"),
        rows => writeln!(
            message,
            "\nhashkv: interrupted; the load is partial, with at least {rows} rows in the store; load again to complete it"
        ),
    };
    message.position() as usize
}
