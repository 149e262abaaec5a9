//! The back end for macOS. All of it is plain POSIX, but for the few calls in `macos.rs`.

#[cfg_attr(target_os = "macos", path = "macos.rs")]
#[cfg_attr(target_os = "linux", path = "on_linux.rs")]
mod host;

use std::ffi::c_int;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

pub use host::{advise_file, dedicate_to_index, name_this_thread, sync as sync_directory, sync as sync_file};
use memmap2::MmapRaw;
use rustix::fs::{AtFlags, FileType, Stat, fstat, statat};
use rustix::thread::{NanosleepRelativeResult, nanosleep};
use rustix::time::{ClockId, Timespec};

use crate::sys::disk::{Advice, Identity, Ownership, Status};

pub const COARSE_CLOCK: ClockId = ClockId::Realtime;
/// There is no count for a thread, so one thread's reads have the others read ahead too.
pub const READER: c_int = libc::RUSAGE_SELF;

const FIRST_NAP_NS: i64 = 20_000;
const LONGEST_NAP_NS: i64 = 500_000;

/// Not with `poll`, which on macOS does not support devices, such as terminals.
pub fn is_stdio_open() -> bool {
    // SAFETY: the command takes no argument, and a closed descriptor is reported, not used.
    (0..3).all(|fd| unsafe { libc::fcntl(fd, libc::F_GETFD) } != -1)
}

pub fn fill_with_random(bytes: &mut [u8; 8]) -> io::Result<()> {
    // SAFETY: the buffer has that length.
    match unsafe { libc::getentropy(bytes.as_mut_ptr().cast(), bytes.len()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Looks at the word between naps. Unlike a shared mutex or semaphore, that leaves no state for a kill to break.
pub fn wait_on(word: &AtomicU32, expected: u32, timeout: Duration) -> bool {
    let (began, mut nap) = (Instant::now(), Timespec { tv_sec: 0, tv_nsec: FIRST_NAP_NS });
    while word.load(Relaxed) == expected {
        if began.elapsed() >= timeout || !matches!(nanosleep(&nap), NanosleepRelativeResult::Ok) {
            return false;
        }
        nap.tv_nsec = LONGEST_NAP_NS.min(2 * nap.tv_nsec);
    }
    true
}

/// Sleepers wake by themselves.
pub fn wake_one(_: &AtomicU32) {}

pub fn advice_for_mapping(advice: Advice) -> Option<memmap2::Advice> {
    match advice {
        Advice::Random => Some(memmap2::Advice::Random),
        Advice::ReadSoon => Some(memmap2::Advice::WillNeed),
        Advice::HugePages | Advice::FaultIn | Advice::WriteSoon => None,
    }
}

/// Has the kernel store a byte there: where the program's own store would raise a signal, that is an error.
pub fn prepare_for_writing(map: &MmapRaw, offset: usize) -> io::Result<()> {
    assert!(offset < map.len());
    // SAFETY: the byte lies in the mapping, which other processes change too, and the caller does without its value.
    let is_refused = unsafe { libc::getentropy(map.as_mut_ptr().add(offset).cast(), 1) } != 0;
    if is_refused && io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT) {
        return Err(io::Error::from_raw_os_error(libc::ENOSPC));
    }
    Ok(())
}

pub fn is_layered(_: impl AsFd) -> io::Result<bool> {
    Ok(false)
}

/// APFS copies on write.
pub fn overwrites_in_place(_: impl AsFd) -> io::Result<bool> {
    Ok(false)
}

pub fn ask_to_overwrite_in_place(_: impl AsFd) {}

/// Blocks from `F_PREALLOCATE` would not make a store to a mapping safe either, so the log is written with `pwrite`.
pub fn allocate(_: impl AsFd, _: Range<u64>) -> io::Result<bool> {
    Ok(false)
}

/// The status of what `name` leads to, or with an empty name of `directory` itself.
pub fn status(directory: impl AsFd, name: &str) -> io::Result<Status> {
    let found = if name.is_empty() { fstat(&directory) } else { statat(&directory, name, AtFlags::SYMLINK_NOFOLLOW) }?;
    if FileType::from_raw_mode(found.st_mode) != FileType::Symlink {
        return Ok(status_from(&found));
    }
    Ok(Status { has_other_names: true, ..status_from(&statat(&directory, name, AtFlags::empty())?) })
}

fn status_from(found: &Stat) -> Status {
    Status {
        len: found.st_size as u64,
        // macOS has a time of birth, but lets it be changed.
        identity: Identity { device: found.st_dev as _, inode: found.st_ino, born: 0 },
        ownership: Ownership { user: found.st_uid, group: found.st_gid, mode: (found.st_mode & 0o7777) as _ },
        has_other_names: found.st_nlink > 1,
    }
}
