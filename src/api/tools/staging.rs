//! The first step of a restore: putting the new store's files beside those of the old one.

use std::collections::HashSet;

use crate::base::{Result, unless_damaged};
use crate::fs::Folder;
use crate::log::names::Role;
use crate::log::{KeptChanges, Manifest};

/// Runs `fill`, which creates the files in `names`. If it fails, those that were not there before are removed.
///
/// First it removes the segments that a killed restore has left, so that repeated attempts do not fill the disk.
pub fn stage<T>(folder: &Folder, names: impl Iterator<Item = String>, fill: impl FnOnce() -> Result<T>) -> Result<T> {
    // Without a manifest, nothing tells which segments the old store needs.
    if let Ok(Some(manifest)) = unless_damaged(Manifest::read(folder)) {
        let kept = KeptChanges::read_or_empty(folder, manifest.store_id)?.files.into_keys();
        let in_use = kept.chain(manifest.segments.iter().map(|(id, _)| id.segment_name())).collect();
        remove_staged_segments(folder, &in_use)?;
    }
    let old_names: HashSet<String> = folder.list()?.into_iter().collect();
    fill().inspect_err(|_| {
        for name in names.filter(|name| !old_names.contains(name)) {
            let _ = folder.remove(&name);
        }
    })
}

/// Removes the segments that a restore has created, except those named in `in_use`.
pub fn remove_staged_segments(folder: &Folder, in_use: &HashSet<String>) -> Result<()> {
    for name in folder.list()? {
        // A segment that a writer has created has that writer's number, and may be in use without being listed.
        if matches!(Role::of(&name), Role::Segment(id) if id.creator() == 0) && !in_use.contains(&name) {
            folder.remove(&name)?;
        }
    }
    Ok(())
}
