//! Ways to access a value without copying all of it: metadata, pinned bytes and streams.

mod pinned;
mod stream;

use std::time::{Duration, SystemTime};

pub use pinned::Pinned;
pub use stream::{ValueReader, ValueWriter};

use crate::engine::Hit;

/// A value's size and timestamps. Times have a precision of one millisecond.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// Its length in bytes.
    pub size: u64,
    /// When it was written, by a clock that may be one timer tick behind. Compaction keeps this.
    pub written_at: SystemTime,
    /// When it expires, if ever.
    pub expires_at: Option<SystemTime>,
}

/// [`Metadata`] with its times in milliseconds since 1970, where a deadline of zero means never. The C ABI takes this
/// form, because converting to a `SystemTime` and back is a noticeable part of a scan.
#[derive(Clone, Copy)]
pub(crate) struct RawMetadata {
    pub size: u64,
    pub written_at: u64,
    pub expires_at: u64,
}

impl RawMetadata {
    #[inline]
    pub fn of(hit: &Hit<'_>) -> Self {
        Self { size: hit.len(), written_at: hit.written_at, expires_at: hit.expires_at }
    }
}

impl From<RawMetadata> for Metadata {
    #[inline]
    fn from(RawMetadata { size, written_at, expires_at }: RawMetadata) -> Self {
        let time = |millis| SystemTime::UNIX_EPOCH + Duration::from_millis(millis);
        Self { size, written_at: time(written_at), expires_at: (expires_at != 0).then(|| time(expires_at)) }
    }
}

impl Metadata {
    pub(crate) fn of(hit: &Hit<'_>) -> Self {
        RawMetadata::of(hit).into()
    }
}
