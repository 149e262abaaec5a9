//! The handles of snapshots and transactions. Their reads and writes are implemented in `Reader` and `Writer`.

use pyo3::prelude::*;

use crate::gil::{self, Owned};
use crate::interrupt;

/// The handle behind `hashkv.Snapshot`.
#[pyclass(frozen, module = "hashkv._native")]
pub struct Snapshot(pub Owned<hashkv::Snapshot>);

#[pymethods]
impl Snapshot {
    fn namespace(&self, py: Python<'_>, name: &str) -> PyResult<Self> {
        Ok(Self(Owned::new(gil::call(py, || self.0.namespace(name))?)))
    }

    fn namespaces(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        gil::call(py, || self.0.namespaces())
    }

    fn bookmark(&self, py: Python<'_>) -> PyResult<String> {
        Ok(gil::call(py, || self.0.bookmark())?.to_string())
    }

    fn close(&self, py: Python<'_>) {
        gil::run(py, || self.0.close());
    }
}

/// The handle behind `hashkv.Transaction`.
#[pyclass(frozen, module = "hashkv._native")]
pub struct Transaction(pub Owned<hashkv::Transaction>);

#[pymethods]
impl Transaction {
    fn namespace(&self, py: Python<'_>, name: &str) -> PyResult<Self> {
        Ok(Self(Owned::new(gil::call(py, || self.0.namespace(name))?)))
    }

    fn commit(&self, py: Python<'_>) -> PyResult<()> {
        interrupt::call(py, || self.0.commit())
    }

    fn rollback(&self, py: Python<'_>) {
        gil::run(py, || self.0.rollback());
    }

    fn close(&self, py: Python<'_>) {
        gil::run(py, || self.0.close());
    }

    fn is_finished(&self, py: Python<'_>) -> bool {
        gil::run(py, || self.0.is_finished())
    }
}
