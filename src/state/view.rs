//! What a reader needs to get from a key to its record.

use std::sync::Arc;

use super::{Candidate, Catalog, Keyspace, Lookup};
use crate::concurrency::Guard;
use crate::log::{KeyHash, SegmentFiles, SegmentSet};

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

impl View {
    /// Starts read-ahead for the record that this hash most likely points to. `value_len` is an estimate.
    #[cold]
    pub fn read_ahead(&self, keyspace: &Keyspace, hash: KeyHash, value_len: u64, guard: &Guard<'_>) {
        let len = HEADER_AND_KEY_GUESS + value_len.min(LONGEST_GUESS);
        let _ = Lookup::new(keyspace, hash, Candidate::Unknown).find(&self.segments, guard, |segment, position| {
            segment.read_ahead(position..segment.end().min(position + len));
            Ok(Some(()))
        });
    }
}
