//! Telling a store from an empty folder and from somebody else's, and making a new one.

use std::sync::Arc;

use crate::base::tuning::Tuning;
use crate::base::{Error, ErrorKind, Result};
use crate::fs::{Access, Folder, SyncPoint};
use crate::log::names::{self, Role};
use crate::log::{FileId, Manifest, SegmentFiles, header, watermark};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Contents {
    /// No data: an empty folder, or what a creation left when it was cut short.
    Nothing,
    Store,
    StoreWithoutManifest,
}

/// Says what is in a folder, changing nothing. A folder of other files is an error.
pub fn survey(folder: &Folder) -> Result<Contents> {
    let has_manifest = || Ok::<_, Error>(folder.file_len(names::MANIFEST)?.is_some());
    if has_manifest()? {
        return Ok(Contents::Store);
    }
    let (mut foreign, mut has_data) = (None, false);
    for name in folder.list()? {
        match Role::of(&name) {
            Role::Foreign if name != "lost+found" => foreign = foreign.or(Some(name)),
            Role::Segment(_) => has_data |= folder.file_len(&name)? > Some(header::LEN),
            Role::Blob(_) | Role::Dictionary(_) | Role::Hint(_) => has_data = true,
            _ => {}
        }
    }
    // Somebody may have created the store while we looked.
    match (has_manifest()?, has_data, foreign) {
        (true, ..) => Ok(Contents::Store),
        (_, true, _) => Ok(Contents::StoreWithoutManifest),
        (.., None) => Ok(Contents::Nothing),
        (.., Some(name)) => Err(Error::new(
            ErrorKind::NotAStore,
            format!(
                "{:?} is not a store and holds other files, such as {name:?}; choose an empty or new folder",
                folder.path()
            ),
        )),
    }
}

/// Makes an empty store for a copy to be written into.
pub fn create_empty(folder: &Arc<Folder>) -> Result<()> {
    create(folder, &Tuning::default(), 64 << 10)
}

/// Makes an empty store. It exists from the moment that its manifest does.
pub fn create(folder: &Arc<Folder>, tuning: &Tuning, capacity: u64) -> Result<()> {
    // What an earlier attempt left carries another store id. Overwriting it would not last through a power cut.
    for name in
        folder.list()?.iter().filter(|name| *name == names::WATERMARK || matches!(Role::of(name), Role::Segment(_)))
    {
        folder.remove(name)?;
    }
    let (store_id, hash_seed) = (folder.random()?, tuning.hash_seed.map_or_else(|| folder.random(), Ok)?);
    let id = FileId::new(tuning.first_position, 0, folder.random()?);
    let segment = folder.file(&id.segment_name(), Access::CreateNew)?;
    segment.write(&SegmentFiles::new(folder.clone(), store_id, false).header(id, capacity), 0)?;
    segment.sync(SyncPoint::FirstSegment)?;
    watermark::write(&watermark::open(folder)?, store_id, 0)?;
    folder.sync(SyncPoint::FirstSegmentName)?;
    let (namespaces, segments) = (vec![(String::new(), 0)], vec![(id, header::LEN)]);
    Manifest {
        store_id,
        hash_seed,
        id_ceiling: 1,
        next_keyspace: 1,
        expired_through: 0,
        expired_early: Default::default(),
        namespaces,
        segments,
        dictionaries: None,
    }
    .write(folder)
}

/// The creator may have died before it synced the first manifest's name. A blob's name could then outlast that one in
/// a power cut, and the folder would pass for a damaged store.
pub fn finish_creation(folder: &Folder, manifest: &Manifest) {
    if let [(_, header::LEN)] = manifest.segments[..] {
        // A store on a failing disk still opens. The folder remembers the failure, and refuses writes.
        let _ = folder.sync(SyncPoint::ManifestName);
    }
}
