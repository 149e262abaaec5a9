//! Calls into the engine that give up the GIL only if they come to wait.
//!
//! Releasing the GIL costs a good part of a `get`, and beside a busy thread it takes milliseconds
//! to win back. So [`call`] keeps it, and the engine's wait hook, [`release`], lets it go for the
//! rest of that call. On a free-threaded interpreter the same steps detach the thread, so that a
//! wait never holds up the garbage collector.
//!
//! pyo3 does not know that the thread is detached. The `Send` bound keeps its tokens and bound
//! objects out of the closure, which must also neither drop a `Py` nor use `Python::attach`:
//! [`if_held`] and [`retake`] are its only ways to the interpreter.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

use pyo3::ffi;
use pyo3::prelude::*;

use crate::error;

#[derive(Clone, Copy)]
enum State {
    /// Not in a [`call`]: running Python code, or one of the engine's own threads.
    Outside,
    Held,
    Released(*mut ffi::PyThreadState),
}

thread_local! {
    static STATE: Cell<State> = const { Cell::new(State::Outside) };
}

/// Runs an engine call and turns its error into an exception.
#[inline]
pub fn call<T>(py: Python<'_>, work: impl FnOnce() -> hashkv::Result<T> + Send) -> PyResult<T> {
    run(py, work).map_err(|failure| error::from_engine(py, &failure))
}

/// Like [`call`], for work that is long whether or not it waits.
pub fn long_call<T>(py: Python<'_>, work: impl FnOnce() -> hashkv::Result<T> + Send) -> PyResult<T> {
    call(py, || {
        release();
        work()
    })
}

/// Like [`call`], for work that cannot fail.
#[inline]
pub fn run<T>(_attached: Python<'_>, work: impl FnOnce() -> T + Send) -> T {
    /// Takes the GIL back even if the engine panics.
    struct Leave;

    impl Drop for Leave {
        #[inline]
        fn drop(&mut self) {
            leave();
        }
    }

    STATE.set(State::Held);
    let _leave = Leave;
    work()
}

#[inline]
fn leave() {
    if let State::Released(thread) = STATE.replace(State::Outside) {
        // SAFETY: `release` saved this state on this thread, and it is restored only once.
        unsafe { ffi::PyEval_RestoreThread(thread) };
    }
}

/// Gives up the GIL until the current [`call`] ends. Does nothing outside one.
pub fn release() {
    if let State::Held = STATE.get() {
        // SAFETY: `Held` is set only with the thread attached, around code that has no token.
        STATE.set(State::Released(unsafe { ffi::PyEval_SaveThread() }));
    }
}

/// Inside a [`call`], runs `work` unless the GIL has been given up. It must run no Python code.
#[inline]
pub fn if_held<T>(work: impl for<'py> FnOnce(Python<'py>) -> T) -> Option<T> {
    // SAFETY: the thread is attached while the state is `Held`, and the token cannot escape.
    matches!(STATE.get(), State::Held).then(|| work(unsafe { Python::assume_attached() }))
}

/// Inside a [`call`], takes the GIL to run Python code, then gives it up.
pub fn retake<T>(work: impl for<'py> FnOnce(Python<'py>) -> T) -> T {
    assert!(!matches!(STATE.get(), State::Outside), "not inside an engine call");
    leave();
    // SAFETY: `leave` has attached the thread, and the token cannot escape.
    let result = work(unsafe { Python::assume_attached() });
    STATE.set(State::Held);
    release();
    result
}

/// An engine object that Python owns. Dropping one can wait: the last handle closes the store.
pub struct Owned<T: Send>(Option<T>);

impl<T: Send> Owned<T> {
    pub fn new(object: T) -> Self {
        Self(Some(object))
    }
}

impl<T: Send> Deref for Owned<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.0.as_ref().expect("present until dropped")
    }
}

impl<T: Send> DerefMut for Owned<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("present until dropped")
    }
}

impl<T: Send> Drop for Owned<T> {
    fn drop(&mut self) {
        let object = self.0.take();
        if let State::Outside = STATE.get() {
            Python::try_attach(|py| run(py, || drop(object)));
        }
    }
}
