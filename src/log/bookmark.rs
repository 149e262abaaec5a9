//! A place between two commits, as the change feed names it.

use std::fmt;
use std::str::FromStr;

use super::codec::{Decoder, Encode};
use super::{KeyHasher, MAX_POSITION, Record, Scanner, Segment, SegmentFiles, Summaries};
use crate::base::{Error, ErrorKind, Result};

const PREFIX: &str = "hk1";

/// A place between two commits of one store, from which [`changes`](crate::Db::changes) continues. Save it as text, and
/// parse it to get it back.
//
// A restore or a torn tail makes the log use positions again. So a bookmark also has the checksum of the record before
// it, which depends on that record's contents, write time, position and segment. That record is never one of compaction's
// copies, because a copy keeps its old write time, and so can be the same in two histories.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Bookmark {
    pub(crate) store_id: u64,
    pub(crate) position: u64,
    /// The length of the record that ends at `position`. Zero at the start of a segment.
    pub(crate) record_len: u32,
    /// That record's checksum, or the random part of the segment's salt.
    pub(crate) checksum: u32,
}

impl Bookmark {
    pub(crate) const TEXT_LEN: usize = 55;

    #[inline]
    pub(crate) fn after(store_id: u64, record: &Record<'_>) -> Self {
        Self { store_id, position: record.end(), record_len: record.bytes.len() as u32, checksum: record.checksum() }
    }

    pub(crate) fn at_start(store_id: u64, segment: &Segment) -> Self {
        Self { store_id, position: segment.start(), record_len: 0, checksum: segment.salt as u32 }
    }

    /// The bookmark for a position in a segment. `last_change` is where the last record before it that is not a copy
    /// starts. If that is zero, the segment is searched.
    pub(crate) fn at(
        files: &SegmentFiles,
        segment: &Segment,
        position: u64,
        mut last_change: u64,
        hasher: KeyHasher,
    ) -> Result<Self> {
        if last_change == 0 {
            let mut summaries = Summaries::new(files, segment, segment.start()..position, hasher);
            let mut block = Vec::new();
            while summaries.next_block(segment, &mut block)? {
                last_change =
                    block.iter().rfind(|summary| !summary.moved).map_or(last_change, |summary| summary.position);
            }
        }
        if last_change < segment.start() {
            return Ok(Self::at_start(files.store_id, segment));
        }
        Ok(Self::after(files.store_id, &segment.record(last_change)?))
    }

    /// Where the record before the bookmark starts.
    pub(crate) fn record_position(&self) -> u64 {
        self.position.saturating_sub(self.record_len.into())
    }

    /// Whether the segment has the record that the bookmark was made from.
    pub(crate) fn is_in(&self, segment: &Segment) -> Result<bool> {
        if self.record_len == 0 {
            return Ok(*self == Self::at_start(self.store_id, segment));
        }
        if self.record_position() < segment.start() || self.position >= segment.limit() {
            return Ok(false);
        }
        match Scanner::new(self.record_position()..self.position).next(segment) {
            Ok(record) => Ok(record.is_some_and(|record| Self::after(self.store_id, &record) == *self)),
            Err(error) if error.damage().is_some() && error.missing_file().is_none() => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Leaves out the store's id, which is in the file's header.
    pub(crate) fn encode(&self, bytes: &mut Vec<u8>) {
        for number in [self.position, self.record_len.into(), self.checksum.into()] {
            bytes.put_varint(number);
        }
    }

    pub(crate) fn decode(bytes: &mut Decoder<'_>, store_id: u64) -> Option<Self> {
        Some(Self {
            store_id,
            position: bytes.varint().filter(|&position| position < MAX_POSITION)?,
            record_len: bytes.varint()?.try_into().ok()?,
            checksum: bytes.varint()?.try_into().ok()?,
        })
    }

    /// The text, made without `fmt`, which would take longer than reading a commit.
    #[inline]
    pub(crate) fn to_ascii(self) -> [u8; Self::TEXT_LEN] {
        let mut text = [b'-'; Self::TEXT_LEN];
        text[..PREFIX.len()].copy_from_slice(PREFIX.as_bytes());
        let Self { store_id, position, record_len, checksum } = self;
        let words = [
            (4, (store_id >> 32) as u32),
            (12, store_id as u32),
            (21, (position >> 32) as u32),
            (29, position as u32),
            (38, record_len),
            (47, checksum),
        ];
        for (start, word) in words {
            text[start..start + 8].copy_from_slice(&hex_digits(word));
        }
        text
    }

    fn parse(text: &str) -> Option<Self> {
        let mut fields = text.split('-').skip(1).map(|field| u64::from_str_radix(field, 16).ok());
        let (store_id, position) = (fields.next()??, fields.next()??);
        let (record_len, checksum) = (fields.next()??.try_into().ok()?, fields.next()??.try_into().ok()?);
        let bookmark = Self { store_id, position, record_len, checksum };
        (position < MAX_POSITION && bookmark.to_ascii() == text.as_bytes()).then_some(bookmark)
    }
}

/// Computes all eight digits at once, one in each byte of a word.
#[inline]
fn hex_digits(number: u32) -> [u8; 8] {
    const EACH_BYTE: u64 = 0x0101_0101_0101_0101;
    let mut digits = u64::from(number);
    digits = (digits | digits << 16) & 0x0000_ffff_0000_ffff;
    digits = (digits | digits << 8) & 0x00ff_00ff_00ff_00ff;
    digits = (digits | digits << 4) & (0x0f * EACH_BYTE);
    let are_letters = (digits + 6 * EACH_BYTE) >> 4 & EACH_BYTE;
    (digits + u64::from(b'0') * EACH_BYTE + are_letters * u64::from(b'a' - b'0' - 10)).to_be_bytes()
}

impl fmt::Display for Bookmark {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&String::from_utf8_lossy(&self.to_ascii()))
    }
}

impl FromStr for Bookmark {
    type Err = Error;

    /// Ignores whitespace around the text, and a byte-order mark.
    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text.trim_start_matches('\u{feff}').trim()).ok_or_else(|| {
            let shown: String = text.chars().take(80).collect();
            let message = format!(
                "{shown:?} is not a bookmark; one has {} characters, and starts with {PREFIX}-",
                Self::TEXT_LEN
            );
            Error::new(ErrorKind::InvalidArgument, message)
        })
    }
}
