//! Says how far a load had come when a signal ends it.
//!
//! The signal still ends the process at once, as a shell expects. The store keeps every commit.

use std::io::{Cursor, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::sys::signals::Farewell;

const NOT_WRITING: u64 = u64::MAX;

static ROWS_WRITTEN: AtomicU64 = AtomicU64::new(NOT_WRITING);

pub struct LastWords {
    _farewell: Farewell,
}

impl LastWords {
    pub fn prepare() -> Self {
        ROWS_WRITTEN.store(NOT_WRITING, Relaxed);
        Self { _farewell: Farewell::install(compose) }
    }

    /// From the first call on, the store may have changed.
    pub fn set_rows_written(&self, rows: u64) {
        ROWS_WRITTEN.store(rows, Relaxed);
    }
}

fn compose(buffer: &mut [u8]) -> usize {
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
