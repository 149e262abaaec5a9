//! One entry of a replica: its contents, and their encoding. `docs/format.md` has the bytes.

use std::collections::BTreeMap;

use super::place::Place;
use crate::log::MAX_POSITION;
use crate::log::codec::{Decoder, Encode};
use crate::log::names::Role;

/// Objects are grouped in folders by their entry's number, so that no folder grows large.
const ENTRIES_PER_FOLDER: u64 = 1_000;
pub const ENTRIES_PREFIX: &str = "log/";
pub const COPIES_PREFIX: &str = "files/";

/// An entry, or a copy of a file that was uploaded for that entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ObjectId {
    pub entry: u64,
    /// Zero for the entry itself, and otherwise random.
    pub copy: u64,
}

/// Says where in the replica some bytes of one of the store's files are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub object: ObjectId,
    pub object_offset: u64,
    pub file_offset: u64,
    pub len: u64,
    /// The XXH3-64 of the bytes.
    pub checksum: u64,
}

/// The extents of each file, in order. A segment is named by its salt, which a backup or a restore does not change.
pub type Files = BTreeMap<String, Vec<Extent>>;

/// Says that the commits up to a position were made by a time, in milliseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub time: u64,
    pub position: u64,
}

/// The small files of a store that are not part of its log, each as it is on disk.
pub type SmallFiles = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Identifies the folder that the replicator read.
    pub source: u64,
    /// Entries with the same chain continue one log without a gap. The first of them is a base.
    pub chain: u64,
    /// The [`Entry::first_time`] of the entry before. It tells which moments do not need that entry if it is lost.
    pub previous_time: u64,
    pub end: Place,
    /// In order of position. A piece in the middle of a long commit has none, and a base has exactly one.
    pub marks: Vec<Mark>,
    /// A base lists all the files. A piece lists only what it adds.
    pub files: Files,
    pub base: Option<Base>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Base {
    /// Includes the manifest, whose position may be before the base's end.
    pub small_files: SmallFiles,
    pub file_mode: u32,
    /// The folders that were replicated to this target before the current one.
    pub former_sources: Vec<u64>,
    /// For the first base of a chain, the time of the earliest commit that the previous chain is known to lack.
    pub gap_start: u64,
}

impl ObjectId {
    pub fn of_entry(entry: u64) -> Self {
        Self { entry, copy: 0 }
    }

    pub fn name(self) -> String {
        let Self { entry, copy } = self;
        let folder = entry / ENTRIES_PER_FOLDER;
        match copy {
            0 => format!("{ENTRIES_PREFIX}{folder:09}/{entry:012}"),
            _ => format!("{COPIES_PREFIX}{folder:09}/{entry:012}-{copy:016x}"),
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        let (_, last) = name.rsplit_once('/')?;
        let (entry, copy) = last.split_once('-').unwrap_or((last, "0"));
        let id = Self { entry: entry.parse().ok()?, copy: u64::from_str_radix(copy, 16).ok()? };
        (id.name() == name).then_some(id)
    }
}

impl Extent {
    pub fn file_end(&self) -> u64 {
        self.file_offset + self.len
    }
}

/// The length that a file has after these extents.
pub fn file_len(extents: &[Extent]) -> u64 {
    extents.last().map_or(0, Extent::file_end)
}

impl Entry {
    /// No moment before this time needs the entry. Zero if that is not known.
    pub fn first_time(&self) -> u64 {
        self.marks.first().map_or(0, |mark| mark.time)
    }

