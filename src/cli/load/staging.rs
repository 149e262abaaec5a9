//! A new store, built in a hidden folder beside its place while the input is still being read, and then renamed.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::copier::{Copier, Target};
use super::interrupt::{Janitor, LastWords};
use super::row::{SPOOL_FAILED, Value};
use super::waiting_room::{self, Loaded};
use crate::api::Db;
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{Compression, Options};
use crate::cli::dump::contents::{self, Contents, Item};
use crate::cli::failure::{Context, Result};
use crate::cli::store::Store;
use crate::cli::{interchange, meter};
use crate::sys::disk::RealDisk;

const FOLDER_PREFIX: &str = ".hashkv-load-";
const STORE: &str = "store";

pub struct Staging {
    copier: Copier,
    db: Unfinished,
    folder: Folder,
    place: PathBuf,
}

impl Staging {
    /// `None` where the store cannot be made this way. The spool then does the work, and reports what is wrong.
    pub fn begin(store: &Store) -> Option<Self> {
        // Other writers are expected in a shared store, and a size limit would hide the repeats among its evictions.
        // Dictionaries are trained in the background, which this store goes without.
        let is_plain = |options: &Options| {
            options.may_create()
                && !options.shared
                && options.max_size.is_none()
                && options.compression == Compression::Off
        };
        let options = store.options().ok().filter(is_plain)?;
        let place = std::path::absolute(&store.dir).ok()?;
        let parent = place.parent()?;
        let place = Some(parent.join(place.file_name()?)).filter(|place| is_vacant(place))?;
        let folder = Folder::create(parent).ok()?;
        // Nothing of it counts before the one sync at its close, and the checkpoint written then opens it without hints.
        let tuning = Tuning { background_threads: false, hints_at_close: 0, ..Tuning::default() };
        let db = Db::open_on(Arc::new(RealDisk), &folder.path.join(STORE), options, tuning, &mut Meter::default());
        let db = Unfinished(db.ok()?);
        db.0.pause_compaction().ok()?;
        Some(Self { copier: Copier::new(&db.0, None, Arc::default()).ok()?, db, folder, place })
    }

    pub fn scratch_file(&self) -> Result<File> {
        tempfile::tempfile_in(&self.folder.path).context(SPOOL_FAILED)
    }

    /// A row that is refused leaves no trace.
    pub fn push(&mut self, target: Target<'_>, value: Value<'_>) -> Result<()> {
        match value {
            Value::Short(bytes) => self.copier.put(target, &bytes),
            // Decoded first, since it may turn out bad after its namespace has been created.
            long => {
                let file = self.scratch_file()?;
                long.write_at(&file, 0)?;
                self.copier.put_long(target, file)
            }
        }
    }

    pub fn deliver(mut self, store: &Store, last_words: &LastWords) -> Result<Loaded> {
        let mut loaded = self.close().map_err(|failure| failure.map(|problem| problem + " (nothing was loaded)"))?;
        let (staged, committed) = (self.folder.path.join(STORE), last_words.begin_writing());
        if is_vacant(&self.place) && fs::rename(&staged, &self.place).is_ok() {
            committed.store(loaded.rows, Relaxed);
            sync_name(&self.place).context(format_args!("cannot sync the name of {:?}", self.place))?;
        } else {
            // Somebody has taken the place meanwhile.
            let source = Db::open(&staged, Options { read_only: true, create: false, ..store.options()? })?;
            loaded.keys = waiting_room::copy_to(store.create()?, None, last_words, |to| copy_all(&source, to))?.keys;
        }
        Ok(loaded)
    }

    fn close(&mut self) -> Result<Loaded> {
        self.copier.finish()?;
        let db = &self.db.0;
        let (stats, rows) = (db.stats()?, self.copier.rows());
        let garbage_ratio = stats.dead_bytes as f64 / (stats.dead_bytes + stats.live_bytes) as f64;
        if db.options().auto_compact && garbage_ratio > db.options().garbage_ratio {
            // Only space is at stake, as in the background.
            let _ = meter::watch("compacting", |progress| db.compact_with_progress(progress));
        }
        db.close()?;
        // No key has been swept yet, so each row either added one or repeated one.
        Ok(Loaded { rows, expired: self.copier.expired, keys: stats.keys, repeats: rows - stats.keys })
    }
}

fn is_vacant(path: &Path) -> bool {
    fs::symlink_metadata(path).is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
}

fn sync_name(path: &Path) -> io::Result<()> {
    match File::open(path.parent().unwrap_or(path)) {
        // A folder that may be entered but not read cannot be synced.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        parent => parent?.sync_all(),
    }
}

fn copy_all(source: &Db, copier: &mut Copier) -> Result<()> {
    Contents::new(source, None, false)?.for_each(|item| match item {
        Item::EmptyNamespace(namespace) => copier.put(Target { namespace, key: None, expires_at_ms: None }, b""),
        Item::Entry(entry) => {
            let expires_at_ms = entry.metadata.expires_at.map(|deadline| interchange::to_unix_ms(deadline) as u64);
            let target = Target { namespace: entry.namespace, key: Some(entry.key), expires_at_ms };
            match entry.value()? {
                Some(contents::Value::Short(bytes)) => copier.put(target, &bytes),
                Some(contents::Value::Long(reader)) => copier.put_long(target, reader),
                None => Ok(()),
            }
        }
    })
}

/// A store that is not worth a sync unless it has been closed.
struct Unfinished(Db);

impl Drop for Unfinished {
    fn drop(&mut self) {
        self.0.instance.maintenance().iter().for_each(|maintenance| maintenance.abandon());
    }
}

/// The hidden folder. It goes when it is dropped or a signal ends the load, and after a kill with the next load.
struct Folder {
    path: PathBuf,
    _janitor: Janitor,
    /// Taken before anything is put in the folder, so one that is neither locked nor empty has lost its load.
    _lock: File,
}

impl Folder {
    fn create(parent: &Path) -> io::Result<Self> {
        let folder = tempfile::Builder::new().prefix(FOLDER_PREFIX).tempdir_in(parent)?;
        let (path, lock) = (folder.path().to_owned(), File::open(&folder)?);
        // Another load may be having a look at it.
        lock.lock()?;
        let janitor = Janitor::start(move || {
            // If the store is being renamed just now, only one of the two succeeds.
            let _ = fs::rename(folder.path().join(STORE), folder.path().join("dropped"));
            // The writing thread may still be adding files.
            let _ = (0..10).any(|_| fs::remove_dir_all(&folder).is_ok());
        })?;
        Ok(Self { path, _janitor: janitor, _lock: lock })
    }
}

/// Removes the hidden folders that killed loads have left beside `store`.
pub fn remove_abandoned(store: &Path) {
    let parent = std::path::absolute(store).ok().and_then(|store| fs::read_dir(store.parent()?).ok());
    for entry in parent.into_iter().flatten().flatten() {
        if entry.file_name().as_encoded_bytes().starts_with(FOLDER_PREFIX.as_bytes())
            && entry.file_type().is_ok_and(|kind| kind.is_dir())
            && let Ok(lock) = File::open(entry.path())
            && lock.try_lock().is_ok()
            && fs::read_dir(entry.path()).is_ok_and(|mut contents| contents.next().is_some())
        {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}
