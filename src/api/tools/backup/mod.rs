//! Online backup.
//!
//! New files are added to the destination next to the old ones, and then the manifest is replaced atomically. Only
//! synced, immutable files are hard-linked. A segment that may still grow is copied under a new name, so that one name
//! never refers to two different contents, even if both stores are written to afterwards.

mod target;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::switch::{Settings, switch_to};
use crate::api::instance::Instance;
use crate::api::snapshot::OpenSnapshot;
use crate::api::tools::lock_out_writers;
use crate::base::error::MissingFiles;
use crate::base::progress::Meter;
use crate::base::{Error, ErrorKind, Result};
use crate::fs::{Access, File, Folder, SyncPoint};
use crate::log::record::SEAL_LEN;
use crate::log::{BlobRef, FileId, FolderFence, Manifest, watermark};

/// What a backup did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupReport {
    /// Bytes written to the destination.
    pub copied_bytes: u64,
    /// Bytes in the files that were hard-linked.
    pub linked_bytes: u64,
    /// Bytes that an earlier backup had already put there.
    pub kept_bytes: u64,
}

pub fn run(instance: &Arc<Instance>, path: &Path, is_forced: bool, meter: &mut Meter<'_>) -> Result<BackupReport> {
    let engine = instance.engine()?;
    let source = &engine.context().folder;
    let store_id = engine.context().store_id;
    let destination = Arc::new(Folder::open_for_copy(&*instance.disk, path, source)?);
    if destination.identity()? == source.identity()? {
        return Err(Error::new(
            ErrorKind::InvalidArgument,
            format!("{path:?} is the store itself; back up to another folder"),
        ));
    }
    let _lock = lock_out_writers(&destination)?;
    // Check the folder twice. The first check rejects an unrelated folder before the fence writes to it. The second is
    // needed because a writer may change the manifest until the fence is raised.
    target::previous_backup(&destination, store_id)?;
    let _fence = FolderFence::raise(&destination)?;
    let previous = target::previous_backup(&destination, store_id)?;
    let check_cancelled = &|| engine.check_open();
    let mut backup =
        Backup { source, destination: &destination, previous, report: BackupReport::default(), meter, check_cancelled };

    // A segment with no live records may be removed even while a snapshot is open. If that happens, retry. The files
    // that are already copied are reused.
    let mut missing = MissingFiles::default();
    let mut is_allowed = is_forced;
    loop {
        engine.refresh(true)?;
        let (_keeps_the_files, (manifest, blobs)) = OpenSnapshot::take_with(instance, |engine, state| {
            let blobs: Vec<_> = state.blobs.iter().map(|(&holder, held)| (holder, held.blob)).collect();
            (engine.manifest(state), blobs)
        })?;
        // Ignore a failed sync: a store that can no longer sync is the one that most needs a backup.
        let _ = engine.sync();
        let synced = watermark::read_or_zero(source, store_id)?.max(Manifest::read(source)?.position());
        let allowed = match is_allowed {
            true => Ok(()),
            false => target::check_is_behind(&destination, backup.previous.as_ref(), source, &manifest),
        };
        is_allowed = allowed.is_ok();
        match allowed.and_then(|()| backup.transfer(manifest, &blobs, synced)) {
            Ok(()) => return Ok(backup.report),
            Err(error) => engine.check_open().and_then(|()| missing.retry_if_missing(error))?,
        }
    }
}

struct Backup<'a, 'm> {
    source: &'a Folder,
    destination: &'a Arc<Folder>,
    previous: Option<Manifest>,
    report: BackupReport,
    meter: &'a mut Meter<'m>,
    check_cancelled: &'a dyn Fn() -> Result<()>,
}

