//! A place between two records of the log. Unlike a position, it belongs to one history.

use crate::base::Result;
use crate::log::codec::Decoder;
use crate::log::{Bookmark, FileId, Record, Scanner, Segment};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// The tag is the segment's salt.
    pub segment: FileId,
    /// The end of the last record, even if that is one of compaction's copies.
    pub bookmark: Bookmark,
    /// The end of the segment's last record that is not a copy. Two histories can end in the same copy.
    pub last_change: Bookmark,
}

impl Place {
    pub fn at_start(store_id: u64, segment: &Segment) -> Self {
        let bookmark = Bookmark::at_start(store_id, segment);
        Self { segment: FileId { position: segment.id.position, tag: segment.salt }, bookmark, last_change: bookmark }
    }

    /// Finds the place by reading the segment.
    pub fn at(store_id: u64, segment: &Segment, position: u64) -> Result<Self> {
        let mut place = Self::at_start(store_id, segment);
        let mut scanner = Scanner::new(segment.start()..position);
        while place.position() < position {
            match scanner.next(segment) {
                Ok(record) => place.advance(&record.ok_or_else(|| segment.no_record_at(position))?),
                // Earlier damage does not matter, as long as the last record is sound.
                Err(error) if error.damage().is_some() && error.missing_file().is_none() => {
                    scanner.skip_damage(segment);
                    if scanner.position >= position {
                        return Err(error);
                    }
                }
                Err(error) => return Err(error),
            }
        }
        Ok(place)
    }

    #[inline]
    pub fn advance(&mut self, record: &Record<'_>) {
        self.bookmark = Bookmark::after(self.bookmark.store_id, record);
        if !record.header().moved {
            self.last_change = self.bookmark;
        }
    }

    pub fn position(&self) -> u64 {
        self.bookmark.position
    }

    pub fn is_in(&self, segment: &Segment) -> Result<bool> {
        Ok(self.bookmark.is_in(segment)? && self.last_change.is_in(segment)?)
    }

    pub fn encode(&self, bytes: &mut Vec<u8>) {
        self.segment.encode(bytes);
        self.bookmark.encode(bytes);
        self.last_change.encode(bytes);
    }

    pub fn decode(bytes: &mut Decoder<'_>, store_id: u64) -> Option<Self> {
        let segment = FileId::decode(bytes)?;
        Some(Self {
            segment,
            bookmark: Bookmark::decode(bytes, store_id)?,
            last_change: Bookmark::decode(bytes, store_id)?,
        })
    }
}
