//! Replacing a store by a state from a replica.
//!
//! As in a restore from a backup, the segments arrive under new names next to the old ones, and then the manifest is
//! replaced atomically.

use std::collections::HashSet;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use super::download::in_parallel;
use super::entry::{Extent, SmallFiles, file_len};
use super::history::RestorePoint;
use super::place::Place;
use super::replica::Replica;
use super::standby_file::{self, StandbyState};
use crate::api::tools::lock_out_writers;
use crate::api::tools::staging::{remove_staged_segments, stage};
use crate::api::tools::switch::{Settings, switch_to};
use crate::base::progress::Meter;
use crate::base::{OnProgress, Result, unless_damaged};
use crate::engine::{Contents, survey};
use crate::fs::{Access, Advice, File, Folder, SyncPoint};
use crate::log::encryption::WrappedKeys;
use crate::log::names::{self, Role};
use crate::log::{FileId, FolderFence, Manifest, saved_options};
use crate::state::{Context, advance_manifest};
use crate::sys::disk::RealDisk;

/// One file of the restored store.
struct Wanted<'a> {
    role: Role,
    len: u64,
    /// The last may reach past `len`.
    extents: &'a [Extent],
}

impl RestorePoint {
    /// The size of the restored store's data files.
    pub fn bytes(&self) -> u64 {
        self.wanted_files().iter().map(|file| file.len).sum()
    }

    /// Sorted by position.
    fn wanted_files(&self) -> Vec<Wanted<'_>> {
        let end = self.commit.position;
        let mut files = Vec::new();
        for (name, extents) in &self.layout.files {
            let role = Role::of(name);
            let len = match role {
                Role::Segment(id) if id.position < end => file_len(extents).min(end - id.position),
                Role::Blob(id) | Role::Dictionary(id) if id.position < end => file_len(extents),
                _ => continue,
            };
            let extents = &extents[..extents.partition_point(|extent| extent.file_offset < len)];
            files.push(Wanted { role, len, extents });
        }
        files
    }
}

/// Reads and checks every byte that a restore needs.
pub fn verify(replica: &Replica, point: &RestorePoint, progress: OnProgress<'_>) -> Result<()> {
    let extents: Vec<&Extent> = point.wanted_files().iter().flat_map(|file| file.extents).collect();
    let mut meter = Meter::new(progress);
    meter.expect(extents.iter().map(|extent| extent.len).sum());
    in_parallel(&extents, &mut meter, |extent, report| {
        replica.read_extent(extent, |chunk, _| {
            report(chunk.len());
            Ok(())
        })
    })
}

pub fn restore(replica: &Replica, point: &RestorePoint, path: &Path, progress: OnProgress<'_>) -> Result<()> {
    let is_new = !path.exists();
    let _lock = lock_out_writers(&Folder::open(&RealDisk, path, true, point.layout.base.file_mode)?)?;
    install(replica, point, path, None, &mut Meter::new(progress)).inspect_err(|_| {
        if is_new {
            let _ = fs::remove_dir(path);
        }
    })
}

/// The caller must hold the folder's lock. `old_progress` describes the store that is being replaced, if it is a standby.
pub fn install(
    replica: &Replica,
    point: &RestorePoint,
    path: &Path,
    old_progress: Option<StandbyState>,
    meter: &mut Meter<'_>,
) -> Result<()> {
    let folder = Arc::new(Folder::open(&RealDisk, path, false, point.layout.base.file_mode)?);
    // Fails if the folder holds unrelated files.
    let contents = survey(&folder)?;
    let _fence = FolderFence::raise(&folder)?;
    if contents == Contents::Nothing {
        standby_file::write(&folder, replica.store_id, &[])?;
    } else if contents == Contents::StoreWithoutManifest && standby_file::is_first_restore(&folder, replica.store_id)? {
        remove_staged_segments(&folder, &HashSet::new())?;
    }
    let mut files = point.wanted_files();
    for file in &mut files {
        if let Role::Segment(id) = &mut file.role {
            *id = FileId::new(id.position, 0, folder.random()?);
        }
    }
    let prepared = stage(&folder, files.iter().map(Wanted::name), || {
        download(replica, &files, &folder, meter)?;
        describe(replica, point, &files, &folder)
    });
    let (manifest, settings, progress) = prepared.inspect_err(|_| {
        if contents == Contents::Nothing {
            let _ = folder.remove(names::STANDBY);
        }
    })?;
    // Record both states first, so that a standby can continue from whichever a crash leaves.
    let states: Vec<StandbyState> = old_progress.into_iter().chain([progress]).collect();
    standby_file::write(&folder, replica.store_id, &states)?.sync(SyncPoint::BackupFile)?;
    let blobs = files.iter().filter_map(|file| if let Role::Blob(id) = file.role { Some(id) } else { None });
    switch_to(&folder, &manifest, &settings, blobs)
}

