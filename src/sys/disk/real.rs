//! The real disk.

use std::any::Any;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Uid};
use rustix::io::retry_on_intr;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::locks::{DirectoryLock, OfdLocks};
use super::{Advice, ByteLocks, Directory, Disk, LockMode, Ownership, RawFile, Region, Reservation, Status, SyncPoint};
use crate::sys::descriptors::open_above_stdio;
use crate::sys::fork::{self, PrivateFd};
use crate::sys::inheritance::{ListedFd, ListedMapping};
use crate::sys::memory::Block;
use crate::sys::os;

const DIRECTORY: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY);

pub struct RealDisk;

impl Disk for RealDisk {
    fn open_directory(&self, path: &Path, create: bool) -> io::Result<Box<dyn Directory>> {
        fork::watch();
        // If the directory exists but is empty, its creator may not have synced the parent, so do that here too.
        if create && open_directory(path).and_then(names_in).map_or(true, |mut names| names.next().is_none()) {
            create_durably(path)?;
        }
        let fd = open_directory(path)?;
        Ok(Box::new(RealDirectory {
            is_layered: os::is_layered(&fd)?,
            is_local: os::is_local(&fd)?,
            fd,
            reservation: Arc::default(),
        }))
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
    // Use `..` and not `parent`: if the path is a symbolic link, `parent` contains the link and not the directory.
    match open_directory(&path.join("..")).and_then(os::sync_directory) {
        // The parent may be unreadable, or on another file system without fsync, such as squashfs. That does not harm
        // the store.
        Err(error) if matches!(error.kind(), PermissionDenied | InvalidInput | ReadOnlyFilesystem) => Ok(()),
        outcome => outcome,
    }
}

/// Makes separate calls so that each can fail alone: only root may change the owner, and other users may choose only
/// one of their own groups.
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
    is_local: bool,
    /// Detected once, from the first file that needs it, and shared by all the files of the directory.
    reservation: Arc<OnceLock<Reservation>>,
}

impl RealDirectory {
    fn open_at(&self, name: &str, flags: OFlags, mode: u32) -> rustix::io::Result<OwnedFd> {
        fs::openat(&self.fd, name, flags | OFlags::CLOEXEC, Mode::from_raw_mode(mode as _))
    }

    /// FUSE can report a file as missing while another is renamed over it. A lookup after the rename finds the new one.
    fn look_up<T>(&self, call: impl Fn() -> io::Result<T>) -> io::Result<T> {
        let retries = if self.is_local { 0 } else { 2 };
        for _ in 0..retries {
            match call() {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                outcome => return outcome,
            }
            // Reading the directory takes its lock in the kernel, and so waits for a rename that is under way.
            let directory = open_above_stdio(|| self.open_at(".", DIRECTORY, 0));
            let _ = directory.and_then(names_in).map(|mut names| names.next());
        }
        call()
    }

    fn open_file(&self, name: &str, flags: OFlags, mode: u32) -> io::Result<RealFile> {
        let file = File::from(self.look_up(|| open_above_stdio(|| self.open_at(name, flags, mode)))?);
        Ok(RealFile {
            _listed: ListedFd::new(&file),
            file,
            is_local: self.is_local,
            reservation: self.reservation.clone(),
        })
    }
}

impl Directory for RealDirectory {
    fn open(&self, name: &str, writable: bool) -> io::Result<Box<dyn RawFile>> {
        Ok(Box::new(self.open_file(name, if writable { OFlags::RDWR } else { OFlags::RDONLY }, 0)?))
    }

    fn create(&self, name: &str, mode: u32, in_place: bool) -> io::Result<Box<dyn RawFile>> {
        let created = self.open_file(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL, mode)?;
        if in_place && created.reservation()? != Reservation::Firm {
            os::ask_to_overwrite_in_place(&created.file);
        }
        Ok(Box::new(created))
    }

    fn status(&self, name: &str) -> io::Result<Status> {
        self.look_up(|| os::status(&self.fd, name))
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

    fn is_local(&self) -> bool {
        self.is_local
    }

    fn mount_number(&self) -> Option<u64> {
        // Each instance of a file system has its own device number within a kernel, and its bind mounts share that.
        let device = self.status("").ok()?.identity.device;
        Some(xxh3_64_with_seed(&os::boot_id()?, device))
    }

    fn read_uncached(&self, name: &str) -> io::Result<Vec<u8>> {
        /// Direct I/O needs an aligned buffer.
        #[repr(align(4096))]
        struct Page([u8; 4_096]);

        let read = |flags| {
            let mut page = Page([0; 4_096]);
            let file = self.open_file(name, OFlags::RDONLY | flags, 0)?;
            let len = retry_on_intr(|| rustix::io::pread(&file.file, &mut page.0[..], 0))?;
            Ok::<_, io::Error>(page.0[..len].to_vec())
        };
        match read(os::UNCACHED) {
            // Direct I/O is not supported. Rely on the open itself, which makes the mount drop its cached pages.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => read(OFlags::empty()),
            outcome => outcome,
        }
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
        crate::sys::random()
    }
}

struct RealFile {
    /// Declared before `file`, so that the descriptor is unregistered before it is closed.
    _listed: ListedFd,
    file: File,
    /// If false, other mounts must see each write at once. So writes do not use a mapping, and each is flushed to the
    /// server.
    is_local: bool,
    reservation: Arc<OnceLock<Reservation>>,
}

impl RealFile {
    fn reservation(&self) -> io::Result<Reservation> {
        match self.reservation.get() {
            Some(&known) => Ok(known),
            None if !self.is_local => Ok(Reservation::None),
            None => {
                let found = os::reservation(&self.file)?;
                let _ = self.reservation.set(found);
                Ok(found)
            }
        }
    }
}

impl RawFile for RealFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let written = self.file.write_at(bytes, offset)?;
        if !self.is_local {
            os::write_through(&self.file, offset..offset + written as u64)?;
        }
        Ok(written)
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

    fn allocate(&self, range: Range<u64>) -> io::Result<Reservation> {
        if os::allocate(&self.file, range)? { self.reservation() } else { Ok(Reservation::None) }
    }

    fn sync(&self, _: SyncPoint) -> io::Result<()> {
        os::sync_file(&self.file)
    }

    fn sync_prefix(&self, len: u64, _: SyncPoint) -> io::Result<()> {
        os::sync_file_prefix(&self.file, len)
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
            Ok(map) => Ok(Box::new(RealRegion { listed: ListedMapping::new(map.as_ptr(), len), map })),
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENODEV | libc::EINVAL)) => {
                let message = "the file system has no shared mappings; put the store on a local disk";
                Err(io::Error::new(io::ErrorKind::Unsupported, message))
            }
            Err(error) => Err(error),
        }
    }
}

struct RealRegion {
    /// Declared before `map`, so that the mapping is unregistered before it is unmapped.
    listed: ListedMapping,
    map: MmapRaw,
}

// SAFETY: a `MmapRaw` keeps its address and length until it is dropped.
unsafe impl Region for RealRegion {
    fn start(&self) -> *mut u8 {
        self.map.as_mut_ptr()
    }

    fn advise(&self, advice: Advice, range: Range<usize>) {
        // Advice is only an optimization, so errors are ignored.
        let _ = os::advise_shared_mapping(&self.map, advice, range);
    }

    fn prepare_for_writing(&self, range: Range<usize>) -> io::Result<()> {
        os::prepare_for_writing(&self.map, range)
    }

    fn loans(&self) -> Option<&AtomicUsize> {
        Some(self.listed.loans())
    }
}
