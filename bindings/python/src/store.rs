//! Operations on a whole store: opening, namespaces and maintenance.

use std::ffi::OsStr;
use std::path::PathBuf;

use hashkv::{ChangeFilter, ErrorKind};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::arguments::{Bookmark, Bytes, Integer, Timeout, Ttl};
use crate::batch::Batch;
use crate::encryption::{self, Secret};
use crate::feed::Feed;
use crate::gil::{self, Owned};
use crate::isolation::{Snapshot, Transaction};
use crate::options::{self, Settings};
use crate::shutdown::{self, Reporting};
use crate::stream::ValueWriter;
use crate::{error, interrupt, progress, report};

/// The handle behind `hashkv.Store`.
#[pyclass(frozen, module = "hashkv._native")]
pub struct Db(pub Owned<hashkv::Db>);

#[pymethods]
impl Db {
    #[new]
    fn open(
        py: Python<'_>,
        path: PathBuf,
        settings: Settings,
        secret: Option<Secret>,
        progress: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Self> {
        let db = progress::call(py, progress, |on_progress| {
            hashkv::Db::open_with_progress(path, options::parse(&settings, secret)?, on_progress).map(Owned::new)
        })?;
        Ok(Self(db))
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        if shutdown::has_stranded_compaction() && !self.0.is_closed() && !self.0.options().read_only {
            // Closing would wait forever for the blocked compaction. Only sync, and let process exit release the store.
            return self.sync(py);
        }
        interrupt::long_call(py, || self.0.close())
    }

    fn is_closed(&self, py: Python<'_>) -> bool {
        gil::run(py, || self.0.is_closed())
    }

    fn path(&self) -> &OsStr {
        self.0.path().as_os_str()
    }

    fn identity(&self) -> (u64, u64, u64) {
        self.0.identity().into()
    }

    /// Return the options as text, without `key_file`, whose path may contain the separators.
    fn options(&self) -> String {
        let mut options = self.0.options().clone();
        options.key_file = None;
        options.to_string()
    }

    fn key_file(&self) -> Option<&OsStr> {
        self.0.options().key_file.as_ref().map(|path| path.as_os_str())
    }

    fn is_encrypted(&self) -> bool {
        self.0.is_encrypted()
    }

    fn save_options(&self, py: Python<'_>) -> PyResult<()> {
        interrupt::long_call(py, || self.0.save_options())
    }

    fn namespace_name(&self) -> &str {
        self.0.namespace_name()
    }

    fn namespace(&self, py: Python<'_>, name: &str) -> PyResult<Self> {
        Ok(Self(Owned::new(interrupt::call(py, || self.0.namespace(name))?)))
    }

    fn namespaces(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        gil::call(py, || self.0.namespaces())
    }

    fn drop_namespace(&self, py: Python<'_>, name: &str) -> PyResult<bool> {
        interrupt::call(py, || self.0.drop_namespace(name))
    }

    fn clear(&self, py: Python<'_>) -> PyResult<()> {
        interrupt::call(py, || self.0.clear())
    }

    fn write(&self, py: Python<'_>, batch: &Batch) -> PyResult<()> {
        /// A batch of this many operations takes about as long as Python's switch interval.
        const LONG: usize = 10_000;
        interrupt::call(py, || {
            if batch.0.len() >= LONG {
                gil::release();
            }
            self.0.write(&batch.0)
        })
    }

    fn snapshot(&self, py: Python<'_>) -> PyResult<Snapshot> {
        Ok(Snapshot(Owned::new(gil::call(py, || self.0.snapshot())?)))
    }

    fn bookmark(&self, py: Python<'_>) -> PyResult<String> {
        Ok(gil::call(py, || self.0.bookmark())?.to_string())
    }

    /// Return a feed, and its first bookmark as text.
    fn changes(
        &self,
        py: Python<'_>,
        start: Bookmark,
        timeout: Option<Timeout>,
        namespace: Option<&str>,
        prefix: Option<Bytes>,
        unsynced: bool,
    ) -> PyResult<(Feed, String)> {
        let mut filter = ChangeFilter::default();
        if let Some(name) = namespace {
            filter = filter.namespace(name);
        }
        if let Some(prefix) = prefix {
            filter = filter.prefix(&prefix);
        }
        if unsynced {
            filter = filter.unsynced();
        }
        let changes = gil::call(py, || self.0.changes(start.0, filter))?;
        Ok((Feed::new(changes, timeout.map(|timeout| timeout.0)), start.0.to_string()))
    }

    fn transaction(&self, py: Python<'_>) -> PyResult<Transaction> {
        Ok(Transaction(Owned::new(gil::call(py, || self.0.transaction())?)))
    }

    fn create_value(&self, py: Python<'_>, key: Bytes, ttl: Option<Ttl>) -> PyResult<ValueWriter> {
        let writer = interrupt::call(py, || self.0.create_value(&key, Ttl::duration(ttl)))?;
        Ok(ValueWriter(Owned::new(Some(writer))))
    }

    fn sync(&self, py: Python<'_>) -> PyResult<()> {
        interrupt::long_call(py, || self.0.sync())
    }

    fn compact(&self, py: Python<'_>, progress: Option<&Bound<'_, PyAny>>) -> PyResult<()> {
        if shutdown::has_stranded_compaction() {
            return Err(error::new(
                py,
                ErrorKind::Locked,
                "the interpreter's exit has stopped another compaction midway",
            ));
        }
        let _reporting = progress.map(|_| Reporting::begin());
        progress::call(py, progress, |on_progress| self.0.compact_with_progress(on_progress))
    }

    fn pause_compaction(&self, py: Python<'_>) -> PyResult<()> {
        gil::call(py, || self.0.pause_compaction())
    }

    fn resume_compaction(&self, py: Python<'_>) -> PyResult<()> {
        gil::call(py, || self.0.resume_compaction())
    }

    fn backup<'py>(
        &self,
        py: Python<'py>,
        path: PathBuf,
        force: bool,
        progress: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let backup = progress::call(py, progress, |on| {
            if force { self.0.force_backup_with_progress(path, on) } else { self.0.backup_with_progress(path, on) }
        })?;
        report::backup(py, backup)
    }

