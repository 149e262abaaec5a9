//! Files on Linux: their blocks, their status, and the kind of file system that they are on.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};

use memmap2::MmapOptions;
use rustix::fs::{self, AtFlags, FileType, IFlags, Mode, OFlags, StatxFlags};
use rustix::io::{Errno, retry_on_intr};

use crate::sys::descriptors::open_above_stdio;
use crate::sys::disk::{Advice, Identity, Ownership, Reservation, Status};
use crate::sys::inheritance::ListedMapping;

const OVERLAY: u32 = 0x794c_7630;
const BTRFS: u32 = 0x9123_683e;
const XFS: u32 = 0x5846_5342;
/// ZFS and bcachefs put every write into new blocks. On ZFS, `fallocate` only checks the free space (`zfs(4)`).
const ALWAYS_COPY_ON_WRITE: [u32; 2] = [0x2fc1_2fc1, 0xca45_1a4e];
/// The file systems whose mounts all share one set of locks and one page cache. Any other is assumed not to.
const LOCAL: [u32; 18] = [
    OVERLAY,
    BTRFS,
    XFS,
    ALWAYS_COPY_ON_WRITE[0],
    ALWAYS_COPY_ON_WRITE[1],
    0x0000_ef53, // ext2, ext3 and ext4
    0x0102_1994, // tmpfs
    0x8584_58f6, // ramfs
    0xf2f5_2010, // F2FS
    0x3153_464a, // JFS
    0x5265_4973, // ReiserFS
    0x0000_3434, // NILFS
    0x2405_1905, // UBIFS
    0x0000_72b6, // JFFS2
    0x0000_4d44, // FAT
    0x2011_bab0, // exFAT
    0x7366_746e, // NTFS
    0x0000_482b, // HFS+
];
const FS_IOC_FIEMAP: u32 = 0xc020_660b;

/// The open flag that makes reads bypass the page cache.
pub const UNCACHED: OFlags = OFlags::DIRECT;

fn magic(fd: impl AsFd) -> io::Result<u32> {
    Ok(fs::fstatfs(fd)?.f_type as u32)
}

pub fn is_layered(fd: impl AsFd) -> io::Result<bool> {
    Ok(magic(fd)? == OVERLAY)
}

pub fn is_local(fd: impl AsFd) -> io::Result<bool> {
    Ok(LOCAL.contains(&magic(fd)?))
}

/// An id that is unique to this boot of this kernel. All containers on the kernel see the same id.
pub fn boot_id() -> Option<Vec<u8>> {
    let open = || fs::open("/proc/sys/kernel/random/boot_id", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty());
    let mut id = vec![0; 36];
    File::from(open_above_stdio(open).ok()?).read_exact(&mut id).ok()?;
    Some(id)
}

/// Flushes written bytes to the server of a network or FUSE file system. It does not make them durable.
pub fn write_through(file: impl AsFd, range: Range<u64>) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    let fd = file.as_fd().as_raw_fd();
    let len = range.end - range.start;
    // SAFETY: the descriptor is open, and the call takes no pointer.
    if unsafe { libc::sync_file_range(fd, range.start as _, len as _, flags) } == 0 {
        return Ok(());
    }
    let error = io::Error::last_os_error();
    if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) { sync_file(file) } else { Err(error) }
}

/// What the file system promises of the blocks that `fallocate` gives to this file. The file must be open for writing.
///
/// On a file system with reflinks, such as XFS, any `cp` can make blocks shared, and the next write to a shared block
/// needs a new one. Both probes below are ioctls on the file, because overlayfs forwards those to the underlying file
/// system.
pub fn reservation(file: impl AsFd) -> io::Result<Reservation> {
    let magic = magic(&file)?;
    let fd = file.as_fd().as_raw_fd();
    // Probe for reflinks with an invalid range. The call fails with EINVAL if they are supported, or else EOPNOTSUPP.
    let range = libc::file_clone_range { src_fd: fd.into(), src_offset: 1, src_length: 1, dest_offset: 1 };
    // SAFETY: the descriptor is open, and the request reads one `file_clone_range`.
    let refusal = (unsafe { libc::ioctl(fd, libc::FICLONERANGE, &range) } != 0).then(io::Error::last_os_error);
    let clones = match refusal.and_then(|refusal| refusal.raw_os_error()) {
        None | Some(libc::EINVAL | libc::ENOSPC) => true,
        Some(libc::EOPNOTSUPP) => magic == BTRFS,
        // A sandbox may have blocked the ioctl, so assume reflinks on every file system that can have them.
        Some(_) => [BTRFS, XFS, OVERLAY].contains(&magic),
    };
    // Probe for fixed block locations with FIEMAP, which ZFS and network file systems do not support.
    let mut extents = [0, 1, 0, 0_u64];
    // SAFETY: the descriptor is open, and the array is a `fiemap` with room for no extent.
    let has_fixed_blocks = unsafe { libc::ioctl(fd, FS_IOC_FIEMAP as _, &mut extents) } == 0;
    Ok(if ALWAYS_COPY_ON_WRITE.contains(&magic) || (clones || magic == OVERLAY) && !has_fixed_blocks {
        Reservation::None
    } else if clones {
        Reservation::UntilCloned
    } else {
        Reservation::Firm
    })
}

