//! Values on their way to Python: copied once into `bytes`, or not at all.

use std::ffi::c_int;

use pyo3::exceptions::PyMemoryError;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::gil::{self, Owned};

/// `PyBytes::new`, but running out of memory is a `MemoryError` and not a panic.
#[inline]
pub fn to_bytes<'py>(py: Python<'py>, bytes: &[u8]) -> PyResult<Bound<'py, PyBytes>> {
    // SAFETY: the pointer and length come from a slice. The result is a new `bytes`, or null with
    // an exception set.
    unsafe {
        let object = ffi::PyBytes_FromStringAndSize(bytes.as_ptr().cast(), bytes.len() as _);
        Ok(Bound::from_owned_ptr_or_err(py, object)?.cast_into_unchecked())
    }
}

/// A value saved from the slice that the engine passes to a read callback. Store it in a variable outside the engine
/// call, because a `Py` must not be dropped without the GIL.
///
/// The callback never waits for the GIL: at interpreter exit a daemon thread would wait forever, with its read still in
/// progress.
pub enum Kept {
    Object(Py<PyBytes>),
    Copy(Vec<u8>),
    Pinned(Box<hashkv::Pinned>),
    OutOfMemory,
}

impl Kept {
    #[inline]
    pub fn new(lent: &[u8]) -> Self {
        gil::if_held(|py| to_bytes(py, lent).map_or(Self::OutOfMemory, |bytes| Self::Object(bytes.unbind())))
            .unwrap_or_else(|| Self::copy(lent))
    }

    /// Returns `None` for a large value when the GIL is released, because it would be copied twice. The caller then
    /// reads it again as a pinned value, which costs less.
    #[inline]
    pub fn unless_costly(lent: &[u8]) -> Option<Self> {
        const LARGE_BYTES: usize = 4 << 20;
        (lent.len() <= LARGE_BYTES || gil::if_held(|_| ()).is_some()).then(|| Self::new(lent))
    }

    #[cold]
    fn copy(lent: &[u8]) -> Self {
        let mut copy = Vec::new();
        if copy.try_reserve_exact(lent.len()).is_err() {
            return Self::OutOfMemory;
        }
        copy.extend_from_slice(lent);
        Self::Copy(copy)
    }
}

impl<'py> IntoPyObject<'py> for Kept {
    type Target = PyBytes;
    type Output = Bound<'py, PyBytes>;
    type Error = PyErr;

    #[inline]
    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        match self {
            Self::Object(bytes) => Ok(bytes.into_bound(py)),
            Self::Copy(bytes) => to_bytes(py, &bytes),
            Self::Pinned(bytes) => to_bytes(py, &bytes),
            Self::OutOfMemory => Err(PyMemoryError::new_err("no memory for a copy of the value")),
        }
    }
}

/// The owner of the memory behind a zero-copy view.
#[pyclass(frozen, module = "hashkv._native")]
pub struct Pinned(pub Owned<hashkv::Pinned>);

#[pymethods]
impl Pinned {
    unsafe fn __getbuffer__(this: Bound<'_, Self>, view: *mut ffi::Py_buffer, flags: c_int) -> PyResult<()> {
        const READ_ONLY: c_int = 1;
        let bytes: &[u8] = &this.get().0;
        let (start, len) = (bytes.as_ptr().cast_mut().cast(), bytes.len() as _);
        // SAFETY: the interpreter passes a valid `view`, which takes a reference to `this`. The
        // bytes stay in place as long as `this` lives, and a request to write them is refused.
        match unsafe { ffi::PyBuffer_FillInfo(view, this.as_ptr(), start, len, READ_ONLY, flags) } {
            0 => Ok(()),
            _ => Err(PyErr::fetch(this.py())),
        }
    }
}
