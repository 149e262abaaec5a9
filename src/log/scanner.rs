//! Reading a segment's records in order.

use std::borrow::Cow;
use std::ops::Range;

use super::record::{MAX_HEADER_LEN, RecordLayout};
use super::{Kind, Record, Segment};
use crate::base::Result;

pub(super) const BUFFER: u64 = 256 << 10;
const READ_AHEAD: u64 = 1 << 20;
const PREFETCH_DISTANCE: u64 = 2 << 10;

/// A cursor over one segment's records. It does not borrow the segment, so that one struct can own both.
pub struct Scanner {
    /// The next record's position. It does not move past damage.
    pub position: u64,
    end: u64,
    /// For a segment that is not mapped: its bytes from `buffer_start` on.
    buffer: Vec<u8>,
    buffer_start: u64,
    read_ahead_to: u64,
}

impl Scanner {
    pub fn new(positions: Range<u64>) -> Self {
        let Range { start, end } = positions;
        // Skip read-ahead for a short range. That is usually a follower reading recent commits, which are still in
        // memory.
        let read_ahead_to = if end.saturating_sub(start) < BUFFER { end } else { start };
        Self { position: start, end, buffer: Vec::new(), buffer_start: start, read_ahead_to }
    }

    /// Returns the next record, verified and decrypted. Returns `None` at the end of the range, and after a seal.
    #[inline(always)]
    pub fn next<'a>(&'a mut self, segment: &'a Segment) -> Result<Option<Record<'a>>> {
        let position = self.position;
        if position >= self.end {
            return Ok(None);
        }
        while self.read_ahead_to < self.end.min(position + 2 * READ_AHEAD) {
            let from = self.read_ahead_to;
            self.read_ahead_to = self.end.min(from + READ_AHEAD);
            segment.read_ahead(from..self.read_ahead_to);
        }
        // The processor's own prefetching stops at the edge of each page.
        if position + PREFETCH_DISTANCE < self.end {
            segment.prefetch(position + PREFETCH_DISTANCE);
        }
        let header_end = self.end.min(position + MAX_HEADER_LEN as u64);
        self.fill(segment, header_end)?;
        let layout = RecordLayout::parse(&bytes(segment, &self.buffer, self.buffer_start, position..header_end)?);
        let layout = layout.filter(|layout| layout.record_len as u64 <= self.end - position);
        let layout = layout.ok_or_else(|| segment.no_record_at(position))?;
        let end = position + layout.record_len as u64;
        self.fill(segment, end)?;
        let mut record =
            Record { position, layout, bytes: bytes(segment, &self.buffer, self.buffer_start, position..end)? };
        segment.check(&record)?;
        segment.decrypt(&mut record)?;
        self.position = end;
        if layout.header.kind == Kind::SEAL {
            self.end = end;
        }
        Ok(Some(record))
    }

    /// Moves past damage to the next valid record, or to the end of the range.
    pub fn skip_damage(&mut self, segment: &Segment) {
        let end = self.end;
        let mut position = self.position + 1;
        while position < end {
            self.position = position;
            let header_end = end.min(position + MAX_HEADER_LEN as u64);
            if self.fill(segment, header_end).is_err() {
                // The read failed. Skip a whole block, because retrying at every byte would be far too slow.
                position += 4_096;
                continue;
            }
            let layout = bytes(segment, &self.buffer, self.buffer_start, position..header_end)
                .ok()
                .and_then(|bytes| RecordLayout::parse(&bytes));
            if layout.is_some_and(|layout| layout.is_supported()) && self.next(segment).is_ok() {
                break;
            }
            position += 1;
        }
        (self.position, self.end) = (position.min(end), end);
    }

    #[inline]
    fn fill(&mut self, segment: &Segment, needed_to: u64) -> Result<()> {
        if !segment.is_mapped() && needed_to > self.buffer_start + self.buffer.len() as u64 {
            let to = needed_to.max(self.end.min(self.position + BUFFER));
            // The writer may have trimmed the unused end of a sealed segment since the range was measured.
            let bytes = match segment.bytes(self.position..to) {
                Err(error) if error.damage().is_some() => segment.bytes(self.position..needed_to)?,
                outcome => outcome?,
            };
            (self.buffer, self.buffer_start) = (bytes.into_owned(), self.position);
        }
        Ok(())
    }
}

#[inline]
fn bytes<'a>(segment: &'a Segment, buffer: &'a [u8], buffer_start: u64, range: Range<u64>) -> Result<Cow<'a, [u8]>> {
    if segment.is_mapped() {
        return segment.bytes(range);
    }
    Ok(Cow::Borrowed(&buffer[(range.start - buffer_start) as usize..(range.end - buffer_start) as usize]))
}
