//! Disk space set aside, so that a store on a full disk can still be emptied and compacted.

use super::names;
use crate::base::units::{GIB, KIB, MIB};
use crate::base::{Error, ErrorKind, Result};
use crate::fs::{Access, Folder};

const MINIMUM: u64 = 64 * KIB;

/// Whether so little is free that the store has to be frugal.
pub fn is_scarce(free_bytes: u64) -> bool {
    free_bytes < GIB
}

/// Fits the reserve to a log of this size, up to `most`. Fails if the disk has no room for it: new data has to wait, then.
pub fn keep(folder: &Folder, log_bytes: u64, free_bytes: u64, most: u64) -> Result<()> {
    // A third of the log holds a tombstone for each key, at ordinary sizes, and leaves room to compact.
    let share = if is_scarce(free_bytes) { (log_bytes / 3).min(256 * MIB) } else { (log_bytes / 64).min(16 * MIB) };
    let wanted = (MINIMUM + share).min(most).next_multiple_of(4 * KIB);
    let held = folder.file_len(names::RESERVE)?.unwrap_or(0);
    if (wanted - wanted / 8..=wanted + wanted / 8).contains(&held) {
        return Ok(());
    }
    let file = folder.file(names::RESERVE, Access::Create)?;
    if held > wanted {
        return file.set_len(wanted);
    }
    match file.allocate(held..wanted) {
        Ok(_) if file.len()? < wanted => file.write_zeros(held..wanted),
        outcome => outcome.map(drop),
    }
}

/// The space that a compaction can count on.
pub fn room(folder: &Folder) -> Result<u64> {
    Ok(folder.free_bytes()?.saturating_add(folder.file_len(names::RESERVE)?.unwrap_or(0)))
}

/// Runs something that frees space in the end. Each time it finds the disk full, gives it more of the reserve.
pub fn spend<T>(folder: &Folder, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match attempt() {
            Err(error) if release_for(folder, &error)? => {}
            outcome => return outcome,
        }
    }
}

/// If the error is a full disk, frees some space, and returns whether there was any.
///
/// Half of the reserve goes at a time, lest some other program take it all; after that, the files that only save time.
#[cold]
pub fn release_for(folder: &Folder, error: &Error) -> Result<bool> {
    if error.kind() != ErrorKind::DiskFull || folder.check_writable().is_err() {
        return Ok(false);
    }
    if let Some(held @ 1..) = folder.file_len(names::RESERVE)? {
        folder.file(names::RESERVE, Access::Write)?.set_len(if held > MINIMUM { held / 2 } else { 0 })?;
        return Ok(true);
    }
    let mut freed = folder.remove(names::CHECKPOINT)?;
    for name in folder.list()? {
        freed |= matches!(names::Role::of(&name), names::Role::Hint(_)) && folder.remove(&name)?;
    }
    Ok(freed)
}
