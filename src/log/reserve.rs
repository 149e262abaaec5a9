//! Disk space set aside, so that a store on a full disk can still be emptied and compacted.
//!
//! The reserve is a file with two parts. Deletes may use the upper part. The lower part, the *floor*, is large enough
//! for one round of compaction and a manifest, and only maintenance may use it. New data is refused until both parts
//! are fully allocated.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{SegmentSet, names, round_up_to_blocks};
use crate::base::units::{GIB, KIB, MIB};
use crate::base::{Error, ErrorKind, Result};
use crate::fs::{Access, Folder};

const MIN_RESERVE: u64 = 64 * KIB;
/// The floor is never lowered below this, which leaves room for a `clear`.
const LOWEST_FLOOR: u64 = 32 * KIB;
const FLOOR_STEP: u64 = 64 * KIB;
/// The most bytes that a segment's id and length take in the manifest.
const MANIFEST_BYTES_PER_SEGMENT: u64 = 26;

/// Which disk space a commit may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Room {
    /// Only the free space outside the reserve.
    Ordinary,
    /// Free space, and the reserve down to its floor.
    Deletes,
    /// Free space, and the reserve except for the room for a manifest. Compaction's copies free nothing until a
    /// manifest has dropped their segments.
    Copies,
    /// Free space and the whole reserve, because the commit will let space be freed.
    Maintenance,
}

/// Whether the disk is nearly full, so that the store should allocate as little as possible in advance.
pub fn is_disk_nearly_full(free_bytes: u64) -> bool {
    free_bytes < GIB
}

pub struct Reserve {
    max_len: u64,
    /// An upper limit on the floor. It is lowered while compaction cannot free anything.
    max_floor: AtomicU64,
}

impl Reserve {
    pub fn new(max_len: u64) -> Self {
        Self { max_len, max_floor: u64::MAX.into() }
    }

    /// Allocates the part of the reserve that a commit of this kind may not use. Fails if the disk has no room for it.
    pub fn ensure_allocated(&self, folder: &Folder, log: &SegmentSet, free_bytes: u64, room: Room) -> Result<()> {
        let wanted = match room {
            Room::Ordinary => self.target_len(folder, log, free_bytes)?,
            Room::Deletes if is_disk_nearly_full(free_bytes) => self.floor(folder, log)?,
            Room::Copies if is_disk_nearly_full(free_bytes) => self.room_for_manifest(folder, log)?,
            Room::Deletes | Room::Copies | Room::Maintenance => return Ok(()),
        };
        let held = reserve_file_len(folder)?;
        if room == Room::Ordinary && held > wanted + wanted / 8 {
            return folder.file(names::RESERVE, Access::Create)?.set_len(wanted);
        }
        // The target size grows with the log. Allow it to fall 1/16 short, so that the file is not resized on every
        // call.
        let min_len = if room == Room::Ordinary { wanted - wanted / 16 } else { wanted };
        if held >= min_len {
            return Ok(());
        }
        let file = folder.file(names::RESERVE, Access::Create)?;
        file.allocate(held..wanted)?;
        if file.len()? < wanted { file.write_zeros(held..wanted) } else { Ok(()) }
    }

    fn target_len(&self, folder: &Folder, log: &SegmentSet, free_bytes: u64) -> Result<u64> {
        let len = if is_disk_nearly_full(free_bytes) {
            // A larger part for deletes lets more garbage build up between compactions, so each has less to copy.
            let for_deletes = MIN_RESERVE + (log.bytes() / 4).min(256 * MIB);
            compaction_round_bytes(folder, log)? + for_deletes
        } else {
            MIN_RESERVE + (log.bytes() / 64).min(16 * MIB)
        };
        Ok(round_up_to_blocks(len.min(self.max_len)))
    }

    fn floor(&self, folder: &Folder, log: &SegmentSet) -> Result<u64> {
        // A store with a size limit can have a smaller floor, because eviction frees space without copying.
        Ok(round_up_to_blocks(
            compaction_round_bytes(folder, log)?.min(self.max_len / 2).min(self.max_floor.load(Relaxed)),
        ))
    }

