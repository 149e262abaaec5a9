//! The last step of a backup or a restore: one atomic change of the manifest, after the new files are in the folder.

use std::collections::HashSet;
use std::sync::Arc;

use crate::base::Result;
use crate::base::progress::Meter;
use crate::fs::{Folder, SyncPoint};
use crate::log::names::{self, Role};
use crate::log::{BlobRef, Control, FileId, Manifest, watermark};

/// Makes the folder the store of this manifest and these blobs, and removes the files of the one that was there.
pub fn switch_to(folder: &Arc<Folder>, manifest: &Manifest, blobs: impl Iterator<Item = BlobRef>) -> Result<()> {
    // These two describe the old log. Either store is whole without them.
    folder.remove(names::WATERMARK)?;
    folder.remove(names::CHECKPOINT)?;
    Control::create_file(folder)?;
    folder.sync(SyncPoint::BackupFileNames)?;
    manifest.write(folder)?;
    watermark::write(&watermark::open(folder)?, manifest.store_id, 0)?;
    if has_readers_in_the_way(folder) {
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

/// Has readers of the folder load it again, and says whether any of them still needs its old files.
fn has_readers_in_the_way(folder: &Arc<Folder>) -> bool {
    // A file system that cannot give us the page or its locks has no readers either.
    let claimed = Control::claim(folder, false, &mut Meter::default());
    let Ok(control) = claimed.and_then(|control| control.prepare().map(|()| control)) else { return false };
    control.have_readers_reload();
    control.others_are_loading().unwrap_or(false) || control.is_pinned_by_others(0..1 << 62).unwrap_or(false)
}
