//! Changing a store's key, and copying a store in order to change how it is encrypted.

use std::path::Path;
use std::sync::Arc;

use super::lock_out_writers;
use super::repair::{OnDamage, copy_store};
use crate::base::progress::Meter;
use crate::base::{OnProgress, Result, Secret};
use crate::engine::existing_store_folder;
use crate::fs::{Disk, Folder};
use crate::log::Manifest;
use crate::log::encryption::{WrappedKeys, not_encrypted};
use crate::sys::disk::RealDisk;

/// Changes the key or passphrase of an encrypted store. It takes the same time for a store of any size.
///
/// It works while the store is open, and handles that are open go on working. After a crash, the store opens with either
/// the old or the new key. The data keys stay the same: to replace them too, use [`reencrypt`].
pub fn rekey(path: impl AsRef<Path>, old: &Secret, new: &Secret) -> Result<()> {
    rekey_on(&RealDisk, path.as_ref(), old, new)
}

pub(crate) fn rekey_on(disk: &dyn Disk, path: &Path, old: &Secret, new: &Secret) -> Result<()> {
    let folder = existing_store_folder(disk, path)?;
    let manifest = Manifest::read(&folder)?;
    if !manifest.extensions.is_encrypted {
        return Err(not_encrypted(&folder));
    }
    WrappedKeys::rekey(&folder, manifest.store_id, old, new)
}

/// Copies the store at `path` into a new store at `destination`, with new data keys. Returns how many keys it copied.
///
/// `old` is the store's key, or `None` if it is not encrypted. `new` is the key of the copy, or `None` for a copy that
/// is not encrypted. Write times, expiry times, record ids and saved options are preserved.
///
/// The original is not changed, and no writer may have it open. A call that fails or is cancelled leaves the destination
/// empty. A damaged store is refused.
pub fn reencrypt(
    path: impl AsRef<Path>,
    destination: impl AsRef<Path>,
    old: Option<&Secret>,
    new: Option<&Secret>,
    progress: OnProgress<'_>,
) -> Result<u64> {
    let (path, destination) = (path.as_ref(), destination.as_ref());
    // The copy would lack any write that is made meanwhile.
    let _lock = lock_out_writers(&Folder::open(&RealDisk, path, false, 0o666)?)?;
    let meter = &mut Meter::new(progress);
    Ok(copy_store(Arc::new(RealDisk), (path, old), (destination, new), OnDamage::Fail, meter)?.keys)
}
