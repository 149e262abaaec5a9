//! The files of a store: how each is laid out, written and read. `docs/format.md` has the bytes.
//!
//! A *position* counts bytes from the start of the log as if no segment were ever removed. It orders all records,
//! never repeats, and would take centuries to run out.

mod appender;
pub mod blob;
pub mod codec;
pub mod compression;
mod control;
mod expiry;
mod hash;
pub mod header;
pub mod hint;
pub mod large_value;
mod manifest;
pub mod names;
mod preallocation;
mod prefault;
pub mod read_ahead;
mod read_counts;
pub mod record;
pub mod reserve;
mod scanner;
mod segment;
mod segment_set;
mod slots;
mod summary;
mod tail;
pub mod watermark;

pub use appender::{Append, AppendSettings, Appender, Room};
pub use blob::BlobRef;
pub use control::{Control, Word};
pub use expiry::{ExpiryMark, ExpiryMarks};
pub use hash::{KeyHash, KeyHasher};
pub use large_value::LargeValue;
pub use manifest::Manifest;
pub use names::FileId;
pub use read_counts::ReadCounts;
pub use record::{Draft, Kind, Label, Record};
pub use scanner::Scanner;
pub use segment::{Segment, SegmentFiles};
pub use segment_set::SegmentSet;
pub use slots::Location;
pub use summary::{Summaries, Summary};
