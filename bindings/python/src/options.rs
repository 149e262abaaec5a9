//! Options as Python passes them, and the options that a store has saved.

use std::path::PathBuf;

use hashkv::{Db, Options};
use pyo3::prelude::*;

use crate::interrupt;

/// The name and text of each option that the caller named.
pub type Settings = Vec<(String, String)>;

pub fn parse(settings: &Settings) -> hashkv::Result<Options> {
    let mut options = Options::default();
    settings.iter().try_for_each(|(name, value)| options.set(name, value))?;
    Ok(options)
}

/// Change the saved options of a store. Return those that differ from their defaults.
#[pyfunction]
pub fn configure(py: Python<'_>, path: PathBuf, settings: Settings) -> PyResult<Settings> {
    interrupt::long_call(py, || {
        let saved = if settings.is_empty() { read_saved(path)? } else { hashkv::configure(path, parse(&settings)?)? };
        without_defaults(&saved)
    })
}

/// Save exactly these options, and discard the others. Nothing is written if they are saved already.
#[pyfunction]
pub fn replace_saved_options(py: Python<'_>, path: PathBuf, settings: Settings) -> PyResult<()> {
    interrupt::long_call(py, || hashkv::unstable::replace_saved_options(&path, Some(&parse(&settings)?)))
}

/// Uses a read-only open, because `hashkv::configure` would create a missing store and save the defaults in it.
fn read_saved(path: PathBuf) -> hashkv::Result<Options> {
    let mut saved = Db::open(path, "read_only=true".parse()?)?.options().clone();
    saved.read_only = false;
    Ok(saved)
}

fn without_defaults(options: &Options) -> hashkv::Result<Settings> {
    let mut settings = Settings::new();
    for setting in options.to_string().split(',') {
        if setting.parse::<Options>()? != Options::default()
            && let Some((name, value)) = setting.split_once('=')
        {
            settings.push((name.into(), value.into()));
        }
    }
    Ok(settings)
}
