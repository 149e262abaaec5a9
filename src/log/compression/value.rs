//! The value of a compressed record: a dictionary number, the uncompressed length, and the zstd output.

use super::{BLOCK_LEN, Encoder, zstd};
use crate::base::units::GIB;
use crate::base::{Result, limits};
use crate::concurrency::Guard;
use crate::log::Segment;
use crate::log::codec::{Decoder, Encode};

/// Shorter values are not worth compressing.
pub const MIN_LEN: usize = 16;
/// The highest ratio that zstd can reach: a block of 128 KiB takes at least four bytes.
const MAX_RATIO: u64 = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Compressed<'a> {
    /// The dictionary's number, or zero for none.
    pub dictionary: u32,
    /// The uncompressed length of the value.
    pub len: u32,
    stored: &'a [u8],
}

/// Returns the bytes to store in place of `value`, or `None` if compression saves less than 1/16 of its length.
pub fn compress(value: &[u8], dictionary: Option<(u32, &Encoder)>) -> Option<Vec<u8>> {
    let (number, encoder) = if value.len() <= BLOCK_LEN { dictionary.unzip() } else { (None, None) };
    let mut stored = Vec::new();
    stored.try_reserve_exact(value.len() + 32).ok()?;
    stored.put_varint(number.unwrap_or(0).into());
    stored.put_varint(value.len() as u64);
    zstd::compress_into(&mut stored, value, encoder, value.len() - value.len().div_ceil(16))?;
    Some(stored)
}

impl<'a> Compressed<'a> {
    /// Returns `None` if the uncompressed length is impossible for this many stored bytes, or too large for a record.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut bytes = Decoder(bytes);
        let (dictionary, len) = (bytes.varint()?.try_into().ok()?, bytes.varint()?);
        let stored_len = bytes.0.len() as u64;
        (stored_len < len && len <= GIB.min(stored_len * MAX_RATIO)).then_some(Self {
            dictionary,
            len: len as u32,
            stored: bytes.0,
        })
    }

    /// Parses the value of the record at `position`, whose checksum must have passed.
    pub fn of_record(segment: &Segment, position: u64, value: &'a [u8]) -> Result<Self> {
        Self::parse(value).ok_or_else(|| segment.damaged(position, "the compressed value has an impossible length"))
    }

    /// Decompresses into `value`, which must be exactly `self.len` bytes long.
    pub fn decode_into(&self, segment: &Segment, position: u64, value: &mut [u8], guard: &Guard<'_>) -> Result<()> {
        let decoder = match self.dictionary {
            0 => None,
            number => Some(segment.dictionaries.decoder(number, position, guard)?),
        };
        if zstd::decompress(self.stored, decoder, value)? {
            return Ok(());
        }
        value.fill(0);
        Err(segment.damaged(position, "the compressed value cannot be decoded"))
    }

    pub fn decode(&self, segment: &Segment, position: u64, guard: &Guard<'_>) -> Result<Vec<u8>> {
        let mut value = limits::zeros(self.len as usize)?;
        self.decode_into(segment, position, &mut value, guard)?;
        Ok(value)
    }
}
