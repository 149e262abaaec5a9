//! The manifest: which segments make up the store, and its namespaces, as of one synced position.
//!
//! Segments created after that position are found through the seal records, each of which names the next segment.

use super::codec::{Decoder, Encode};
use super::compression::ListedDictionary;
use super::header::{self, FileHeader, read_section};
use super::{ExpiryMark, ExpiryMarks, Extensions, FileId, Segment, names};
use crate::base::{COMPRESSED_FORMAT_VERSION, EXTENDED_FORMAT_VERSION, Error, ErrorKind, FORMAT_VERSION, Result};
use crate::fs::{Access, File, Folder, SyncPoint};
use crate::sys::checksum::crc32c;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    pub store_id: u64,
    pub hash_seed: u64,
    /// All record ids that have been issued are below this.
    pub id_ceiling: u64,
    pub next_keyspace: u64,
    /// The latest deadline that has been seen to pass, for the records before the manifest's position.
    pub expired_through: u64,
    /// Marks whose deadlines were in the future when the manifest was written, because the clock had been set back.
    pub expired_early: ExpiryMarks,
    /// Each namespace's stored name and keyspace.
    pub namespaces: Vec<(String, u64)>,
    /// Oldest first, each with its length. Never empty; the last may have grown since.
    pub segments: Vec<(FileId, u64)>,
    /// `None` unless the store uses compression, which needs format 2.
    pub dictionaries: Option<Vec<ListedDictionary>>,
    pub extensions: Extensions,
}

impl Manifest {
    /// The position that the manifest describes. The log is durable up to here.
    pub fn position(&self) -> u64 {
        self.segments.last().map_or(0, |(id, len)| id.position + len)
    }

    /// Whether a segment is part of the store: the manifest lists it, or it was created after the manifest's position.
    pub fn includes(&self, segment: &Segment) -> bool {
        segment.limit() > self.position() || self.segments.binary_search_by_key(&segment.id, |listed| listed.0).is_ok()
    }

    pub fn expiry_marks(&self) -> ExpiryMarks {
        let marks =
            self.expired_early.iter().chain([ExpiryMark { position: u64::MAX, deadline: self.expired_through }]);
        marks.map(|mark| ExpiryMark { position: mark.position.min(self.position()), ..mark }).collect()
    }

    /// `now` must have been read after the manifest's position was reached.
    pub fn set_expiry_marks(&mut self, marks: &ExpiryMarks, now: u64) {
        self.expired_through = marks.latest_through(now);
        self.expired_early = marks.iter().filter(|mark| mark.deadline > now).collect();
    }

    pub fn read(folder: &Folder) -> Result<Self> {
        Self::read_file(&folder.file(names::MANIFEST, Access::Read)?)
    }

    pub fn read_file(file: &File) -> Result<Self> {
        let (FileHeader { store_id, fields }, version) = FileHeader::read_with_version(file, header::MANIFEST, 0)?;
        let [len, checksum, marks_len, marks_checksum, listing] = fields;
        let body = read_section(file, header::LEN, len, checksum)?;
        let marks = read_section(file, header::LEN + len, marks_len, marks_checksum)?;
        let listing_offset = header::LEN + len + marks_len;
        let listing = read_section(file, listing_offset, listing >> 32, listing & u64::from(u32::MAX))?;
        if !listing.is_empty() && !cfg!(feature = "compression") {
            let message = format!("{:?} uses compression, which needs a hashkv built with that feature", file.path());
            return Err(Error::new(ErrorKind::UnsupportedFormat, message));
        }
        let extensions = match version {
            EXTENDED_FORMAT_VERSION => Extensions::read(file, listing_offset + listing.len() as u64)?,
            _ => Extensions::default(),
        };
        let decoded = Self::decode(store_id, &body).and_then(|manifest| {
            let dictionaries = if listing.is_empty() { None } else { Some(ListedDictionary::decode_all(&listing)?) };
            Some(Self { expired_early: ExpiryMarks::decode(&marks)?, dictionaries, extensions, ..manifest })
        });
        decoded.ok_or_else(|| file.damaged(header::LEN, "the contents are malformed"))
    }

    /// Replaces the manifest atomically and durably, and returns its length.
    pub fn write(&self, folder: &Folder) -> Result<u64> {
        let (body, marks) = (self.encode(), self.expired_early.encode());
        let listing = self.dictionaries.as_deref().map(ListedDictionary::encode_all).unwrap_or_default();
        let (version, extensions) = if !self.extensions.is_empty() {
            (EXTENDED_FORMAT_VERSION, self.extensions.encode())
        } else if !listing.is_empty() {
            (COMPRESSED_FORMAT_VERSION, Vec::new())
        } else {
            (FORMAT_VERSION, Vec::new())
        };
        let [(len, checksum), (marks_len, marks_checksum), (listing_len, listing_checksum)] =
            [&body, &marks, &listing].map(|section| (section.len() as u64, u64::from(crc32c([section]))));
        let fields = [len, checksum, marks_len, marks_checksum, listing_len << 32 | listing_checksum];
        let header = FileHeader { store_id: self.store_id, fields }.encode_as(header::MANIFEST, version);
        let bytes = [header, body, marks, listing, extensions].concat();
        folder.replace_durably(names::MANIFEST, &bytes, (SyncPoint::Manifest, SyncPoint::ManifestName))?;
        Ok(bytes.len() as u64)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for number in [self.hash_seed, self.id_ceiling, self.next_keyspace, self.expired_through] {
            bytes.put_u64(number);
        }
        bytes.put_varint(self.namespaces.len() as u64);
        for (name, keyspace) in &self.namespaces {
            bytes.put_varint(name.len() as u64);
            bytes.extend(name.as_bytes());
            bytes.put_varint(*keyspace);
        }
        bytes.put_varint(self.segments.len() as u64);
        for (id, len) in &self.segments {
            id.encode(&mut bytes);
            bytes.put_varint(*len);
        }
        bytes
    }

    pub fn decode(store_id: u64, bytes: &[u8]) -> Option<Self> {
        let mut bytes = Decoder(bytes);
        let (hash_seed, id_ceiling, next_keyspace, expired_through) =
            (bytes.u64()?, bytes.u64()?, bytes.u64()?, bytes.u64().filter(|time| time >> 62 == 0)?);
        let namespaces = bytes.list(|bytes| {
            let len = bytes.varint()?;
            Some((str::from_utf8(bytes.bytes(len)?).ok()?.to_owned(), bytes.varint()?))
        })?;
        let segments = bytes.list(|bytes| {
            let (id, len) = (FileId::decode(bytes)?, bytes.varint()?);
            (id.position >> 62 == 0 && (header::LEN..=1 << 32).contains(&len)).then_some((id, len))
        })?;
        let in_order = segments.is_sorted_by(|(earlier, len), (later, _)| earlier.position + len <= later.position);
        let expired_early = ExpiryMarks::default();
        let manifest = Self {
            store_id,
            hash_seed,
            id_ceiling,
            next_keyspace,
            expired_through,
            expired_early,
            namespaces,
            segments,
            dictionaries: None,
            extensions: Extensions::default(),
        };
        (in_order && !manifest.segments.is_empty() && bytes.0.is_empty()).then_some(manifest)
    }
}
