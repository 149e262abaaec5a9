//! What the store asks of a file system. [`RealDisk`] asks the kernel, and the tests simulate a disk that loses power.

mod locks;
mod real;

use std::any::Any;
use std::io;
use std::ops::Range;
use std::path::Path;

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
    FaultIn,
    WriteSoon,
}

/// Every reason for which the engine syncs. The simulator leaves out each in turn, to show that it is needed.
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

/// Tells a file from every other that exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub device: u64,
    pub inode: u64,
    /// Zero where it is not known. It changes when overlayfs copies the file up, which the numbers do not.
    pub born: u64,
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
    pub has_other_names: bool,
}

pub trait Disk: Send + Sync {
    /// Opens an absolute path. A directory that this call creates is durable when it returns.
    fn open_directory(&self, path: &Path, create: bool) -> io::Result<Box<dyn Directory>>;
}

pub trait Directory: Any + Send + Sync {
    fn open(&self, name: &str, writable: bool) -> io::Result<Box<dyn RawFile>>;
    /// Makes a file that must not exist yet. `in_place` says that it will be overwritten, on a full disk too.
    fn create(&self, name: &str, mode: u32, in_place: bool) -> io::Result<Box<dyn RawFile>>;
    /// An empty name stands for the directory.
    fn status(&self, name: &str) -> io::Result<Status>;
    /// Does as much of it as this user may.
    fn set_ownership(&self, ownership: Ownership);
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes a hard link of the same name in another directory.
    fn link(&self, name: &str, into: &dyn Directory) -> io::Result<()>;
    fn list(&self) -> io::Result<Vec<String>>;
    fn sync(&self, point: SyncPoint) -> io::Result<()>;
    /// Whether a file may be replaced by a copy when it is first opened for writing, as on overlayfs.
    fn is_layered(&self) -> bool;
    fn free_bytes(&self) -> io::Result<u64>;
    /// Locks the directory until the result is dropped. `None` if somebody else's lock is in the way.
    fn try_lock(&self, mode: LockMode) -> io::Result<Option<Box<dyn Send + Sync>>>;
    fn is_locked_by_this_process(&self) -> bool;
    fn byte_locks(&self, name: &str, writable: bool) -> io::Result<Box<dyn ByteLocks>>;
    /// Names and seeds come from here, so that a simulated run can be replayed.
    fn random(&self) -> io::Result<u64>;
}

pub trait RawFile: Send + Sync {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize>;
    fn status(&self) -> io::Result<Status>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// Does as much of it as this user may.
    fn set_ownership(&self, ownership: Ownership);
    /// Reserves blocks, growing the file. False if later writes there may still run out of space.
    fn allocate(&self, range: Range<u64>) -> io::Result<bool>;
    /// Makes the contents and length durable, writes through mappings included.
    fn sync(&self, point: SyncPoint) -> io::Result<()>;
    /// An empty range means the whole file.
    fn advise(&self, advice: Advice, range: Range<u64>);
    /// Maps the first `len` bytes, which may reach past the end of the file.
    fn map(&self, len: usize, writable: bool) -> io::Result<Box<dyn Region>>;
    /// See [`Block::copy_on_write`]. A disk need not offer it.
    fn map_block(&self, _offset: u64, _lines: usize, _companion: Box<dyn Send>) -> Option<Block> {
        None
    }
}

/// The memory of a shared file mapping.
///
/// # Safety
/// `start` is aligned to 64 bytes, and stays valid for the length given to [`RawFile::map`] until the region is dropped.
pub unsafe trait Region: Send + Sync {
    fn start(&self) -> *mut u8;
    fn advise(&self, advice: Advice, range: Range<usize>);
    /// Makes the page at `offset` writable now, and fails where a store to it would have raised a signal.
    /// The byte at `offset` may get any value.
    fn prepare_for_writing(&self, offset: usize) -> io::Result<()>;
}

/// Locks on single bytes of one file. They end with this value, or with the process, and a fork does not inherit them.
pub trait ByteLocks: Send + Sync {
    fn try_lock(&self, byte: u64, mode: LockMode) -> io::Result<bool>;
    fn unlock(&self, byte: u64);
    fn unlock_all(&self);
    fn held_by_others(&self, bytes: Range<u64>) -> io::Result<bool>;
}
