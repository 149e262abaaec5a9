//! Daemon threads that are inside a call when the interpreter exits.
//!
//! Before 3.14, CPython ends such a thread with `pthread_exit` as soon as it asks for the GIL. Any Python code that
//! this module calls may ask for it: a callback, a generator, a `__float__`, or a finalizer that an allocation
//! triggers. glibc then unwinds the stack, and unwinding through Rust frames aborts the process. So a cleanup handler
//! parks the thread before the first frame is unwound, as 3.14 does for every thread. Other C libraries do not unwind.
//!
//! Finalizers run after that and may use the store, so a thread should hold no lock when it asks for the GIL. The one
//! unavoidable exception is a compaction that calls a progress function.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

static REPORTING: AtomicUsize = AtomicUsize::new(0);

/// A guard that counts one running compaction that has a progress function.
pub struct Reporting(());

impl Reporting {
    pub fn begin() -> Self {
        REPORTING.fetch_add(1, SeqCst);
        Self(())
    }
}

impl Drop for Reporting {
    fn drop(&mut self) {
        REPORTING.fetch_sub(1, SeqCst);
    }
}

/// Whether the interpreter is exiting while a compaction of any store has a progress function. Such a compaction blocks
/// forever when it asks for the GIL.
pub fn has_stranded_compaction() -> bool {
    is_finalizing() && REPORTING.load(SeqCst) > 0
}

fn is_finalizing() -> bool {
    // SAFETY: `Py_IsInitialized` may be called at any time, without the GIL. It returns 0 from the moment that CPython
    // starts to end threads.
    unsafe { pyo3::ffi::Py_IsInitialized() == 0 }
}

/// Makes this thread safe at exit from now on. Call it before anything that may run Python code.
pub fn protect_thread() {
    #[cfg(target_env = "gnu")]
    glibc::register_handler();
}

#[cfg(target_env = "gnu")]
mod glibc {
    use std::cell::UnsafeCell;
    use std::ffi::{c_int, c_void};
    use std::ptr::null_mut;
    use std::time::Duration;

    /// Room for a `struct _pthread_cleanup_buffer`, which only glibc reads.
    type Buffer = [usize; 4];

    unsafe extern "C" {
        fn _pthread_cleanup_push(buffer: *mut Buffer, handler: extern "C" fn(*mut c_void), argument: *mut c_void);
        fn _pthread_cleanup_pop(buffer: *mut Buffer, execute: c_int);
    }

    /// A registered cleanup handler. glibc runs a handler once unwinding has passed the address of its buffer. A buffer
    /// outside the thread's stack counts as already passed, so boxing it makes the handler run first.
    struct Registration(Box<UnsafeCell<Buffer>>);

    impl Registration {
        fn new() -> Self {
            let registration = Self(Box::default());
            registration.push();
            registration
        }

        fn push(&self) {
            // SAFETY: the buffer has the C struct's size and alignment, and stays in place until `drop` has popped it.
            unsafe { _pthread_cleanup_push(self.0.get(), park_if_finalizing, null_mut()) };
        }

        fn pop(&self) {
            // SAFETY: this thread has pushed the buffer. Popping only restores the list that the push found.
            unsafe { _pthread_cleanup_pop(self.0.get(), 0) };
        }
    }

    impl Drop for Registration {
        fn drop(&mut self) {
            self.pop();
        }
    }

    pub fn register_handler() {
        thread_local! {
            static REGISTRATION: Registration = Registration::new();
        }
        // Register again each time, because a `longjmp` in another library empties the thread's list of handlers.
        _ = REGISTRATION.try_with(|registration| {
            registration.pop();
            registration.push();
        });
    }

    extern "C" fn park_if_finalizing(_: *mut c_void) {
        if super::is_finalizing() {
            loop {
                std::thread::sleep(Duration::MAX);
            }
        }
    }
}
