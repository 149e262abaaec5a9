//! A scan as a Python iterator.

use std::sync::{Mutex, PoisonError};

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::gil::{self, Owned};
use crate::value::Kept;

/// A lazy iterator over the keys or items that were there when it was made.
#[pyclass(frozen, module = "hashkv._native")]
pub struct Cursor {
    /// `None` once exhausted, so that a finished iterator holds no snapshot.
    cursor: Mutex<Option<Owned<hashkv::Cursor>>>,
    keys_only: bool,
}

impl Cursor {
    pub fn new(cursor: hashkv::Cursor, keys_only: bool) -> Self {
        Self { cursor: Mutex::new(Some(Owned::new(cursor))), keys_only }
    }

    fn advance(&self, py: Python<'_>) -> PyResult<Option<(Kept, Kept)>> {
        // Release the mutex before reacquiring the GIL: at interpreter exit a daemon thread never gets the GIL, and
        // would hold the mutex forever.
        gil::call(py, || {
            let mut slot = self.cursor.try_lock().ok().unwrap_or_else(|| {
                gil::release();
                self.cursor.lock().unwrap_or_else(PoisonError::into_inner)
            });
            let Some(cursor) = slot.as_mut() else { return Ok(None) };
            let entry = cursor.next_entry()?.map(|entry| (Kept::new(entry.key), Kept::new(entry.value)));
            if entry.is_none() {
                *slot = None;
            }
            Ok(entry)
        })
    }
}

#[pymethods]
impl Cursor {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__(&self, py: Python<'_>) -> PyResult<Option<Py<PyAny>>> {
        let entry = self.advance(py)?;
        entry.map(|item| if self.keys_only { item.0.into_py_any(py) } else { item.into_py_any(py) }).transpose()
    }
}
