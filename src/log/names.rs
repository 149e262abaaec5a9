//! What the files of a store are called.

use super::codec::{Decoder, Encode};
pub use crate::fs::MANIFEST;

pub const CONTROL: &str = "hashkv.lock";
pub const OWNER: &str = "hashkv.owner";
pub const WATERMARK: &str = "hashkv.synced";
pub const CHECKPOINT: &str = "hashkv.index";
pub const RESERVE: &str = "hashkv.reserve";
pub const CHANGES: &str = "hashkv.changes";
pub const OPTIONS: &str = "hashkv.options";
pub const STANDBY: &str = "hashkv.standby";
pub const READS: &str = "hashkv.reads";

/// The name has the store's id, so that a restore can put one store's keys beside another's before it switches over.
pub fn keys_name(store_id: u64) -> String {
    format!("hashkv-{store_id:016x}.keys")
}

/// Identifies a segment (and its hint file), a blob or a dictionary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId {
    /// For a segment, its start position. For a blob or a dictionary, the end of the log when the file was created.
    pub position: u64,
    /// The high 32 bits are the creator's member number, or a dictionary's number. The low 32 bits are random.
    pub tag: u64,
}

impl FileId {
    pub fn new(position: u64, member: u32, random: u64) -> Self {
        Self { position, tag: u64::from(member) << 32 | random >> 32 }
    }

    pub fn creator(self) -> u32 {
        (self.tag >> 32) as u32
    }

    pub fn dictionary_number(self) -> u32 {
        self.creator()
    }

    pub fn segment_name(self) -> String {
        self.name("log")
    }

    pub fn hint_name(self) -> String {
        self.name("hint")
    }

    pub fn blob_name(self) -> String {
        self.name("blob")
    }

    pub fn dictionary_name(self) -> String {
        self.name("dict")
    }

    fn name(self, extension: &str) -> String {
        format!("{:016x}-{:016x}.{extension}", self.position, self.tag)
    }

    pub fn encode(self, bytes: &mut Vec<u8>) {
        bytes.put_u64(self.position);
        bytes.put_u64(self.tag);
    }

    pub fn decode(decoder: &mut Decoder<'_>) -> Option<Self> {
        Some(Self { position: decoder.u64()?, tag: decoder.u64()? })
    }
}

/// What a name in a store's folder stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Segment(FileId),
    Hint(FileId),
    Blob(FileId),
    Dictionary(FileId),
    /// The wrapped keys of the store with this id.
    Keys(u64),
    /// One of the `hashkv.*` files.
    Fixed,
    /// A `.tmp` file that will be renamed to one of the above.
    Temporary,
    /// A file that hashkv did not create, and never touches.
    Foreign,
}

impl Role {
    pub fn of(name: &str) -> Self {
        match name.strip_suffix(".tmp") {
            Some(stem) if Self::of_finished(stem).is_some() => Self::Temporary,
            _ => Self::of_finished(name).unwrap_or(Self::Foreign),
        }
    }

    fn of_finished(name: &str) -> Option<Self> {
        if [MANIFEST, CONTROL, OWNER, WATERMARK, CHECKPOINT, RESERVE, READS, OPTIONS, CHANGES, STANDBY].contains(&name)
        {
            return Some(Self::Fixed);
        }
        let (stem, extension) = name.split_once('.')?;
        let (position, tag) = stem.split_once('-')?;
        if extension == "keys" {
            return u64::from_str_radix(tag, 16).ok().filter(|&id| keys_name(id) == name).map(Self::Keys);
        }
        let id = FileId { position: u64::from_str_radix(position, 16).ok()?, tag: u64::from_str_radix(tag, 16).ok()? };
        let role = match extension {
            "log" => Self::Segment(id),
            "hint" => Self::Hint(id),
            "blob" => Self::Blob(id),
            "dict" => Self::Dictionary(id),
            _ => return None,
        };
        (id.name(extension) == name).then_some(role)
    }
}
