//! The one error type.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

/// The result of any call into the store.
pub type Result<T> = std::result::Result<T, Error>;

/// What kind of failure an [`Error`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument makes no sense.
    InvalidArgument,
    /// An option is unknown or has a bad value.
    InvalidOption,
    /// A key, value, name or lifetime is past its limit.
    TooLarge,
    /// There is no store at the path, and the options forbid creating one.
    NoStore,
    /// The path is a file, or a folder of somebody else's files.
    NotAStore,
    /// The store was written by a newer version.
    UnsupportedFormat,
    /// Another writer holds the store.
    Locked,
    /// The handle cannot write.
    ReadOnly,
    /// The store is closed, or the snapshot or transaction is over.
    Closed,
    /// Something that the transaction read has changed. Run it again.
    Conflict,
    /// A file is damaged or missing.
    Corruption,
    /// The disk is full.
    DiskFull,
    /// The operating system refused a call.
    Io,
    /// Memory ran out.
    OutOfMemory,
    /// The value cannot be incremented: it is not a decimal number, or the sum overflows.
    NotANumber,
    /// A progress callback asked to stop.
    Cancelled,
    /// The file system lacks something that the store needs.
    UnsupportedFileSystem,
    /// An earlier failure, such as a failed `fsync`, rules the call out until the store is reopened.
    NeedsReopen,
}

/// A failure: its [kind](Error::kind) for programs, and its text for people.
#[derive(Clone, Debug)]
pub struct Error(Arc<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    cause: Cause,
}

#[derive(Debug)]
enum Cause {
    Other,
    Os(i32),
    Damage(Damage),
    MissingFile(Damage),
    /// This many bytes have to be evicted first.
    NoRoom(u64),
}

/// A place in a store's files that does not hold what was written there.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The file's name within the store's folder.
    pub file: String,
    /// Where in the file the damage starts.
    pub offset: u64,
    /// What is wrong there.
    pub problem: String,
}

impl Error {
    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The `errno` behind the failure, where there is one.
    pub fn raw_os_error(&self) -> Option<i32> {
        match self.0.cause {
            Cause::Os(code) => Some(code),
            _ => None,
        }
    }

    /// Whether the work was only broken off, and nothing is wrong.
    pub(crate) fn is_interruption(&self) -> bool {
        matches!(self.kind(), ErrorKind::Cancelled | ErrorKind::Closed)
    }

    #[cold]
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Arc::new(Details { kind, message: message.into(), cause: Cause::Other }))
    }

    #[cold]
    pub(crate) fn closed() -> Self {
        Self::new(ErrorKind::Closed, "the store is closed")
    }

    /// Fails if the user has asked this thread to stop waiting for another process.
    #[cold]
    pub(crate) fn if_interrupted() -> Result<()> {
        match crate::concurrency::is_interrupted() {
            true => Err(Self::new(ErrorKind::Cancelled, "interrupted while waiting for another writer")),
            false => Ok(()),
        }
    }

    #[cold]
    pub(crate) fn io(action: &str, path: &Path, source: &io::Error) -> Self {
        let kind = match source.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorKind::DiskFull,
            io::ErrorKind::OutOfMemory => ErrorKind::OutOfMemory,
            io::ErrorKind::Unsupported => ErrorKind::UnsupportedFileSystem,
            _ => ErrorKind::Io,
        };
        let message = format!("cannot {action} {path:?}: {source}");
        Self(Arc::new(Details { kind, message, cause: source.raw_os_error().map_or(Cause::Other, Cause::Os) }))
    }

    #[cold]
    pub(crate) fn no_room(bytes: u64) -> Self {
        let message = format!("there is no room for {bytes} bytes within max_size");
        Self(Arc::new(Details { kind: ErrorKind::DiskFull, message, cause: Cause::NoRoom(bytes) }))
    }

    /// The size of a write that would work after an eviction.
    pub(crate) fn room_needed(&self) -> Option<u64> {
        if let Cause::NoRoom(bytes) = self.0.cause { Some(bytes) } else { None }
    }

    #[cold]
    pub(crate) fn damaged(path: &Path, offset: u64, problem: &str) -> Self {
        Self::corruption(path, offset, problem, Cause::Damage)
    }

    #[cold]
    pub(crate) fn missing(path: &Path) -> Self {
        Self::corruption(path, 0, "the file is missing", Cause::MissingFile)
    }

    fn corruption(path: &Path, offset: u64, problem: &str, cause: fn(Damage) -> Cause) -> Self {
        let message =
            format!("{path:?} is damaged at offset {offset}: {problem}; restore a backup, or repair the store");
        let file = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let cause = cause(Damage { file, offset, problem: problem.to_owned() });
        Self(Arc::new(Details { kind: ErrorKind::Corruption, message, cause }))
    }

    pub(crate) fn already_exists(&self) -> bool {
        self.os_kind() == Some(io::ErrorKind::AlreadyExists)
    }

    pub(crate) fn is_not_found(&self) -> bool {
        self.missing_file().is_some() || self.os_kind() == Some(io::ErrorKind::NotFound)
    }

    fn os_kind(&self) -> Option<io::ErrorKind> {
        self.raw_os_error().map(|code| io::Error::from_raw_os_error(code).kind())
    }

    /// Puts an explanation before an error about damage.
    pub(crate) fn with_cause_of_damage(self, cause: &str) -> Self {
        let Some(damage) = self.damage().cloned() else { return self };
        let (message, kind) = (format!("{cause} ({damage})"), self.kind());
        Self(Arc::new(Details { kind, message, cause: Cause::Damage(damage) }))
    }

    pub(crate) fn damage(&self) -> Option<&Damage> {
        match &self.0.cause {
            Cause::Damage(damage) | Cause::MissingFile(damage) => Some(damage),
            _ => None,
        }
    }

    /// The file that was not there. That is no damage if a compaction has just removed it.
    pub(crate) fn missing_file(&self) -> Option<&str> {
        match &self.0.cause {
            Cause::MissingFile(damage) => Some(&damage.file),
            _ => None,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::DiskFull => io::ErrorKind::StorageFull,
            ErrorKind::Corruption => io::ErrorKind::InvalidData,
            ErrorKind::InvalidArgument | ErrorKind::InvalidOption => io::ErrorKind::InvalidInput,
            _ => io::ErrorKind::Other,
        };
        io::Error::new(kind, error)
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} at offset {}: {}", self.file, self.offset, self.problem)
    }
}

/// Tells a file that is being replaced under a reader from one that is really lost.
#[derive(Default)]
pub(crate) struct MissingFiles {
    last: Option<String>,
}

impl MissingFiles {
    /// Passes the error on, unless it is a missing file that a fresh attempt may no longer need.
    pub fn forgive(&mut self, error: Error) -> Result<()> {
        match error.missing_file() {
            Some(file) if self.last.as_deref() != Some(file) => {
                self.last = Some(file.to_owned());
                Ok(())
            }
            _ => Err(error),
        }
    }
}
