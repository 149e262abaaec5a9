//! The real disk.

use std::any::Any;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Uid};

use super::locks::{DirectoryLock, OfdLocks};
use super::{Advice, ByteLocks, Directory, Disk, LockMode, Ownership, RawFile, Region, Status, SyncPoint};
use crate::sys::descriptors::open_above_stdio;
use crate::sys::fork::{self, PrivateFd};
use crate::sys::memory::Block;
use crate::sys::os;

const DIRECTORY: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY);

pub struct RealDisk;

impl Disk for RealDisk {
    fn open_directory(&self, path: &Path, create: bool) -> io::Result<Box<dyn Directory>> {
        fork::watch();
        // Whoever made an empty directory may not have synced its name.
        if create && open_directory(path).and_then(names_in).map_or(true, |mut names| names.next().is_none()) {
            create_durably(path)?;
        }
        let fd = open_directory(path)?;
        Ok(Box::new(RealDirectory { is_layered: os::is_layered(&fd)?, fd, overwrites_in_place: Arc::default() }))
    }
}

fn open_directory(path: &Path) -> io::Result<OwnedFd> {
    open_above_stdio(|| fs::open(path, DIRECTORY | OFlags::CLOEXEC, Mode::empty()))
}

fn names_in(directory: OwnedFd) -> io::Result<impl Iterator<Item = io::Result<String>>> {
    let names = fs::Dir::new(directory)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    Ok(names.filter(|name| !matches!(name.as_deref(), Ok("." | ".."))))
}

/// Makes a directory and its missing ancestors, each synced into its parent.
fn create_durably(path: &Path) -> io::Result<()> {
    use io::ErrorKind::{AlreadyExists, InvalidInput, NotFound, PermissionDenied, ReadOnlyFilesystem};

    let parent = path.parent().unwrap_or(path);
    if std::fs::symlink_metadata(parent).is_err_and(|error| error.kind() == NotFound) && parent != path {
        create_durably(parent)?;
    }
    if let Err(error) = std::fs::create_dir(path)
        && error.kind() != AlreadyExists
        && !path.exists()
    {
        return Err(error);
    }
    // The path may end in a symbolic link, and `parent` would then be the link's.
    match open_directory(&path.join("..")).and_then(os::sync_directory) {
        // A parent may be unreadable, or above a mount point and without syncs, as squashfs is. The store is sound anyway.
        Err(error) if matches!(error.kind(), PermissionDenied | InvalidInput | ReadOnlyFilesystem) => Ok(()),
        outcome => outcome,
    }
}

/// Only root may give a file away, and others may choose only among their own groups.
fn set_ownership(fd: impl AsFd, Ownership { user, group, mode }: Ownership) {
    let (user, group) = (Some(Uid::from_raw(user)), Some(Gid::from_raw(group)));
    let _ = fs::fchown(&fd, None, group);
    let _ = fs::fchmod(&fd, Mode::from_raw_mode(mode as _));
    let _ = fs::fchown(&fd, user, None);
}

/// Files are named relative to the descriptor, so a renamed or replaced folder never gets our writes.
struct RealDirectory {
    fd: OwnedFd,
    is_layered: bool,
    /// Found out from the first file that is given blocks.
    overwrites_in_place: Arc<OnceLock<bool>>,
}

impl RealDirectory {
    fn open_at(&self, name: &str, flags: OFlags, mode: u32) -> rustix::io::Result<OwnedFd> {
        fs::openat(&self.fd, name, flags | OFlags::CLOEXEC, Mode::from_raw_mode(mode as _))
    }

    fn open_file(&self, name: &str, flags: OFlags, mode: u32) -> io::Result<RealFile> {
        let file = open_above_stdio(|| self.open_at(name, flags, mode))?.into();
        Ok(RealFile { file, overwrites_in_place: self.overwrites_in_place.clone() })
    }
}

impl Directory for RealDirectory {
    fn open(&self, name: &str, writable: bool) -> io::Result<Box<dyn RawFile>> {
        Ok(Box::new(self.open_file(name, if writable { OFlags::RDWR } else { OFlags::RDONLY }, 0)?))
    }

