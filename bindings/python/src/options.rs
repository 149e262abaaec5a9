//! Options as Python passes them, and the options that a store has saved.

use std::path::PathBuf;

use hashkv::{Db, ErrorKind, Options};
use pyo3::prelude::*;

use crate::encryption::Secret;
use crate::interrupt;

/// The name and text of each option that the caller named.
pub type Settings = Vec<(String, String)>;

pub fn parse(settings: &Settings, secret: Option<Secret>) -> hashkv::Result<Options> {
    let mut options = Options::default();
    settings.iter().try_for_each(|(name, value)| options.set(name, value))?;
    if let Some(secret) = secret {
        secret.add_to(&mut options);
    }
    Ok(options)
}

/// Change the saved options of a store. Return those that differ from their defaults.
#[pyfunction]
pub fn configure(py: Python<'_>, path: PathBuf, settings: Settings, secret: Option<Secret>) -> PyResult<Settings> {
    interrupt::long_call(py, || {
        let options = parse(&settings, secret)?;
        let saved = if settings.is_empty() { read_saved(path, options)? } else { hashkv::configure(path, options)? };
        without_defaults(&saved)
    })
}

/// Save exactly these options, and discard the others. Nothing is written if they are saved already.
#[pyfunction]
pub fn replace_saved_options(
    py: Python<'_>,
    path: PathBuf,
    settings: Settings,
    secret: Option<Secret>,
) -> PyResult<()> {
    interrupt::long_call(py, || hashkv::unstable::replace_saved_options(&path, Some(&parse(&settings, secret)?)))
}

/// Uses a read-only open, because `hashkv::configure` would create a missing store and save the defaults in it.
fn read_saved(path: PathBuf, mut options: Options) -> hashkv::Result<Options> {
    let has_key = options.secret.is_some() || options.key_file.is_some();
    options.read_only = true;
    let mut saved = match Db::open(&path, options) {
        Ok(db) => db.options().clone(),
        // An encrypted store does not open without its key. `configure` needs none, and it writes nothing if the store
        // has saved options and none is named.
        Err(error) if error.kind() == ErrorKind::WrongKey && !has_key => {
            if !path.join("hashkv.options").exists() {
                return Ok(Options::default());
            }
            hashkv::configure(path, "create=false".parse()?)?
        }
        Err(error) => return Err(error),
    };
    saved.read_only = false;
    saved.key_file = None;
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
