//! Interrupts a wait for another process: by a signal in the main thread, or by a [`Cancellation`] in any thread.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use pyo3::exceptions::PyRuntimeError;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyTuple};

use crate::gil;

thread_local! {
    static IS_MAIN: Cell<bool> = const { Cell::new(false) };
    static CANCELLED: RefCell<Option<Arc<AtomicBool>>> = const { RefCell::new(None) };
}

/// Like [`gil::call`], for work that may wait for another process. If a signal handler raises an exception during the
/// wait, the wait ends and that exception is returned.
pub fn call<T>(py: Python<'_>, work: impl FnOnce() -> hashkv::Result<T> + Send) -> PyResult<T> {
    if !handles_signals() && CANCELLED.with_borrow(Option::is_none) {
        return gil::call(py, work);
    }
    let raised = OnceLock::new();
    let interrupted = || {
        if handles_signals()
            && raised.get().is_none()
            && let Err(exception) = gil::retake(|py| py.check_signals())
        {
            raised.get_or_init(|| exception);
        }
        raised.get().is_some() || is_cancelled()
    };
    let result = gil::call(py, || hashkv::interruptible(&interrupted, work));
    raised.into_inner().map_or(result, Err)
}

/// Like [`call`], but releases the GIL at once, for work that is slow even when it does not block.
pub fn long_call<T>(py: Python<'_>, work: impl FnOnce() -> hashkv::Result<T> + Send) -> PyResult<T> {
    call(py, || {
        gil::release();
        work()
    })
}

/// Whether this is the main thread. Other threads must not take the GIL to check for signals: at interpreter exit they
/// would block forever while holding the engine's locks.
pub fn handles_signals() -> bool {
    IS_MAIN.get()
}

pub fn is_cancelled() -> bool {
    CANCELLED.with_borrow(|flag| flag.as_ref().is_some_and(|flag| flag.load(Relaxed)))
}

/// Sets `IS_MAIN` in the main thread. Any thread may import this module, so this uses a pending call, which Python
/// always runs in the thread that handles signals.
pub fn find_main_thread(py: Python<'_>) -> PyResult<()> {
    #[pyfunction]
    fn mark_main_thread() {
        IS_MAIN.set(true);
    }

    extern "C" fn pending_call(_: *mut c_void) -> c_int {
        mark_main_thread();
        0
    }

    // SAFETY: the function ignores its argument, and an extension module is never unloaded.
    if unsafe { ffi::Py_AddPendingCall(Some(pending_call), std::ptr::null_mut()) } != 0 {
        return Err(PyRuntimeError::new_err("the interpreter's queue of pending calls is full"));
    }
    let hook = [("after_in_child", wrap_pyfunction!(mark_main_thread, py)?)].into_py_dict(py)?;
    py.import("os")?.call_method("register_at_fork", PyTuple::empty(py), Some(&hook)).map(drop)
}

/// Lets one thread cancel the long calls, and the waits for other processes, that another makes in a `with` block.
#[pyclass(frozen, module = "hashkv._native")]
#[derive(Default)]
pub struct Cancellation(Arc<AtomicBool>);

#[pymethods]
impl Cancellation {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    fn cancel(&self) {
        self.0.store(true, Relaxed);
    }

    fn __enter__(&self) {
        CANCELLED.set(Some(self.0.clone()));
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        CANCELLED.set(None);
    }
}
