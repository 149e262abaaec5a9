//! Copying whole files, or long parts of them, to the replica as objects of their own.

use std::ops::Range;

use xxhash_rust::xxh3::Xxh3;

use super::entry::{Extent, Files, ObjectId, file_len};
use super::replica::Replica;
use crate::base::Result;
use crate::fs::{Access, File, Folder};

/// The uploads for one entry. They are remembered, so that another attempt at that entry does not repeat them.
pub struct Uploads {
    /// The entry's number.
    pub number: u64,
    pub files: Files,
}

impl Uploads {
    pub fn new(number: u64) -> Self {
        Self { number, files: Files::new() }
    }

    pub fn upload_range(&self, replica: &Replica, folder: &Folder, file: &File, range: Range<u64>) -> Result<Extent> {
        let object = ObjectId { entry: self.number, copy: folder.random()? | 1 };
        let checksum = checksum_of(file, range.clone())?;
        replica.target.upload(&object.name(), file, range.clone())?;
        Ok(Extent { object, object_offset: 0, file_offset: range.start, len: range.end - range.start, checksum })
    }

    /// Uploads a blob or a dictionary. Their names are never used for other contents.
    pub fn upload_file(&mut self, replica: &Replica, folder: &Folder, name: &str, len: u64) -> Result<Vec<Extent>> {
        if let Some(extents) = self.files.get(name).filter(|extents| file_len(extents) == len) {
            return Ok(extents.clone());
        }
        let extents = vec![self.upload_range(replica, folder, &folder.file(name, Access::Read)?, 0..len)?];
        self.files.insert(name.to_owned(), extents.clone());
        Ok(extents)
    }
}

fn checksum_of(file: &File, range: Range<u64>) -> Result<u64> {
    let mut hasher = Xxh3::new();
    file.read_chunks(range, |chunk, _| {
        hasher.update(chunk);
        Ok(())
    })?;
    Ok(hasher.digest())
}

/// Whether the first `len` bytes of a file include the extent's bytes.
pub fn has_extent(file: &File, len: u64, extent: &Extent) -> Result<bool> {
    Ok(extent.file_end() <= len && checksum_of(file, extent.file_offset..extent.file_end())? == extent.checksum)
}
