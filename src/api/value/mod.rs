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

impl Metadata {
    pub(crate) fn of(hit: &Hit<'_>) -> Self {
        let time = |millis| SystemTime::UNIX_EPOCH + Duration::from_millis(millis);
        Self {
            size: hit.len(),
            written_at: time(hit.written_at),
            expires_at: (hit.expires_at != 0).then(|| time(hit.expires_at)),
        }
    }
}
