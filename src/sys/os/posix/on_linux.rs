//! What stands in for `macos.rs` when this back end is tested on Linux.

use std::ffi::CStr;
use std::ops::Range;
use std::os::fd::AsFd;
use std::{io, mem};

use crate::sys::disk::Advice;

pub fn sync(fd: impl AsFd) -> io::Result<()> {
    Ok(rustix::io::retry_on_intr(|| rustix::fs::fsync(&fd))?)
}

/// FUSE is the only non-local file system that the tests mount.
pub fn is_local(fd: impl AsFd) -> io::Result<bool> {
    const FUSE: u32 = 0x6573_5546;
    Ok(rustix::fs::fstatfs(fd)?.f_type as u32 != FUSE)
}

pub fn boot_id() -> Option<Vec<u8>> {
    std::fs::read("/proc/sys/kernel/random/boot_id").ok()
}

pub fn advise_file(_: impl AsFd, _: Advice, _: Range<u64>) {}

pub fn dedicate_to_index(pages: *mut [u8]) {
    // SAFETY: it does not change what this process finds in the pages.
    unsafe { libc::madvise(pages.cast(), pages.len(), libc::MADV_DONTFORK) };
}

pub fn name_this_thread(name: &CStr) {
    let _ = rustix::thread::set_name(name);
}

/// Counts for the whole process, as macOS does.
pub fn disk_reads() -> u64 {
    // SAFETY: zeros make a valid value, which the call fills in.
    let usage = unsafe {
        let mut usage: libc::rusage = mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage
    };
    usage.ru_inblock as u64
}
