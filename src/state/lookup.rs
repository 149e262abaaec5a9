//! Finding a key's record through the hash index. Gets, snapshots, scans, writers and replay all use this search.

use std::ops::Range;
use std::sync::Arc;

use super::Keyspace;
use crate::base::Result;
use crate::concurrency::Guard;
use crate::log::{KeyHash, Location, Record, Segment, SegmentSet};

/// What is already known of where a key's record is.
#[derive(Clone, Copy, Default)]
pub enum Candidate {
    /// The index has not been read.
    #[default]
    Unknown,
    /// The index has no entry with the key's hash.
    Absent,
    /// The record to try first. It belongs to the key unless two hashes collide.
    At(Location),
}

/// A search for one key.
pub struct Lookup<'a> {
    keyspace: &'a Keyspace,
    hash: KeyHash,
    first: Candidate,
    /// Whether the search passed over a record in a segment that it was not given, such as a newer one.
    pub has_missed_segment: bool,
}

/// A key's record whose checksum has been verified.
pub struct Found<'a> {
    pub segment: &'a Arc<Segment>,
    pub record: Record<'a>,
}

/// What a writer needs to know of the record that it replaces.
#[derive(Clone, Copy)]
pub struct Stored {
    pub location: Location,
    pub position: u64,
    pub expires_at: u64,
    pub len: u32,
    /// The first slot of its segment.
    pub slot: u32,
}

impl Candidate {
    /// The shortcut that answers most reads: returns the candidate's record if it is mapped, and is a valid plain put
    /// of `key`. Otherwise the caller needs a [`Lookup`]. For `unverified_lens`, see [`Segment::mapped_put`].
    #[inline(always)]
    pub fn plain_put<'s>(
        self,
        segments: &'s SegmentSet,
        key: &[u8],
        unverified_lens: Range<usize>,
    ) -> Option<Found<'s>> {
        let Self::At(location) = self else { return None };
        let (segment, position) = segments.resolve(location)?;
        let record = segment.mapped_put(position, unverified_lens)?;
        record.has_key(key).then_some(Found { segment, record })
    }

    /// The same shortcut in an encrypted store. It is a separate, cold function because sharing one with
    /// [`Candidate::plain_put`] slows the gets of a plain store.
    #[cold]
    #[inline(never)]
    pub fn decrypted_put<'s>(self, segments: &'s SegmentSet, key: &[u8]) -> Option<Found<'s>> {
        let Self::At(location) = self else { return None };
        let (segment, position) = segments.resolve(location)?;
        let record = segment.decrypted_put(position)?;
        record.has_key(key).then_some(Found { segment, record })
    }
}

impl<'a> Lookup<'a> {
    #[inline]
    pub fn new(keyspace: &'a Keyspace, hash: KeyHash, first: Candidate) -> Self {
        Self { keyspace, hash, first, has_missed_segment: false }
    }

    /// Offers `read` the segment and position of each record that may belong to the key, until it accepts one.
    #[inline(always)]
    pub fn find<'s, T>(
        &mut self,
        segments: &'s SegmentSet,
        guard: &Guard<'_>,
        mut read: impl FnMut(&'s Arc<Segment>, u64) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        match self.first {
            Candidate::Absent => return Ok(None),
            Candidate::At(location) => {
                if let Some((segment, position)) = self.resolve(segments, location)
                    && let Some(found) = read(segment, position)?
                {
                    return Ok(Some(found));
                }
            }
            Candidate::Unknown => {}
        }
        for location in self.keyspace.index.candidates(self.hash, guard)? {
            if let Some((segment, position)) = self.resolve(segments, location)
                && let Some(found) = read(segment, position)?
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    #[inline]
    fn resolve<'s>(&mut self, segments: &'s SegmentSet, location: Location) -> Option<(&'s Arc<Segment>, u64)> {
        let record = segments.resolve(location);
        self.has_missed_segment |= record.is_none();
        record
    }

    /// Returns the record that a write to the stored key `key` would replace. The result is exact if `segments` is current
    /// and no other thread is writing.
    #[inline(always)]
    pub fn find_replaced(mut self, segments: &SegmentSet, key: &[u8], guard: &Guard<'_>) -> Result<Option<Stored>> {
        self.find(
            segments,
            guard,
            #[inline(always)]
            |segment, position| Stored::read(segment, position, key),
        )
    }
}

impl<'a> Found<'a> {
    /// Reads the record that an index entry points at, if it is that of `key`.
    ///
    /// The checksum is verified first, so that a damaged key is reported and not mistaken for a different key.
    #[inline(always)]
    pub fn read(segment: &'a Arc<Segment>, position: u64, key: &[u8]) -> Result<Option<Self>> {
        segment.prefetch(position);
        let record = segment.record(position)?;
        if !record.header().kind.is_put() {
            return Err(segment.damaged(position, "the index points at a record that holds no value"));
        }
        Ok(record.has_key(key).then_some(Self { segment, record }))
    }
}

impl Stored {
    #[inline]
    pub fn new(segment: &Segment, position: u64, len: u32, expires_at: u64) -> Self {
        Self { location: segment.location_of(position), position, expires_at, len, slot: segment.slots().start as u32 }
    }

    /// Describes the record at `position` if it belongs to `key`. Returns `None` after a hash collision.
    ///
    /// A damaged record is assumed to belong to `key`, so that overwriting a damaged key repairs it.
    #[inline(always)]
    fn read(segment: &Segment, position: u64, key: &[u8]) -> Result<Option<Self>> {
        match segment.unchecked_record(position) {
            Ok(record) if record.has_key(key) => {
                Ok(Some(Self::new(segment, position, record.bytes.len() as u32, record.header().expires_at)))
            }
            Err(error) if error.damage().is_none() || error.missing_file().is_some() => Err(error),
            other => Ok(Self::if_damaged(segment, position, other.ok())),
        }
    }

    #[cold]
    #[inline(never)]
    fn if_damaged(segment: &Segment, position: u64, record: Option<Record<'_>>) -> Option<Self> {
        let is_damaged = record.is_none_or(|mut record| {
            !record.has_valid_checksum(segment.salt)
                || segment.decrypt(&mut record).is_err_and(|error| error.damage().is_some())
        });
        is_damaged.then(|| Self::new(segment, position, 0, 0))
    }
}
