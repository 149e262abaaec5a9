//! Long engine calls, which Ctrl-C or the caller's progress function can stop.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use hashkv::{OnProgress, Progress};
use pyo3::prelude::*;

use crate::arguments::wrong_type;
use crate::{gil, interrupt};

/// The minimum time between reports. Each takes the GIL, which costs milliseconds when another thread is busy.
const REPORT_EVERY: Duration = Duration::from_millis(50);

/// Runs `work` without the GIL. If a signal handler or `callback` raises an exception, the work is cancelled and that
/// exception is returned.
pub fn call<T>(
    py: Python<'_>,
    callback: Option<&Bound<'_, PyAny>>,
    work: impl FnOnce(OnProgress) -> hashkv::Result<T> + Send,
) -> PyResult<T> {
    if let Some(callback) = callback
        && !callback.is_callable()
    {
        return Err(wrong_type("a function for progress", callback));
    }
    let callback = callback.map(Bound::as_unbound);
    let needs_gil = callback.is_some() || interrupt::handles_signals();
    let mut raised = None;
    let mut unreported = None;
    let mut due = Instant::now();
    let mut on_progress = |progress: Progress| {
        unreported = Some(progress);
        if needs_gil && raised.is_none() && Instant::now() >= due {
            raised = gil::retake(|py| report(py, callback, unreported.take())).err();
            due = Instant::now() + REPORT_EVERY;
        }
        if raised.is_some() || interrupt::is_cancelled() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let result = interrupt::long_call(py, || work(&mut on_progress));
    let output = raised.map_or(result, Err)?;
    report(py, callback, unreported)?;
    Ok(output)
}

fn report(py: Python<'_>, callback: Option<&Py<PyAny>>, progress: Option<Progress>) -> PyResult<()> {
    py.check_signals()?;
    if let Some(callback) = callback
        && let Some(progress) = progress
        && !interrupt::is_cancelled()
    {
        callback.call1(py, (progress.done_bytes, progress.total_bytes))?;
    }
    Ok(())
}
