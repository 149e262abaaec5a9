//! Summaries are records without their keys and values. For most records, replay, compaction and the expiry sweep need
//! nothing more.

use std::ops::Range;

use super::hint::HintReader;
use super::record::RecordHeader;
use super::{Kind, Scanner, Segment, SegmentFiles};
use crate::base::Result;
use crate::log::{KeyHash, KeyHasher};

pub const BLOCK_RECORDS: usize = 1_024;
const BLOCK_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    pub position: u64,
    pub hash: KeyHash,
    pub keyspace: u64,
    pub expires_at: u64,
    pub len: u32,
    pub kind: Kind,
    pub moved: bool,
}

impl Summary {
    #[inline]
    pub fn new(header: &RecordHeader, hash: KeyHash, position: u64, len: u64) -> Self {
        let RecordHeader { kind, keyspace, expires_at, moved, .. } = *header;
        Self { position, hash, keyspace, expires_at, len: len as u32, kind, moved }
    }

    #[inline]
    pub fn end(&self) -> u64 {
        self.position + u64::from(self.len)
    }
}

/// Reads the summaries of part of a segment. It uses the hint file as far as that is valid, and then the records.
pub struct Summaries {
    hint: Option<HintReader>,
    scanner: Scanner,
    end: u64,
    hasher: KeyHasher,
}

impl Summaries {
    pub fn from_records(positions: Range<u64>, hasher: KeyHasher) -> Self {
        Self { hint: None, end: positions.end, scanner: Scanner::new(positions), hasher }
    }

    pub fn new(files: &SegmentFiles, segment: &Segment, positions: Range<u64>, hasher: KeyHasher) -> Self {
        let hint = HintReader::open(files, segment.id).ok().flatten().filter(|hint| hint.describes(segment));
        Self { hint, ..Self::from_records(positions, hasher) }
    }

    /// Replaces `block` with the next summaries. Returns false when there are none left.
    pub fn next_block(&mut self, segment: &Segment, block: &mut Vec<Summary>) -> Result<bool> {
        block.clear();
        while let Some(hint) = &mut self.hint
            && self.scanner.position < self.end
        {
            if !matches!(hint.next_block(block), Ok(true)) {
                block.clear();
                self.hint = None;
                break;
            }
            let wanted = self.scanner.position..self.end;
            block.retain(|summary| wanted.contains(&summary.position));
            if let Some(last) = block.last() {
                self.scanner = Scanner::new(last.end()..self.end);
                return Ok(true);
            }
        }
        let enough = self.scanner.position + BLOCK_BYTES;
        while block.len() < BLOCK_RECORDS && self.scanner.position < enough {
            let Some(record) = self.scanner.next(segment)? else { break };
            let hash = self.hasher.hash(record.stored_key());
            block.push(Summary::new(record.header(), hash, record.position, record.bytes.len() as u64));
        }
        Ok(!block.is_empty())
    }
}