    fn stats<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        report::stats(py, gil::call(py, || self.0.stats())?)
    }
}

#[pyfunction]
pub fn verify<'py>(
    py: Python<'py>,
    path: PathBuf,
    secret: Option<Secret>,
    progress: Option<&Bound<'py, PyAny>>,
) -> PyResult<Bound<'py, PyAny>> {
    let verified =
        progress::call(py, progress, |on| hashkv::verify_with_secret(path, encryption::load(secret)?.as_ref(), on))?;
    report::verify(py, verified)
}

#[pyfunction]
pub fn repair<'py>(
    py: Python<'py>,
    path: PathBuf,
    destination: PathBuf,
    secret: Option<Secret>,
    progress: Option<&Bound<'py, PyAny>>,
) -> PyResult<Bound<'py, PyAny>> {
    let repaired = progress::call(py, progress, |on| {
        hashkv::repair_with_secret(path, destination, encryption::load(secret)?.as_ref(), on)
    })?;
    report::repair(py, repaired)
}

/// Replace the store in a folder with an empty one, without reading it.
#[pyfunction]
pub fn replace_with_empty(py: Python<'_>, path: PathBuf, file_mode: u32, secret: Option<Secret>) -> PyResult<()> {
    interrupt::long_call(py, || {
        hashkv::unstable::replace_with_empty(&path, file_mode, encryption::load(secret)?.as_ref())
    })
}

/// Return the ordinary key under which the record with this id is stored.
#[pyfunction]
pub fn record_key(py: Python<'_>, id: Integer<u64>) -> Bound<'_, PyBytes> {
    PyBytes::new(py, &hashkv::record_key(id.0))
}
