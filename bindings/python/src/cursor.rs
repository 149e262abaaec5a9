//! A scan as a Python iterator.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::arguments::Limit;
use crate::gil::{self, Owned};
use crate::value::Kept;

/// The most entries that are fetched from the engine at once. The first fetch takes one, and each later one twice as
/// many as the one before, so that a loop which stops early has fetched little in vain.
const MAX_FETCH: usize = 64;

/// A lazy iterator over the keys or items that were there when it was made.
#[pyclass(frozen, module = "hashkv._native")]
pub struct Cursor {
    state: Mutex<State>,
    keys_only: bool,
}

struct State {
    /// `None` once exhausted or at the limit, so that a finished iterator holds no snapshot.
    cursor: Option<Owned<hashkv::Cursor>>,
    fetched: VecDeque<(Kept, Kept)>,
    next_fetch: usize,
    /// How many more entries the limit lets this iterator return.
    remaining: usize,
}

impl State {
    fn next(&mut self) -> hashkv::Result<Option<(Kept, Kept)>> {
        let entry = self.next_entry()?;
        self.set_remaining(if entry.is_some() { self.remaining - 1 } else { 0 });
        Ok(entry)
    }

    fn set_remaining(&mut self, remaining: usize) {
        self.remaining = remaining;
        if remaining == 0 {
            self.cursor = None;
        }
    }

    fn next_entry(&mut self) -> hashkv::Result<Option<(Kept, Kept)>> {
        let Some(cursor) = &mut self.cursor else { return Ok(None) };
        if !self.fetched.is_empty() {
            return cursor.check_open().map(|()| self.fetched.pop_front());
        }
        // A transaction conflicts with changes to every key that it has fetched, so it fetches only what it reads.
        let max_entries = if cursor.is_in_transaction() { 1 } else { self.next_fetch.min(self.remaining) };
        self.next_fetch = MAX_FETCH.min(2 * max_entries);
        self.fetched
            .extend(cursor.next_entries(max_entries)?.map(|entry| (Kept::new(entry.key), Kept::new(entry.value))));
        Ok(self.fetched.pop_front())
    }
}

impl Cursor {
    pub fn new(cursor: hashkv::Cursor, keys_only: bool) -> Self {
        let cursor = Some(Owned::new(cursor));
        let state = State { cursor, fetched: VecDeque::new(), next_fetch: 1, remaining: usize::MAX };
        Self { state: Mutex::new(state), keys_only }
    }

    fn advance(&self, py: Python<'_>) -> PyResult<Option<(Kept, Kept)>> {
        // Release the mutex before reacquiring the GIL: at interpreter exit a daemon thread never gets the GIL, and
        // would hold the mutex forever.
        gil::call(py, || {
            let mut state = self.state.try_lock().unwrap_or_else(|_| {
                gil::release();
                self.state.lock().unwrap_or_else(PoisonError::into_inner)
            });
            state.next()
        })
    }
}

#[pymethods]
impl Cursor {
    /// End the scan after `limit` entries. Call this before the first one.
    fn set_limit(&self, py: Python<'_>, limit: Limit) {
        gil::run(py, || self.state.lock().unwrap_or_else(PoisonError::into_inner).set_remaining(limit.0));
    }

    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__(&self, py: Python<'_>) -> PyResult<Option<Py<PyAny>>> {
        let entry = self.advance(py)?;
        entry.map(|item| if self.keys_only { item.0.into_py_any(py) } else { item.into_py_any(py) }).transpose()
    }
}