    pub fn ends_with_commit(&self) -> bool {
        self.marks.last().is_some_and(|mark| mark.position == self.end.position())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_u64(self.source);
        bytes.put_u64(self.chain);
        bytes.put_varint(self.previous_time);
        self.end.encode(&mut bytes);
        bytes.put_varint(self.marks.len() as u64);
        for mark in &self.marks {
            bytes.put_varint(mark.time);
            bytes.put_varint(mark.position);
        }
        bytes.put_varint(self.files.len() as u64);
        for (name, extents) in &self.files {
            put_bytes(&mut bytes, name.as_bytes());
            bytes.put_varint(extents.len() as u64);
            for extent in extents {
                for number in
                    [extent.object.entry, extent.object.copy, extent.object_offset, extent.file_offset, extent.len]
                {
                    bytes.put_varint(number);
                }
                bytes.put_u64(extent.checksum);
            }
        }
        if let Some(base) = &self.base {
            base.encode(&mut bytes);
        }
        bytes
    }

    pub fn decode(bytes: &[u8], store_id: u64) -> Option<Self> {
        let bytes = &mut Decoder(bytes);
        let source = bytes.u64()?;
        let chain = bytes.u64()?;
        let previous_time = bytes.varint()?;
        let end = Place::decode(bytes, store_id)?;
        let marks = bytes.list(|bytes| Some(Mark { time: bytes.varint()?, position: decode_position(bytes)? }))?;
        let files = bytes.list(|bytes| Some((decode_file_name(bytes)?, bytes.list(decode_extent)?)))?;
        let base = if bytes.0.is_empty() { None } else { Some(Base::decode(bytes)?) };
        let entry = Self { source, chain, previous_time, end, marks, files: files.into_iter().collect(), base };
        (bytes.0.is_empty() && (entry.base.is_none() || entry.ends_with_commit())).then_some(entry)
    }
}

impl Base {
    fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.put_varint(self.small_files.len() as u64);
        for (name, contents) in &self.small_files {
            put_bytes(bytes, name.as_bytes());
            put_bytes(bytes, contents);
        }
        bytes.put_varint(self.file_mode.into());
        bytes.put_varint(self.former_sources.len() as u64);
        for &source in &self.former_sources {
            bytes.put_u64(source);
        }
        bytes.put_varint(self.gap_start);
    }

    fn decode(bytes: &mut Decoder<'_>) -> Option<Self> {
        let small_files = bytes.list(|bytes| Some((decode_text(bytes)?, decode_bytes(bytes)?)))?;
        Some(Self {
            small_files: small_files.into_iter().collect(),
            file_mode: bytes.varint().filter(|&mode| mode <= 0o777)? as u32,
            former_sources: bytes.list(Decoder::u64)?,
            gap_start: bytes.varint()?,
        })
    }
}

fn put_bytes(bytes: &mut Vec<u8>, contents: &[u8]) {
    bytes.put_varint(contents.len() as u64);
    bytes.extend_from_slice(contents);
}

fn decode_bytes(bytes: &mut Decoder<'_>) -> Option<Vec<u8>> {
    let len = bytes.varint()?;
    Some(bytes.bytes(len)?.to_vec())
}

fn decode_text(bytes: &mut Decoder<'_>) -> Option<String> {
    String::from_utf8(decode_bytes(bytes)?).ok()
}

/// Accepts only the names of a store's data files, so that a replica cannot make a restore write anywhere else.
fn decode_file_name(bytes: &mut Decoder<'_>) -> Option<String> {
    let name = decode_text(bytes)?;
    let (Role::Segment(id) | Role::Blob(id) | Role::Dictionary(id)) = Role::of(&name) else { return None };
    (id.position < MAX_POSITION).then_some(name)
}

/// Also used for offsets and lengths, so that their sums cannot overflow.
fn decode_position(bytes: &mut Decoder<'_>) -> Option<u64> {
    bytes.varint().filter(|&position| position < MAX_POSITION)
}

fn decode_extent(bytes: &mut Decoder<'_>) -> Option<Extent> {
    Some(Extent {
        object: ObjectId { entry: bytes.varint()?, copy: bytes.varint()? },
        object_offset: decode_position(bytes)?,
        file_offset: decode_position(bytes)?,
        len: decode_position(bytes)?,
        checksum: bytes.u64()?,
    })
}
