//! Says how far a load had come when a signal ends it.
//!
//! The signal still ends the process at once, as a shell expects. The store keeps every commit.

use std::io::{Cursor, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use libc::{SIG_DFL, c_int};

const SIGNALS: [c_int; 3] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP];
const NOT_WRITING: u64 = u64::MAX;

static ROWS_WRITTEN: AtomicU64 = AtomicU64::new(NOT_WRITING);

/// Handles the signals while it lives, except those that the process ignores or handles itself.
pub struct LastWords {
    handled: Vec<c_int>,
}

impl LastWords {
    pub fn prepare() -> Self {
        ROWS_WRITTEN.store(NOT_WRITING, Relaxed);
        let handled: Vec<_> = SIGNALS.into_iter().filter(|&signal| has_default_action(signal)).collect();
        for &signal in &handled {
            // SAFETY: `say_and_die` is async-signal-safe.
            unsafe { libc::signal(signal, say_and_die as *const () as libc::sighandler_t) };
        }
        Self { handled }
    }

    /// From the first call on, the store may have changed.
    pub fn set_rows_written(&self, rows: u64) {
        ROWS_WRITTEN.store(rows, Relaxed);
    }
}

impl Drop for LastWords {
    fn drop(&mut self) {
        for &signal in &self.handled {
            // SAFETY: this restores the action that the signal had.
            unsafe { libc::signal(signal, SIG_DFL) };
        }
    }
}

fn has_default_action(signal: c_int) -> bool {
    // SAFETY: all zeros are a valid `sigaction`, and without a new action the call only fills it.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == SIG_DFL
    }
}

/// Neither allocates nor locks.
extern "C" fn say_and_die(signal: c_int) {
    let mut message = Cursor::new([0; 160]);
    // The line end in front leaves the line of a progress bar or of the terminal's ^C.
    let _ = match ROWS_WRITTEN.load(Relaxed) {
        NOT_WRITING => writeln!(message, "\nhashkv: interrupted (nothing was loaded)"),
        rows => writeln!(
            message,
            "\nhashkv: interrupted; the load is partial, with at least {rows} rows in the store; load again to complete it"
        ),
    };
    // SAFETY: the calls are async-signal-safe, the buffer holds that many bytes, and `sigemptyset` initialises the set.
    unsafe {
        libc::write(libc::STDERR_FILENO, message.get_ref().as_ptr().cast(), message.position() as usize);
        libc::signal(signal, SIG_DFL);
        let mut none = std::mem::zeroed();
        libc::sigemptyset(&mut none);
        libc::pthread_sigmask(libc::SIG_SETMASK, &none, std::ptr::null_mut());
        libc::raise(signal);
        // The first process of a container survives its own signal.
        libc::_exit(128 + signal);
    }
}