    fn create(&self, name: &str, mode: u32, in_place: bool) -> io::Result<Box<dyn RawFile>> {
        let created = self.open_file(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL, mode)?;
        if in_place && !created.overwrites_in_place()? {
            os::ask_to_overwrite_in_place(&created.file);
        }
        Ok(Box::new(created))
    }

    fn status(&self, name: &str) -> io::Result<Status> {
        os::status(&self.fd, name)
    }

    fn set_ownership(&self, ownership: Ownership) {
        set_ownership(&self.fd, ownership);
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(fs::renameat(&self.fd, from, &self.fd, to)?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(fs::unlinkat(&self.fd, name, AtFlags::empty())?)
    }

    fn link(&self, name: &str, into: &dyn Directory) -> io::Result<()> {
        let into: &Self = (into as &dyn Any).downcast_ref().ok_or(io::ErrorKind::CrossesDevices)?;
        Ok(fs::linkat(&self.fd, name, &into.fd, name, AtFlags::empty())?)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        names_in(open_above_stdio(|| self.open_at(".", DIRECTORY, 0))?)?.collect()
    }

    fn sync(&self, _: SyncPoint) -> io::Result<()> {
        os::sync_directory(&self.fd)
    }

    fn is_layered(&self) -> bool {
        self.is_layered
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let space = fs::fstatvfs(&self.fd)?;
        // A file system with no size, such as ramfs, reports no blocks at all.
        Ok(if space.f_blocks == 0 { u64::MAX } else { space.f_bavail.saturating_mul(space.f_frsize) })
    }

    fn try_lock(&self, mode: LockMode) -> io::Result<Option<Box<dyn Send + Sync>>> {
        let fd = PrivateFd::open(|| self.open_at(".", DIRECTORY, 0))?;
        Ok(DirectoryLock::try_take(fd, mode)?.map(|lock| Box::new(lock) as _))
    }

    fn is_locked_by_this_process(&self) -> bool {
        let own = self.status("").ok().map(|status| status.identity);
        fork::any_private_fd(|fd| os::status(fd, "").is_ok_and(|status| Some(status.identity) == own))
    }

    fn byte_locks(&self, name: &str, writable: bool) -> io::Result<Box<dyn ByteLocks>> {
        let flags = if writable { OFlags::RDWR } else { OFlags::RDONLY };
        Ok(Box::new(OfdLocks(PrivateFd::open(|| self.open_at(name, flags, 0))?)))
    }

    fn random(&self) -> io::Result<u64> {
        let mut bytes = [0; 8];
        os::fill_with_random(&mut bytes)?;
        Ok(u64::from_le_bytes(bytes))
    }
}

struct RealFile {
    file: File,
    overwrites_in_place: Arc<OnceLock<bool>>,
}

impl RealFile {
    fn overwrites_in_place(&self) -> io::Result<bool> {
        match self.overwrites_in_place.get() {
            Some(&known) => Ok(known),
            None => os::overwrites_in_place(&self.file).inspect(|&found| _ = self.overwrites_in_place.set(found)),
        }
    }
}

impl RawFile for RealFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.file.write_at(bytes, offset)
    }

    fn status(&self) -> io::Result<Status> {
        os::status(&self.file, "")
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn set_ownership(&self, ownership: Ownership) {
        set_ownership(&self.file, ownership);
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<bool> {
        Ok(os::allocate(&self.file, range)? && self.overwrites_in_place()?)
    }

    fn sync(&self, _: SyncPoint) -> io::Result<()> {
        os::sync_file(&self.file)
    }

    fn advise(&self, advice: Advice, range: Range<u64>) {
        os::advise_file(&self.file, advice, range);
    }

    fn map_block(&self, offset: u64, lines: usize, companion: Box<dyn Send>) -> Option<Block> {
        Block::copy_on_write(&self.file, offset, lines, companion).ok()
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
        // Advice only saves time, so a kernel that lacks it is no failure.
        let _ = os::advice_for_mapping(advice).map(|advice| self.0.advise_range(advice, range.start, range.len()));
    }

    fn prepare_for_writing(&self, offset: usize) -> io::Result<()> {
        os::prepare_for_writing(&self.0, offset)
    }
}
