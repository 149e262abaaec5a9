//! The only door to the disk: folders, files and mappings that name the file in each error.

mod budget;
mod file;
mod folder;
mod mapping;

pub use budget::{Permit, mappable_len};
pub use file::File;
pub use folder::{Folder, MANIFEST};
pub use mapping::Mapping;

pub use crate::sys::disk::{Advice, ByteLocks, Disk, Identity, LockMode, Status, SyncPoint};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Overwrite in place, creating the file if it is missing.
    Create,
    /// Write to a file that must not exist yet.
    CreateNew,
}
