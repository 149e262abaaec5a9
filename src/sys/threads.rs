//! Background threads, and waiting on a word that processes share.

use std::ffi::{CStr, c_void};
use std::time::Duration;
use std::{io, mem, ptr};

use rustix::time::{ClockId, clock_gettime};

use super::os;
pub use super::os::{disk_reads, wait_on, wake_all, wake_one};

const STACK_BYTES: usize = 2 << 20;

type Work = Box<dyn FnOnce() + Send>;

/// A thread that has to be joined.
pub struct Thread(libc::pthread_t);

// SAFETY: any thread may join another, whatever type the C library gives its ids.
unsafe impl Send for Thread {}

/// Starts a thread with all signals blocked, so that it never receives the host program's. `work` must not panic.
///
/// This uses pthreads directly. A `std::thread` takes a process-wide lock when it starts, and a forked child may have
/// inherited that lock in the locked state.
pub fn spawn(name: &'static CStr, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    extern "C" fn run(work: *mut c_void) -> *mut c_void {
        // SAFETY: `spawn` leaked this box for this thread alone.
        let work = unsafe { Box::from_raw(work.cast::<Work>()) };
        work();
        ptr::null_mut()
    }
    let work: *mut Work = Box::into_raw(Box::new(Box::new(move || {
        os::name_this_thread(name);
        work();
    })));
    // SAFETY: zeroed values of these types are valid, each call gets pointers to live ones, and the box is taken back
    // only if no thread got it.
    unsafe {
        let (mut all, mut before, mut attributes, mut thread) = mem::zeroed();
        libc::pthread_attr_init(&mut attributes);
        libc::pthread_attr_setstacksize(&mut attributes, STACK_BYTES);
        libc::sigfillset(&mut all);
        // The new thread inherits this mask, so its signals are blocked from the start.
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        let failure = libc::pthread_create(&mut thread, &attributes, run, work.cast());
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut());
        libc::pthread_attr_destroy(&mut attributes);
        if failure != 0 {
            drop(Box::from_raw(work));
            return Err(io::Error::from_raw_os_error(failure));
        }
        Ok(Thread(thread))
    }
}

impl Thread {
    pub fn join(self) {
        // SAFETY: the thread is joinable, and this consumes the only handle on it.
        unsafe { libc::pthread_join(self.0, ptr::null_mut()) };
    }
}

/// How many threads of this process can run at once.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// How long this thread has been running on a processor.
pub fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

#[test]
fn a_signal_does_not_pass_for_a_wake_up() {
    use std::sync::atomic::AtomicU32;

    extern "C" fn ignore(_: i32) {}
    // SAFETY: the handler does nothing, and no other test uses this signal.
    unsafe { libc::signal(libc::SIGUSR2, ignore as extern "C" fn(i32) as usize) };
    let sleeper = std::thread::spawn(|| wait_on(&AtomicU32::new(1), 1, Duration::from_secs(3_600)));
    while !sleeper.is_finished() {
        // SAFETY: the thread has not been joined, so its id is valid.
        unsafe { libc::pthread_kill(std::os::unix::thread::JoinHandleExt::as_pthread_t(&sleeper) as _, libc::SIGUSR2) };
        std::thread::sleep(Duration::from_millis(1));
    }
    assert!(!sleeper.join().unwrap());
}
