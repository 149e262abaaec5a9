//! Engine errors as the exceptions of `hashkv._errors`.

use hashkv::ErrorKind;
use pyo3::exceptions::{PyKeyError, PyMemoryError};
use pyo3::prelude::*;

use crate::package;

#[cold]
pub fn from_engine(py: Python<'_>, error: &hashkv::Error) -> PyErr {
    build(py, error.kind(), error.to_string(), error.raw_os_error())
}

/// The exception for a failure that the binding itself has found.
#[cold]
pub fn new(py: Python<'_>, kind: ErrorKind, message: impl Into<String>) -> PyErr {
    build(py, kind, message.into(), None)
}

#[cold]
pub fn missing_key(key: &Bound<'_, PyAny>) -> PyErr {
    PyKeyError::new_err((key.clone().unbind(),))
}

fn build(py: Python<'_>, kind: ErrorKind, message: String, errno: Option<i32>) -> PyErr {
    let name = match kind {
        ErrorKind::InvalidArgument => "InvalidArgumentError",
        ErrorKind::InvalidOption => "InvalidOptionError",
        ErrorKind::TooLarge => "TooLargeError",
        ErrorKind::NotANumber => "NotANumberError",
        ErrorKind::NoStore => "NoStoreError",
        ErrorKind::NotAStore => "NotAStoreError",
        ErrorKind::UnsupportedFormat => "UnsupportedFormatError",
        ErrorKind::UnsupportedFileSystem => "UnsupportedFileSystemError",
        ErrorKind::Locked => "LockedError",
        ErrorKind::ReadOnly => "ReadOnlyError",
        ErrorKind::Closed => "ClosedError",
        ErrorKind::Conflict => "ConflictError",
        ErrorKind::Corruption => "CorruptionError",
        ErrorKind::Io => "IoError",
        ErrorKind::DiskFull => "DiskFullError",
        ErrorKind::NeedsReopen => "NeedsReopenError",
        ErrorKind::ChangesLost => "ChangesLostError",
        ErrorKind::WrongKey => "WrongKeyError",
        ErrorKind::OutOfMemory => return PyMemoryError::new_err(message),
        _ => "Error",
    };
    let exception = || -> PyResult<_> {
        let exception = package::get(py, name)?.call1((message,))?;
        if errno.is_some() {
            exception.setattr("errno", errno)?;
        }
        Ok(exception)
    };
    exception().map_or_else(|failure| failure, PyErr::from_value)
}
