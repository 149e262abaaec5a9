//! What stands in for `macos.rs` when this back end is tested on Linux.

use std::ffi::CStr;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;

use crate::sys::disk::Advice;

pub fn sync(fd: impl AsFd) -> io::Result<()> {
    Ok(rustix::io::retry_on_intr(|| rustix::fs::fsync(&fd))?)
}

pub fn advise_file(_: impl AsFd, _: Advice, _: Range<u64>) {}

pub fn dedicate_to_index(pages: *mut [u8]) {
    // SAFETY: it does not change what this process finds in the pages.
    unsafe { libc::madvise(pages.cast(), pages.len(), libc::MADV_DONTFORK) };
}

pub fn name_this_thread(name: &CStr) {
    let _ = rustix::thread::set_name(name);
}