impl Wanted<'_> {
    fn name(&self) -> String {
        match self.role {
            Role::Blob(id) => id.blob_name(),
            Role::Dictionary(id) => id.dictionary_name(),
            Role::Segment(id) => id.segment_name(),
            _ => unreachable!("a replica lists only data files"),
        }
    }
}

fn download(replica: &Replica, files: &[Wanted<'_>], folder: &Folder, meter: &mut Meter<'_>) -> Result<()> {
    let mut tasks: Vec<(&Wanted<'_>, &[Extent])> = Vec::new();
    for file in files {
        meter.expect(file_len(file.extents));
        if let Role::Segment(_) = file.role {
            folder.file(&file.name(), Access::CreateNewInPlace)?;
            tasks.extend(file.extents.chunks(1).map(|extent| (file, extent)));
        } else {
            tasks.push((file, file.extents));
        }
    }
    in_parallel(&tasks, meter, |&(wanted, extents), report| {
        if let Role::Segment(_) = wanted.role {
            return write_extents(replica, extents, &folder.file(&wanted.name(), Access::Write)?, wanted.len, report);
        }
        // The old store may use a file of this name, so it must never be seen half written.
        folder.replace(&wanted.name(), |file| {
            write_extents(replica, extents, file, wanted.len, report)?;
            file.sync(SyncPoint::BackupFile)
        })
    })?;
    for file in files.iter().filter(|file| matches!(file.role, Role::Segment(_))) {
        folder.file(&file.name(), Access::Write)?.sync(SyncPoint::BackupFile)?;
    }
    meter.finish()
}

/// Writes the bytes that are before the offset `len`, and starts their writeback so that the sync has little to wait for.
pub fn write_extents(
    replica: &Replica,
    extents: &[Extent],
    file: &File,
    len: u64,
    report: &dyn Fn(usize),
) -> Result<()> {
    for extent in extents {
        replica.read_extent(extent, |chunk, offset| {
            report(chunk.len());
            file.write(&chunk[..len.saturating_sub(offset).min(chunk.len() as u64) as usize], offset)
        })?;
        file.advise(Advice::WriteBack, extent.file_offset..extent.file_end());
    }
    Ok(())
}

/// Returns what has to be installed besides the downloaded files.
fn describe(
    replica: &Replica,
    point: &RestorePoint,
    files: &[Wanted<'_>],
    folder: &Arc<Folder>,
) -> Result<(Manifest, Settings, StandbyState)> {
    let (older, settings) = parse_small_files(folder, &point.layout.base.small_files, replica.store_id)?;
    let segments: Vec<(FileId, u64)> = files
        .iter()
        .filter_map(|file| if let Role::Segment(id) = file.role { Some((id, file.len)) } else { None })
        .collect();
    let context = Context::without_key(folder.clone(), &older);
    let manifest = advance_manifest(&context, &older, segments)?;
    let last = context.segment_files().open(manifest.segments[manifest.segments.len() - 1].0, None)?;
    let place = match point.layout.end {
        end if end.position() == point.commit.position => end,
        _ => Place::at(replica.store_id, &last, point.commit.position)?,
    };
    let progress =
        StandbyState { chain: point.layout.chain, next_entry: point.next_entry, time: point.commit.time, place };
    Ok((manifest, settings, progress))
}

/// The parsers of these files read from the disk, so each is written to a temporary file first.
pub fn parse_small_files(folder: &Folder, files: &SmallFiles, store_id: u64) -> Result<(Manifest, Settings)> {
    let temporary = format!("{}.tmp", names::STANDBY);
    let open = |name: &str| -> Result<File> {
        folder.remove(&temporary)?;
        let file = folder.file(&temporary, Access::CreateNew)?;
        folder.remove(&temporary)?;
        file.write(files.get(name).map_or(&[][..], Vec::as_slice), 0)?;
        Ok(file)
    };
    let manifest = Manifest::read_file(&open(names::MANIFEST)?)?;
    // As in a backup, the data is worth restoring even without its options.
    let options = unless_damaged(saved_options::read_file(&open(names::OPTIONS)?, store_id))?.flatten();
    let read_keys = || WrappedKeys::read_file(&open(&names::keys_name(store_id))?, store_id);
    let keys = manifest.extensions.is_encrypted.then(read_keys).transpose()?;
    Ok((manifest, Settings { options, keys }))
}