    fn room_for_manifest(&self, folder: &Folder, log: &SegmentSet) -> Result<u64> {
        Ok(round_up_to_blocks(next_manifest_bytes(folder, log)?.min(self.max_len / 2)))
    }

    /// Lowers the floor by one step, so that deletes can create garbage to compact. Returns false if it cannot go
    /// lower.
    pub fn lower_floor(&self, folder: &Folder, log: &SegmentSet) -> Result<bool> {
        let floor = self.floor(folder, log)?;
        let lowered = floor.min(reserve_file_len(folder)?).saturating_sub(FLOOR_STEP).max(LOWEST_FLOOR);
        self.max_floor.store(lowered, Relaxed);
        Ok(lowered < floor)
    }

    pub fn restore_floor(&self) {
        self.max_floor.store(u64::MAX, Relaxed);
    }

    /// If `error` is a full disk, frees some of the space that this kind of commit may use. Returns whether it freed
    /// any.
    #[cold]
    pub fn release_for(&self, folder: &Folder, log: &SegmentSet, room: Room, error: &Error) -> Result<bool> {
        match room {
            _ if error.kind() != ErrorKind::DiskFull => Ok(false),
            Room::Ordinary => release(folder, u64::MAX),
            Room::Deletes => release(folder, self.floor(folder, log)?),
            Room::Copies => release(folder, self.room_for_manifest(folder, log)?),
            Room::Maintenance => release(folder, 0),
        }
    }
}

/// The most bytes that one round of compaction writes: a copy of the largest segment, and a manifest.
fn compaction_round_bytes(folder: &Folder, log: &SegmentSet) -> Result<u64> {
    let largest_segment = log.all().iter().map(|segment| segment.len()).max().unwrap_or(0);
    Ok(MIN_RESERVE + largest_segment + next_manifest_bytes(folder, log)?)
}

/// An estimate of the next manifest's length. It may list every segment in addition to what the last one holds.
fn next_manifest_bytes(folder: &Folder, log: &SegmentSet) -> Result<u64> {
    Ok(folder.file_len(names::MANIFEST)?.unwrap_or(0) + log.all().len() as u64 * MANIFEST_BYTES_PER_SEGMENT)
}

fn reserve_file_len(folder: &Folder) -> Result<u64> {
    Ok(folder.file_len(names::RESERVE)?.unwrap_or(0))
}

/// How many bytes of records a round of compaction can copy before it has freed anything.
pub fn room_for_copies(folder: &Folder, log: &SegmentSet) -> Result<u64> {
    let manifest_len = next_manifest_bytes(folder, log)?;
    Ok(folder.free_bytes()?.saturating_add(reserve_file_len(folder)?).saturating_sub(manifest_len + 16 * KIB))
}

/// Runs an operation that is allowed to use the whole reserve. Each time it fails with a full disk, frees more of the
/// reserve and retries.
pub fn spend<T>(folder: &Folder, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match attempt() {
            Err(error) if error.kind() == ErrorKind::DiskFull && release(folder, 0)? => {}
            outcome => return outcome,
        }
    }
}

/// Shrinks the reserve, but not below `kept` bytes. If it cannot shrink, removes the optional files instead. Returns
/// whether anything was freed.
fn release(folder: &Folder, kept: u64) -> Result<bool> {
    if folder.check_writable().is_err() {
        return Ok(false);
    }
    let spare = reserve_file_len(folder)?.saturating_sub(kept);
    if spare == 0 {
        return remove_optional_files(folder);
    }
    // Free only half at a time, so that another program cannot take all of the freed space.
    let left = if spare > MIN_RESERVE { spare / 2 } else { 0 };
    folder.file(names::RESERVE, Access::Write)?.set_len(kept + left)?;
    Ok(true)
}

/// Removes the checkpoint and the hint files, which can be rebuilt from the log. Returns whether there were any.
pub fn remove_optional_files(folder: &Folder) -> Result<bool> {
    let mut has_removed = folder.remove(names::CHECKPOINT)?;
    for name in folder.list()? {
        if matches!(names::Role::of(&name), names::Role::Hint(_)) {
            has_removed |= folder.remove(&name)?;
        }
    }
    Ok(has_removed)
}