impl Backup<'_, '_> {
    /// Copies or links all the files, and then installs the manifest. Each blob is paired with its record's position.
    fn transfer(&mut self, mut manifest: Manifest, blobs: &[(u64, BlobRef)], synced: u64) -> Result<()> {
        let dictionaries = || manifest.dictionaries.iter().flatten().map(|listed| listed.file);
        self.meter.expect(
            manifest.segments.iter().map(|(_, len)| len).sum::<u64>()
                + blobs.iter().map(|(_, blob)| blob.file_len()).sum::<u64>()
                + dictionaries().map(|file| file.len).sum::<u64>(),
        );
        // Copy dictionaries and blobs before segments. After an interrupted backup, recovery may replay records past
        // the end of the old manifest, and those records need their files.
        for file in dictionaries() {
            self.link_or_copy(&file.name(), file.len, true)?;
            file.mend(self.destination, self.source, manifest.store_id)?;
        }
        for &(holder, blob) in blobs {
            self.link_or_copy(&blob.id.blob_name(), blob.file_len(), holder < synced)?;
        }
        let next_starts: Vec<u64> = manifest.segments.iter().skip(1).map(|(id, _)| id.position).collect();
        for (index, (id, len)) in manifest.segments.iter_mut().enumerate() {
            if next_starts.get(index).is_some_and(|&next| next < synced) {
                self.link_or_copy(&id.segment_name(), *len, true)?;
            } else {
                *id = self.copy_growing_segment(*id, *len)?;
            }
        }
        self.meter.finish()?;
        let settings = Settings::read(self.source, &manifest)?;
        switch_to(self.destination, &manifest, &settings, blobs.iter().map(|(_, blob)| blob.id))
    }

    /// Puts an immutable file in the destination: keeps an existing copy, or else hard-links or copies it.
    ///
    /// A file that may be unsynced is never linked. If an earlier fsync of it failed, a second one would succeed
    /// without writing anything, so a hard link would not be durable.
    fn link_or_copy(&mut self, name: &str, len: u64, is_synced: bool) -> Result<()> {
        (self.check_cancelled)()?;
        let original = self.source.file(name, Access::Read)?;
        // These files end with checksums and random bits, so comparing the ends identifies a complete copy.
        let ending = |file: &File| file.read_vec(len - SEAL_LEN, SEAL_LEN);
        let wanted = ending(&original)?;
        match self.destination.file_if_present(name, Access::Read)? {
            Some(copy) if ending(&copy).is_ok_and(|ending| ending == wanted) => self.report.kept_bytes += len,
            None if is_synced && self.source.link(name, self.destination).is_ok() => {
                original.sync(SyncPoint::BackupFile)?;
                self.report.linked_bytes += len;
            }
            _ => return self.destination.replace(name, |copy| self.copy(&original, copy, 0..len)),
        }
        self.meter.advance(len)
    }

    /// Copies a segment that the source may still write to, and returns the copy's id.
    fn copy_growing_segment(&mut self, id: FileId, len: u64) -> Result<FileId> {
        let original = self.source.file(&id.segment_name(), Access::Read)?;
        let previous = self.previous.as_ref().and_then(|manifest| manifest.segments.last().copied());
        if let Some((earlier, listed)) =
            previous.filter(|(earlier, _)| earlier.position == id.position && *earlier != id)
            && let Some(copy) = self.destination.file_if_present(&earlier.segment_name(), Access::Write)?
            && !copy.status()?.is_hard_linked
            && let present = copy.len()?
            && present <= len
            && starts_with(&original, &copy, present)?
        {
            // Rewrite any bytes that an interrupted backup appended. If its fsync failed, they may exist only in the
            // page cache, marked as clean.
            let kept = listed.min(present);
            self.report.kept_bytes += kept;
            self.meter.advance(kept)?;
            self.copy(&original, &copy, kept..len)?;
            return Ok(earlier);
        }
        let id = FileId::new(id.position, 0, self.destination.random()?);
        self.destination.replace(&id.segment_name(), |copy| self.copy(&original, copy, 0..len))?;
        Ok(id)
    }

    fn copy(&mut self, original: &File, copy: &File, range: Range<u64>) -> Result<()> {
        original.read_chunks(range, |chunk, offset| {
            (self.check_cancelled)()?;
            copy.write(chunk, offset)?;
            self.report.copied_bytes += chunk.len() as u64;
            self.meter.advance(chunk.len() as u64)
        })?;
        copy.sync(SyncPoint::BackupFile)
    }
}

fn starts_with(file: &File, prefix: &File, len: u64) -> Result<bool> {
    let mut is_same = true;
    prefix.read_chunks(0..len, |chunk, offset| {
        is_same = is_same && file.read_vec(offset, chunk.len() as u64)? == chunk;
        Ok(())
    })?;
    Ok(is_same)
}
