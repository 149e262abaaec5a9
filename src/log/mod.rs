//! The files of a store: how each is laid out, written and read. `docs/format.md` has the bytes.
//!
//! A *position* counts bytes from the start of the log as if no segment were ever removed. It orders all records,
//! never repeats, and would take centuries to run out.

mod append;
pub mod blob;
mod bookmark;
pub mod codec;
pub mod compression;
mod control;
pub mod encryption;
mod expiry;
mod extensions;
mod hash;
pub mod header;
pub mod hint;
mod kept_changes;
pub mod large_value;
mod manifest;
pub mod names;
pub mod read_ahead;
mod read_counts;
pub mod record;
mod record_values;
pub mod reserve;
pub mod saved_options;
mod scanner;
mod segment;
mod segment_set;
mod slots;
mod space;
mod summary;
pub mod watermark;

pub use append::{AppendSettings, Appender, Destination, LOW_SPACE_WINDOW, Preparer, WriteMethod};
pub use blob::BlobRef;
pub use bookmark::Bookmark;
pub use control::{
    Control, Event, FolderFence, LOOKUP_STRIPES, SharedLookups, SharedPage, Word, WritablePage, WriteLockGuard,
};
pub use encryption::{Credentials, Encryption, NamespaceName};
pub use expiry::{ExpiryMark, ExpiryMarks};
pub use extensions::Extensions;
pub use hash::{KeyHash, KeyHasher};
pub use kept_changes::{EarlySeal, KeptChanges, KeptFile};
pub use large_value::LargeValue;
pub use manifest::Manifest;
pub use names::FileId;
pub use read_counts::ReadCounts;
pub use record::{Draft, Kind, Record, RecordHeader};
pub use record_values::{Eviction, Replaced};
pub use reserve::{Reserve, Room};
pub use scanner::Scanner;
pub use segment::{Segment, SegmentFiles};
pub use segment_set::SegmentSet;
pub use slots::Location;
pub use space::{Space, round_up_to_blocks};
pub use summary::{Summaries, Summary};

/// Every position in the log is below this.
pub const MAX_POSITION: u64 = 1 << 62;
