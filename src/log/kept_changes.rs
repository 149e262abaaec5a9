//! The list of obsolete files that `keep_changes` holds on to (`hashkv.changes`).
//!
//! A segment that the manifest no longer lists belongs to the log's history only if it is listed here. Any other one may
//! be left over from before a restore. The list never causes a file to be removed. It only delays removals.

use std::collections::BTreeMap;

use super::codec::{Decoder, Encode};
use super::names::{self, Role};
use super::{Bookmark, FileId, header};
use crate::base::{Result, unless_damaged};
use crate::fs::{Access, Folder, SyncPoint};

#[derive(Clone, Default, PartialEq, Eq)]
pub struct KeptChanges {
    /// The commits before this position need not be kept. It only grows.
    pub horizon: u64,
    /// Maps a time to a position. All commits before the position were made by that time.
    pub times: BTreeMap<u64, u64>,
    pub files: BTreeMap<String, KeptFile>,
    pub early_seals: Vec<EarlySeal>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct KeptFile {
    /// Only commits before this position need the file.
    pub needed_before: u64,
    pub bytes: u64,
}

/// Says that no commit lies between the end of a segment that compaction has sealed and the start of the next. A recent
/// bookmark of an idle store then stays valid, even though all of its segment is too old to keep.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct EarlySeal {
    pub last_bookmark: Bookmark,
    pub next_start: u64,
}

impl KeptChanges {
    pub fn bytes(&self) -> u64 {
        self.files.values().fold(0, |sum, file| sum.saturating_add(file.bytes))
    }

    /// The last kept segment that starts at or before a position.
    pub fn segment_before(&self, position: u64) -> Option<FileId> {
        let last_name = FileId { position, tag: u64::MAX }.segment_name();
        self.files.range(..=last_name).rev().find_map(|(name, _)| match Role::of(name) {
            Role::Segment(id) if id.position <= position => Some(id),
            _ => None,
        })
    }

    /// Like [`KeptChanges::read`], but a damaged list counts as empty. A consumer then gets `ChangesLost`.
    pub fn read_or_empty(folder: &Folder, store_id: u64) -> Result<Self> {
        Ok(unless_damaged(Self::read(folder, store_id))?.unwrap_or_default())
    }

    pub fn read(folder: &Folder, store_id: u64) -> Result<Self> {
        let Some(file) = folder.file_if_present(names::CHANGES, Access::Read)? else { return Ok(Self::default()) };
        let Some(body) = header::read_small_file(&file, header::CHANGES, store_id)? else { return Ok(Self::default()) };
        Self::decode(&body, store_id).ok_or_else(|| file.damaged(header::LEN, "the contents are malformed"))
    }

    /// Replaces the file atomically and durably, and returns its length.
    pub fn write(&self, folder: &Folder, store_id: u64) -> Result<u64> {
        let bytes = header::encode_small_file(header::CHANGES, store_id, &self.encode());
        folder.replace_durably(names::CHANGES, &bytes, (SyncPoint::Manifest, SyncPoint::ManifestName))?;
        Ok(bytes.len() as u64)
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_varint(self.horizon);
        bytes.put_varint(self.times.len() as u64);
        for (&time, &position) in &self.times {
            bytes.put_varint(time);
            bytes.put_varint(position);
        }
        bytes.put_varint(self.files.len() as u64);
        for (name, file) in &self.files {
            bytes.put_varint(name.len() as u64);
            bytes.extend(name.as_bytes());
            bytes.put_varint(file.needed_before);
            bytes.put_varint(file.bytes);
        }
        bytes.put_varint(self.early_seals.len() as u64);
        for seal in &self.early_seals {
            seal.last_bookmark.encode(&mut bytes);
            bytes.put_varint(seal.next_start);
        }
        bytes
    }

    fn decode(bytes: &[u8], store_id: u64) -> Option<Self> {
        let mut bytes = Decoder(bytes);
        let horizon = bytes.varint()?;
        let times = bytes.list(|bytes| Some((bytes.varint()?, bytes.varint()?)))?;
        let files = bytes.list(|bytes| {
            let len = bytes.varint()?;
            let name = str::from_utf8(bytes.bytes(len)?).ok()?.to_owned();
            Some((name, KeptFile { needed_before: bytes.varint()?, bytes: bytes.varint()? }))
        })?;
        let early_seals = bytes.list(|bytes| {
            Some(EarlySeal { last_bookmark: Bookmark::decode(bytes, store_id)?, next_start: bytes.varint()? })
        })?;
        Some(Self { horizon, times: times.into_iter().collect(), files: files.into_iter().collect(), early_seals })
    }
}
