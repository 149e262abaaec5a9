//! Values that are read and written in pieces. `hashkv._streams` wraps these as file objects.

use std::sync::Arc;

use hashkv::ErrorKind;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::arguments::{Bytes, Deadline};
use crate::gil::{self, Owned};
use crate::{error, interrupt};

/// Random access to one version of a value.
#[pyclass(frozen, module = "hashkv._native")]
pub struct ValueReader(pub Owned<Arc<hashkv::ValueReader>>);

#[pymethods]
impl ValueReader {
    fn size(&self) -> u64 {
        self.0.len()
    }

    /// Return `count` bytes from `offset`, or fewer at the end of the value.
    fn read_at<'py>(&self, py: Python<'py>, offset: u64, count: u64) -> PyResult<Bound<'py, PyBytes>> {
        let count = count.min(self.0.len().saturating_sub(offset));
        // Nobody else can see the new object, so it may be filled without the GIL.
        PyBytes::new_with(py, count.try_into()?, |buffer| gil::call(py, || self.0.read_at(offset, buffer).map(drop)))
    }
}

/// A value that is being written. Dropping it discards the value.
#[pyclass(module = "hashkv._native")]
pub struct ValueWriter(pub Owned<Option<hashkv::ValueWriter>>);

#[pymethods]
impl ValueWriter {
    fn append(&mut self, py: Python<'_>, bytes: Bytes) -> PyResult<()> {
        let writer = self.0.as_mut().ok_or_else(|| finished(py))?;
        gil::call(py, || writer.append(&bytes))
    }

    fn expire_at(&mut self, py: Python<'_>, deadline: Deadline) -> PyResult<()> {
        let writer = self.0.as_mut().ok_or_else(|| finished(py))?;
        gil::call(py, || writer.expire_at(deadline.0))
    }

    fn commit(&mut self, py: Python<'_>) -> PyResult<()> {
        let writer = self.0.take().ok_or_else(|| finished(py))?;
        interrupt::long_call(py, || writer.commit())
    }

    fn discard(&mut self) {
        self.0 = Owned::new(None);
    }
}

fn finished(py: Python<'_>) -> PyErr {
    error::new(py, ErrorKind::Closed, "the value was already committed or discarded")
}
