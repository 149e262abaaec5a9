//! Builds a new store in a hidden folder next to its destination while the input is read, then renames it into place.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::copier::{Copier, Target};
use super::interrupt::{CleanupThread, InterruptMessage};
use super::pending_rows::{self, Loaded};
use super::row::{SPOOL_FAILED, Value};
use crate::api::Db;
use crate::base::{Compression, Options};
use crate::cli::dump::contents::{self, Contents, Item};
use crate::cli::failure::{Context, Result};
use crate::cli::scratch::{ScratchFile, ScratchFolder};
use crate::cli::store::Store;
use crate::cli::{interchange, meter};

const FOLDER_PREFIX: &str = ".hashkv-load-";
const STORE: &str = "store";

pub struct Staging {
    copier: Copier,
    db: DiscardOnDrop,
    folder: Folder,
    destination: PathBuf,
}

impl Staging {
    /// Returns `None` if staging cannot be used. The caller then falls back to the spool, which reports any error.
    pub fn begin(store: &Store) -> Option<Self> {
        // Three options rule out staging. A shared store expects other writers. With a size limit, evictions would look
        // like duplicate keys in the final count. Compression needs background threads to train its dictionaries, and
        // the staging store runs none.
        let is_plain = |options: &Options| {
            options.may_create()
                && !options.shared
                && options.max_size.is_none()
                && options.compression == Compression::Off
        };
        let options = store.options().ok().filter(is_plain)?;
        let destination = std::path::absolute(&store.dir).ok()?;
        let parent = destination.parent()?;
        let destination = parent.join(destination.file_name()?);
        if !is_vacant(&destination) {
            return None;
        }
        let folder = Folder::create(parent).ok()?;
        let db = DiscardOnDrop(Db::open_for_bulk_load(&folder.path.join(STORE), options).ok()?);
        Some(Self { copier: Copier::new(&db.0, None, Arc::default()).ok()?, db, folder, destination })
    }

    pub fn scratch_file(&self) -> Result<ScratchFile> {
        ScratchFolder::new(&self.folder.path, self.db.0.is_encrypted()).file().context(SPOOL_FAILED)
    }

    /// Adds a row. If the row is rejected, nothing is added.
    pub fn push(&mut self, target: Target<'_>, value: Value<'_>) -> Result<()> {
        match value {
            Value::Short(bytes) => self.copier.put(target, &bytes),
            // Decode to a temporary file first, so that an invalid value does not create its namespace.
            long => {
                let file = self.scratch_file()?;
                long.write_at(&file, 0)?;
                self.copier.put_long(target, file.reader_from(0))
            }
        }
    }

    pub fn commit(mut self, store: &Store, interrupt_message: &InterruptMessage) -> Result<Loaded> {
        let mut loaded = self.close().map_err(|failure| failure.map(|problem| problem + " (nothing was loaded)"))?;
        let staged = self.folder.path.join(STORE);
        let committed = interrupt_message.begin_writing();
        if is_vacant(&self.destination) && fs::rename(&staged, &self.destination).is_ok() {
            committed.store(loaded.rows, Relaxed);
            sync_parent(&self.destination).context(format_args!("cannot sync the name of {:?}", self.destination))?;
        } else {
            // The destination now exists, or the rename failed. Copy the rows into it instead.
            let source = Db::open(&staged, Options { read_only: true, create: false, ..store.options()? })?;
            loaded.keys =
                pending_rows::copy_to(store.create()?, None, interrupt_message, |to| copy_all(&source, to))?.keys;
        }
        Ok(loaded)
    }

    fn close(&mut self) -> Result<Loaded> {
        self.copier.finish()?;
        let db = &self.db.0;
        let stats = db.stats()?;
        let rows = self.copier.rows();
        let garbage_ratio = stats.dead_bytes as f64 / (stats.dead_bytes + stats.live_bytes) as f64;
        if db.options().auto_compact && garbage_ratio > db.options().garbage_ratio {
            // Ignore errors, as background compaction does: a failure only wastes space.
            let _ = meter::watch("compacting", |progress| db.compact_with_progress(progress));
        }
        db.close()?;
        // No expired key has been removed yet, so each row either added a key or repeated one.
        Ok(Loaded { rows, expired: self.copier.expired, keys: stats.keys, repeats: rows - stats.keys })
    }
}

fn is_vacant(path: &Path) -> bool {
    fs::symlink_metadata(path).is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
}

/// Syncs the parent folder, to make the rename durable.
fn sync_parent(path: &Path) -> io::Result<()> {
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

/// Closes the store without syncing if it is dropped before an explicit close, since it is about to be deleted.
struct DiscardOnDrop(Db);

impl Drop for DiscardOnDrop {
    fn drop(&mut self) {
        self.0.close_without_sync();
    }
}

/// The hidden staging folder. It is removed on drop, or when a signal ends the load. After SIGKILL, the next load
/// removes it.
struct Folder {
    path: PathBuf,
    _cleanup: CleanupThread,
    /// The lock is taken before anything is put in the folder. So a folder that is neither locked nor empty was
    /// abandoned by a killed load.
    _lock: File,
}

impl Folder {
    fn create(parent: &Path) -> io::Result<Self> {
        let folder = tempfile::Builder::new().prefix(FOLDER_PREFIX).tempdir_in(parent)?;
        let path = folder.path().to_owned();
        let lock = File::open(&folder)?;
        // Wait for the lock, because `remove_abandoned` in another load may hold it briefly.
        lock.lock()?;
        let cleanup = CleanupThread::start(move || {
            // Rename before deleting. If this races with the rename to the destination, only one succeeds, so a
            // half-deleted store is never published.
            let _ = fs::rename(folder.path().join(STORE), folder.path().join("dropped"));
            // Retry, because the writer thread may still be creating files.
            let _ = (0..10).any(|_| fs::remove_dir_all(&folder).is_ok());
        })?;
        Ok(Self { path, _cleanup: cleanup, _lock: lock })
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
