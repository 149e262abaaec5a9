//! The file of saved options (`hashkv.options`): a header, and then the options as text.
//!
//! It is separate from the manifest, so that it can change while a writer has the store open, and so that earlier
//! releases can ignore it.

use super::{Control, header, names};
use crate::base::{Error, ErrorKind, Options, Result};
use crate::fs::{Access, File, Folder, SyncPoint};

/// Returns `None` if this store has saved nothing. A file that another store has left in the folder is ignored.
pub fn read(folder: &Folder, store_id: u64) -> Result<Option<Options>> {
    folder.file_if_present(names::OPTIONS, Access::Read)?.map_or(Ok(None), |file| read_file(&file, store_id))
}

pub fn read_file(file: &File, store_id: u64) -> Result<Option<Options>> {
    let Some(text) = header::read_small_file(file, header::OPTIONS, store_id)? else { return Ok(None) };
    String::from_utf8_lossy(&text).parse().map(Some).map_err(|error: Error| {
        let message = format!("{:?} has a saved option that this hashkv does not support: {error}", file.path());
        Error::new(ErrorKind::UnsupportedFormat, message)
    })
}

/// Replaces the saved options atomically and durably. `None` removes them.
pub fn write(folder: &Folder, store_id: u64, options: Option<&Options>) -> Result<()> {
    if options.is_none() && folder.status(names::OPTIONS)?.is_none() {
        return Ok(());
    }
    update(folder, store_id, || Ok(options.cloned())).map(drop)
}

/// Like [`write`], for the options that `decide` returns. No other process changes the file while `decide` runs.
pub fn update(
    folder: &Folder,
    store_id: u64,
    decide: impl FnOnce() -> Result<Option<Options>>,
) -> Result<Option<Options>> {
    let _lock = Control::lock_settings(folder)?;
    let options = decide()?;
    match options.as_ref().map(Options::saved_text) {
        None => {
            folder.remove(names::OPTIONS)?;
            folder.sync(SyncPoint::ManifestName)?;
        }
        Some(text) => {
            let bytes = header::encode_small_file(header::OPTIONS, store_id, text.as_bytes());
            folder.replace_durably(names::OPTIONS, &bytes, (SyncPoint::Manifest, SyncPoint::ManifestName))?;
        }
    }
    Ok(options)
}
