//! File locks that belong to an open file, not to a process, and that the kernel frees when their holder dies.

use std::ffi::c_short;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::{io, mem};

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use super::{ByteLocks, LockMode};
use crate::sys::fork::PrivateFd;

const SHARED: c_short = libc::F_RDLCK as _;
const EXCLUSIVE: c_short = libc::F_WRLCK as _;
const UNLOCKED: c_short = libc::F_UNLCK as _;

/// An `flock` on a whole directory.
pub struct DirectoryLock(PrivateFd);

impl DirectoryLock {
    pub fn try_take(fd: PrivateFd, mode: LockMode) -> io::Result<Option<Self>> {
        let operation = match mode {
            LockMode::Shared => FlockOperation::NonBlockingLockShared,
            LockMode::Exclusive => FlockOperation::NonBlockingLockExclusive,
        };
        let outcome = flock(fd.get()?, operation);
        match outcome {
            Ok(()) => Ok(Some(Self(fd))),
            Err(Errno::WOULDBLOCK) => Ok(None),
            Err(error) => Err(locks_unsupported(error.into())),
        }
    }
}

impl Drop for DirectoryLock {
    fn drop(&mut self) {
        // Unlock explicitly. Closing is not enough, because a child that is being spawned shares the descriptor until
        // exec.
        let _ = self.0.get().map(|fd| flock(fd, FlockOperation::Unlock));
    }
}

/// Open-file-description locks on single bytes of a file.
pub struct OfdLocks(pub PrivateFd);

impl OfdLocks {
    /// Returns the lock type that the kernel answers with. A length of zero means the whole file.
    fn request(&self, command: i32, lock_type: c_short, start: u64, len: u64) -> io::Result<c_short> {
        // SAFETY: `flock` is plain data, and these locks need its unnamed fields zeroed.
        let mut lock: libc::flock = unsafe { mem::zeroed() };
        (lock.l_type, lock.l_whence) = (lock_type, libc::SEEK_SET as _);
        (lock.l_start, lock.l_len) = (start as _, len as _);
        // SAFETY: the descriptor is open, and these commands take a pointer to a `flock`.
        match unsafe { libc::fcntl(self.0.get()?.as_fd().as_raw_fd(), command, &raw mut lock) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(lock.l_type),
        }
    }
}

impl ByteLocks for OfdLocks {
    fn try_lock(&self, byte: u64, mode: LockMode) -> io::Result<bool> {
        let lock_type = if mode == LockMode::Shared { SHARED } else { EXCLUSIVE };
        match self.request(libc::F_OFD_SETLK, lock_type, byte, 1) {
            Ok(_) => Ok(true),
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Ok(false),
            Err(error) => Err(locks_unsupported(error)),
        }
    }

    fn unlock(&self, byte: u64) {
        let _ = self.request(libc::F_OFD_SETLK, UNLOCKED, byte, 1);
    }

    fn held_by_others(&self, bytes: Range<u64>) -> io::Result<bool> {
        if bytes.is_empty() {
            return Ok(false);
        }
        let found = self.request(libc::F_OFD_GETLK, EXCLUSIVE, bytes.start, bytes.end - bytes.start);
        Ok(found.map_err(locks_unsupported)? != UNLOCKED)
    }

    fn unlock_all(&self) {
        let _ = self.request(libc::F_OFD_SETLK, UNLOCKED, 0, 0);
    }
}

impl Drop for OfdLocks {
    fn drop(&mut self) {
        self.unlock_all();
    }
}

fn locks_unsupported(error: io::Error) -> io::Error {
    let message = format!("the file system has no working locks ({error}); put the store on a local disk");
    io::Error::new(io::ErrorKind::Unsupported, message)
}
