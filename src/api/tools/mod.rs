//! Work on a store as a whole: backup, saved options, keys, restore, reset, verify and repair.

pub mod backup;
pub mod configure;
pub mod encryption;
pub mod repair;
pub mod reset;
#[cfg(feature = "cli")]
pub mod restore;
mod salvage;
#[cfg(feature = "cli")]
pub mod staging;
pub mod switch;
pub mod verify;

use crate::base::{Error, ErrorKind, Result};
use crate::fs::{Folder, LockMode};

/// Keeps writers, backups and restores out of a folder until the result is dropped.
pub fn lock_out_writers(folder: &Folder) -> Result<Box<dyn Send + Sync>> {
    folder.try_lock(LockMode::Exclusive)?.ok_or_else(|| {
        let message = format!(
            "{:?} is open for writing, or in use by a backup, a restore or a standby; close it first",
            folder.path()
        );
        Error::new(ErrorKind::Locked, message)
    })
}
