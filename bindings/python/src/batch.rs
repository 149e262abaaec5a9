//! Writes collected for one commit.

use pyo3::prelude::*;

use crate::arguments::{Bytes, Deadline, Ttl};
use crate::gil;

/// Puts and deletes, held in memory until `Store.write` commits them all at once.
///
/// A batch belongs to no store. Fill it from one thread at a time.
#[pyclass(module = "hashkv")]
pub struct Batch(pub hashkv::Batch);

#[pymethods]
impl Batch {
    #[new]
    fn new() -> Self {
        Self(hashkv::Batch::new())
    }

    /// Add a put. With a `ttl` (seconds or a timedelta) the key expires.
    #[pyo3(signature = (key, value, ttl = None))]
    fn put(&mut self, py: Python<'_>, key: Bytes, value: Bytes, ttl: Option<Ttl>) -> PyResult<()> {
        gil::call(py, || self.0.put_with_ttl(&key, &value, Ttl::duration(ttl)))
    }

    /// Add a put that expires at `deadline`, in seconds since 1970, as from `time.time` or `metadata`.
    fn put_until(&mut self, py: Python<'_>, key: Bytes, value: Bytes, deadline: Deadline) -> PyResult<()> {
        gil::call(py, || self.0.put_until(&key, &value, deadline.0))
    }

    /// Add a delete.
    fn delete(&mut self, py: Python<'_>, key: Bytes) -> PyResult<()> {
        gil::call(py, || self.0.delete(&key))
    }

    /// Apply the operations that follow to this namespace, instead of that of the store that writes the batch.
    fn select_namespace(&mut self, py: Python<'_>, name: &str) -> PyResult<()> {
        gil::call(py, || self.0.select_namespace(name))
    }

    /// Remove every operation from the batch.
    fn clear(&mut self) {
        self.0.clear();
    }

    fn __len__(&self) -> usize {
        self.0.len()
    }

    fn __repr__(&self) -> String {
        format!("<hashkv.Batch operations={}>", self.0.len())
    }
}
