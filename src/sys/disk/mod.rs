//! The file system interface. [`RealDisk`] implements it with system calls, and the tests with a simulated disk that
//! can lose power.

mod locks;
mod real;

use std::any::Any;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::AtomicUsize;

pub use real::RealDisk;

use super::memory::Block;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockMode {
    Shared,
    Exclusive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advice {
    Random,
    ReadSoon,
    HugePages,
    /// Faults the pages in for reading.
    PopulateRead,
    /// Faults the pages in for writing.
    PopulateWrite,
    /// Starts writing dirty pages to the disk, without waiting for them.
    WriteBack,
    /// Removes the pages from a mapping. They stay in the page cache, and dirty pages stay dirty.
    DoneWriting,
}

/// What a file system guarantees for the blocks that it has allocated to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reservation {
    /// Writing to them never needs more space.
    Firm,
    /// Writing to them needs more space only after the file has been cloned or snapshotted, as on XFS and Btrfs.
    #[cfg_attr(any(target_os = "macos", hashkv_posix), allow(dead_code, reason = "only Linux has such file systems"))]
    UntilCloned,
    /// Any write may need more space.
    None,
}

/// Every place where the engine syncs. The simulator skips each one in turn, to show that it is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SyncPoint {
    FirstSegment,
    FirstSegmentName,
    Segment,
    Blob,
    NewFileNames,
    ErasedTail,
    Watermark,
    Manifest,
    ManifestName,
    Hint,
    Checkpoint,
    BackupFile,
    BackupFileNames,
    Dictionary,
    DictionaryName,
}

/// Uniquely identifies a file among all existing files.
#[derive(Clone, Copy, Debug)]
pub struct Identity {
    pub device: u64,
    pub inode: u64,
    /// The birth time, or zero if unknown. It detects an overlayfs copy-up, which keeps the device and inode numbers.
    pub born: u64,
}

impl PartialEq for Identity {
    /// Birth times are compared only if both are known. A seccomp filter can start to block `statx` at any time, in any
    /// thread.
    fn eq(&self, other: &Self) -> bool {
        let birth_times_match = self.born == other.born || self.born == 0 || other.born == 0;
        self.device == other.device && self.inode == other.inode && birth_times_match
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ownership {
    pub user: u32,
    pub group: u32,
    pub mode: u32,
}

#[derive(Clone, Copy)]
pub struct Status {
    pub len: u64,
    pub identity: Identity,
    pub ownership: Ownership,
    /// Whether it is hard-linked, or the name is a symbolic link.
    pub is_hard_linked: bool,
}

pub trait Disk: Send + Sync {
    /// Opens an absolute path. A directory that this call creates is durable when it returns.
    fn open_directory(&self, path: &Path, create: bool) -> io::Result<Box<dyn Directory>>;
}

pub trait Directory: Any + Send + Sync {
    fn open(&self, name: &str, writable: bool) -> io::Result<Box<dyn RawFile>>;
    /// Creates a file that must not exist yet. `in_place` asks for overwrites without copy-on-write, so that they work
    /// on a full disk too.
    fn create(&self, name: &str, mode: u32, in_place: bool) -> io::Result<Box<dyn RawFile>>;
    /// An empty name means the directory itself.
    fn status(&self, name: &str) -> io::Result<Status>;
    /// Sets the owner, group and mode, as far as this user is permitted to. Failures are ignored.
    fn set_ownership(&self, ownership: Ownership);
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Creates a hard link to the file in another directory, under the same name.
    fn link(&self, name: &str, into: &dyn Directory) -> io::Result<()>;
    fn list(&self) -> io::Result<Vec<String>>;
    fn sync(&self, point: SyncPoint) -> io::Result<()>;
    /// Whether a file may be replaced by a copy when it is first opened for writing, as on overlayfs.
    fn is_layered(&self) -> bool;
    /// Whether every mount of this file system is known to share its locks and its page cache. FUSE and NFS do not.
    fn is_local(&self) -> bool {
        true
    }
    /// An id of the mount, if available. Two processes get the same id only if they share its locks and page cache.
    fn mount_number(&self) -> Option<u64> {
        None
    }
    /// Reads a file of less than one sector, bypassing this mount's cache.
    fn read_uncached(&self, name: &str) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; 512];
        let len = self.open(name, false)?.read_at(&mut bytes, 0)?;
        bytes.truncate(len);
        Ok(bytes)
    }
    fn free_bytes(&self) -> io::Result<u64>;
    /// Locks the directory until the result is dropped. Returns `None` if a conflicting lock is held.
    fn try_lock(&self, mode: LockMode) -> io::Result<Option<Box<dyn Send + Sync>>>;
    fn is_locked_by_this_process(&self) -> bool;
    fn byte_locks(&self, name: &str, writable: bool) -> io::Result<Box<dyn ByteLocks>>;
    /// The source of randomness for file names and seeds. It is here so that a simulated run is deterministic.
    fn random(&self) -> io::Result<u64>;
}

pub trait RawFile: Send + Sync {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize>;
    fn status(&self) -> io::Result<Status>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// Sets the owner, group and mode, as far as this user is permitted to. Failures are ignored.
    fn set_ownership(&self, ownership: Ownership);
    /// Reserves blocks and grows the file, if the file system can.
    fn allocate(&self, range: Range<u64>) -> io::Result<Reservation>;
    /// Makes the contents and length durable, writes through mappings included.
    fn sync(&self, point: SyncPoint) -> io::Result<()>;
    /// Like [`RawFile::sync`], for the first `len` bytes. Later pages may stay dirty.
    fn sync_prefix(&self, len: u64, point: SyncPoint) -> io::Result<()>;
    /// An empty range means the whole file.
    fn advise(&self, advice: Advice, range: Range<u64>);
    /// Maps the first `len` bytes, which may reach past the end of the file.
    fn map(&self, len: usize, writable: bool) -> io::Result<Box<dyn Region>>;
    /// See [`Block::copy_on_write`]. Returns `None` if this is not supported.
    fn map_block(&self, _offset: u64, _lines: usize, _companion: Box<dyn Send>) -> Option<Block> {
        None
    }
}

/// The memory of a shared file mapping.
///
/// # Safety
/// `start` is aligned to 64 bytes, and is valid for the length given to [`RawFile::map`] until the region is dropped.
pub unsafe trait Region: Send + Sync {
    fn start(&self) -> *mut u8;
    fn advise(&self, advice: Advice, range: Range<usize>);
    /// Faults in the pages of a range for writing. Returns an error in the cases where a write would raise SIGBUS. With
    /// [`Reservation::None`], this may overwrite bytes in the range with arbitrary values.
    fn prepare_for_writing(&self, range: Range<usize>) -> io::Result<()>;
    /// The number of pinned values that point into the region. A forked child keeps the mapping only if this number is
    /// not zero.
    fn loans(&self) -> Option<&AtomicUsize> {
        None
    }
}

/// Locks on single bytes of one file. They are released when this value is dropped or the process exits. A forked child
/// does not inherit them.
pub trait ByteLocks: Send + Sync {
    fn try_lock(&self, byte: u64, mode: LockMode) -> io::Result<bool>;
    fn unlock(&self, byte: u64);
    fn unlock_all(&self);
    fn held_by_others(&self, bytes: Range<u64>) -> io::Result<bool>;
}
