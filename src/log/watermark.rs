//! The watermark: the position up to which the log is known to be synced. An invalid record below it is corruption. An
//! invalid record above it is a torn write at the end of the log.
//!
//! The watermark is one sector, which is overwritten in place after each fsync. It may be behind the synced position,
//! but is never ahead of it. If it is lost, the manifest's position is used instead.

use super::header::{self, FileHeader};
use super::names;
use crate::base::{Result, unless_damaged};
use crate::fs::{Access, File, Folder};

/// Returns `None` if there is no watermark, or if a power cut came before the first one reached the disk.
pub fn read(folder: &Folder, store_id: u64) -> Result<Option<u64>> {
    let Some(file) = folder.file_if_present(names::WATERMARK, Access::Read)? else { return Ok(None) };
    if file.read_vec(0, file.len()?.min(header::LEN))?.iter().all(|&byte| byte == 0) {
        return Ok(None);
    }
    Ok(Some(FileHeader::read_fields(&file, header::WATERMARK, store_id)?[0]))
}

/// Like [`read`], but returns zero if the watermark is missing or damaged.
pub fn read_or_zero(folder: &Folder, store_id: u64) -> Result<u64> {
    Ok(unless_damaged(read(folder, store_id))?.flatten().unwrap_or(0))
}

pub fn open(folder: &Folder) -> Result<File> {
    // The store may have been copied with hard links since it was opened.
    folder.unshare(names::WATERMARK)?;
    folder.file(names::WATERMARK, Access::Create)
}

pub fn write(file: &File, store_id: u64, position: u64) -> Result<()> {
    file.write(&FileHeader { store_id, fields: [position, 0, 0, 0, 0] }.encode(header::WATERMARK), 0)
}
