//! Calls into the engine that release the GIL only if they have to block.
//!
//! Releasing the GIL costs a large part of a `get`, and reacquiring it takes milliseconds when another thread is busy.
//! So [`call`] keeps the GIL, and the engine's wait hook, [`release`], releases it for the rest of that call. On a
//! free-threaded interpreter the same steps detach the thread, so that a wait never blocks the garbage collector.
//!
//! pyo3 does not know that the thread is detached. The `Send` bound keeps pyo3's tokens and bound objects out of the
//! closure. The closure must also not drop a `Py` or use `Python::attach`. It may reach the interpreter only through
//! [`if_held`] and [`retake`].

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

use pyo3::ffi;
use pyo3::prelude::*;

use crate::{error, shutdown};

#[derive(Clone, Copy)]
enum State {
    /// The thread has made no [`call`] yet. The engine's own threads always have this state.
    New,
    /// Between calls, or running Python code within one.
    Outside,
    Held,
    Released(*mut ffi::PyThreadState),
}

thread_local! {
    static STATE: Cell<State> = const { Cell::new(State::New) };
}

/// Runs an engine call and turns its error into an exception.
#[inline]
pub fn call<T>(py: Python<'_>, work: impl FnOnce() -> hashkv::Result<T> + Send) -> PyResult<T> {
    run(py, work).map_err(|failure| error::from_engine(py, &failure))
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

    if let State::New = STATE.replace(State::Held) {
        shutdown::protect_thread();
    }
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

fn is_inside_call() -> bool {
    matches!(STATE.get(), State::Held | State::Released(_))
}

/// Gives up the GIL until the current [`call`] ends. Does nothing outside one.
pub fn release() {
    if let State::Held = STATE.get() {
        // SAFETY: `Held` is set only with the thread attached, around code that has no token.
        STATE.set(State::Released(unsafe { ffi::PyEval_SaveThread() }));
    }
}

/// Inside a [`call`], runs `work` if this thread still holds the GIL. `work` must run no Python code.
#[inline]
pub fn if_held<T>(work: impl for<'py> FnOnce(Python<'py>) -> T) -> Option<T> {
    // SAFETY: the thread is attached while the state is `Held`, and the token cannot escape.
    matches!(STATE.get(), State::Held).then(|| work(unsafe { Python::assume_attached() }))
}

/// Inside a [`call`], takes the GIL to run Python code, then gives it up.
pub fn retake<T>(work: impl for<'py> FnOnce(Python<'py>) -> T) -> T {
    assert!(is_inside_call(), "not inside an engine call");
    shutdown::protect_thread();
    leave();
    // SAFETY: `leave` has attached the thread, and the token cannot escape.
    let result = work(unsafe { Python::assume_attached() });
    STATE.set(State::Held);
    release();
    result
}

/// An engine object that Python owns. It is dropped inside [`run`], because a drop can block: dropping the last handle
/// closes the store.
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
        if !is_inside_call() {
            Python::try_attach(|py| run(py, || drop(object)));
        }
    }
}
