//! The only door to the disk: folders, files and mappings that name the file in each error.

mod file;
mod folder;
mod mapping;

pub use file::File;
pub use folder::Folder;
pub use mapping::Mapping;

pub use crate::sys::disk::{Access, Advice, ByteLocks, Disk, LockMode, SyncPoint};
