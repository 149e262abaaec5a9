//! The 64-byte file header: the file's type, its format version, the store's id, and five fields that depend on the
//! type.

use std::path::Path;

use super::codec::{Decoder, Encode};
use crate::base::{EXTENDED_FORMAT_VERSION, Error, ErrorKind, FORMAT_VERSION, Result};
use crate::fs::File;
use crate::sys::checksum::crc32c;

pub const LEN: u64 = 64;

pub type Magic = [u8; 8];
pub const SEGMENT: Magic = *b"hashkvLG";
pub const BLOB: Magic = *b"hashkvBL";
pub const HINT: Magic = *b"hashkvHT";
pub const MANIFEST: Magic = *b"hashkvMF";
pub const WATERMARK: Magic = *b"hashkvWM";
pub const CHECKPOINT: Magic = *b"hashkvCP";
pub const DICTIONARY: Magic = *b"hashkvDC";
pub const CHANGES: Magic = *b"hashkvCH";
pub const OPTIONS: Magic = *b"hashkvOP";
pub const KEYS: Magic = *b"hashkvKY";
pub const ORDER: Magic = *b"hashkvOR";
#[cfg(feature = "cli")]
pub const REPLICA: Magic = *b"hashkvRP";
#[cfg(feature = "cli")]
pub const ENTRY: Magic = *b"hashkvRE";
#[cfg(feature = "cli")]
pub const STANDBY: Magic = *b"hashkvSB";

const NEWEST_VERSION: u32 = EXTENDED_FORMAT_VERSION;

pub struct FileHeader {
    pub store_id: u64,
    pub fields: [u64; 5],
}

impl FileHeader {
    pub fn encode(&self, magic: Magic) -> Vec<u8> {
        self.encode_as(magic, FORMAT_VERSION)
    }

    pub fn encode_as(&self, magic: Magic, version: u32) -> Vec<u8> {
        let mut bytes = magic.to_vec();
        bytes.extend(version.to_le_bytes());
        bytes.put_u64(self.store_id);
        for field in self.fields {
            bytes.put_u64(field);
        }
        bytes.extend(crc32c([&bytes]).to_le_bytes());
        bytes
    }

    pub fn read(file: &File, magic: Magic) -> Result<Self> {
        Self::read_at(file, magic, 0)
    }

    pub fn read_at(file: &File, magic: Magic, offset: u64) -> Result<Self> {
        Ok(Self::read_with_version(file, magic, offset)?.0)
    }

    pub fn read_with_version(file: &File, magic: Magic, offset: u64) -> Result<(Self, u32)> {
        let mut bytes = [0; LEN as usize];
        file.read(&mut bytes, offset)?;
        Self::parse(&bytes, magic, file.path(), offset)
    }

    /// Parses the header at the start of `bytes`, which are at this offset of this file. Also returns its version.
    pub fn parse(bytes: &[u8], magic: Magic, path: &Path, offset: u64) -> Result<(Self, u32)> {
        let damaged = |problem: &str| Error::damaged(path, offset, problem);
        let Some((version, header, checksum)) = Self::decode(bytes, magic) else {
            return Err(damaged("the file does not start as it should"));
        };
        let sound = checksum == crc32c([&bytes[..60]]);
        match (sound, version) {
            (true, FORMAT_VERSION..=NEWEST_VERSION) => Ok((header, version)),
            (false, FORMAT_VERSION..=NEWEST_VERSION) => Err(damaged("the header's checksum is wrong")),
            (false, _) => Err(damaged(&format!("the header claims format version {version} and fails its checksum"))),
            (true, _) => Err(Error::new(
                ErrorKind::UnsupportedFormat,
                format!(
                    "{path:?} has format version {version}, and this hashkv reads up to version {NEWEST_VERSION}; use a newer hashkv"
                ),
            )),
        }
    }

    /// Reads the header's fields. Fails if the file belongs to another store.
    pub fn read_fields(file: &File, magic: Magic, store_id: u64) -> Result<[u64; 5]> {
        let header = Self::read(file, magic)?;
        if header.store_id != store_id {
            return Err(file.damaged(0, "the file belongs to another store"));
        }
        Ok(header.fields)
    }

    fn decode(bytes: &[u8], magic: Magic) -> Option<(u32, Self, u32)> {
        let mut bytes = Decoder(bytes.strip_prefix(&magic)?);
        let (version, store_id) = (bytes.u32()?, bytes.u64()?);
        let fields = [bytes.u64()?, bytes.u64()?, bytes.u64()?, bytes.u64()?, bytes.u64()?];
        Some((version, Self { store_id, fields }, bytes.u32()?))
    }
}

/// Reads a section of the file and verifies it. The section's length and checksum come from a header.
pub fn read_section(file: &File, offset: u64, len: u64, checksum: u64) -> Result<Vec<u8>> {
    let bytes = file.read_vec(offset, len)?;
    if u64::from(crc32c([&bytes])) != checksum {
        return Err(file.damaged(offset, "the checksum is wrong"));
    }
    Ok(bytes)
}

/// Mixes a file's salt and a position into a checksum, so that the same bytes fail the check in any other file or
/// place.
#[inline]
pub fn bind(checksum: u32, salt: u64, place: u64) -> u32 {
    checksum ^ ((salt ^ place).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

/// The bytes of a small file that has a header and one section.
pub fn encode_small_file(magic: Magic, store_id: u64, body: &[u8]) -> Vec<u8> {
    let fields = [body.len() as u64, crc32c([body]).into(), 0, 0, 0];
    [&FileHeader { store_id, fields }.encode(magic), body].concat()
}

/// Reads what [`encode_small_file`] made. Returns `None` if another store has left the file in the folder.
pub fn read_small_file(file: &File, magic: Magic, store_id: u64) -> Result<Option<Vec<u8>>> {
    let FileHeader { store_id: owner, fields: [len, checksum, ..] } = FileHeader::read(file, magic)?;
    if owner == store_id { read_section(file, LEN, len, checksum).map(Some) } else { Ok(None) }
}
