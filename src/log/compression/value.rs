//! The value of a compressed record: which dictionary it needs, how long it was, and what zstd made of it.

use super::{BLOCK_LEN, Encoder, zstd};
use crate::base::units::GIB;
use crate::base::{Result, limits};
use crate::concurrency::Guard;
use crate::log::Segment;
use crate::log::codec::{Decoder, Encode};

/// A shorter value has nothing to gain.
pub const MIN_LEN: usize = 16;
/// zstd can say no more with one byte: a block of 128 KiB takes four.
const MAX_RATIO: u64 = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Compressed<'a> {
    /// The dictionary's number, or zero for none.
    pub dictionary: u32,
    /// The length of the value itself.
    pub len: u32,
    stored: &'a [u8],
}

/// The bytes to store in place of `value`, unless they would not be worth decoding.
pub fn compress(value: &[u8], dictionary: Option<(u32, &Encoder)>) -> Option<Vec<u8>> {
    let (number, encoder) = dictionary.filter(|_| value.len() <= BLOCK_LEN).unzip();
    let mut stored = Vec::new();
    stored.try_reserve_exact(value.len() + 32).ok()?;
    stored.put_varint(number.unwrap_or(0).into());
    stored.put_varint(value.len() as u64);
    zstd::compress_into(&mut stored, value, encoder, value.len() - value.len().div_ceil(16))?;
    Some(stored)
}

impl<'a> Compressed<'a> {
    /// `None` if the length is one that these bytes cannot stand for, or that no value in the log can have.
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

    /// `value` must have the value's length.
    pub fn decode_into(&self, segment: &Segment, position: u64, value: &mut [u8], guard: &Guard<'_>) -> Result<()> {
        let decoder = (self.dictionary != 0).then(|| segment.dictionaries.decoder(self.dictionary, position, guard));
        if zstd::decompress(self.stored, decoder.transpose()?, value)? {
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
