//! The real disk.

use std::any::Any;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{self as os, AtFlags, IFlags, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};

use super::locks::{DirectoryLock, OfdLocks};
use super::{Access, Advice, ByteLocks, Directory, Disk, LockMode, RawFile, Region, SyncPoint};
use crate::sys::fork::PrivateFd;

/// Btrfs, ZFS and bcachefs need new blocks to overwrite old ones.
const COPY_ON_WRITE: [u32; 3] = [0x9123_683e, 0x2fc1_2fc1, 0xca45_1a4e];

pub struct RealDisk;

impl Disk for RealDisk {
    fn open_directory(&self, path: &Path, create: bool) -> io::Result<Box<dyn Directory>> {
        crate::sys::fork::watch();
        // Whoever made an empty directory may not have synced its name.
        if create && fs::read_dir(path).map_or(true, |mut entries| entries.next().is_none()) {
            create_durably(path)?;
        }
        let fd = os::open(path, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let copy_on_write = COPY_ON_WRITE.contains(&(os::fstatfs(&fd)?.f_type as u32));
        Ok(Box::new(RealDirectory { fd, copy_on_write }))
    }
}

/// Makes a directory and its missing ancestors, each synced into its parent.
fn create_durably(path: &Path) -> io::Result<()> {
    let parent = path.parent().unwrap_or(path);
    if fs::symlink_metadata(parent).is_err_and(|error| error.kind() == io::ErrorKind::NotFound) && parent != path {
        create_durably(parent)?;
    }
    match fs::create_dir(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        // A parent that may be entered but not read cannot be synced, which is no reason to refuse it.
        _ => File::open(parent).map_or(Ok(()), |parent| parent.sync_all()),
    }
}

/// Files are named relative to the descriptor, so a renamed or replaced folder never gets our writes.
struct RealDirectory {
    fd: OwnedFd,
    copy_on_write: bool,
}

impl RealDirectory {
    fn open_fd(&self, name: &str, flags: OFlags, mode: u32) -> io::Result<OwnedFd> {
        Ok(retry_on_intr(|| os::openat(&self.fd, name, flags | OFlags::CLOEXEC, Mode::from_raw_mode(mode)))?)
    }
}

impl Directory for RealDirectory {
    fn open(&self, name: &str, access: Access, mode: u32) -> io::Result<Box<dyn RawFile>> {
        let flags = match access {
            Access::Read => OFlags::RDONLY,
            Access::Write => OFlags::RDWR,
            Access::Create => OFlags::RDWR | OFlags::CREATE,
            Access::CreateNew => OFlags::RDWR | OFlags::CREATE | OFlags::EXCL,
        };
        let file = File::from(self.open_fd(name, flags, mode)?);
        if self.copy_on_write && access == Access::Create {
            // These few files are overwritten in place, which has to work on a full disk too.
            let _ = os::ioctl_getflags(&file).and_then(|flags| os::ioctl_setflags(&file, flags | IFlags::NOCOW));
        }
        Ok(Box::new(RealFile { file, copy_on_write: self.copy_on_write }))
    }

    fn file_len(&self, name: &str) -> io::Result<u64> {
        Ok(os::statat(&self.fd, name, AtFlags::empty())?.st_size as u64)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(os::renameat(&self.fd, from, &self.fd, to)?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(os::unlinkat(&self.fd, name, AtFlags::empty())?)
    }

    fn link(&self, name: &str, into: &dyn Directory) -> io::Result<()> {
        let into: &Self = (into as &dyn Any).downcast_ref().ok_or(io::ErrorKind::CrossesDevices)?;
        Ok(os::linkat(&self.fd, name, &into.fd, name, AtFlags::empty())?)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let names = os::Dir::read_from(&self.fd)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        names.filter(|name| !matches!(name.as_deref(), Ok("." | ".."))).collect()
    }

    fn sync(&self, _: SyncPoint) -> io::Result<()> {
        Ok(retry_on_intr(|| os::fsync(&self.fd))?)
    }

    fn identity(&self) -> io::Result<(u64, u64)> {
        Ok(os::fstat(&self.fd).map(|status| (status.st_dev, status.st_ino))?)
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let space = os::fstatvfs(&self.fd)?;
        // A file system with no size, such as ramfs, reports no blocks at all.
        Ok(if space.f_blocks == 0 { u64::MAX } else { space.f_bavail.saturating_mul(space.f_frsize) })
    }

    fn try_lock(&self, mode: LockMode) -> io::Result<Option<Box<dyn Send + Sync>>> {
        let fd = PrivateFd::open(|| self.open_fd(".", OFlags::RDONLY | OFlags::DIRECTORY, 0))?;
        Ok(DirectoryLock::try_take(fd, mode)?.map(|lock| Box::new(lock) as _))
    }

    fn byte_locks(&self, name: &str, writable: bool) -> io::Result<Box<dyn ByteLocks>> {
        let flags = if writable { OFlags::RDWR } else { OFlags::RDONLY };
        Ok(Box::new(OfdLocks(PrivateFd::open(|| self.open_fd(name, flags, 0))?)))
    }

    fn random(&self) -> io::Result<u64> {
        let mut bytes = [0; 8];
        retry_on_intr(|| rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty()))?;
        Ok(u64::from_le_bytes(bytes))
    }
}

struct RealFile {
    file: File,
    copy_on_write: bool,
}

impl RawFile for RealFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.file.write_at(bytes, offset)
    }

    fn len(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn has_other_names(&self) -> io::Result<bool> {
        Ok(self.file.metadata()?.nlink() > 1)
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<bool> {
        let flags = os::FallocateFlags::empty();
        match retry_on_intr(|| os::fallocate(&self.file, flags, range.start, range.end - range.start)) {
            Ok(()) => Ok(!self.copy_on_write),
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    fn sync(&self, _: SyncPoint) -> io::Result<()> {
        self.file.sync_data()
    }

    fn advise(&self, advice: Advice, range: Range<u64>) {
        let advice = if advice == Advice::Random { os::Advice::Random } else { os::Advice::WillNeed };
        let _ = os::fadvise(&self.file, range.start, (range.end - range.start).try_into().ok(), advice);
    }

    fn map(&self, len: usize, writable: bool) -> io::Result<Box<dyn Region>> {
        let mut options = MmapOptions::new();
        options.len(len);
        match if writable { options.map_raw(&self.file) } else { options.map_raw_read_only(&self.file) } {
            Ok(map) => Ok(Box::new(RealRegion(map))),
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENODEV | libc::EINVAL)) => {
                let message = "the file system has no shared mappings; put the store on a local disk";
                Err(io::Error::new(io::ErrorKind::Unsupported, message))
            }
            Err(error) => Err(error),
        }
    }
}

struct RealRegion(MmapRaw);

// SAFETY: a `MmapRaw` keeps its address and length until it is dropped.
unsafe impl Region for RealRegion {
    fn start(&self) -> *mut u8 {
        self.0.as_mut_ptr()
    }

    fn advise(&self, advice: Advice, range: Range<usize>) {
        let advice = match advice {
            Advice::Random => memmap2::Advice::Random,
            Advice::ReadSoon => memmap2::Advice::WillNeed,
            Advice::HugePages => memmap2::Advice::HugePage,
            Advice::FaultIn => memmap2::Advice::PopulateRead,
            Advice::WriteSoon => memmap2::Advice::PopulateWrite,
        };
        // Advice only saves time, so a kernel that lacks it is no failure.
        let _ = self.0.advise_range(advice, range.start, range.len());
    }
}
