//! Files on Linux: their blocks, their status, and the kind of file system that they are on.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};

use rustix::fs::{self, AtFlags, FileType, IFlags, StatxFlags};
use rustix::io::{Errno, retry_on_intr};

use crate::sys::disk::{Advice, Identity, Ownership, Status};

const OVERLAY: u32 = 0x794c_7630;
/// Btrfs, ZFS and bcachefs need new blocks to overwrite old ones.
const COPY_ON_WRITE: [u32; 3] = [0x9123_683e, 0x2fc1_2fc1, 0xca45_1a4e];
const FS_IOC_FIEMAP: u32 = 0xc020_660b;

fn magic(fd: impl AsFd) -> io::Result<u32> {
    Ok(fs::fstatfs(fd)?.f_type as u32)
}

pub fn is_layered(fd: impl AsFd) -> io::Result<bool> {
    Ok(magic(fd)? == OVERLAY)
}

/// Whether a block that a file has can always be overwritten where it is. The file must be open for writing.
///
/// Where files can be cloned, as on XFS, any `cp` makes blocks shared, and the next write to each needs a new one.
/// Both questions are put to the file, because overlayfs passes them on to the file system beneath it.
pub fn overwrites_in_place(file: impl AsFd) -> io::Result<bool> {
    let (magic, fd) = (magic(&file)?, file.as_fd().as_raw_fd());
    // No file system accepts this range. One that clones says so, and the others say that they do not clone.
    let range = libc::file_clone_range { src_fd: fd.into(), src_offset: 1, src_length: 1, dest_offset: 1 };
    // SAFETY: the descriptor is open, and the request reads one `file_clone_range`.
    let refusal = (unsafe { libc::ioctl(fd, libc::FICLONERANGE, &range) } != 0).then(io::Error::last_os_error);
    let clones = refusal.is_none_or(|refusal| matches!(refusal.raw_os_error(), Some(libc::EINVAL | libc::ENOSPC)));
    // ZFS may have cloning turned off, but cannot say where a file's blocks are.
    let mut extents = [0, 1, 0, 0_u64];
    // SAFETY: the descriptor is open, and the array is a `fiemap` with room for no extent.
    let has_fixed_blocks = magic != OVERLAY || unsafe { libc::ioctl(fd, FS_IOC_FIEMAP as _, &mut extents) } == 0;
    Ok(!COPY_ON_WRITE.contains(&magic) && !clones && has_fixed_blocks)
}

/// Btrfs has a flag for that, which only an empty file can be given.
pub fn ask_to_overwrite_in_place(file: impl AsFd) {
    let _ = fs::ioctl_getflags(&file).and_then(|flags| fs::ioctl_setflags(&file, flags | IFlags::NOCOW));
}

/// Reserves blocks and grows the file. False if the file system cannot.
pub fn allocate(file: impl AsFd, range: Range<u64>) -> io::Result<bool> {
    match retry_on_intr(|| fs::fallocate(&file, fs::FallocateFlags::empty(), range.start, range.end - range.start)) {
        Ok(()) => Ok(true),
        Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(false),
        Err(error) => Err(error.into()),
    }
}

pub fn sync_file(file: impl AsFd) -> io::Result<()> {
    Ok(retry_on_intr(|| fs::fdatasync(&file))?)
}

pub fn sync_directory(directory: impl AsFd) -> io::Result<()> {
    Ok(retry_on_intr(|| fs::fsync(&directory))?)
}

pub fn advise_file(file: impl AsFd, advice: Advice, range: Range<u64>) {
    let advice = if advice == Advice::Random { fs::Advice::Random } else { fs::Advice::WillNeed };
    let _ = fs::fadvise(file, range.start, (range.end - range.start).try_into().ok(), advice);
}

/// The status of what `name` leads to, or with an empty name of `directory` itself.
pub fn status(directory: impl AsFd, name: &str) -> io::Result<Status> {
    let (status, mode) = look(&directory, name, AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW)?;
    if FileType::from_raw_mode(mode) != FileType::Symlink {
        return Ok(status);
    }
    Ok(Status { has_other_names: true, ..look(&directory, name, AtFlags::empty())?.0 })
}

fn look(directory: impl AsFd, name: &str, flags: AtFlags) -> io::Result<(Status, u32)> {
    // Asking for the other times would have the next write store them more exactly, which costs it a journal entry.
    let wanted = StatxFlags::BASIC_STATS.difference(StatxFlags::MTIME | StatxFlags::CTIME) | StatxFlags::BTIME;
    let (len, links, identity, (user, group, mode)) = match fs::statx(&directory, name, flags, wanted) {
        Ok(found) => {
            let (device, birth) = (fs::makedev(found.stx_dev_major, found.stx_dev_minor), found.stx_btime);
            let born = (birth.tv_sec as u64).wrapping_mul(1_000_000_000).wrapping_add(birth.tv_nsec.into());
            let born = if found.stx_mask & StatxFlags::BTIME.bits() == 0 { 0 } else { born };
            let identity = Identity { device, inode: found.stx_ino, born };
            (found.stx_size, found.stx_nlink.into(), identity, (found.stx_uid, found.stx_gid, found.stx_mode.into()))
        }
        Err(Errno::NOSYS) => {
            let found = fs::statat(&directory, name, flags)?;
            let identity = Identity { device: found.st_dev, inode: found.st_ino, born: 0 };
            (
                found.st_size as u64,
                found.st_nlink as usize as u64,
                identity,
                (found.st_uid, found.st_gid, found.st_mode),
            )
        }
        Err(error) => return Err(error.into()),
    };
    let ownership = Ownership { user, group, mode: mode & 0o7777 };
    Ok((Status { len, identity, ownership, has_other_names: links > 1 }, mode))
}
