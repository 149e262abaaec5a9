//! The back end for macOS. All of it is plain POSIX, but for the few calls in `macos.rs`.

#[cfg_attr(target_os = "macos", path = "macos.rs")]
#[cfg_attr(target_os = "linux", path = "on_linux.rs")]
mod host;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

pub use host::{
    advise_file, boot_id, dedicate_to_index, disk_reads, is_local, name_this_thread, sync as sync_directory,
    sync as sync_file,
};
use memmap2::{MmapMut, MmapRaw};
use rustix::fs::{AtFlags, FileType, OFlags, Stat, chownat, fchown, fstat, fsync, statat};
use rustix::io::retry_on_intr;
use rustix::thread::{NanosleepRelativeResult, nanosleep};
use rustix::time::{ClockId, Timespec};

use crate::sys::disk::{Advice, Identity, Ownership, Reservation, Status};

pub const COARSE_CLOCK: ClockId = ClockId::Realtime;

/// POSIX has no flag that bypasses the cache. Opening a file makes a network file system check what it has cached.
pub const UNCACHED: OFlags = OFlags::empty();

const FIRST_NAP_NS: i64 = 20_000;
const LONGEST_NAP_NS: i64 = 500_000;

/// Uses `fcntl`, because `poll` on macOS does not support devices such as terminals.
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

/// Polls the word, with exponential backoff. Unlike a shared mutex or semaphore, this has no state that a killed
/// process could leave inconsistent.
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

/// Does nothing, because `wait_on` polls.
pub fn wake_one(_: &AtomicU32) {}

/// Does nothing, because `wait_on` polls.
pub fn wake_all(_: &AtomicU32) {}

pub const FAULT_IN: Option<memmap2::Advice> = None;

pub fn advise_shared_mapping(map: &MmapRaw, advice: Advice, range: Range<usize>) -> io::Result<()> {
    let advice = match advice {
        Advice::Random => memmap2::Advice::Random,
        Advice::ReadSoon => memmap2::Advice::WillNeed,
        Advice::HugePages | Advice::PopulateRead | Advice::PopulateWrite | Advice::WriteBack | Advice::DoneWriting => {
            return Ok(());
        }
    };
    map.advise_range(advice, range.start, range.len())
}

/// Starts read-ahead for the part of the file that `map` covers. The pages stay shared with other processes.
///
/// The advice goes to the file. On a private writable mapping, macOS treats `MADV_WILLNEED` as a write to every page,
/// and so would give each process its own copy of the index.
pub fn read_ahead_for_private_mapping(map: &MmapMut, file: &File, offset: u64) -> io::Result<()> {
    advise_file(file, Advice::ReadSoon, offset..offset + map.len() as u64);
    Ok(())
}

/// Makes the kernel write one byte to each page. If a page cannot be written, the system call returns an error, whereas
/// a direct write would raise a signal.
pub fn prepare_for_writing(map: &MmapRaw, range: Range<usize>) -> io::Result<()> {
    assert!(range.end <= map.len());
    for offset in range.clone().filter(|offset| *offset == range.start || offset.is_multiple_of(4_096)) {
        // SAFETY: the byte is within the mapping, which other processes also change, and the caller does not need its
        // value.
        let is_refused = unsafe { libc::getentropy(map.as_mut_ptr().add(offset).cast(), 1) } != 0;
        if is_refused && io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT) {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
    }
    Ok(())
}

pub fn is_layered(_: impl AsFd) -> io::Result<bool> {
    Ok(false)
}

/// Flushes written bytes to the server of a network or FUSE file system. POSIX cannot flush only a range.
pub fn write_through(file: impl AsFd, _: Range<u64>) -> io::Result<()> {
    Ok(retry_on_intr(|| fsync(&file))?)
}

/// APFS is copy-on-write, so any write may need more space.
pub fn reservation(_: impl AsFd) -> io::Result<Reservation> {
    Ok(Reservation::None)
}

/// `F_FULLFSYNC` takes no range.
pub fn sync_file_prefix(file: impl AsFd, _: u64) -> io::Result<()> {
    sync_file(file)
}

pub fn ask_to_overwrite_in_place(_: impl AsFd) {}

/// Allocates nothing. Even with `F_PREALLOCATE`, a write through a mapping could run out of space, so the log is
/// written with `pwrite`.
pub fn allocate(_: impl AsFd, _: Range<u64>) -> io::Result<bool> {
    Ok(false)
}

/// The status of the file `name`, following symbolic links. With an empty name, the status of `directory` itself.
pub fn status(directory: impl AsFd, name: &str) -> io::Result<Status> {
    if !is_local(&directory)? {
        refresh_attributes(&directory, name);
    }
    let found = if name.is_empty() { fstat(&directory) } else { statat(&directory, name, AtFlags::SYMLINK_NOFOLLOW) }?;
    if FileType::from_raw_mode(found.st_mode) != FileType::Symlink {
        return Ok(status_from(&found));
    }
    Ok(Status { is_hard_linked: true, ..status_from(&statat(&directory, name, AtFlags::empty())?) })
}

/// A FUSE or network mount answers from its cache, with a length from before another mount's writes. A change of owner
/// that names no owner changes nothing, but goes to the server, whose reply refreshes that cache.
fn refresh_attributes(directory: impl AsFd, name: &str) {
    let _ = match name {
        "" => fchown(directory, None, None),
        _ => chownat(directory, name, None, None, AtFlags::SYMLINK_NOFOLLOW),
    };
}

fn status_from(found: &Stat) -> Status {
    Status {
        len: found.st_size as u64,
        // macOS has a birth time, but it can be changed, so it cannot identify a file.
        identity: Identity { device: found.st_dev as _, inode: found.st_ino, born: 0 },
        ownership: Ownership { user: found.st_uid, group: found.st_gid, mode: (found.st_mode & 0o7777) as _ },
        is_hard_linked: found.st_nlink > 1,
    }
}
