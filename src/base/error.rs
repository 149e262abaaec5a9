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
    /// An argument is invalid.
    InvalidArgument,
    /// An option is unknown or has a bad value.
    InvalidOption,
    /// A key, value, name or TTL exceeds its limit.
    TooLarge,
    /// There is no store at the path, and the options forbid creating one.
    NoStore,
    /// The path is a file, or a folder of unrelated files.
    NotAStore,
    /// The store was written by a newer version.
    UnsupportedFormat,
    /// Another writer holds the store.
    Locked,
    /// The handle cannot write.
    ReadOnly,
    /// The store or snapshot is closed, or the transaction has finished.
    Closed,
    /// Something that the transaction read has changed. Run it again.
    Conflict,
    /// A file is damaged or missing.
    Corruption,
    /// The disk is full.
    DiskFull,
    /// A system call failed.
    Io,
    /// Memory ran out.
    OutOfMemory,
    /// The value cannot be incremented: it is not a decimal number, or the sum overflows.
    NotANumber,
    /// A progress callback asked to stop.
    Cancelled,
    /// The file system lacks something that the store needs.
    UnsupportedFileSystem,
    /// After an earlier failure, such as a failed `fsync`, this call is refused until the store is reopened.
    NeedsReopen,
    /// The change feed cannot continue from a bookmark: it is too old, or from another store or history.
    ChangesLost,
    /// The store is encrypted and the key is wrong or missing, or a key was given for a store that is not encrypted.
    WrongKey,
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

#[derive(Clone, Debug)]
enum Cause {
    Other,
    Os(i32),
    Damage(Damage),
    MissingFile(Damage),
    /// A write was refused before it changed anything, and may work once space has been freed.
    NoRoom {
        shortage: Shortage,
        os_error: Option<i32>,
    },
}

/// What a refused write lacked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shortage {
    /// Room within `max_size` for this many bytes.
    Limit(u64),
    /// Disk space for this many bytes of new data.
    Disk(u64),
    /// Disk space for tombstones.
    DiskForDeletes,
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
            Cause::NoRoom { os_error, .. } => os_error,
            _ => None,
        }
    }

    /// Whether the work was cancelled or the store was closed, as opposed to a real failure.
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

    /// Returns `Cancelled` if the user has interrupted this thread's wait for another process.
    #[cold]
    pub(crate) fn check_interrupted() -> Result<()> {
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
        Self::new(ErrorKind::DiskFull, message).with_shortage(Shortage::Limit(bytes))
    }

    /// Marks a `DiskFull` error as safe to retry once space has been freed. Other errors are returned unchanged.
    pub(crate) fn with_shortage(self, shortage: Shortage) -> Self {
        if self.kind() != ErrorKind::DiskFull {
            return self;
        }
        let cause = Cause::NoRoom { shortage, os_error: self.raw_os_error() };
        Self(Arc::new(Details { kind: self.kind(), message: self.0.message.clone(), cause }))
    }

    /// Adds `more` bytes to the shortage of a refused write. They are bytes that the retry has to write again.
    pub(crate) fn add_to_shortage(self, more: u64) -> Self {
        match self.shortage() {
            Some(Shortage::Limit(bytes)) => Self::no_room(bytes + more),
            Some(Shortage::Disk(bytes)) => self.with_shortage(Shortage::Disk(bytes + more)),
            _ => self,
        }
    }

    pub(crate) fn shortage(&self) -> Option<Shortage> {
        if let Cause::NoRoom { shortage, .. } = self.0.cause { Some(shortage) } else { None }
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

    /// Prefixes the message of a corruption error with its likely cause. Other errors are returned unchanged.
    pub(crate) fn with_cause_of_damage(self, cause: &str) -> Self {
        let Some(damage) = self.damage().cloned() else { return self };
        let (message, kind) = (format!("{cause} ({damage})"), self.kind());
        Self(Arc::new(Details { kind, message, cause: Cause::Damage(damage) }))
    }

    /// The same failure in other words.
    #[cfg(feature = "cli")]
    pub(crate) fn with_message(&self, message: String) -> Self {
        Self(Arc::new(Details { kind: self.kind(), message, cause: self.0.cause.clone() }))
    }

    pub(crate) fn damage(&self) -> Option<&Damage> {
        match &self.0.cause {
            Cause::Damage(damage) | Cause::MissingFile(damage) => Some(damage),
            _ => None,
        }
    }

    /// The name of the missing file, if that is the error. It is not corruption if compaction has just removed the
    /// file.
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

/// Distinguishes a file that was removed during a read, for example by compaction, from one that is really lost.
#[derive(Default)]
pub(crate) struct MissingFiles {
    last: Option<String>,
}

impl MissingFiles {
    /// Returns `Ok` if the caller should retry: the error is a missing file, and not the same file as last time.
    /// Otherwise returns the error.
    pub fn retry_if_missing(&mut self, error: Error) -> Result<()> {
        match error.missing_file() {
            Some(file) if self.last.as_deref() != Some(file) => {
                self.last = Some(file.to_owned());
                Ok(())
            }
            _ => Err(error),
        }
    }
}

/// Turns a corruption error into `None`, for work that can continue without the damaged data.
pub fn unless_damaged<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.damage().is_some() => Ok(None),
        outcome => outcome.map(Some),
    }
}
