//! Lists the store's folder and compares it with the files that the store expects.

use std::collections::{HashMap, HashSet};

use super::Job;
use crate::base::Result;
use crate::log::names::{self, Role};
use crate::log::{KeptChanges, round_up_to_blocks};
use crate::state::Retired;

/// Returns the files that nothing refers to and nobody is still writing. Temporary files are removed at once.
pub fn find_strays(job: &Job<'_>, may_be_writing: bool) -> Result<Vec<Retired>> {
    let (engine, folder) = (job.engine, &job.files.folder);
    // Check which files are being written before checking which are referenced. A file is first written and then
    // referenced. With the checks in the opposite order, a file that is committed between them would look like a stray.
    let mut files = Vec::new();
    // A file that another writer keeps for the change feed is finished, although that writer is alive.
    let may_have_kept = engine.options().shared && engine.options().keep_changes.is_some();
    let kept =
        if may_have_kept { KeptChanges::read_or_empty(folder, job.files.store_id)? } else { KeptChanges::default() };
    for name in folder.list()? {
        let role = Role::of(&name);
        let is_being_written = !kept.files.contains_key(&name) && engine.is_being_written(role, may_be_writing)?;
        files.push((name, role, is_being_written));
    }
    engine.catch_up()?;

    let state = job.state()?;
    let (view, position) = (state.view.clone(), state.position);
    let blobs: HashSet<_> = state.blobs.values().map(|held| held.blob.id).collect();
    let dictionaries: HashSet<_> = view.files.dictionaries.all(&engine.pin()).map(|known| known.file.id).collect();
    drop(state);
    let is_listed = |id| view.segments.all().binary_search_by_key(&id, |segment| segment.id).is_ok();
    let keys_name = names::keys_name(job.files.store_id);
    let mut strays = Vec::new();
    for (name, role, is_being_written) in files {
        let needed = match role {
            Role::Segment(id) if !is_listed(id) && (!is_being_written || id.position < position) => {
                id.position..position
            }
            Role::Blob(id) if !blobs.contains(&id) && !is_being_written => id.position..position,
            Role::Dictionary(id) if !dictionaries.contains(&id) => id.position..position,
            Role::Hint(id) if !is_listed(id) => 0..0,
            // Any process may be saving options or changing the key. The next one to do so removes a leftover.
            Role::Temporary if !name.starts_with(names::OPTIONS) && !name.starts_with(&keys_name) => {
                folder.remove(&name)?;
                continue;
            }
            _ => continue,
        };
        if let Some(bytes) = folder.file_len(&name)? {
            strays.push(Retired::new(name, needed, bytes));
        }
    }
    Ok(strays)
}

/// Recomputes the count of used space from the files in the folder. `obsolete` are the files that await removal.
pub fn recount<'f>(job: &Job<'_>, obsolete: impl Iterator<Item = &'f Retired>) -> Result<()> {
    let obsolete: HashMap<&str, u64> = obsolete.map(|file| (file.name.as_str(), file.bytes)).collect();
    let folder = &job.files.folder;
    job.engine.space()?.recount(|| {
        let mut bytes = 0;
        for name in folder.list()? {
            bytes += round_up_to_blocks(match Role::of(&name) {
                Role::Foreign => 0,
                // These files are counted by the space that is reserved for them, not by their length.
                Role::Fixed if name == names::RESERVE || name == names::CHECKPOINT => 0,
                // Segments that are in use are counted below, by the length of their records.
                Role::Segment(_) => obsolete.get(name.as_str()).copied().unwrap_or(0),
                _ => folder.file_len(&name)?.unwrap_or(0),
            });
        }
        job.engine.catch_up()?;
        let state = job.state()?;
        let segments = &state.view.segments;
        bytes += segments.sealed().iter().map(|segment| round_up_to_blocks(segment.len())).sum::<u64>();
        Ok((bytes, segments.active().id.position))
    })
}

/// Checks for missing files. If a segment is missing, later writes fail. If a dictionary is missing, later writes do
/// not use it.
pub fn check_files_present(job: &Job<'_>) -> Result<()> {
    for dictionary in job.files.dictionaries.all(&job.engine.pin()) {
        if job.files.folder.status(&dictionary.file.name())?.is_none() {
            dictionary.note_lost();
        }
    }
    let segments = job.state()?.view.segments.clone();
    job.engine.check_present(segments.all())
}
