//! The back end for Linux.

mod files;

use std::ffi::CStr;
use std::fs::File;
use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::time::Duration;
use std::{io, mem};

pub use files::*;
use memmap2::{MmapMut, MmapRaw};
use rustix::io::{Errno, retry_on_intr};
use rustix::param::page_size;
use rustix::rand::{GetRandomFlags, getrandom};
use rustix::thread::futex;
use rustix::time::ClockId;

use crate::sys::disk::Advice;

pub const COARSE_CLOCK: ClockId = ClockId::RealtimeCoarse;

pub fn is_stdio_open() -> bool {
    let mut streams = [0, 1, 2].map(|fd| libc::pollfd { fd, events: 0, revents: 0 });
    // SAFETY: the array has that many entries, and a closed descriptor is reported, not used.
    let outcome = unsafe { libc::poll(streams.as_mut_ptr(), streams.len() as _, 0) };
    outcome >= 0 && streams.iter().all(|stream| stream.revents & libc::POLLNVAL == 0)
}

pub fn fill_with_random(bytes: &mut [u8; 8]) -> io::Result<()> {
    Ok(retry_on_intr(|| getrandom(&mut *bytes, GetRandomFlags::empty()).map(drop))?)
}

pub fn name_this_thread(name: &CStr) {
    let _ = rustix::thread::set_name(name);
}

/// A counter that grows whenever this thread causes a read from the disk.
pub fn disk_reads() -> u64 {
    // SAFETY: zeros make a valid value, which the call fills in.
    let usage = unsafe {
        let mut usage: libc::rusage = mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
        usage
    };
    // Major faults would be the wrong measure, because the first write to each new page of the log counts as one.
    usage.ru_inblock as u64
}

/// Sleeps while `word` holds `expected`. Returns false if the `timeout` or a signal ended the sleep.
pub fn wait_on(word: &AtomicU32, expected: u32, timeout: Duration) -> bool {
    let timeout = futex::Timespec { tv_sec: timeout.as_secs() as _, tv_nsec: timeout.subsec_nanos().into() };
    matches!(futex::wait(word, futex::Flags::empty(), expected, Some(&timeout)), Ok(()) | Err(Errno::AGAIN))
}

/// Wakes one thread, of any process, that sleeps on `word`.
pub fn wake_one(word: &AtomicU32) {
    // An error is ignored, because the sleeping thread still wakes when its timeout ends.
    let _ = futex::wake(word, futex::Flags::empty(), 1);
}

/// Wakes every thread, of any process, that sleeps on `word`.
pub fn wake_all(word: &AtomicU32) {
    // An error is ignored, as in `wake_one`.
    let _ = futex::wake(word, futex::Flags::empty(), i32::MAX as u32);
}

/// Requests huge pages for the range, and excludes it from forked children.
pub fn dedicate_to_index(pages: *mut [u8]) {
    for advice in [libc::MADV_DONTFORK, libc::MADV_HUGEPAGE] {
        // SAFETY: neither advice changes what this process finds in the pages.
        unsafe { libc::madvise(pages.cast(), pages.len(), advice) };
    }
}

/// The advice that faults in the pages of a mapping, if the system has one.
pub const FAULT_IN: Option<memmap2::Advice> = Some(memmap2::Advice::PopulateRead);

pub fn advise_shared_mapping(map: &MmapRaw, advice: Advice, range: Range<usize>) -> io::Result<()> {
    let advice = match advice {
        Advice::Random => memmap2::Advice::Random,
        Advice::ReadSoon => memmap2::Advice::WillNeed,
        // If base pages are larger than 4 KiB, a huge page has 32 MiB or more, and each sync would write all of it.
        Advice::HugePages if page_size() == 4 << 10 => memmap2::Advice::HugePage,
        Advice::PopulateRead => memmap2::Advice::PopulateRead,
        Advice::PopulateWrite => memmap2::Advice::PopulateWrite,
        Advice::DoneWriting => {
            // SAFETY: the mapping is shared with its file, so a later access finds the same bytes in the page cache.
            return unsafe { map.unchecked_advise_range(memmap2::UncheckedAdvice::DontNeed, range.start, range.len()) };
        }
        Advice::HugePages | Advice::WriteBack => return Ok(()),
    };
    map.advise_range(advice, range.start, range.len())
}

/// Starts read-ahead for the part of the file that `map` covers. The pages stay shared with other processes.
pub fn read_ahead_for_private_mapping(map: &MmapMut, _: &File, _offset: u64) -> io::Result<()> {
    map.advise(memmap2::Advice::WillNeed)
}

pub fn prepare_for_writing(map: &MmapRaw, range: Range<usize>) -> io::Result<()> {
    match map.advise_range(memmap2::Advice::PopulateWrite, range.start, range.len()) {
        Err(error) if error.raw_os_error() == Some(libc::EFAULT) => Err(Errno::NOSPC.into()),
        // Linux before 5.14 does not support this advice, so other errors are ignored.
        _ => Ok(()),
    }
}
