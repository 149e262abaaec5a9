//! The last step of a backup or a restore: one atomic change of the manifest, after the new files are in the folder.

use std::collections::HashSet;
use std::sync::Arc;

use crate::base::Result;
use crate::base::progress::Meter;
use crate::fs::{Folder, SyncPoint};
use crate::log::names::{self, Role};
use crate::log::{BlobRef, Control, FileId, FolderFence, MAX_POSITION, Manifest, saved_options, watermark};

/// Installs `manifest` and the saved options of `source` in the folder. Then removes the files that neither the manifest
/// nor `blobs` refers to.
pub fn switch_to(
    folder: &Arc<Folder>,
    source: &Folder,
    manifest: &Manifest,
    blobs: impl Iterator<Item = BlobRef>,
) -> Result<()> {
    // A writer on another mount may have opened a local folder while the files were being copied.
    let _fence = FolderFence::raise(folder)?;
    // The watermark and the checkpoint describe the old log. Both the old and the new store are valid without them.
    folder.remove(names::WATERMARK)?;
    folder.remove(names::CHECKPOINT)?;
    Control::create_file(folder)?;
    match saved_options::read(source, manifest.store_id) {
        // The data is worth copying even without its options. `verify` reports the damage.
        Err(error) if error.damage().is_some() => {}
        saved => saved_options::write(folder, manifest.store_id, saved?.as_ref())?,
    }
    folder.sync(SyncPoint::BackupFileNames)?;
    manifest.write(folder)?;
    watermark::write(&watermark::open(folder)?, manifest.store_id, 0)?;
    if readers_need_old_files(folder) {
        return Ok(());
    }

    let segments: HashSet<FileId> = manifest.segments.iter().map(|(id, _)| *id).collect();
    let blobs: HashSet<FileId> = blobs.map(|blob| blob.id).collect();
    let dictionaries: HashSet<FileId> = manifest.dictionaries.iter().flatten().map(|it| it.file.id).collect();
    for name in folder.list()? {
        let is_outdated = match Role::of(&name) {
            Role::Segment(id) | Role::Hint(id) => !segments.contains(&id),
            Role::Blob(id) => !blobs.contains(&id),
            Role::Dictionary(id) => !dictionaries.contains(&id),
            role => role == Role::Temporary,
        };
        if is_outdated {
            folder.remove(&name)?;
        }
    }
    Ok(())
}

/// Tells the folder's readers to reload. Returns whether any of them still needs the old files.
fn readers_need_old_files(folder: &Arc<Folder>) -> bool {
    // If the file system cannot provide the control page or its locks, there can be no readers either.
    let Ok(control) = Control::claim(folder, false, &mut Meter::default()) else { return false };
    let Ok(page) = control.writable() else { return false };
    page.tell_readers_to_reload();
    control.others_are_loading().unwrap_or(false) || control.is_pinned_by_others(0..MAX_POSITION).unwrap_or(false)
}
