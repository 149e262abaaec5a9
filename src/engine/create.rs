//! Detecting whether a folder holds a store, nothing or unrelated files, and creating a new store.

use std::path::Path;
use std::sync::Arc;

use crate::base::tuning::Tuning;
use crate::base::{Error, ErrorKind, Result, Secret};
use crate::fs::{Access, Disk, Folder, SyncPoint};
use crate::log::encryption::WrappedKeys;
use crate::log::names::{self, Role};
use crate::log::{Extensions, FileId, Manifest, SegmentFiles, header, watermark};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Contents {
    /// No data: the folder is empty, or has only the leftovers of an interrupted creation.
    Nothing,
    Store,
    StoreWithoutManifest,
}

/// Opens the folder of a store for a tool that must not create one. The store may be damaged.
pub fn existing_store_folder(disk: &dyn Disk, path: &Path) -> Result<Folder> {
    let folder = Folder::open(disk, path, false, 0o666)?;
    if survey(&folder)? == Contents::Nothing {
        return Err(Folder::no_store_at(folder.path()));
    }
    Ok(folder)
}

/// Reports what a folder holds, without changing it. Fails if it holds unrelated files and no store.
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
    // Another process may have created the store while we listed the folder.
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
pub fn create_empty(folder: &Arc<Folder>, secret: Option<&Secret>) -> Result<()> {
    create(folder, secret, &Tuning::default(), 64 << 10, Access::CreateNew)
}

/// Creates an empty store. The manifest is written last, and the store exists once the manifest does.
pub fn create(
    folder: &Arc<Folder>,
    secret: Option<&Secret>,
    tuning: &Tuning,
    capacity: u64,
    access: Access,
) -> Result<()> {
    // Files from an interrupted attempt have another store id. Remove them, because an overwrite might not survive a
    // power cut.
    for name in folder
        .list()?
        .iter()
        .filter(|name| *name == names::WATERMARK || matches!(Role::of(name), Role::Segment(_) | Role::Keys(_)))
    {
        folder.remove(name)?;
    }
    let store_id = folder.random()?;
    let hash_seed = tuning.hash_seed.map_or_else(|| folder.random(), Ok)?;
    let id = FileId::new(tuning.first_position, 0, folder.random()?);
    let segment = folder.file(&id.segment_name(), access)?;
    segment.write(&SegmentFiles::as_stored(folder.clone(), store_id).header(id, capacity), 0)?;
    segment.sync(SyncPoint::FirstSegment)?;
    watermark::write(&watermark::open(folder)?, store_id, 0)?;
    folder.sync(SyncPoint::FirstSegmentName)?;
    if let Some(secret) = secret {
        WrappedKeys::create(folder, store_id, secret)?;
    }
    let namespaces = vec![(String::new(), 0)];
    let segments = vec![(id, header::LEN)];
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
        extensions: Extensions { is_encrypted: secret.is_some(), ..Extensions::default() },
    }
    .write(folder)?;
    Ok(())
}

/// Syncs the folder of a store that is still empty, because its creator may have died before doing so. Otherwise a
/// power cut could keep a blob's directory entry and lose the manifest's, and the store would look damaged.
pub fn finish_creation(folder: &Folder, manifest: &Manifest) {
    if let [(_, header::LEN)] = manifest.segments[..] {
        // A store on a failing disk still opens. The folder remembers the failure, and refuses writes.
        let _ = folder.sync(SyncPoint::ManifestName);
    }
}