/// Turns off copy-on-write for the file on Btrfs. The flag can be set only while the file is empty.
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

/// Syncs the first `len` bytes. Linux has no `fdatasync` for a range, but `msync` of a shared mapping does the same.
/// The file must be open for writing.
pub fn sync_file_prefix(file: &File, len: u64) -> io::Result<()> {
    match MmapOptions::new().len(len as usize).map_raw_read_only(file) {
        Ok(mapping) => {
            let _listed = ListedMapping::new(mapping.as_ptr(), mapping.len());
            mapping.flush()
        }
        Err(_) => sync_file(file),
    }
}

pub fn sync_directory(directory: impl AsFd) -> io::Result<()> {
    Ok(retry_on_intr(|| fs::fsync(&directory))?)
}

pub fn advise_file(file: impl AsFd, advice: Advice, range: Range<u64>) {
    if advice == Advice::WriteBack {
        let fd = file.as_fd().as_raw_fd();
        let len = range.end - range.start;
        // SAFETY: the descriptor is open. With this flag alone, the call leaves any write error for the next sync.
        unsafe { libc::sync_file_range(fd, range.start as _, len as _, libc::SYNC_FILE_RANGE_WRITE) };
        return;
    }
    let advice = if advice == Advice::Random { fs::Advice::Random } else { fs::Advice::WillNeed };
    let _ = fs::fadvise(file, range.start, (range.end - range.start).try_into().ok(), advice);
}

/// The status of the file `name`, following symbolic links. With an empty name, the status of `directory` itself.
pub fn status(directory: impl AsFd, name: &str) -> io::Result<Status> {
    let (status, mode) = stat_with_flags(&directory, name, AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW)?;
    if FileType::from_raw_mode(mode) != FileType::Symlink {
        return Ok(status);
    }
    Ok(Status { is_hard_linked: true, ..stat_with_flags(&directory, name, AtFlags::empty())?.0 })
}

fn stat_with_flags(directory: impl AsFd, name: &str, flags: AtFlags) -> io::Result<(Status, u32)> {
    // Do not ask for mtime or ctime. That would make the next write store a fine-grained timestamp, which costs a
    // journal entry.
    let wanted = StatxFlags::BASIC_STATS.difference(StatxFlags::MTIME | StatxFlags::CTIME) | StatxFlags::BTIME;
    // A FUSE or NFS mount would otherwise answer from its cache, with a length from before another mount's writes.
    let answer = fs::statx(&directory, name, flags | AtFlags::STATX_FORCE_SYNC, wanted);
    let (len, links, identity, (user, group, mode)) = match answer {
        Ok(found) => {
            let (device, birth) = (fs::makedev(found.stx_dev_major, found.stx_dev_minor), found.stx_btime);
            let born = (birth.tv_sec as u64).wrapping_mul(1_000_000_000).wrapping_add(birth.tv_nsec.into());
            let born = if found.stx_mask & StatxFlags::BTIME.bits() == 0 { 0 } else { born };
            let identity = Identity { device, inode: found.stx_ino, born };
            (found.stx_size, found.stx_nlink.into(), identity, (found.stx_uid, found.stx_gid, found.stx_mode.into()))
        }
        // A seccomp filter may block `statx` with any of these errors, so fall back to `fstatat`. If the error is
        // really about the file, that fails too.
        Err(Errno::NOSYS | Errno::PERM | Errno::ACCESS) => {
            if !is_local(&directory)? {
                // This changes nothing, but goes to the server, whose reply refreshes the cached attributes.
                let _ = fs::chownat(&directory, name, None, None, flags);
            }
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
    Ok((Status { len, identity, ownership, is_hard_linked: links > 1 }, mode))
}
