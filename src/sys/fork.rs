//! Detects `fork`, and keeps a child from inheriting its parent's file locks and files.

use std::cell::UnsafeCell;
use std::os::fd::{AsFd, BorrowedFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::{io, process};

use super::inheritance::Inheritance;

static GENERATION: AtomicU32 = AtomicU32::new(0);
static REGISTRY: Registry = Registry {
    busy: AtomicBool::new(false),
    fds: UnsafeCell::new(Vec::new()),
    files: UnsafeCell::new(Inheritance::new()),
};

/// A number that differs between a process and the children that it forks.
#[inline]
pub fn generation() -> u32 {
    GENERATION.load(Ordering::Relaxed)
}

/// Installs the fork handlers that update [`generation`], and runs the initialisation that a fork must not interrupt.
pub fn watch() {
    /// The id of the process that is initialising. With `Once`, a child forked during the initialisation would
    /// deadlock.
    static SETTING_UP: AtomicU32 = AtomicU32::new(0);
    static IS_DONE: AtomicBool = AtomicBool::new(false);

    while !IS_DONE.load(Ordering::Acquire) {
        if SETTING_UP.swap(process::id(), Ordering::Relaxed) == process::id() {
            std::thread::yield_now();
            continue;
        }
        // A child that repeats the initialisation may have inherited the handlers. Installing them twice would make the
        // next fork call `lock` twice and deadlock.
        if generation() == 0 {
            // SAFETY: the handlers only use atomics and plain system calls, which are safe in a forked child.
            unsafe { libc::pthread_atfork(Some(lock), Some(unlock), Some(enter_child)) };
        }
        // Hold the registry's lock, so that no fork can happen meanwhile.
        exclusively(super::checksum::prepare_crc32c);
        IS_DONE.store(true, Ordering::Release);
    }
}

/// The descriptors and mappings that a forked child must release. It uses a spin lock without a guard, because one fork
/// handler takes the lock and another releases it.
struct Registry {
    busy: AtomicBool,
    fds: UnsafeCell<Vec<RawFd>>,
    files: UnsafeCell<Inheritance>,
}

// SAFETY: the cells are touched only while `busy` is held.
unsafe impl Sync for Registry {}

extern "C" fn lock() {
    while REGISTRY.busy.swap(true, Ordering::Acquire) {
        std::thread::yield_now();
    }
}

extern "C" fn unlock() {
    REGISTRY.busy.store(false, Ordering::Release);
}

extern "C" fn enter_child() {
    GENERATION.fetch_add(1, Ordering::Relaxed);
    // SAFETY: the forking thread took the lock. The owners see the new generation and forget their descriptors.
    unsafe {
        for fd in (*REGISTRY.fds.get()).drain(..) {
            libc::close(fd);
        }
        (*REGISTRY.files.get()).release_in_child();
    }
    unlock();
}

fn with_private_fds<T>(change: impl FnOnce(&mut Vec<RawFd>) -> T) -> T {
    lock();
    // SAFETY: the lock is held.
    let result = change(unsafe { &mut *REGISTRY.fds.get() });
    unlock();
    result
}

pub(super) fn change_inheritance(change: impl FnOnce(&mut Inheritance)) {
    // SAFETY: the lock is held.
    exclusively(|| change(unsafe { &mut *REGISTRY.files.get() }));
}

/// Runs `work` under the registry's lock, which also blocks `fork`.
pub fn exclusively<T>(work: impl FnOnce() -> T) -> T {
    with_private_fds(|_| work())
}

/// Whether any [`PrivateFd`] of this process passes the test.
pub fn any_private_fd(test: impl Fn(BorrowedFd<'_>) -> bool) -> bool {
    // SAFETY: a descriptor stays open while it is listed.
    with_private_fds(|fds| fds.iter().any(|&fd| test(unsafe { BorrowedFd::borrow_raw(fd) })))
}

/// A descriptor that a forked child closes at once. Otherwise the child would keep a dead parent's locks alive.
pub struct PrivateFd {
    fd: RawFd,
    generation: u32,
}

impl PrivateFd {
    pub fn open(open: impl FnMut() -> rustix::io::Result<OwnedFd>) -> io::Result<Self> {
        with_private_fds(|fds| {
            let fd = super::descriptors::open_with_placeholders(open)?.into_raw_fd();
            fds.push(fd);
            Ok(Self { fd, generation: generation() })
        })
    }

    /// Fails in a forked child.
    pub fn get(&self) -> io::Result<impl AsFd + '_> {
        if self.generation != generation() {
            return Err(io::Error::from_raw_os_error(libc::EBADF));
        }
        // SAFETY: in the process that opened it, the descriptor stays open until `self` is dropped.
        Ok(unsafe { BorrowedFd::borrow_raw(self.fd) })
    }
}

impl Drop for PrivateFd {
    fn drop(&mut self) {
        if self.generation == generation() {
            with_private_fds(|fds| {
                fds.retain(|&fd| fd != self.fd);
                // SAFETY: `self` owns the descriptor, and nothing uses it after this.
                unsafe { libc::close(self.fd) };
            });
        }
    }
}
