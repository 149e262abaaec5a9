//! What a reader needs to get from a key to its record.

use std::sync::Arc;

use super::{Catalog, Keyspace};
use crate::base::Result;
use crate::concurrency::Guard;
use crate::log::{KeyHash, Location, Record, Segment, SegmentFiles, SegmentSet};

/// The assumed size of a record's header and key, for read-ahead.
const HEADER_AND_KEY_GUESS: u64 = 160;
const LONGEST_GUESS: u64 = 64 << 10;

/// The set of segments and namespaces at one moment. The set is immutable, but the namespaces' indexes keep changing.
///
/// Aligned, so that its reference count is not in the cache line that every reader loads.
#[derive(Clone)]
#[repr(align(64))]
pub struct View {
    pub files: SegmentFiles,
    pub segments: Arc<SegmentSet>,
    pub catalog: Arc<Catalog>,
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
        Ok((record.key() == key).then_some(Self { segment, record }))
    }
}

impl Stored {
    #[inline]
    pub fn new(segment: &Segment, position: u64, len: u32, expires_at: u64) -> Self {
        Self { location: segment.location_of(position), position, expires_at, len, slot: segment.slots().start as u32 }
    }

    #[cold]
    #[inline(never)]
    fn if_damaged(segment: &Segment, position: u64, record: Option<Record<'_>>) -> Option<Self> {
        record.is_none_or(|record| !record.has_valid_checksum(segment.salt)).then(|| Self::new(segment, position, 0, 0))
    }
}

impl View {
    /// Prefetches the record that a write with this hash will most likely replace, and returns its location. If there
    /// is none, prefetches the place in the index where the write will insert.
    #[inline(always)]
    pub fn prefetch_for_write(
        &self,
        keyspace: &Keyspace,
        hash: KeyHash,
        guard: &Guard<'_>,
    ) -> Result<Option<Location>> {
        let likely = keyspace.index.candidates(hash, guard)?.next();
        match likely.and_then(|location| self.segments.resolve(location)) {
            Some((segment, position)) => segment.prefetch_key(position),
            None => keyspace.index.prefetch_room(hash, guard),
        }
        Ok(likely)
    }

    /// The segment and position of the record that a read with this hash will most likely find.
    #[inline(always)]
    pub fn likely_record(&self, keyspace: &Keyspace, hash: KeyHash, guard: &Guard<'_>) -> Option<(&Arc<Segment>, u64)> {
        self.segments.resolve(keyspace.index.candidates(hash, guard).ok()?.next()?)
    }

    /// Starts read-ahead for the record that this hash most likely points to. `value_len` is an estimate.
    #[cold]
    pub fn request(&self, keyspace: &Keyspace, hash: KeyHash, value_len: u64, guard: &Guard<'_>) {
        if let Some((segment, position)) = self.likely_record(keyspace, hash, guard) {
            segment.read_ahead(
                position..segment.end().min(position + HEADER_AND_KEY_GUESS + value_len.min(LONGEST_GUESS)),
            );
        }
    }

    /// Returns the record that a write to `key` would replace. The result is exact if this view is current and no other
    /// thread is writing.
    #[inline(always)]
    pub fn stored(&self, keyspace: &Keyspace, hash: KeyHash, key: &[u8], guard: &Guard<'_>) -> Result<Option<Stored>> {
        for location in keyspace.index.candidates(hash, guard)? {
            if let Some(stored) = self.stored_at(location, key)? {
                return Ok(Some(stored));
            }
        }
        Ok(None)
    }

    /// Returns the record at `location` if it belongs to `key`, and `None` after a hash collision.
    ///
    /// A damaged record is assumed to belong to `key`, so that overwriting a damaged key repairs it.
    #[inline(always)]
    pub fn stored_at(&self, location: Location, key: &[u8]) -> Result<Option<Stored>> {
        let Some((segment, position)) = self.segments.resolve(location) else { return Ok(None) };
        match segment.unchecked_record(position) {
            Ok(record) if record.has_key(key) => {
                Ok(Some(Stored::new(segment, position, record.bytes.len() as u32, record.header().expires_at)))
            }
            Err(error) if error.damage().is_none() || error.missing_file().is_some() => Err(error),
            other => Ok(Stored::if_damaged(segment, position, other.ok())),
        }
    }
}
