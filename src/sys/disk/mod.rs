//! What the store asks of a file system. [`RealDisk`] asks the kernel, and the tests simulate a disk that loses power.

mod locks;
mod real;

use std::any::Any;
use std::io;
use std::ops::Range;
use std::path::Path;

pub use real::RealDisk;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Write, creating the file if it is missing.
    Create,
    /// Write to a file that must not exist yet.
    CreateNew,
}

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
}

pub trait Disk: Send + Sync {
    /// Opens an absolute path. A directory that this call creates is durable when it returns.
    fn open_directory(&self, path: &Path, create: bool) -> io::Result<Box<dyn Directory>>;
}

pub trait Directory: Any + Send + Sync {
    fn open(&self, name: &str, access: Access, mode: u32) -> io::Result<Box<dyn RawFile>>;
    fn file_len(&self, name: &str) -> io::Result<u64>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes a hard link of the same name in another directory.
    fn link(&self, name: &str, into: &dyn Directory) -> io::Result<()>;
    fn list(&self) -> io::Result<Vec<String>>;
    fn sync(&self, point: SyncPoint) -> io::Result<()>;
    /// The same for two handles on one directory, by whatever path.
    fn identity(&self) -> io::Result<(u64, u64)>;
    fn free_bytes(&self) -> io::Result<u64>;
    /// Locks the directory until the result is dropped. `None` if somebody else's lock is in the way.
    fn try_lock(&self, mode: LockMode) -> io::Result<Option<Box<dyn Send + Sync>>>;
    fn byte_locks(&self, name: &str, writable: bool) -> io::Result<Box<dyn ByteLocks>>;
    /// Names and seeds come from here, so that a simulated run can be replayed.
    fn random(&self) -> io::Result<u64>;
}

pub trait RawFile: Send + Sync {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize>;
    fn len(&self) -> io::Result<u64>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    fn has_other_names(&self) -> io::Result<bool>;
    /// Reserves blocks, growing the file. False if later writes there may still run out of space.
    fn allocate(&self, range: Range<u64>) -> io::Result<bool>;
    /// Makes the contents and length durable, writes through mappings included.
    fn sync(&self, point: SyncPoint) -> io::Result<()>;
    /// An empty range means the whole file.
    fn advise(&self, advice: Advice, range: Range<u64>);
    /// Maps the first `len` bytes, which may reach past the end of the file.
    fn map(&self, len: usize, writable: bool) -> io::Result<Box<dyn Region>>;
}

/// The memory of a shared file mapping.
///
/// # Safety
/// `start` is aligned to 64 bytes, and stays valid for the length given to [`RawFile::map`] until the region is dropped.
pub unsafe trait Region: Send + Sync {
    fn start(&self) -> *mut u8;
    fn advise(&self, advice: Advice, range: Range<usize>);
}

/// Locks on single bytes of one file. They end with this value, or with the process, and a fork does not inherit them.
pub trait ByteLocks: Send + Sync {
    fn try_lock(&self, byte: u64, mode: LockMode) -> io::Result<bool>;
    fn unlock(&self, byte: u64);
    fn unlock_all(&self);
    fn held_by_others(&self, bytes: Range<u64>) -> io::Result<bool>;
}
