//! Background threads, and waiting on a word that processes share.

use std::sync::atomic::AtomicU32;
use std::thread::{Builder, JoinHandle};
use std::time::Duration;
use std::{io, mem, ptr};

use rustix::thread::futex;

/// Starts a thread that takes none of the host program's signals.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    // SAFETY: a zeroed `sigset_t` is valid, and each call gets pointers to live ones.
    unsafe {
        let (mut all, mut before) = (mem::zeroed(), mem::zeroed());
        libc::sigfillset(&mut all);
        // A thread inherits its creator's mask, so it is never briefly open to signals.
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        let thread = Builder::new().name(name.to_owned()).spawn(work);
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut());
        thread
    }
}

/// Sleeps while `word` holds `expected`. Returns false if the whole `timeout` went by.
pub fn wait_on(word: &AtomicU32, expected: u32, timeout: Duration) -> bool {
    let timeout = futex::Timespec { tv_sec: timeout.as_secs() as _, tv_nsec: timeout.subsec_nanos().into() };
    futex::wait(word, futex::Flags::empty(), expected, Some(&timeout)) != Err(rustix::io::Errno::TIMEDOUT)
}

/// Wakes one thread, of any process, that sleeps on `word`.
pub fn wake_one(word: &AtomicU32) {
    // A lost wake-up only costs the sleeper its timeout.
    let _ = futex::wake(word, futex::Flags::empty(), 1);
}
