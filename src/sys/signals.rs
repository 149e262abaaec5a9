//! Last words before a signal ends the process. Only the command uses this: the library handles no signals.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use libc::{SIG_DFL, c_int};

const SIGNALS: [c_int; 3] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP];

/// Fills the start of a buffer and returns how far. It runs in a signal handler, so it may neither allocate nor lock.
pub type Compose = fn(&mut [u8]) -> usize;

static COMPOSE: OnceLock<Compose> = OnceLock::new();

/// Handles the signals that ask a process to end while it lives, except those that are ignored or handled already.
pub struct Farewell {
    handled: Vec<c_int>,
}

impl Farewell {
    /// What the first `compose` of the process makes will go to standard error.
    pub fn install(compose: Compose) -> Self {
        COMPOSE.get_or_init(|| compose);
        let handled: Vec<_> = SIGNALS.into_iter().filter(|&signal| has_default_action(signal)).collect();
        for &signal in &handled {
            // SAFETY: `say_and_die` is async-signal-safe.
            unsafe { libc::signal(signal, say_and_die as *const () as libc::sighandler_t) };
        }
        Self { handled }
    }
}

impl Drop for Farewell {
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
    static IS_DYING: AtomicBool = AtomicBool::new(false);
    // A second signal must not cut short what the first one has begun.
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
        // The first process of a container survives its own signal.
        libc::_exit(128 + signal);
    }
}
