//! The writes that stores and transactions share.

use hashkv::ErrorKind;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arguments::{Bytes, Integer, Ttl, key_range, wrong_type};
use crate::gil::{self, Owned};
use crate::isolation::Transaction;
use crate::reader::Reader;
use crate::store::Db;
use crate::{error, interrupt};

/// The native writes of a store or transaction.
#[pyclass(frozen, subclass, mapping, extends = Reader, module = "hashkv._native")]
pub struct Writer {
    writer: Owned<Box<dyn hashkv::Writer>>,
    /// False for a store that no other process writes to. Its writes skip the cost of being interruptible.
    may_wait: bool,
}

impl Writer {
    #[inline]
    fn write<T>(&self, py: Python<'_>, work: impl FnOnce() -> hashkv::Result<T> + Send) -> PyResult<T> {
        if self.may_wait { interrupt::call(py, work) } else { gil::call(py, work) }
    }
}

#[pymethods]
impl Writer {
    #[new]
    #[pyo3(signature = (handle, /, **_for_init))]
    fn new(handle: &Bound<'_, PyAny>, _for_init: Option<&Bound<'_, PyDict>>) -> PyResult<PyClassInitializer<Self>> {
        let reader = Reader::new(handle, None)?;
        let writer = if let Ok(db) = handle.cast::<Db>() {
            Self { writer: Owned::new(Box::new(db.get().0.clone())), may_wait: db.get().0.options().shared }
        } else if let Ok(transaction) = handle.cast::<Transaction>() {
            Self { writer: Owned::new(Box::new(transaction.get().0.clone())), may_wait: true }
        } else {
            return Err(wrong_type("a store or transaction", handle));
        };
        Ok(PyClassInitializer::from(reader).add_subclass(writer))
    }

    /// Set `key` to `value`. With a `ttl` (seconds or a timedelta) the key expires.
    #[pyo3(signature = (key, value, ttl = None))]
    fn put(&self, py: Python<'_>, key: Bytes, value: Bytes, ttl: Option<Ttl>) -> PyResult<()> {
        self.write(py, || self.writer.put_with_ttl(&key, &value, Ttl::duration(ttl)))
    }

    fn __setitem__(&self, py: Python<'_>, key: Bytes, value: Bytes) -> PyResult<()> {
        self.write(py, || self.writer.put(&key, &value))
    }

    /// Remove `key`. Return whether it was there.
    fn delete(&self, py: Python<'_>, key: Bytes) -> PyResult<bool> {
        self.write(py, || self.writer.delete(&key))
    }

    fn __delitem__(&self, key: &Bound<'_, PyAny>) -> PyResult<()> {
        if self.delete(key.py(), key.extract()?)? { Ok(()) } else { Err(error::missing_key(key)) }
    }

    /// Remove the keys that `scan` would return for these arguments, atomically. Return how many there were.
    ///
    /// At least one argument is required. To remove every key, use `clear`.
    #[pyo3(signature = (prefix = None, *, start = None, end = None))]
    fn delete_range(
        &self,
        py: Python<'_>,
        prefix: Option<Bytes>,
        start: Option<Bytes>,
        end: Option<Bytes>,
    ) -> PyResult<u64> {
        let Some(range) = key_range(prefix, start, end) else {
            let message = "delete_range needs a prefix, a start or an end; to remove every key, use clear";
            return Err(error::new(py, ErrorKind::InvalidArgument, message));
        };
        interrupt::long_call(py, || self.writer.delete_range(range))
    }

    /// Set `key` to `value` only if it is absent. Return whether it was set.
    #[pyo3(signature = (key, value, ttl = None))]
    fn put_if_absent(&self, py: Python<'_>, key: Bytes, value: Bytes, ttl: Option<Ttl>) -> PyResult<bool> {
        self.write(py, || self.writer.put_if_absent(&key, &value, Ttl::duration(ttl)))
    }

    /// Set `key` to `desired` only if its value is `expected`. Return whether it was set.
    ///
    /// None stands for an absent key on either side.
    #[pyo3(signature = (key, expected, desired, ttl = None))]
    fn compare_and_swap(
        &self,
        py: Python<'_>,
        key: Bytes,
        expected: Option<Bytes>,
        desired: Option<Bytes>,
        ttl: Option<Ttl>,
    ) -> PyResult<bool> {
        let (expected, desired) = (expected.as_deref(), desired.as_deref());
        self.write(py, || self.writer.compare_and_swap(&key, expected, desired, Ttl::duration(ttl)))
    }

    /// Add `delta` to the decimal number at `key`, atomically, and return the sum.
    ///
    /// An absent key counts as 0. Without a `ttl` the key keeps its deadline. With `keep_ttl`, the `ttl` applies only
    /// if the key is absent.
    #[pyo3(
        signature = (key, delta = Integer(1), ttl = None, *, keep_ttl = false),
        text_signature = "($self, key, delta=1, ttl=None, *, keep_ttl=False)"
    )]
    fn increment(
        &self,
        py: Python<'_>,
        key: Bytes,
        delta: Integer<i64>,
        ttl: Option<Ttl>,
        keep_ttl: bool,
    ) -> PyResult<i64> {
        let ttl = Ttl::duration(ttl);
        self.write(py, || {
            if keep_ttl {
                self.writer.increment_keep_ttl(&key, delta.0, ttl)
            } else {
                self.writer.increment(&key, delta.0, ttl)
            }
        })
    }

    /// Give `key` a new time to live. With None, the key no longer expires.
    ///
    /// Return whether the key was there.
    fn set_ttl(&self, py: Python<'_>, key: Bytes, ttl: Option<Ttl>) -> PyResult<bool> {
        self.write(py, || self.writer.set_ttl(&key, Ttl::duration(ttl)))
    }

    /// Store `value` under a new id, and return the id.
    #[pyo3(signature = (value, ttl = None))]
    fn insert_record(&self, py: Python<'_>, value: Bytes, ttl: Option<Ttl>) -> PyResult<u64> {
        self.write(py, || self.writer.insert_record(&value, Ttl::duration(ttl)))
    }

    /// Replace the record with this id, if there is one. Return whether there was.
    #[pyo3(signature = (id, value, ttl = None))]
    fn update_record(&self, py: Python<'_>, id: Integer<u64>, value: Bytes, ttl: Option<Ttl>) -> PyResult<bool> {
        self.write(py, || self.writer.update_record(id.0, &value, Ttl::duration(ttl)))
    }

    /// Remove the record with this id. Return whether it was there.
    fn delete_record(&self, py: Python<'_>, id: Integer<u64>) -> PyResult<bool> {
        self.write(py, || self.writer.delete_record(id.0))
    }
}
