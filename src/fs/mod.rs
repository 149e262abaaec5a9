//! All disk access goes through this module: folders, files and mappings. Each error names its file.

mod budget;
mod file;
mod folder;
mod mapping;

pub use budget::{Permit, mappable_len};
pub use file::File;
pub use folder::{Fence, Folder, MANIFEST};
pub use mapping::Mapping;

pub use crate::sys::disk::{Advice, ByteLocks, Disk, Identity, LockMode, Reservation, Status, SyncPoint};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Overwrite in place, creating the file if it is missing.
    Create,
    /// Write to a file that must not exist yet.
    CreateNew,
    /// As `CreateNew`, for a file whose blocks will be overwritten in place.
    CreateNewInPlace,
}
