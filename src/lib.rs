//! An embedded, crash-safe key-value store: a memory-mapped append-only log under an off-heap hash index.
//!
//! ```
//! use hashkv::{Db, Options, Reader, Writer};
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("carts");
//! let db = Db::open(&path, Options::default())?;
//! db.put(b"cart:7", b"2 apples")?;
//! assert_eq!(db.get(b"cart:7")?.as_deref(), Some(&b"2 apples"[..]));
//! db.close()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A [`Db`], a [`Snapshot`] and a [`Transaction`] are all read through [`Reader`]. The first and the last are written
//! through [`Writer`]. Every type can be shared between threads.

#![cfg_attr(not(test), deny(clippy::unwrap_used))]

// The public API.
mod batch;
mod cursor;
mod db;
mod error;
mod options;
mod progress;
mod reader;
mod scan;
mod snapshot;
mod stats;
mod tools;
mod transaction;
mod units;
mod value;
mod writer;

// For this project's own program and Python package. It is no part of the API.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "ffi")]
mod ffi;

// The engine, each layer using only those below it.
mod store;

mod engine;
mod maintenance;

mod state;

mod index;
mod log;

mod fs;

mod concurrency;
mod limits;
mod sys;
mod tuning;

#[cfg(any(test, fuzzing))]
pub mod fuzzing;
#[cfg(test)]
mod tests;

pub use batch::Batch;
#[doc(hidden)]
pub use concurrency::interruptible;
pub use cursor::{Cursor, Entry};
pub use db::Db;
pub use error::{Damage, Error, ErrorKind, Result};
pub use limits::{MAX_KEY_LEN, MAX_VALUE_LEN};
pub use options::{Options, SyncMode};
pub use progress::{OnProgress, Progress};
pub use reader::{Reader, record_key};
pub use scan::Scan;
pub use snapshot::Snapshot;
pub use stats::{SegmentStats, Stats};
pub use tools::backup::BackupReport;
pub use tools::repair::{RepairReport, SuspectKey, repair, repair_with_progress};
pub use tools::verify::{VerifyReport, verify, verify_with_progress};
pub use transaction::Transaction;
pub use value::{Metadata, Pinned, ValueReader, ValueWriter};
pub use writer::Writer;

/// The version of the file format that this library writes.
const FORMAT_VERSION: u32 = 1;

/// For this project's own command, bindings and tests. It is no part of the API, and may change in any release.
#[doc(hidden)]
pub mod unstable {
    pub use crate::concurrency::set_wait_hook;
    pub use crate::units::{parse_duration, parse_size};

    pub const FORMAT_VERSION: u32 = crate::FORMAT_VERSION;
}

/// Runs the samples in the manual.
#[cfg(doctest)]
#[doc = include_str!("../docs/guide.md")]
struct Guide;

#[cfg(doctest)]
#[doc = include_str!("../docs/processes.md")]
struct Processes;
