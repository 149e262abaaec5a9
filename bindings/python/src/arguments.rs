//! Keys, values, times and bookmarks, as Python passes them.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::Deref;
use std::time::{Duration, SystemTime};

use hashkv::{ErrorKind, MAX_VALUE_LEN, Scan};
use pyo3::exceptions::PyTypeError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDelta, PyInt, PyMemoryView, PyString};

use crate::{error, package, shutdown};

/// A key or value that cannot change during the call. This is required because the engine reads it twice, possibly
/// without the GIL.
pub struct Bytes<'a> {
    bytes: &'a [u8],
    /// Owns the bytes unless they are borrowed from a `bytes` or `str`. Any other buffer is copied, because even a
    /// read-only one may be a view of memory that other code writes.
    _copy: Option<Py<PyBytes>>,
}

impl<'a, 'py> FromPyObject<'a, 'py> for Bytes<'a> {
    type Error = PyErr;

    #[inline(always)]
    fn extract(object: Borrowed<'a, 'py, PyAny>) -> PyResult<Self> {
        if let Ok(bytes) = object.cast_exact::<PyBytes>() {
            return Ok(Self { bytes: bytes.extract()?, _copy: None });
        }
        if object.is_instance_of::<PyString>() {
            return Ok(Self { bytes: object.extract::<&str>()?.as_bytes(), _copy: None });
        }
        let copy = copy_buffer(&object)?;
        // SAFETY: a `bytes` never moves or changes, `self` keeps it alive, and `deref` lends it no longer than that.
        let bytes = unsafe { &*std::ptr::from_ref(copy.as_bytes()) };
        Ok(Self { bytes, _copy: Some(copy.unbind()) })
    }
}

impl Deref for Bytes<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes
    }
}

#[inline(never)]
fn copy_buffer<'py>(object: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyBytes>> {
    let py = object.py();
    shutdown::protect_thread();
    let view = PyMemoryView::from(object).map_err(|cause| expected("str or a bytes-like object", object, cause))?;
    let len: u64 = view.getattr(intern!(py, "nbytes"))?.extract()?;
    if len > MAX_VALUE_LEN {
        let message = format!(
            "a buffer of {len} bytes is over the limit of {MAX_VALUE_LEN} for one call; \
             stream it with create_value"
        );
        return Err(error::new(py, ErrorKind::TooLarge, message));
    }
    if !has_numeric_format(&view)? {
        package::get(py, "refuse_pointers")?.call1((&view,))?;
    }
    Ok(view.call_method0(intern!(py, "tobytes"))?.cast_into()?)
}

/// Fast path: whether the format shows that the buffer holds only numbers, so that it needs no check for pointers.
fn has_numeric_format(view: &Bound<'_, PyMemoryView>) -> PyResult<bool> {
    let py = view.py();
    Ok(match view.getattr(intern!(py, "format"))?.extract::<&str>()?.as_bytes() {
        // ctypes also reports format "B" for a union or packed structure, but with a larger item size.
        b"B" => view.getattr(intern!(py, "itemsize"))?.extract::<usize>()? == 1,
        [code] => b"?bchHiIlLqQefd".contains(code),
        _ => false,
    })
}

/// The scan that the arguments `prefix`, `start` and `end` select, or `None` if none of them is given.
pub fn key_range(prefix: Option<Bytes>, start: Option<Bytes>, end: Option<Bytes>) -> Option<Scan> {
    let scan = prefix.map(|prefix| Scan::all().prefix(&prefix));
    if start.is_none() && end.is_none() {
        return scan;
    }
    let start = start.as_deref().map_or(Unbounded, Included);
    Some(scan.unwrap_or_else(Scan::all).range(start, end.as_deref().map_or(Unbounded, Excluded)))
}

/// The most entries that a scan returns.
pub struct Limit(pub usize);

