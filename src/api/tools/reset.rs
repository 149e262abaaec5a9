//! Replacing a store that cannot be opened with an empty one.

use std::path::Path;
use std::sync::Arc;

use super::lock_out_writers;
use crate::base::{Result, Secret};
use crate::engine::create_empty;
use crate::fs::Folder;
use crate::log::names::{self, Role};
use crate::sys::disk::RealDisk;

/// Replaces the store in a folder with an empty one, without reading it. Other files in the folder are kept, and a
/// folder that has no file of a store is left as it is. If the call is interrupted, it can be run again.
pub fn replace_with_empty(path: &Path, file_mode: u32, secret: Option<&Secret>) -> Result<()> {
    let folder = Arc::new(Folder::open(&RealDisk, path, false, file_mode)?);
    let _lock = lock_out_writers(&folder)?;
    let mut files = folder.list()?;
    files.retain(|name| Role::of(name) != Role::Foreign);
    if files.is_empty() {
        return Ok(());
    }
    // The old manifest stays until the new one replaces it, so that the folder always counts as a store.
    for name in files.iter().filter(|name| *name != names::MANIFEST) {
        folder.remove(name)?;
    }
    create_empty(&folder, secret)
}
