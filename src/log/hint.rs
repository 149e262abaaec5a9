//! Hint files hold the summaries of a sealed segment, at about six bytes per record. They can be rebuilt from the log.

use super::codec::{Decoder, Encode};
use super::header::{self, FileHeader, bind};
use super::summary::BLOCK_RECORDS;
use super::{FileId, Kind, Segment, SegmentFiles, Summaries, Summary};
use crate::base::{Error, Result};
use crate::fs::{Access, File, SyncPoint};
use crate::log::{KeyHash, KeyHasher};
use crate::sys::checksum::crc32c;

const KIND_BITS: u8 = 0x0f;
const MOVED: u8 = 0x10;
const NEW_LEN: u8 = 0x20;
const NEW_KEYSPACE: u8 = 0x40;
const EXPIRES: u8 = 0x80;
const MAX_BLOCK_LEN: usize = BLOCK_RECORDS * 32;

/// Writes the hint file of a sealed, synced segment, and returns its size. Calls `check_cancelled` for each block, and stops if
/// that returns an error.
pub fn write(
    files: &SegmentFiles,
    segment: &Segment,
    hasher: KeyHasher,
    check_cancelled: impl Fn() -> Result<()>,
) -> Result<u64> {
    files.folder.replace(&segment.id.hint_name(), |file| {
        let header =
            FileHeader { store_id: files.store_id, fields: [segment.id.position, segment.salt, segment.len(), 0, 0] };
        let (mut bytes, mut written) = (header.encode(header::HINT), 0);
        let mut summaries = Summaries::from_records(segment.start()..segment.end(), hasher);
        let (mut block, mut encoded) = (Vec::new(), Vec::new());
        while summaries.next_block(segment, &mut block)? {
            check_cancelled()?;
            encode_block(&block, &mut encoded);
            bytes.extend((encoded.len() as u32).to_le_bytes());
            bytes.extend(bind(crc32c([&encoded]), segment.salt, block[0].position).to_le_bytes());
            bytes.extend(&encoded);
            if bytes.len() >= 256 << 10 {
                file.write(&bytes, written)?;
                written += bytes.len() as u64;
                bytes.clear();
            }
        }
        file.write(&bytes, written)?;
        // Sync before the rename. A hint that a power cut loses is simply written again, but a torn one would stay and
        // be reported as damage.
        file.sync(SyncPoint::Hint)?;
        Ok(written + bytes.len() as u64)
    })
}

fn encode_block(block: &[Summary], bytes: &mut Vec<u8>) {
    bytes.clear();
    let (mut len, mut keyspace) = (0, 0);
    for summary in block {
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        let flags = flag(summary.moved, MOVED)
            | flag(summary.len != len, NEW_LEN)
            | flag(summary.keyspace != keyspace, NEW_KEYSPACE)
            | flag(summary.expires_at != 0, EXPIRES);
        bytes.push(summary.kind.0 | flags);
        bytes.extend(&summary.hash.bits().to_le_bytes()[..KeyHash::BYTES]);
        (len, keyspace) = (summary.len, summary.keyspace);
        for (flag, number) in [(NEW_LEN, len.into()), (NEW_KEYSPACE, keyspace), (EXPIRES, summary.expires_at)] {
            if flags & flag != 0 {
                bytes.put_varint(number);
            }
        }
    }
}

/// Appends the summaries of one block, whose first record is at `position` and whose last ends at or before `end`.
pub fn decode_block(bytes: &[u8], mut position: u64, end: u64, block: &mut Vec<Summary>) -> Option<()> {
    let mut bytes = Decoder(bytes);
    let (mut len, mut keyspace) = (0, 0);
    while !bytes.0.is_empty() {
        let [flags, a, b, c, d, e] = bytes.array()?;
        if flags & NEW_LEN != 0 {
            len = u32::try_from(bytes.varint()?).ok()?;
        }
        if flags & NEW_KEYSPACE != 0 {
            keyspace = bytes.varint()?;
        }
        let expires_at = if flags & EXPIRES != 0 { bytes.varint()? } else { 0 };
        if len == 0 || u64::from(len) > end - position {
            return None;
        }
        let hash = KeyHash::from_bits(u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]));
        let (kind, moved) = (Kind(flags & KIND_BITS), flags & MOVED != 0);
        block.push(Summary { position, hash, keyspace, expires_at, len, kind, moved });
        position += u64::from(len);
    }
    Some(())
}

pub struct HintReader {
    file: File,
    offset: u64,
    salt: u64,
    /// The position of the first record of the next block.
    position: u64,
    end: u64,
    bytes: Vec<u8>,
}

impl HintReader {
    /// Opens the hint of a segment, which need not be readable itself.
    pub fn open(files: &SegmentFiles, id: FileId) -> Result<Option<Self>> {
        let Some(file) = files.folder.file_if_present(&id.hint_name(), Access::Read)? else { return Ok(None) };
        let [position, salt, len, ..] = FileHeader::read_fields(&file, header::HINT, files.store_id)?;
        if position != id.position || !(header::LEN..=1 << 32).contains(&len) {
            return Err(file.damaged(0, "the hint is that of another segment"));
        }
        Ok(Some(Self {
            file,
            offset: header::LEN,
            salt,
            position: position + header::LEN,
            end: position + len,
            bytes: Vec::new(),
        }))
    }

    pub fn describes(&self, segment: &Segment) -> bool {
        (self.salt, self.end) == (segment.salt, segment.end())
    }

    /// Replaces `block` with the next summaries. Returns false when there are none left.
    pub fn next_block(&mut self, block: &mut Vec<Summary>) -> Result<bool> {
        block.clear();
        if self.position == self.end {
            return Ok(false);
        }
        let mut prefix = [0; 8];
        self.file.read(&mut prefix, self.offset)?;
        let prefix = u64::from_le_bytes(prefix);
        let (len, checksum) = (prefix as u32 as usize, (prefix >> 32) as u32);
        let damaged = || self.file.damaged(self.offset, "the block's checksum is wrong");
        if len > MAX_BLOCK_LEN {
            return Err(damaged());
        }
        self.bytes.resize(len, 0);
        // The length in the prefix may be what is corrupt, so report the damage at the start of the block.
        let too_long = |error: Error| match error.damage() {
            Some(_) => self.file.damaged(self.offset, "the block reaches past the end of the file"),
            None => error,
        };
        self.file.read(&mut self.bytes, self.offset + 8).map_err(too_long)?;
        if bind(crc32c([&self.bytes]), self.salt, self.position) != checksum {
            return Err(damaged());
        }
        decode_block(&self.bytes, self.position, self.end, block).ok_or_else(damaged)?;
        self.position = block.last().ok_or_else(damaged)?.end();
        self.offset += 8 + len as u64;
        Ok(true)
    }
}
