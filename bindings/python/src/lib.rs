//! `hashkv._native`: the engine's calls with Python's types. `python/hashkv/` builds the Pythonic API on top of it.

mod arguments;
mod batch;
mod change;
mod cursor;
mod encryption;
mod error;
mod feed;
mod gil;
mod interrupt;
mod isolation;
mod options;
mod package;
mod progress;
mod reader;
mod report;
mod shutdown;
mod store;
mod stream;
mod tuple;
mod value;
mod writer;

use std::ffi::OsString;

use pyo3::prelude::*;

/// Run the `hashkv` command, with the program's name first in `arguments`. Return its exit status.
#[pyfunction]
fn run_command(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| hashkv::cli::run(arguments))
}

/// The native half of `hashkv`. Not for direct use.
#[pymodule(gil_used = false)]
mod _native {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{
        batch::Batch,
        change::LargeValue,
        cursor::Cursor,
        encryption::{reencrypt, rekey},
        feed::Feed,
        interrupt::Cancellation,
        isolation::{Snapshot, Transaction},
        options::{configure, replace_saved_options},
        reader::Reader,
        run_command,
        store::{Db, record_key, repair, replace_with_empty, verify},
        stream::{ValueReader, ValueWriter},
        tuple::{pack, unpack},
        writer::Writer,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_export]
    const MAX_KEY_LEN: usize = hashkv::MAX_KEY_LEN;

    #[pymodule_export]
    const MAX_VALUE_LEN: u64 = hashkv::MAX_VALUE_LEN;

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        hashkv::unstable::set_wait_hook(crate::gil::release);
        crate::interrupt::find_main_thread(module.py())?;
        crate::package::import(module.py()).map(drop)
    }
}
