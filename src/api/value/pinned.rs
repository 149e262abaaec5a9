//! Zero-copy access to a value.

use std::fmt;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;

use crate::base::Result;
use crate::engine::{Engine, Hit, Payload};
use crate::log::Segment;
use crate::log::blob::MappedBlob;

/// A value's bytes, without a copy. They stay valid and unchanged until this is dropped, even across compaction and
/// close. Until then, the disk space of the file that holds them is not freed.
///
/// With `mmap=false`, in an encrypted store, for a compressed value, and for a transaction's own writes, they are a copy.
pub struct Pinned(Bytes);

enum Bytes {
    InSegment { value: NonNull<[u8]>, segment: Arc<Segment> },
    InBlob(MappedBlob),
    Copied(Vec<u8>),
}

// SAFETY: the pointer is to bytes that never change, in a mapping that the segment keeps alive.
unsafe impl Send for Pinned {}
// SAFETY: as above.
unsafe impl Sync for Pinned {}

impl Pinned {
    pub(crate) fn of_copy(value: Vec<u8>) -> Self {
        Self(Bytes::Copied(value))
    }

    pub(crate) fn new(engine: &Engine, hit: &Hit<'_>) -> Result<Self> {
        Ok(Self(match (hit.payload, hit.record) {
            (Payload::Inline(value), Some((segment, _))) if segment.lending_mapping().is_some() => {
                if let Some(mapping) = segment.lending_mapping() {
                    mapping.begin_loan();
                }
                Bytes::InSegment { value: value.into(), segment: segment.clone() }
            }
            (Payload::Blob(blob), _) => match engine.map_blob(blob)? {
                Some(mapped) => Bytes::InBlob(mapped),
                None => Bytes::Copied(engine.copy_value(hit)?),
            },
            _ => Bytes::Copied(engine.copy_value(hit)?),
        }))
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        if let Bytes::InSegment { segment, .. } = &self.0
            && let Some(mapping) = segment.lending_mapping()
        {
            mapping.end_loan();
        }
    }
}

impl Deref for Pinned {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            // SAFETY: the value points into the segment's mapping, and `self` keeps the segment alive.
            Bytes::InSegment { value, .. } => unsafe { value.as_ref() },
            Bytes::InBlob(blob) => blob.value(),
            Bytes::Copied(value) => value,
        }
    }
}

impl AsRef<[u8]> for Pinned {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Pinned {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Pinned").field("len", &self.len()).finish_non_exhaustive()
    }
}
