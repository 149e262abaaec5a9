//! A store's files, read without opening the store. That needs no index, and no key if the store is encrypted.

use std::path::Path;
use std::sync::Arc;

use super::entry::SmallFiles;
use super::place::Place;
use crate::base::{Result, unless_damaged};
use crate::engine::existing_store_folder;
use crate::fs::{Access, File, Folder};
use crate::log::encryption::WrappedKeys;
use crate::log::{Control, FileId, Manifest, Segment, SegmentFiles, Word, header, names, watermark};
use crate::state::Context;
use crate::sys::disk::RealDisk;

/// What the store was like at the last [`StoreOnDisk::refresh`].
pub struct StoreOnDisk {
    pub folder: Arc<Folder>,
    pub segments: SegmentFiles,
    /// Differs between two copies of a store.
    pub identity: u64,
    pub manifest: Manifest,
    pub small_files: SmallFiles,
    pub file_mode: u32,
    /// The end of the last synced commit.
    pub synced: u64,
    /// Whether the store has had no sync since a backup or a restore made it. Its log then ends at `synced`.
    is_fresh_copy: bool,
    control: Option<Control>,
    /// The position that [`StoreOnDisk::hold_from`] has announced through `control`.
    held_from: Option<u64>,
}

impl StoreOnDisk {
    pub fn open(path: &Path) -> Result<Self> {
        let folder = Arc::new(existing_store_folder(&RealDisk, path)?);
        let manifest = Manifest::read(&folder)?;
        let identity = folder.identity()?;
        let mut store = Self {
            segments: SegmentFiles::as_stored(folder.clone(), manifest.store_id),
            identity: identity.inode.rotate_left(32) ^ identity.born,
            folder,
            manifest,
            small_files: SmallFiles::new(),
            file_mode: 0,
            synced: 0,
            is_fresh_copy: false,
            control: None,
            held_from: None,
        };
        store.refresh()?;
        Ok(store)
    }

    pub fn store_id(&self) -> u64 {
        self.manifest.store_id
    }

    /// Whether the path now names another folder, or the folder has lost its manifest.
    pub fn is_replaced(&self) -> Result<bool> {
        let current = Folder::open(&RealDisk, self.folder.path(), false, 0o666)?;
        Ok(current.identity()? != self.folder.identity()? || self.folder.status(names::MANIFEST)?.is_none())
    }

    pub fn refresh(&mut self) -> Result<()> {
        let file = self.folder.file(names::MANIFEST, Access::Read)?;
        self.file_mode = file.status()?.ownership.mode & 0o666;
        // The header has the checksums of the other parts, except the extensions, which change only with the position.
        let header = file.read_vec(0, header::LEN)?;
        if self.small_files.get(names::MANIFEST).is_none_or(|known| !known.starts_with(&header)) {
            self.manifest = Manifest::read_file(&file)?;
            self.small_files.insert(names::MANIFEST.into(), read_all(&file)?);
        }
        match self.folder.file_if_present(names::OPTIONS, Access::Read)? {
            Some(file) => self.small_files.insert(names::OPTIONS.into(), read_all(&file)?),
            None => self.small_files.remove(names::OPTIONS),
        };
        if self.manifest.extensions.is_encrypted {
            let keys = WrappedKeys::read(&self.folder, self.store_id())?;
            self.small_files.insert(names::keys_name(self.store_id()), keys.encode());
        }
        if self.control.as_ref().map_or(Ok(true), Control::is_replaced)? {
            self.control = Control::open_for_reading(&self.folder)?;
            self.held_from = None;
        }
        let mut synced = watermark::read_or_zero(&self.folder, self.store_id())?;
        // Shared writers can overwrite each other's watermark with an earlier one.
        if let Some(control) = &self.control
            && control.has_other_writers()?
        {
            synced = synced.max(control.get(Word::Synced));
        }
        self.is_fresh_copy = synced == 0;
        self.synced = synced.max(self.manifest.position());
        Ok(())
    }

    /// The end of the last commit at this moment, if that is known.
    pub fn tail(&self) -> Option<u64> {
        self.control.as_ref().map(|control| control.get(Word::Tail)).filter(|&tail| tail >= self.synced)
    }

    /// Asks the writers to delay removing the files that the log after `position` needs.
    pub fn hold_from(&mut self, position: u64) -> Result<()> {
        if let Some(control) = &self.control
            && self.held_from != Some(position)
        {
            control.announce_shipped(position, self.held_from)?;
            self.held_from = Some(position);
        }
        Ok(())
    }

    /// The id of the file that has a segment, which the replica names by its salt.
    pub fn local_id(&self, segment: FileId) -> FileId {
        let listed = self.manifest.segments.binary_search_by_key(&segment.position, |(id, _)| id.position);
        listed.map_or(segment, |index| self.manifest.segments[index].0)
    }

    pub fn open_segment(&self, segment: FileId) -> Result<Arc<Segment>> {
        let opened = self.segments.open(self.local_id(segment), None)?;
        if opened.salt != segment.tag {
            return Err(opened.damaged(segment.position, "the segment belongs to another history"));
        }
        Ok(opened)
    }

    /// Returns the segment that has `place`, or `None` if the store's log does not have that place. `known` is the result
    /// of an earlier call, which stays readable after compaction has removed its file.
    pub fn find(&self, place: &Place, known: Option<&Arc<Segment>>) -> Result<Option<Arc<Segment>>> {
        if self.is_fresh_copy && self.synced < place.position() {
            return Ok(None);
        }
        let id = self.local_id(place.segment);
        if let Some(known) = known {
            let is_compacted = !self.manifest.includes(known) && self.folder.status(&id.segment_name())?.is_none();
            if is_compacted || known.id == id && known.is_in_folder()? {
                return Ok(Some(known.clone()));
            }
        }
        let Some(segment) = unless_damaged(self.open_segment(place.segment))? else { return Ok(None) };
        Ok(unless_damaged(place.is_in(&segment))?.unwrap_or(false).then_some(segment))
    }

    pub fn context(&self) -> Context {
        Context::without_key(self.folder.clone(), &self.manifest)
    }
}

/// The id by which a replica names a segment.
pub fn replica_id(segment: &Segment) -> FileId {
    FileId { position: segment.id.position, tag: segment.salt }
}

pub fn have_other_settings(left: &SmallFiles, right: &SmallFiles) -> bool {
    let is_setting = |file: &(&String, &Vec<u8>)| file.0 != names::MANIFEST;
    !left.iter().filter(is_setting).eq(right.iter().filter(is_setting))
}

fn read_all(file: &File) -> Result<Vec<u8>> {
    file.read_vec(0, file.len()?)
}
