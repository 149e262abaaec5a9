//! Whether a backup may overwrite what is in a folder.

use std::sync::Arc;

use crate::base::progress::Meter;
use crate::base::{Error, ErrorKind, Result};
use crate::engine::{Contents, survey};
use crate::fs::{Access, Folder};
use crate::log::header::{self, FileHeader};
use crate::log::names::Role;
use crate::log::{Control, Manifest, Word, watermark};
use crate::state::{Context, find_end};

/// How many bytes at the end of the backup's log are compared with the source. They include checksums and write times,
/// so if they match, the earlier bytes are assumed to match too.
const COMPARED_BYTES: u64 = 4_096;

/// Returns the manifest of the earlier backup in the folder, if any. Fails if the folder holds anything other than a
/// complete or interrupted backup of this store.
pub fn previous_backup(folder: &Folder, store_id: u64) -> Result<Option<Manifest>> {
    let contents = survey(folder)?;
    let manifest = if contents == Contents::Store { Some(Manifest::read(folder)?) } else { None };
    let mut owners: Vec<u64> = manifest.iter().map(|manifest| manifest.store_id).collect();
    if contents == Contents::StoreWithoutManifest {
        for name in folder.list()?.iter().filter(|name| matches!(Role::of(name), Role::Segment(_))) {
            owners.push(FileHeader::read(&folder.file(name, Access::Read)?, header::SEGMENT)?.store_id);
        }
    }
    if owners.iter().any(|&owner| owner != store_id) {
        let message = format!("{:?} holds another store; back up to an empty or new folder", folder.path());
        return Err(Error::new(ErrorKind::InvalidArgument, message));
    }
    Ok(manifest)
}

/// Fails if `target` contains writes that the source does not have.
pub fn check_is_behind(
    target: &Arc<Folder>,
    previous: Option<&Manifest>,
    source: &Folder,
    source_manifest: &Manifest,
) -> Result<()> {
    let is_behind = match previous {
        Some(previous) => is_behind(target, previous, source, source_manifest),
        // Either a first backup was interrupted, or a store has lost its manifest.
        None => watermark::read_or_zero(target, source_manifest.store_id).map(|synced| synced == 0),
    };
    match is_behind {
        Ok(true) => Ok(()),
        Err(error)
            if error.damage().is_none()
                || error.missing_file().is_some_and(|name| is_listed(source_manifest, name)) =>
        {
            Err(error)
        }
        _ => Err(Error::new(
            ErrorKind::InvalidArgument,
            format!(
                "{:?} has writes that {:?} lacks, and a backup would destroy them; check the order of the two, or force the backup",
                target.path(),
                source.path()
            ),
        )),
    }
}

fn is_listed(manifest: &Manifest, name: &str) -> bool {
    manifest.segments.iter().any(|(id, _)| id.segment_name() == name)
}

fn is_behind(target: &Arc<Folder>, previous: &Manifest, source: &Folder, source_manifest: &Manifest) -> Result<bool> {
    let Some(&(mut last, _)) = previous.segments.last() else { return Ok(true) };
    let synced = watermark::read_or_zero(target, source_manifest.store_id)?;
    let mut end = previous.position();
    // Find out whether a writer has changed the target since the last backup. A backup renames its last segment, and
    // resets the watermark and the control page's tail. A writer's commits advance the watermark, the tail or both.
    let published = Control::open_for_reading(target)?.map_or(0, |control| control.get(Word::Tail));
    let context = Context::without_key(target.clone(), previous);
    let is_renamed = context.segment_files().open(last, None).map_or(true, |segment| segment.salt != last.tag);
    let is_unmodified = synced == 0 && published <= end && is_renamed;
    if !is_unmodified {
        let found = find_end(&context, last, end, &mut Meter::default())?;
        (last, end) = (found.segment, found.position);
    }
    if end.max(synced) > source_manifest.position() || synced > end {
        return Ok(false);
    }
    // If the source has already compacted that segment, there is nothing to compare with.
    let Some(&(source_id, len)) = source_manifest.segments.iter().find(|(id, _)| id.position == last.position) else {
        return Ok(is_unmodified);
    };
    let end = end - last.position;
    if end > len {
        return Ok(false);
    }
    let start = end.saturating_sub(COMPARED_BYTES);
    let source_bytes = source.file(&source_id.segment_name(), Access::Read)?.read_vec(start, end - start)?;
    match target.file(&last.segment_name(), Access::Read).and_then(|file| file.read_vec(start, end - start)) {
        // It is safe to overwrite a damaged backup that was never written to.
        Err(error) if error.damage().is_some() => Ok(is_unmodified),
        target_bytes => Ok(target_bytes? == source_bytes),
    }
}
