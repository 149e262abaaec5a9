//! Replacing a store by a backup.
//!
//! The target folder may be damaged or hold another store, so, unlike in a backup, none of its files is reused. The
//! segments are copied in under new names, next to the old ones. Then the manifest is replaced atomically. Nothing is
//! hard-linked, so that later damage to the store cannot affect the backup.

use std::path::Path;
use std::sync::Arc;

use super::lock_out_writers;
use super::staging::stage;
use super::switch::{Settings, switch_to};
use crate::api::snapshot::OpenSnapshot;
use crate::api::{Db, verify_with_progress};
use crate::base::progress::Meter;
use crate::base::{Damage, Error, ErrorKind, OnProgress, Options, Result};
use crate::engine::survey;
use crate::fs::{Access, Folder, SyncPoint};
use crate::log::{FileId, FolderFence};

pub struct VerifiedBackup {
    db: Db,
    /// Keeps writers and backups out, so that what is copied is what was verified.
    _lock: Box<dyn Send + Sync>,
}

/// A file's name in the backup, its name in the store, and its length.
type Transfer = (String, String, u64);

impl VerifiedBackup {
    pub fn open(path: &Path, progress: OnProgress<'_>) -> Result<Self> {
        let db =
            Db::open(path, Options { read_only: true, create: false, is_key_optional: true, ..Options::default() });
        let db = db.map_err(|error| error.damage().map_or(error.clone(), |damage| refuse_damaged(path, damage)))?;
        let lock = lock_out_writers(&db.instance.engine()?.context().folder)?;
        match verify_with_progress(path, progress)?.damage.first() {
            None => Ok(Self { db, _lock: lock }),
            Some(damage) => Err(refuse_damaged(path, damage)),
        }
    }

    pub fn keys(&self) -> Result<u64> {
        Ok(self.db.stats()?.keys)
    }

    pub fn restore_to(&self, path: &Path, progress: OnProgress<'_>) -> Result<()> {
        let instance = &self.db.instance;
        let engine = instance.engine()?;
        let source = &engine.context().folder;
        let target = Arc::new(Folder::open_for_copy(&*instance.disk, path, source)?);
        if target.identity()? == source.identity()? {
            return Err(Error::new(
                ErrorKind::InvalidArgument,
                format!("{path:?} is the backup itself; name the store"),
            ));
        }
        let _lock = lock_out_writers(&target)?;
        // Fails if the folder holds unrelated files.
        survey(&target)?;
        let _fence = FolderFence::raise(&target)?;

        engine.refresh(true)?;
        let (_snapshot, (mut manifest, blobs)) = OpenSnapshot::take_with(instance, |engine, state| {
            (engine.manifest(state), state.blobs.values().map(|held| held.blob).collect::<Vec<_>>())
        })?;
        // Blobs keep their names, because records refer to them by name. Two different values never share a name.
        let mut files: Vec<Transfer> =
            blobs.iter().map(|blob| (blob.id.blob_name(), blob.id.blob_name(), blob.file_len())).collect();
        let dictionaries = manifest.dictionaries.iter().flatten().map(|listed| listed.file);
        files.extend(dictionaries.map(|file| (file.name(), file.name(), file.len)));
        for (id, len) in &mut manifest.segments {
            let original = std::mem::replace(id, FileId::new(id.position, 0, target.random()?));
            files.push((original.segment_name(), id.segment_name(), *len));
        }
        let settings = Settings::read(source, &manifest)?;
        let names = files.iter().map(|(_, name, _)| name.clone());
        stage(&target, names, || copy(&files, source, &target, &mut Meter::new(progress)))?;
        switch_to(&target, &manifest, &settings, blobs.iter().map(|blob| blob.id))
    }
}

fn refuse_damaged(path: &Path, damage: &Damage) -> Error {
    let message = format!("the backup {path:?} is damaged ({damage}); restore another, or repair this one");
    Error::new(ErrorKind::Corruption, message)
}

fn copy(files: &[Transfer], source: &Folder, target: &Folder, meter: &mut Meter<'_>) -> Result<()> {
    meter.expect(files.iter().map(|(_, _, len)| len).sum());
    for (original, name, len) in files {
        let original = source.file(original, Access::Read)?;
        target.replace(name, |copy| {
            original.read_chunks(0..*len, |chunk, offset| {
                copy.write(chunk, offset).and_then(|()| meter.advance(chunk.len() as u64))
            })?;
            copy.sync(SyncPoint::BackupFile)
        })?;
    }
    meter.finish()
}
