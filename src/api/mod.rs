//! The public Rust API. Every other language goes through it.

mod batch;
mod changes;
mod cursor;
mod db;
mod instance;
mod key_range;
mod ranges;
mod reader;
mod scan;
mod snapshot;
mod stats;
pub mod tools;
mod transaction;
mod value;
mod writer;

pub use batch::Batch;
pub use changes::{Change, ChangeFilter, ChangeKind, Changes, Commit, MAX_CHANGE_VALUE_LEN};
pub use cursor::{Cursor, Entries, Entry};
pub use db::Db;
pub use instance::check_generation;
pub use reader::{Reader, record_key};
pub use scan::Scan;
pub use snapshot::Snapshot;
pub use stats::{SegmentStats, Stats, Totals};
pub use tools::backup::BackupReport;
pub use tools::configure::configure;
pub use tools::encryption::{reencrypt, rekey};
pub use tools::repair::{RepairReport, SuspectKey, repair, repair_with_progress, repair_with_secret};
pub use tools::verify::{VerifyReport, verify, verify_with_progress, verify_with_secret};
pub use transaction::Transaction;
pub(crate) use value::RawMetadata;
pub use value::{Metadata, Pinned, ValueReader, ValueWriter};
pub use writer::Writer;
