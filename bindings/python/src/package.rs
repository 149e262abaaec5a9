//! The classes and functions that the native module imports from Python modules.

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::PyDict;

use crate::shutdown;

/// The classes and functions, collected at import time. A finalizer may call this module while the interpreter exits,
/// when imports no longer work.
static NAMES: PyOnceLock<Py<PyDict>> = PyOnceLock::new();

pub fn import(py: Python<'_>) -> PyResult<&Bound<'_, PyDict>> {
    let gather = || -> PyResult<_> {
        let names = PyDict::new(py);
        for module in ["hashkv._buffers", "hashkv._errors", "hashkv._reports"] {
            names.update(py.import(module)?.dict().as_mapping())?;
        }
        names.set_item("UUID", py.import("uuid")?.getattr("UUID")?)?;
        Ok(names.unbind())
    };
    shutdown::protect_thread();
    Ok(NAMES.get_or_try_init(py, gather)?.bind(py))
}

/// Returns the class or function with this name.
pub fn get<'py>(py: Python<'py>, name: &str) -> PyResult<Bound<'py, PyAny>> {
    import(py)?.as_any().get_item(name)
}
