//! The section that format 3 adds to the manifest. If it would be empty, the manifest is written in an earlier format.

use super::codec::{Decoder, Encode};
use super::header::read_section;
use crate::base::{Error, ErrorKind, Result};
use crate::fs::File;
use crate::sys::checksum::crc32c;

const EVICTED_BEFORE: u64 = 1;
const ENCRYPTED: u64 = 2;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extensions {
    /// Every put before this position has been evicted. Zero if nothing has ever been evicted.
    pub evicted_before: u64,
    pub is_encrypted: bool,
}

impl Extensions {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The section as it is stored in the manifest: its length, its checksum and its entries.
    pub fn encode(&self) -> Vec<u8> {
        let mut entries = Vec::new();
        let mut put_entry = |tag: u64, contents: &[u8]| {
            entries.put_varint(tag);
            entries.put_varint(contents.len() as u64);
            entries.extend_from_slice(contents);
        };
        if self.evicted_before != 0 {
            put_entry(EVICTED_BEFORE, &self.evicted_before.to_le_bytes());
        }
        if self.is_encrypted {
            put_entry(ENCRYPTED, &[]);
        }
        [&(entries.len() as u32).to_le_bytes(), &crc32c([&entries]).to_le_bytes(), &entries[..]].concat()
    }

    pub fn read(file: &File, offset: u64) -> Result<Self> {
        let mut prefix = [0; 8];
        file.read(&mut prefix, offset)?;
        let prefix = u64::from_le_bytes(prefix);
        let damaged = || file.damaged(offset, "the extensions are not as they were written");
        let entries = match read_section(file, offset + 8, prefix & u64::from(u32::MAX), prefix >> 32) {
            Err(error) if error.damage().is_some() => return Err(damaged()),
            outcome => outcome?,
        };

        let mut entries = Decoder(&entries);
        let mut extensions = Self::default();
        while !entries.0.is_empty() {
            let (tag, contents) = next_entry(&mut entries).ok_or_else(damaged)?;
            match tag {
                EVICTED_BEFORE => extensions.evicted_before = Decoder(contents).u64().ok_or_else(damaged)?,
                ENCRYPTED if cfg!(feature = "encryption") => extensions.is_encrypted = true,
                ENCRYPTED => {
                    let message =
                        format!("{:?} uses encryption, which needs a hashkv built with that feature", file.path());
                    return Err(Error::new(ErrorKind::UnsupportedFormat, message));
                }
                _ => {
                    let message = format!("{:?} uses extension {tag}, which needs a newer hashkv", file.path());
                    return Err(Error::new(ErrorKind::UnsupportedFormat, message));
                }
            }
        }
        // A section of zeros passes its checksum, and must not be mistaken for a store without extensions.
        if extensions.is_empty() { Err(damaged()) } else { Ok(extensions) }
    }
}

fn next_entry<'a>(entries: &mut Decoder<'a>) -> Option<(u64, &'a [u8])> {
    let tag = entries.varint()?;
    let len = entries.varint()?;
    Some((tag, entries.bytes(len)?))
}
