//! The last step of a backup or a restore: one atomic change of the manifest, after the new files are in the folder.

use std::collections::HashSet;
use std::num::NonZeroU64;
use std::sync::Arc;

use crate::base::progress::Meter;
use crate::base::{Options, Result, unless_damaged};
use crate::fs::{Folder, SyncPoint};
use crate::log::encryption::WrappedKeys;
use crate::log::names::{self, Role};
use crate::log::{Control, FileId, FolderFence, MAX_POSITION, Manifest, saved_options, watermark};

/// What a copy of a store takes over besides its data.
pub struct Settings {
    pub options: Option<Options>,
    /// `None` unless the store is encrypted.
    pub keys: Option<WrappedKeys>,
}

impl Settings {
    pub fn read(folder: &Folder, manifest: &Manifest) -> Result<Self> {
        let keys =
            manifest.extensions.is_encrypted.then(|| WrappedKeys::read(folder, manifest.store_id)).transpose()?;
        // The data is worth copying even without its options. `verify` reports the damage.
        let options = unless_damaged(saved_options::read(folder, manifest.store_id))?.flatten();
        Ok(Self { options, keys })
    }

    pub fn write_keys(&self, folder: &Folder) -> Result<()> {
        self.keys.as_ref().map_or(Ok(()), |keys| keys.install(folder))
    }

    pub fn write_options(&self, folder: &Folder, store_id: u64) -> Result<()> {
        saved_options::write(folder, store_id, self.options.as_ref())
    }
}

/// Installs `manifest` and `settings` in the folder. Then removes the files that neither the manifest nor `blobs` refers to.
pub fn switch_to(
    folder: &Arc<Folder>,
    manifest: &Manifest,
    settings: &Settings,
    blobs: impl Iterator<Item = FileId>,
) -> Result<()> {
    // A writer on another mount may have opened a local folder while the files were being copied.
    let _fence = FolderFence::raise(folder)?;
    // These files describe the old log. Both the old and the new store are valid without them.
    folder.remove(names::CHANGES)?;
    folder.remove(names::WATERMARK)?;
    folder.remove(names::CHECKPOINT)?;
    Control::create_file(folder)?;
    raise_saved_limit(folder, manifest.store_id, settings.options.as_ref().and_then(|options| options.max_size))?;
    settings.write_keys(folder)?;
    folder.sync(SyncPoint::BackupFileNames)?;
    manifest.write(folder)?;
    watermark::write(&watermark::open(folder)?, manifest.store_id, 0)?;
    let saved = settings.write_options(folder, manifest.store_id);
    if readers_need_old_files(folder) {
        return saved;
    }

    let segments: HashSet<FileId> = manifest.segments.iter().map(|(id, _)| *id).collect();
    let blobs: HashSet<FileId> = blobs.collect();
    let dictionaries: HashSet<FileId> = manifest.dictionaries.iter().flatten().map(|it| it.file.id).collect();
    for name in folder.list()? {
        let is_outdated = match Role::of(&name) {
            Role::Segment(id) | Role::Hint(id) => !segments.contains(&id),
            Role::Blob(id) => !blobs.contains(&id),
            Role::Dictionary(id) => !dictionaries.contains(&id),
            Role::Keys(store_id) => store_id != manifest.store_id,
            role => role == Role::Temporary,
        };
        if is_outdated {
            folder.remove(&name)?;
        }
    }
    saved
}

/// The options change in a step after the manifest. Whichever store a crash leaves, its saved `max_size` must not evict
/// its keys, so the old limit is raised to the new one first. `None` is no limit.
fn raise_saved_limit(folder: &Folder, store_id: u64, new_limit: Option<NonZeroU64>) -> Result<()> {
    match saved_options::read(folder, store_id) {
        Ok(Some(old)) if old.max_size.is_some_and(|old| new_limit.is_none_or(|new| new > old)) => {
            saved_options::write(folder, store_id, Some(&Options { max_size: new_limit, ..old }))
        }
        _ => Ok(()),
    }
}

/// Tells the folder's readers to reload. Returns whether any of them still needs the old files.
fn readers_need_old_files(folder: &Arc<Folder>) -> bool {
    // If the file system cannot provide the control page or its locks, there can be no readers either.
    let Ok(control) = Control::claim(folder, false, &mut Meter::default()) else { return false };
    let Ok(page) = control.writable() else { return false };
    page.tell_readers_to_reload();
    control.others_are_loading().unwrap_or(false) || control.is_pinned_by_others(0..MAX_POSITION).unwrap_or(false)
}
