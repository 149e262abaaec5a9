//! A change of the feed, copied so that it stays usable after the feed has moved on.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hashkv::ChangeKind;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::gil::{self, Owned};
use crate::report::timestamp;
use crate::stream::ValueReader;
use crate::value::Kept;

/// The most blob files that the changes of this process hold open. An open file stays readable after the store has
/// removed it, but a long list of changes must not use up the process's descriptors.
const MAX_HELD_FILES: usize = 64;

static HELD_FILES: AtomicUsize = AtomicUsize::new(0);

/// Becomes the arguments of `hashkv.Change`. It contains a [`Kept`], so store it outside the engine call.
pub struct Change {
    kind: ChangeKind,
    namespace: String,
    key: Option<Kept>,
    value: Option<Value>,
    expires_at: Option<f64>,
    size: u64,
}

#[derive(IntoPyObject)]
enum Value {
    Loaded(Kept),
    Large(LargeValue),
}

/// A value that is too long to load unless the consumer asks for it.
#[pyclass(frozen, module = "hashkv._native")]
pub struct LargeValue(Owned<Source>);

enum Source {
    Open { reader: Arc<hashkv::ValueReader>, _slot: Option<FileSlot> },
    Unopened(Box<dyn Fn() -> hashkv::Result<hashkv::ValueReader> + Send + Sync>),
}

/// Counts one file in [`HELD_FILES`].
struct FileSlot;

impl FileSlot {
    fn take() -> Option<Self> {
        let slot = Self;
        // If there is no room, dropping the slot undoes the increment.
        (HELD_FILES.fetch_add(1, Relaxed) < MAX_HELD_FILES).then_some(slot)
    }
}

impl Drop for FileSlot {
    fn drop(&mut self) {
        HELD_FILES.fetch_sub(1, Relaxed);
    }
}

impl Change {
    pub fn new(change: &hashkv::Change<'_>) -> hashkv::Result<Self> {
        let value = match (change.kind, change.value) {
            (_, Some(bytes)) => Some(Value::Loaded(Kept::new(bytes))),
            (ChangeKind::Put, None) => Some(Value::Large(LargeValue(Owned::new(Source::of(change)?)))),
            _ => None,
        };
        let has_key = matches!(change.kind, ChangeKind::Put | ChangeKind::Delete);
        Ok(Self {
            kind: change.kind,
            namespace: change.namespace.to_owned(),
            key: has_key.then(|| Kept::new(change.key)),
            value,
            expires_at: change.expires_at.map(timestamp),
            size: change.size,
        })
    }
}

impl<'py> IntoPyObject<'py> for Change {
    type Target = PyTuple;
    type Output = Bound<'py, PyTuple>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        (self.kind.to_string(), self.namespace, self.key, self.value, self.expires_at, self.size).into_pyobject(py)
    }
}

impl Source {
    fn of(change: &hashkv::Change<'_>) -> hashkv::Result<Self> {
        let Some(open) = change.blob_opener() else {
            // The value was in the log, so the reader is a copy in memory.
            return Ok(Self::Open { reader: Arc::new(change.open_value()?), _slot: None });
        };
        // If this open fails, the value's first use tries again and reports the error.
        if let Some(slot) = FileSlot::take()
            && let Ok(reader) = open()
        {
            return Ok(Self::Open { reader: Arc::new(reader), _slot: Some(slot) });
        }
        Ok(Self::Unopened(Box::new(open)))
    }
}

#[pymethods]
impl LargeValue {
    fn open(&self, py: Python<'_>) -> PyResult<ValueReader> {
        let reader = match &*self.0 {
            Source::Open { reader, .. } => reader.clone(),
            Source::Unopened(open) => Arc::new(gil::call(py, open)?),
        };
        Ok(ValueReader(Owned::new(reader)))
    }
}
