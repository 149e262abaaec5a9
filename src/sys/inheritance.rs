//! Tracks the descriptors and mappings of stores, so that a forked child can release them at once.
//!
//! A child reopens each store. If it kept its parent's descriptors and mappings, the files that the parent removes
//! later would take disk space for as long as the child lives.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::fork;

thread_local! {
    /// Whether this thread is inside a user's callback that borrows bytes of a mapping.
    static IS_LENDING: Cell<bool> = const { Cell::new(false) };
}

pub(super) struct Inheritance {
    fds: BTreeSet<RawFd>,
    /// For each start address: the mapping's length, and the number of pinned values (loans) that point into it.
    mappings: BTreeMap<usize, (usize, Arc<AtomicUsize>)>,
}

impl Inheritance {
    pub const fn new() -> Self {
        Self { fds: BTreeSet::new(), mappings: BTreeMap::new() }
    }

    /// Replaces the descriptors and mappings with placeholders, so that their owners can still close them as usual.
    ///
    /// # Safety
    /// Call this only in a child that has just been forked. The child must not use its parent's stores afterwards,
    /// except for the bytes of pinned values and the bytes that a running callback has borrowed.
    pub unsafe fn release_in_child(&self) {
        // SAFETY: the listed descriptors and mappings are open, since each is unlisted before it is closed.
        unsafe {
            let placeholder = libc::open(c"/".as_ptr(), libc::O_RDONLY | libc::O_CLOEXEC);
            if placeholder >= 0 {
                for &fd in &self.fds {
                    libc::dup2(placeholder, fd);
                    libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC);
                }
                libc::close(placeholder);
            }
            for (&start, (len, loans)) in &self.mappings {
                if loans.load(Relaxed) == 0 && !IS_LENDING.get() {
                    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANON;
                    libc::mmap(start as *mut _, *len, libc::PROT_NONE, flags, -1, 0);
                }
            }
        }
    }
}

/// Runs a user's callback that borrows bytes of a mapping. If the callback forks, the child keeps all mappings.
#[inline]
pub fn while_lending<T>(call: impl FnOnce() -> T) -> T {
    IS_LENDING.with(|is_lending| {
        let was_lending = is_lending.replace(true);
        let result = call();
        is_lending.set(was_lending);
        result
    })
}

/// Registers a descriptor for release in a forked child. Drop this before the descriptor is closed.
pub(super) struct ListedFd(RawFd);

impl ListedFd {
    pub fn new(fd: &impl AsRawFd) -> Self {
        fork::change_inheritance(|inheritance| _ = inheritance.fds.insert(fd.as_raw_fd()));
        Self(fd.as_raw_fd())
    }
}

impl Drop for ListedFd {
    fn drop(&mut self) {
        fork::change_inheritance(|inheritance| _ = inheritance.fds.remove(&self.0));
    }
}

/// Registers a file mapping for release in a forked child. Drop this before the mapping is unmapped.
pub(super) struct ListedMapping {
    start: usize,
    loans: Arc<AtomicUsize>,
}

impl ListedMapping {
    pub fn new(start: *const u8, len: usize) -> Self {
        // A mapping of part of a file may start within a page.
        let within_page = start.addr() % rustix::param::page_size();
        let start = start.addr() - within_page;
        let loans = Arc::<AtomicUsize>::default();
        let entry = (within_page + len, loans.clone());
        fork::change_inheritance(|inheritance| _ = inheritance.mappings.insert(start, entry));
        Self { start, loans }
    }

    pub fn loans(&self) -> &AtomicUsize {
        &self.loans
    }
}

impl Drop for ListedMapping {
    fn drop(&mut self) {
        fork::change_inheritance(|inheritance| _ = inheritance.mappings.remove(&self.start));
    }
}
