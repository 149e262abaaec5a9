//! The calls that only macOS has.

use std::ffi::CStr;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};

use rustix::fs::{fcntl_fullfsync, fcntl_rdadvise};
use rustix::io::{Errno, retry_on_intr};

use crate::sys::disk::Advice;

/// `fsync` would leave the data in the drive's cache, and in any order, so it is no fallback.
pub fn sync(fd: impl AsFd) -> io::Result<()> {
    retry_on_intr(|| fcntl_fullfsync(&fd)).map_err(|error| match error {
        Errno::NOTSUP | Errno::OPNOTSUPP | Errno::NOTTY | Errno::INVAL => {
            let message = "the file system has no F_FULLFSYNC; put the store on a local APFS or HFS+ disk";
            io::Error::new(io::ErrorKind::Unsupported, message)
        }
        _ => error.into(),
    })
}

pub fn advise_file(file: impl AsFd, advice: Advice, range: Range<u64>) {
    if advice == Advice::Random {
        // SAFETY: the descriptor is open, and the command takes an integer.
        unsafe { libc::fcntl(file.as_fd().as_raw_fd(), libc::F_RDAHEAD, 0) };
    } else {
        let _ = fcntl_rdadvise(file, range.start, range.end - range.start);
    }
}

/// Asks that a forked child does not get the pages.
pub fn dedicate_to_index(pages: *mut [u8]) {
    // SAFETY: it does not change what this process finds in the pages.
    unsafe { libc::minherit(pages.cast(), pages.len(), libc::VM_INHERIT_NONE) };
}

pub fn name_this_thread(name: &CStr) {
    // SAFETY: the name is a C string, which the call copies.
    unsafe { libc::pthread_setname_np(name.as_ptr()) };
}
