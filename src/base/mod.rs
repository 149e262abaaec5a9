//! What every layer above shares: errors, options, limits, units and progress reports.

pub mod error;
pub mod limits;
mod options;
pub mod progress;
mod secret;
pub mod tuning;
pub mod tuple;
pub mod units;

pub use error::{Damage, Error, ErrorKind, Result, unless_damaged};
pub use limits::{MAX_KEY_LEN, MAX_VALUE_LEN};
pub use options::{Compression, Options, SyncMode};
pub use progress::{OnProgress, Progress};
pub use secret::Secret;

/// The version of the file format that this library writes.
pub const FORMAT_VERSION: u32 = 1;
/// The version of a store that uses compression.
pub const COMPRESSED_FORMAT_VERSION: u32 = 2;
/// The version of a store whose manifest has extensions.
pub const EXTENDED_FORMAT_VERSION: u32 = 3;
