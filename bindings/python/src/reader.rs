//! The reads that stores, snapshots and transactions share. Their Python classes inherit these methods, so a call
//! reaches the engine without the cost of a Python frame.

use hashkv::Scan;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyList, PyMemoryView, PyString};

use crate::arguments::{Bytes, Integer, key_range, wrong_type};
use crate::cursor::Cursor;
use crate::gil::{self, Owned};
use crate::isolation::{Snapshot, Transaction};
use crate::store::Db;
use crate::stream::ValueReader;
use crate::value::{Kept, Pinned};
use crate::{error, report, shutdown};

/// The native reads of a store, snapshot or transaction.
#[pyclass(frozen, subclass, mapping, module = "hashkv._native")]
pub struct Reader(Owned<Box<dyn hashkv::Reader>>);

impl Reader {
    #[inline]
    fn fetch(&self, py: Python<'_>, key: &[u8]) -> PyResult<Option<Kept>> {
        let mut value = None;
        let found = gil::call(py, || self.0.get_with(key, &mut |lent| value = Kept::unless_costly(lent)))?;
        if found && value.is_none() {
            return Ok(gil::call(py, || self.0.get_pinned(key))?.map(|pinned| Kept::Pinned(Box::new(pinned))));
        }
        Ok(value)
    }

    fn fetch_many(&self, py: Python<'_>, objects: &[Bound<'_, PyAny>]) -> PyResult<Vec<Option<Kept>>> {
        let keys = objects.iter().map(|object| object.extract()).collect::<PyResult<Vec<Bytes>>>()?;
        let keys: Vec<&[u8]> = keys.iter().map(|key| &**key).collect();
        let mut values = Vec::with_capacity(keys.len());
        gil::call(py, || self.0.get_many_with(&keys, &mut |_, lent| values.push(lent.map(Kept::new))))?;
        Ok(values)
    }

    /// Runs a lookup for which an absent key is a `KeyError`.
    fn require<T>(
        key: &Bound<'_, PyAny>,
        lookup: impl FnOnce(&[u8]) -> hashkv::Result<Option<T>> + Send,
    ) -> PyResult<T> {
        let bytes: Bytes = key.extract()?;
        gil::call(key.py(), || lookup(&bytes))?.ok_or_else(|| error::missing_key(key))
    }
}

#[pymethods]
impl Reader {
    #[new]
    #[pyo3(signature = (handle, /, **_for_init))]
    pub fn new(handle: &Bound<'_, PyAny>, _for_init: Option<&Bound<'_, PyDict>>) -> PyResult<Self> {
        Ok(Self(Owned::new(if let Ok(db) = handle.cast::<Db>() {
            Box::new(db.get().0.clone())
        } else if let Ok(snapshot) = handle.cast::<Snapshot>() {
            Box::new(snapshot.get().0.clone())
        } else if let Ok(transaction) = handle.cast::<Transaction>() {
            Box::new(transaction.get().0.clone())
        } else {
            return Err(wrong_type("a handle (stores come from hashkv.open)", handle));
        })))
    }