impl FromPyObject<'_, '_> for Limit {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let Integer::<i64>(limit) =
            object.extract().map_err(|cause| expected("an int as the limit", &object, cause))?;
        usize::try_from(limit).map(Self).map_err(|_| {
            error::new(object.py(), ErrorKind::InvalidArgument, format!("a limit must be 0 or more, not {limit}"))
        })
    }
}

/// An integer argument, which may come from an `__index__` written in Python.
pub struct Integer<T>(pub T);

impl<'a, 'py, T: FromPyObject<'a, 'py>> FromPyObject<'a, 'py> for Integer<T> {
    type Error = T::Error;

    #[inline]
    fn extract(object: Borrowed<'a, 'py, PyAny>) -> Result<Self, T::Error> {
        if !object.is_exact_instance_of::<PyInt>() {
            shutdown::protect_thread();
        }
        object.extract().map(Self)
    }
}

/// A time to live: seconds, or a `timedelta`.
#[derive(Clone, Copy)]
pub struct Ttl(Duration);

impl Ttl {
    pub fn duration(ttl: Option<Self>) -> Option<Duration> {
        ttl.map(|ttl| ttl.0)
    }
}

impl FromPyObject<'_, '_> for Ttl {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let seconds = to_seconds(&object)?;
        Duration::try_from_secs_f64(seconds).map(Self).map_err(|_| {
            let message = format!("a ttl must be positive and finite, not {seconds:?} seconds");
            error::new(object.py(), ErrorKind::InvalidArgument, message)
        })
    }
}

/// The longest time to wait: seconds, or a `timedelta`.
pub struct Timeout(pub Duration);

impl FromPyObject<'_, '_> for Timeout {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let seconds = to_seconds(&object)?;
        if seconds < 0.0 || seconds.is_nan() {
            let message = format!("a timeout must be 0 or more, not {seconds:?} seconds");
            return Err(error::new(object.py(), ErrorKind::InvalidArgument, message));
        }
        Ok(Self(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)))
    }
}

fn to_seconds(object: &Bound<'_, PyAny>) -> PyResult<f64> {
    shutdown::protect_thread();
    if object.is_instance_of::<PyDelta>() {
        object.call_method0(intern!(object.py(), "total_seconds"))?.extract()
    } else {
        object.extract().map_err(|cause| expected("seconds or a timedelta", object, cause))
    }
}

/// A bookmark as text, or as the bytes that a store returns for that text.
pub struct Bookmark(pub hashkv::Bookmark);

impl FromPyObject<'_, '_> for Bookmark {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let text: Bytes = object.extract().map_err(|cause| expected("a bookmark", &object, cause))?;
        String::from_utf8_lossy(&text).parse().map(Self).map_err(|failure| error::from_engine(object.py(), &failure))
    }
}

/// The time at which a key expires. Python gives it in seconds since 1970, like `time.time`.
pub struct Deadline(pub SystemTime);

impl FromPyObject<'_, '_> for Deadline {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        shutdown::protect_thread();
        let seconds: f64 = object.extract().map_err(|cause| expected("seconds since 1970", &object, cause))?;
        if !seconds.is_finite() {
            let message = format!("a deadline must be finite, not {seconds:?}");
            return Err(error::new(object.py(), ErrorKind::InvalidArgument, message));
        }
        // Round, so that a time from `metadata` converts back to the same millisecond. The cast saturates: a time
        // before 1970 becomes 1970, which is also in the past, and the engine refuses a time too far ahead.
        Ok(Self(SystemTime::UNIX_EPOCH + Duration::from_millis((seconds * 1000.0).round() as u64)))
    }
}

/// Rewords a `TypeError` to name the expected type. Other errors pass through.
pub fn expected(what: &str, object: &Bound<'_, PyAny>, cause: PyErr) -> PyErr {
    if cause.is_instance_of::<PyTypeError>(object.py()) { wrong_type(what, object) } else { cause }
}

pub fn wrong_type(expected: &str, object: &Bound<'_, PyAny>) -> PyErr {
    match object.get_type().name() {
        Ok(name) => PyTypeError::new_err(format!("expected {expected}, not {name}")),
        Err(failure) => failure,
    }
}
