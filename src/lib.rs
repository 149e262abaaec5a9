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
//! [`Db`], [`Snapshot`] and [`Transaction`] implement [`Reader`]. `Db` and `Transaction` also implement [`Writer`].
//! Every type can be shared between threads.

#![cfg_attr(not(test), deny(clippy::unwrap_used))]

// The layers, from the top. Each imports only from those below it.

// For this project's own command and Python package. It is not part of the public API.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "ffi")]
mod ffi;

#[cfg(feature = "cli")]
mod replication;

mod api;

mod maintenance;

mod engine;

mod state;

mod index;

mod log;

mod fs;

mod base;

mod concurrency;

mod sys;

#[cfg(any(test, fuzzing))]
pub mod fuzzing;
#[cfg(test)]
mod tests;

pub use api::{
    BackupReport, Batch, Change, ChangeFilter, ChangeKind, Changes, Commit, Cursor, Db, Entries, Entry,
    MAX_CHANGE_VALUE_LEN, Metadata, Pinned, Reader, RepairReport, Scan, SegmentStats, Snapshot, Stats, SuspectKey,
    Totals, Transaction, ValueReader, ValueWriter, VerifyReport, Writer, configure, record_key, reencrypt, rekey,
    repair, repair_with_progress, repair_with_secret, verify, verify_with_progress, verify_with_secret,
};
pub use base::tuple;
pub use base::{
    Compression, Damage, Error, ErrorKind, MAX_KEY_LEN, MAX_VALUE_LEN, OnProgress, Options, Progress, Result, Secret,
    SyncMode,
};
#[doc(hidden)]
pub use concurrency::interruptible;
pub use engine::feed::Interrupter;
pub use log::Bookmark;

/// For this project's own bindings and tests. It is not part of the public API, and may change in any release.
#[doc(hidden)]
pub mod unstable {
    pub use crate::api::check_generation;
    pub use crate::api::tools::configure::replace_saved_options;
    pub use crate::api::tools::reset::replace_with_empty;
    pub use crate::base::units::{parse_duration, parse_size};
    pub use crate::base::{COMPRESSED_FORMAT_VERSION, EXTENDED_FORMAT_VERSION, FORMAT_VERSION};
    pub use crate::concurrency::set_wait_hook;
    pub use crate::sys::fork::generation as fork_generation;
}

/// Runs the samples in the manual.
#[cfg(doctest)]
#[doc = include_str!("../docs/guide.md")]
struct Guide;

#[cfg(doctest)]
#[doc = include_str!("../docs/processes.md")]
struct Processes;

#[cfg(doctest)]
#[doc = include_str!("../docs/changes.md")]
struct ChangeFeed;

#[cfg(all(doctest, feature = "encryption"))]
#[doc = include_str!("../docs/encryption.md")]
struct Encryption;
