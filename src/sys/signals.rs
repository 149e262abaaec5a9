//! Prints a message before a signal ends the process. Only the command uses this: the library handles no signals.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use libc::{SIG_DFL, c_int};

const SIGNALS: [c_int; 3] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP];

/// Writes the message to the start of a buffer, and returns its length. It runs in a signal handler, so it must not
/// allocate or lock.
pub type Compose = fn(&mut [u8]) -> usize;

static COMPOSE: OnceLock<Compose> = OnceLock::new();

/// While this value lives, SIGINT, SIGTERM and SIGHUP print a message and then end the process. Signals that are
/// already ignored or handled are left alone.
pub struct SignalMessage {
    handled: Vec<c_int>,
}

impl SignalMessage {
    /// Installs the handlers, which print to standard error. Only the first `compose` that a process installs is used.
    pub fn install(compose: Compose) -> Self {
        COMPOSE.get_or_init(|| compose);
        let handled: Vec<_> = SIGNALS.into_iter().filter(|&signal| has_default_action(signal)).collect();
        for &signal in &handled {
            // SAFETY: `print_and_exit` is async-signal-safe.
            unsafe { libc::signal(signal, print_and_exit as *const () as libc::sighandler_t) };
        }
        Self { handled }
    }
}

impl Drop for SignalMessage {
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
extern "C" fn print_and_exit(signal: c_int) {
    static IS_DYING: AtomicBool = AtomicBool::new(false);
    // A second signal must not interrupt the message of the first.
    if IS_DYING.swap(true, Ordering::SeqCst) {
        return;
    }
    let mut message = [0; 256];
    let length = COMPOSE.get().map_or(0, |compose| compose(&mut message)).min(message.len());
    // SAFETY: the calls are async-signal-safe, the buffer holds that many bytes, and `sigemptyset` initialises the set.
    unsafe {
        libc::write(libc::STDERR_FILENO, message.as_ptr().cast(), length);
        libc::signal(signal, SIG_DFL);
        let mut none = std::mem::zeroed();
        libc::sigemptyset(&mut none);
        libc::pthread_sigmask(libc::SIG_SETMASK, &none, std::ptr::null_mut());
        libc::raise(signal);
        // PID 1, as in a container, is not killed by its own signal, so exit explicitly.
        libc::_exit(128 + signal);
    }
}
