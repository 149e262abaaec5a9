//! The calls that only macOS has.

use std::ffi::CStr;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::{io, mem};

use rustix::fs::{fcntl_fullfsync, fcntl_rdadvise, fstatfs};
use rustix::io::{Errno, retry_on_intr};

use crate::sys::disk::Advice;

/// Syncs with `F_FULLFSYNC`. There is no fallback to `fsync`, which on macOS leaves the data in the drive's cache, to
/// be written in any order.
pub fn sync(fd: impl AsFd) -> io::Result<()> {
    retry_on_intr(|| fcntl_fullfsync(&fd)).map_err(|error| match error {
        Errno::NOTSUP | Errno::OPNOTSUPP | Errno::NOTTY | Errno::INVAL => {
            let message = "the file system has no F_FULLFSYNC; put the store on a local APFS or HFS+ disk";
            io::Error::new(io::ErrorKind::Unsupported, message)
        }
        _ => error.into(),
    })
}

/// Whether all mounts of the file system share one set of locks and one cache. A FUSE mount can claim `MNT_LOCAL`.
pub fn is_local(fd: impl AsFd) -> io::Result<bool> {
    let name = fstatfs(fd)?.f_fstypename.map(|letter| letter as u8);
    Ok(CStr::from_bytes_until_nul(&name).is_ok_and(|name| [c"apfs", c"hfs", c"msdos", c"exfat"].contains(&name)))
}

/// An id that is unique to this boot of this kernel.
pub fn boot_id() -> Option<Vec<u8>> {
    let mut id = vec![0_u8; 64];
    let mut len = id.len();
    let name = c"kern.bootsessionuuid";
    // SAFETY: the name is a C string, the buffer has `len` bytes, and no new value is given.
    let outcome =
        unsafe { libc::sysctlbyname(name.as_ptr(), id.as_mut_ptr().cast(), &raw mut len, std::ptr::null_mut(), 0) };
    (outcome == 0).then_some(id)
}

pub fn advise_file(file: impl AsFd, advice: Advice, range: Range<u64>) {
    if advice == Advice::Random {
        // SAFETY: the descriptor is open, and the command takes an integer.
        unsafe { libc::fcntl(file.as_fd().as_raw_fd(), libc::F_RDAHEAD, 0) };
    } else if advice == Advice::ReadSoon {
        let _ = fcntl_rdadvise(file, range.start, range.end - range.start);
    }
}

/// Excludes the pages from forked children.
pub fn dedicate_to_index(pages: *mut [u8]) {
    // SAFETY: it does not change what this process finds in the pages.
    unsafe { libc::minherit(pages.cast(), pages.len(), libc::VM_INHERIT_NONE) };
}

pub fn name_this_thread(name: &CStr) {
    // SAFETY: the name is a C string, which the call copies.
    unsafe { libc::pthread_setname_np(name.as_ptr()) };
}

/// A counter that grows whenever this process causes a read from the disk.
///
/// macOS has no counter for a thread, so one thread's disk reads make the other threads read ahead too. `getrusage` is
/// not suitable, because its `ru_inblock` omits the pages that are read through a mapping.
pub fn disk_reads() -> u64 {
    // SAFETY: zeros make a valid value, and the call writes only the structure of the version that it is asked for.
    let usage = unsafe {
        let mut usage: libc::rusage_info_v2 = mem::zeroed();
        libc::proc_pid_rusage(libc::getpid(), libc::RUSAGE_INFO_V2, (&raw mut usage).cast());
        usage
    };
    usage.ri_pageins.wrapping_add(usage.ri_diskio_bytesread)
}
