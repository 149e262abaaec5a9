//! A change feed that other threads can interrupt and close. `hashkv._changes` makes an iterator of it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, TryLockError};
use std::time::Duration;

use hashkv::unstable::{check_generation, fork_generation};
use hashkv::{Bookmark, Changes, ErrorKind, Interrupter};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

use crate::change::Change;
use crate::gil::{self, Owned};
use crate::{error, interrupt};

/// The handle behind `hashkv.Feed` and `hashkv.aio.AsyncFeed`.
#[pyclass(frozen, module = "hashkv._native")]
pub struct Feed {
    /// `None` once the feed is closed. A wait holds this mutex for as long as it lasts, and signal handlers run inside
    /// that wait, so nothing may block on it.
    changes: Mutex<Option<Owned<Changes>>>,
    interrupter: Interrupter,
    timeout: Option<Duration>,
    generation: u32,
    is_closed: AtomicBool,
    /// Set from when a commit is taken from the engine until Python has converted it. If an exception comes in between,
    /// such as Ctrl-C, to continue would skip that commit.
    is_delivering: AtomicBool,
}

/// How a read ended.
enum Outcome {
    /// With a commit or a timeout, at this place.
    Reached(Bookmark),
    Interrupted,
    /// Another call is reading the feed.
    Busy,
    /// The previous commit did not reach the consumer.
    Undelivered,
}

impl Feed {
    pub fn new(changes: Changes, timeout: Option<Duration>) -> Self {
        Self {
            interrupter: changes.interrupter(),
            changes: Mutex::new(Some(Owned::new(changes))),
            timeout,
            generation: fork_generation(),
            is_closed: false.into(),
            is_delivering: false.into(),
        }
    }

    fn try_lock(&self) -> Option<MutexGuard<'_, Option<Owned<Changes>>>> {
        match self.changes.try_lock() {
            Ok(guard) => Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    /// Copies the changes of the next commit to `copies`.
    fn copy_next(&self, timeout: Option<Duration>, copies: &mut Vec<Change>) -> hashkv::Result<Outcome> {
        let mut guard = self.try_lock();
        if self.is_closed() {
            return Ok(Outcome::Interrupted);
        }
        let Some(Some(changes)) = guard.as_deref_mut() else { return Ok(Outcome::Busy) };
        if self.is_delivering.load(SeqCst) {
            return Ok(Outcome::Undelivered);
        }
        match changes.next_commit(timeout) {
            Ok(Some(commit)) => {
                self.is_delivering.store(true, SeqCst);
                for change in commit.changes() {
                    copies.push(Change::new(&change)?);
                }
                Ok(Outcome::Reached(commit.bookmark))
            }
            Ok(None) => Ok(Outcome::Reached(changes.bookmark())),
            Err(error) if error.kind() == ErrorKind::Cancelled => Ok(Outcome::Interrupted),
            Err(error) => Err(error),
        }
    }

    /// Closes the files of a closed feed. If a read is in progress, that read calls this again when it ends.
    fn release_if_closed(&self) {
        if self.is_closed()
            && let Some(mut changes) = self.try_lock()
        {
            *changes = None;
        }
    }
}

#[pymethods]
impl Feed {
    /// Return the bookmark and the changes of the next commit. After a timeout, return the feed's bookmark and no
    /// changes. Return None if the feed was interrupted or closed.
    fn read(&self, py: Python<'_>, may_wait: bool) -> PyResult<Option<(String, Vec<Change>)>> {
        self.check_not_forked(py)?;
        let timeout = if may_wait { self.timeout } else { Some(Duration::ZERO) };
        let mut copies = Vec::new();
        let outcome = interrupt::call(py, || {
            let outcome = self.copy_next(timeout, &mut copies);
            self.release_if_closed();
            outcome
        })?;
        match outcome {
            Outcome::Reached(bookmark) => Ok(Some((bookmark.to_string(), copies))),
            Outcome::Interrupted => Ok(None),
            Outcome::Busy => Err(PyRuntimeError::new_err("this feed is already being read; give each thread its own")),
            Outcome::Undelivered => Err(error::new(
                py,
                ErrorKind::Closed,
                "this feed was interrupted while it delivered a commit; open another from its bookmark()",
            )),
        }
    }

    /// Confirm that the commit from `read` has arrived. Until then, another `read` fails.
    fn confirm(&self) {
        self.is_delivering.store(false, SeqCst);
    }

    /// Raise ClosedError in a forked child.
    fn check_not_forked(&self, py: Python<'_>) -> PyResult<()> {
        check_generation(self.generation).map_err(|failure| error::from_engine(py, &failure))
    }

    /// End the current wait, or the next one if there is none.
    fn interrupt(&self) {
        // A forked child has no wait to end, and must not touch the parent's shared page.
        if self.generation == fork_generation() {
            self.interrupter.interrupt();
        }
    }

    fn close(&self, py: Python<'_>) {
        self.is_closed.store(true, SeqCst);
        self.interrupt();
        gil::run(py, || self.release_if_closed());
    }

    fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }
}
