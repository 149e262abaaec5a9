//! Saved options: applying them to an open, and changing them.

use std::path::Path;

use crate::api::Db;
use crate::base::units::format_size;
use crate::base::{Error, ErrorKind, Options, Result};
use crate::engine::{Contents, survey};
use crate::fs::Folder;
use crate::log::{Credentials, Manifest, names, saved_options};
use crate::sys::disk::RealDisk;

/// Changes the options that a store has saved, and returns all of them. Those that `options` does not name keep their
/// saved values. A missing store is created unless `options` forbids that.
///
/// This works while the store is open, and takes effect at each process's next open. Unlike an open, it may add or
/// lower `max_size`. `create`, `read_only`, `file_mode` and the key are never saved. It needs no key, but checks one
/// that is given.
///
/// ```
/// use hashkv::{Db, Options};
///
/// # let folder = tempfile::tempdir()?;
/// hashkv::configure(folder.path(), "ordered=true".parse()?)?;
/// assert!(Db::open(folder.path(), Options::default())?.options().ordered);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn configure(path: impl AsRef<Path>, options: Options) -> Result<Options> {
    let (folder, store_id) = find_or_create(path.as_ref(), &options)?;
    let merge =
        |saved: Option<&Options>| options.with_saved(saved.unwrap_or(&Options::default()))?.saved_text().parse();
    let saved = read(&folder, store_id)?;
    let merged = merge(saved.as_ref())?;
    if saved.as_ref() == Some(&merged) {
        return Ok(merged);
    }
    let written = saved_options::update(&folder, store_id, || merge(read(&folder, store_id)?.as_ref()).map(Some))?;
    Ok(written.unwrap_or(merged))
}

/// Like [`configure`], but discards the saved options first, even if their file is damaged. `None` saves nothing.
pub fn replace_saved_options(path: &Path, options: Option<&Options>) -> Result<()> {
    let (folder, store_id) = find_or_create(path, options.unwrap_or(&Options { create: false, ..Options::default() }))?;
    let saved_text = saved_options::read(&folder, store_id).map(|saved| saved.as_ref().map(Options::saved_text));
    if saved_text.is_ok_and(|text| text == options.map(Options::saved_text)) {
        return Ok(());
    }
    saved_options::write(&folder, store_id, options)
}

fn find_or_create(path: &Path, options: &Options) -> Result<(Folder, u64)> {
    options.validate(crate::base::units::MIB)?;
    let secret = options.find_secret()?;
    let folder = Folder::open(&RealDisk, path, options.may_create(), options.file_mode)?;
    if survey(&folder)? == Contents::Nothing {
        Db::open(path, Options { key_file: None, secret: secret.clone(), ..options.clone() })?.close()?;
    }
    let manifest = Manifest::read(&folder)?;
    Credentials::optional(secret.as_ref()).unlock(&folder, &manifest)?;
    Ok((folder, manifest.store_id))
}

/// The options that the store in a folder has saved. `None` if it has saved nothing, or if there is no store.
pub fn saved_in(folder: &Folder) -> Result<Option<Options>> {
    if folder.status(names::OPTIONS)?.is_none() || folder.status(names::MANIFEST)?.is_none() {
        return Ok(None);
    }
    read(folder, Manifest::read(folder)?.store_id)
}

fn read(folder: &Folder, store_id: u64) -> Result<Option<Options>> {
    saved_options::read(folder, store_id).map_err(|error| {
        let path = folder.path();
        error.with_cause_of_damage(&format!(
            "the saved options of store {path:?} are damaged; save them again with `hashkv configure --reset`"
        ))
    })
}

/// Returns the options that an open of this folder uses.
pub fn apply_saved(folder: &Folder, options: Options) -> Result<Options> {
    let Some(saved) = saved_in(folder)? else { return Ok(options) };
    let options = options.with_saved(&saved)?;
    match options.max_size {
        Some(limit) if !options.read_only && saved.max_size.is_none_or(|saved| limit < saved) => {
            let saved_limit = saved.max_size.map_or("off".into(), |saved| format_size(saved.get()));
            let message = format!(
                "store {:?} has saved max_size={saved_limit}, and max_size={} could evict its keys; leave the option out, or change it with `hashkv configure`",
                folder.path(),
                format_size(limit.get())
            );
            Err(Error::new(ErrorKind::InvalidOption, message))
        }
        _ => Ok(options),
    }
}