    /// Return the value of `key`, or `default` if it is absent.
    #[pyo3(signature = (key, default = None))]
    fn get<'py>(
        &self,
        py: Python<'py>,
        key: Bytes,
        default: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        match self.fetch(py, &key)? {
            Some(value) => Ok(Some(value.into_pyobject(py)?.into_any())),
            None => Ok(default),
        }
    }

    fn __getitem__(&self, key: &Bound<'_, PyAny>) -> PyResult<Kept> {
        self.fetch(key.py(), &key.extract::<Bytes>()?)?.ok_or_else(|| error::missing_key(key))
    }

    fn __contains__(&self, py: Python<'_>, key: Bytes) -> PyResult<bool> {
        gil::call(py, || self.0.contains(&key))
    }

    fn __len__(&self, py: Python<'_>) -> PyResult<usize> {
        Ok(gil::call(py, || self.0.count())?.try_into()?)
    }

    /// Return the number of keys that `scan` would return for these arguments. With none, this is `len`.
    #[pyo3(signature = (prefix = None, *, start = None, end = None))]
    fn count(&self, py: Python<'_>, prefix: Option<Bytes>, start: Option<Bytes>, end: Option<Bytes>) -> PyResult<u64> {
        let Some(range) = key_range(prefix, start, end) else { return gil::call(py, || self.0.count()) };
        gil::call(py, || {
            gil::release();
            self.0.count_range(range)
        })
    }

    /// Return a list of the values of `keys`, with None where one is absent.
    ///
    /// The lookups overlap, so this is faster than a loop over `get`.
    fn get_many<'py>(&self, keys: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyList>> {
        /// Enough keys for the engine to overlap their cache misses, and few enough to stay in the processor's cache.
        const KEYS_PER_CALL: usize = 256;
        let py = keys.py();
        shutdown::protect_thread();
        if keys.is_instance_of::<PyString>() || keys.is_instance_of::<PyBytes>() {
            return Err(wrong_type("an iterable of keys", keys));
        }
        let mut keys = keys.try_iter()?;
        let values = PyList::empty(py);
        loop {
            let some_keys = keys.by_ref().take(KEYS_PER_CALL).collect::<PyResult<Vec<_>>>()?;
            self.fetch_many(py, &some_keys)?.into_iter().try_for_each(|value| values.append(value))?;
            if some_keys.len() < KEYS_PER_CALL {
                return Ok(values);
            }
            py.check_signals()?;
        }
    }

    /// Return the value of `key` as a read-only memoryview, without copying it, or None if it is absent.
    ///
    /// The view stays valid after overwrites, compaction and close. Its bytes may not be aligned: for code that needs
    /// an aligned array, use `numpy.require(numpy.frombuffer(view, dtype), requirements="A")`.
    fn get_pinned<'py>(&self, py: Python<'py>, key: Bytes) -> PyResult<Option<Bound<'py, PyMemoryView>>> {
        let Some(pinned) = gil::call(py, || self.0.get_pinned(&key))? else { return Ok(None) };
        PyMemoryView::from(Bound::new(py, Pinned(Owned::new(pinned)))?.as_any()).map(Some)
    }

    /// Return the size and times of the value of `key`. Raises KeyError if it is absent.
    fn metadata<'py>(&self, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        report::metadata(key.py(), Self::require(key, |key| self.0.metadata(key))?)
    }

    /// Return the seconds until `key` expires, or None if it never expires.
    ///
    /// Raises KeyError if it is absent.
    fn ttl(&self, key: &Bound<'_, PyAny>) -> PyResult<Option<f64>> {
        Ok(Self::require(key, |key| self.0.ttl(key))?.map(|left| left.as_secs_f64()))
    }

    /// Return the record with this id, or None if there is none.
    fn get_record(&self, py: Python<'_>, id: Integer<u64>) -> PyResult<Option<Kept>> {
        Ok(gil::call(py, || self.0.get_record(id.0))?.map(Kept::Copy))
    }

    fn _open_value(&self, key: &Bound<'_, PyAny>) -> PyResult<ValueReader> {
        Ok(ValueReader(Owned::new(Self::require(key, |key| self.0.open_value(key))?.into())))
    }

    fn _scan(
        &self,
        py: Python<'_>,
        keys_only: bool,
        prefix: Option<Bytes>,
        range: (Option<Bytes>, Option<Bytes>),
        sorted: bool,
        reverse: bool,
    ) -> PyResult<Cursor> {
        let (start, end) = range;
        let mut scan = key_range(prefix, start, end).unwrap_or_else(Scan::all);
        if keys_only {
            scan = scan.keys_only();
        }
        if sorted {
            scan = scan.sorted();
        }
        if reverse {
            scan = scan.reverse();
        }
        Ok(Cursor::new(gil::call(py, || self.0.scan(scan))?, keys_only))
    }
}
