//! Whether a backup may overwrite what is in a folder.

use std::sync::Arc;

use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{Error, ErrorKind, Result};
use crate::engine::{Contents, survey};
use crate::fs::{Access, Folder};
use crate::log::header::{self, Header};
use crate::log::names::Role;
use crate::log::{Control, Manifest, Word, watermark};
use crate::state::{Context, find_end};

/// Two logs that agree on this many bytes, checksums and write times among them, are taken to agree before them too.
const COMPARED_BYTES: u64 = 4_096;

/// Refuses a folder that holds anything but a backup of this store, whole or interrupted.
pub fn previous_backup(folder: &Folder, store_id: u64) -> Result<Option<Manifest>> {
    let contents = survey(folder)?;
    let manifest = (contents == Contents::Store).then(|| Manifest::read(folder)).transpose()?;
    let mut owners: Vec<u64> = manifest.iter().map(|manifest| manifest.store_id).collect();
    if contents == Contents::StoreWithoutManifest {
        for name in folder.list()?.iter().filter(|name| matches!(Role::of(name), Role::Segment(_))) {
            owners.push(Header::read(&folder.file(name, Access::Read)?, header::SEGMENT)?.store_id);
        }
    }
    if owners.iter().any(|&owner| owner != store_id) {
        let message = format!("{:?} holds another store; back up to an empty or new folder", folder.path());
        return Err(Error::new(ErrorKind::InvalidArgument, message));
    }
    Ok(manifest)
}

/// Refuses a `target` with writes that the log in `source`, as far as `log` describes it, lacks.
pub fn check_is_behind(
    target: &Arc<Folder>,
    previous: Option<&Manifest>,
    source: &Folder,
    log: &Manifest,
) -> Result<()> {
    let is_behind = match previous {
        Some(previous) => is_behind(target, previous, source, log),
        // Either a first backup was interrupted, or a store has lost its manifest.
        None => watermark::read_or_zero(target, log.store_id).map(|synced| synced == 0),
    };
    match is_behind {
        Ok(true) => Ok(()),
        Err(error) if error.damage().is_none() || error.missing_file().is_some_and(|name| is_listed(log, name)) => {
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

fn is_listed(log: &Manifest, name: &str) -> bool {
    log.segments.iter().any(|(id, _)| id.segment_name() == name)
}

fn is_behind(target: &Arc<Folder>, previous: &Manifest, source: &Folder, log: &Manifest) -> Result<bool> {
    let Some(&(mut last, _)) = previous.segments.last() else { return Ok(true) };
    let (synced, mut end) = (watermark::read_or_zero(target, log.store_id)?, previous.position());
    // A backup renames its last segment and clears both marks. A writer's commits move one of them at least.
    let published = Control::open_for_reading(target)?.map_or(0, |control| control.get(Word::Tail));
    let context = Context::new(target.clone(), previous, false, Tuning::default());
    let is_renamed = context.segment_files().open(last, None).map_or(true, |segment| segment.salt != last.tag);
    let is_only_a_backup = synced == 0 && published <= end && is_renamed;
    if !is_only_a_backup {
        let found = find_end(&context, last, end, &mut Meter::default())?;
        (last, end) = (found.segment, found.position);
    }
    if end.max(synced) > log.position() || synced > end {
        return Ok(false);
    }
    // Where the source has compacted that stretch away, nothing is left to compare.
    let Some(&(own, len)) = log.segments.iter().find(|(id, _)| id.position == last.position) else {
        return Ok(is_only_a_backup);
    };
    let end = end - last.position;
    if end > len {
        return Ok(false);
    }
    let start = end.saturating_sub(COMPARED_BYTES);
    let own = source.file(&own.segment_name(), Access::Read)?.read_vec(start, end - start)?;
    match target.file(&last.segment_name(), Access::Read).and_then(|file| file.read_vec(start, end - start)) {
        // Mending a damaged backup loses nothing.
        Err(error) if error.damage().is_some() => Ok(is_only_a_backup),
        theirs => Ok(theirs? == own),
    }
}
