//! The handle on an open store.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::api::instance::Instance;
use crate::api::tools::backup;
use crate::api::{BackupReport, Batch, ChangeFilter, Changes, Snapshot, Stats, Transaction, ValueWriter, transaction};
use crate::base::limits::{check_key, check_namespace};
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{Error, ErrorKind, OnProgress, Options, Result};
use crate::fs::Disk;
use crate::log::{Bookmark, saved_options};
use crate::sys::disk::RealDisk;

/// One namespace of an open store. Use it through [`Reader`](crate::Reader) and [`Writer`](crate::Writer).
///
/// Clones are cheap and share the store. It closes on [`close`](Db::close), or when the last handle is dropped. In a
/// forked child a handle can still read. It can write only if the store was opened with `shared`.
#[derive(Clone)]
pub struct Db {
    pub(crate) instance: Arc<Instance>,
    pub(crate) namespace: Arc<str>,
    /// Whether `close` closes the store. False for a handle returned by `namespace`.
    is_owner: bool,
}

impl Db {
    /// Opens the store in a folder, recovering it if it was not closed, and returns its default namespace.
    pub fn open(path: impl AsRef<Path>, options: Options) -> Result<Self> {
        Self::open_on(Arc::new(RealDisk), path.as_ref(), options, Tuning::default(), &mut Meter::default())
    }

    /// Like [`open`](Db::open), but reports progress while the log is replayed.
    pub fn open_with_progress(path: impl AsRef<Path>, options: Options, progress: OnProgress<'_>) -> Result<Self> {
        Self::open_on(Arc::new(RealDisk), path.as_ref(), options, Tuning::default(), &mut Meter::new(progress))
    }

    /// Internal, for the command: opens a store that is filled once and need not be durable until it is closed.
    ///
    /// It runs no background work. The close syncs once and writes a checkpoint, so the next open needs no hint files.
    #[cfg(feature = "cli")]
    pub(crate) fn open_for_bulk_load(path: &Path, options: Options) -> Result<Self> {
        let tuning = Tuning { background_threads: false, hints_at_close: 0, ..Tuning::default() };
        let db = Self::open_on(Arc::new(RealDisk), path, options, tuning, &mut Meter::default())?;
        db.pause_compaction()?;
        Ok(db)
    }

    /// Internal, for the command: closes a store that is about to be deleted, and writes nothing more to it.
    #[cfg(feature = "cli")]
    pub(crate) fn close_without_sync(&self) {
        if let Ok(maintenance) = self.instance.maintenance() {
            maintenance.abandon();
        }
    }

    pub(crate) fn open_on(
        disk: Arc<dyn Disk>,
        path: &Path,
        options: Options,
        tuning: Tuning,
        meter: &mut Meter<'_>,
    ) -> Result<Self> {
        let instance = Arc::new(Instance::open(disk, path, options, tuning, meter)?);
        Ok(Self { instance, namespace: "".into(), is_owner: true })
    }

    /// Syncs and closes the store, for every handle on it. Later calls fail with [`ErrorKind::Closed`].
    ///
    /// It is safe to call concurrently with other calls, and more than once. The store is closed even if this returns
    /// an error. On a handle from [`namespace`](Db::namespace) it does nothing: close the original handle instead.
    pub fn close(&self) -> Result<()> {
        if self.is_owner { self.instance.close() } else { Ok(()) }
    }

    /// Whether the store has been closed.
    pub fn is_closed(&self) -> bool {
        self.instance.is_closed()
    }

    /// Whether the store is encrypted.
    pub fn is_encrypted(&self) -> bool {
        self.instance.encryption.is_on()
    }

    /// The store's folder, as an absolute path.
    pub fn path(&self) -> &Path {
        &self.instance.path
    }

    /// Numbers that identify this store. Even a copy has different ones. This is not part of the public API.
    #[doc(hidden)]
    pub fn identity(&self) -> [u64; 3] {
        self.instance.identity
    }

    /// The options in force: those that the open named, and the store's saved ones.
    pub fn options(&self) -> &Options {
        &self.instance.options
    }

    /// Saves the options in force, except `create`, `read_only`, `file_mode` and the key. Every later open uses them wherever it
    /// names none, and is refused if it would add or lower `max_size`. See also [`configure`](crate::configure).
    pub fn save_options(&self) -> Result<()> {
        let engine = self.instance.engine()?;
        engine.check_writable()?;
        saved_options::write(&engine.context().folder, engine.context().store_id, Some(self.options()))
    }

    /// The name of this handle's namespace. The default namespace has an empty name.
    pub fn namespace_name(&self) -> &str {
        &self.namespace
    }

    /// Returns a handle on another namespace of the store, and creates the namespace if needed. Names have up to 255
    /// bytes, and namespaces do not nest.
    ///
    /// A namespace reads as empty if it has been dropped, or if it is missing and the handle is read-only. Writing to a
    /// dropped namespace creates it again.
    pub fn namespace(&self, name: &str) -> Result<Self> {
        check_namespace(name)?;
        self.instance.write(
            |engine, guard| if engine.options().read_only { Ok(()) } else { engine.create_namespace(name, guard) },
        )?;
        Ok(Self { instance: self.instance.clone(), namespace: name.into(), is_owner: false })
    }

    /// The store's namespaces, sorted, without the default one.
    pub fn namespaces(&self) -> Result<Vec<String>> {
        self.instance.enter(|engine, guard| engine.namespace_names(guard))
    }

    /// Removes a namespace and its keys in one commit. Returns whether it existed.
    pub fn drop_namespace(&self, name: &str) -> Result<bool> {
        check_namespace(name)?;
        if name.is_empty() {
            return Err(Error::new(ErrorKind::InvalidArgument, "the default namespace cannot be dropped; clear it"));
        }
        self.instance.enter(|engine, guard| engine.drop_namespace(name, guard))
    }

    /// Removes every key of this namespace in one commit, however many there are.
    pub fn clear(&self) -> Result<()> {
        self.instance.enter(|engine, guard| engine.clear(&self.namespace, guard))
    }

    /// Commits a batch atomically.
    pub fn write(&self, batch: &Batch) -> Result<()> {
        self.instance
            .write(|engine, guard| engine.write_all(batch.edits(&self.namespace, engine.clock()), guard, |_| Ok(())))
    }

    /// Takes a snapshot of the store. This takes constant time, and the snapshot does not block writers.
    pub fn snapshot(&self) -> Result<Snapshot> {
        Snapshot::new(self)
    }

    /// The place after the last commit. [`changes`](Db::changes) from there gives exactly the later commits.
    pub fn bookmark(&self) -> Result<Bookmark> {
        self.snapshot()?.bookmark()
    }

    /// Opens a feed of the commits after a bookmark, whichever process made them.
    ///
    /// Unless the filter names a namespace, the feed has the changes of the whole store, or on a handle from
    /// [`namespace`](Db::namespace) those of that namespace. It fails with [`ErrorKind::ChangesLost`] if the bookmark is
    /// too old, or from another store or history.
    pub fn changes(&self, after: Bookmark, filter: ChangeFilter) -> Result<Changes> {
        Changes::new(self, after, filter)
    }

    /// Begins a transaction.
    pub fn transaction(&self) -> Result<Transaction> {
        Transaction::new(self)
    }

    /// Runs `work` in a transaction and commits it. After a conflict it sleeps briefly and runs `work` again, up to 100
    /// times in all. If `work` fails, the transaction is rolled back.
    ///
    /// ```
    /// use hashkv::Writer;
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let db = hashkv::Db::open(folder.path(), Default::default())?;
    /// let savings = db.transact(|transfer| {
    ///     transfer.increment(b"checking", -20, None)?;
    ///     transfer.increment(b"savings", 20, None)
    /// })?;
    /// assert_eq!(savings, 20);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn transact<T, E: From<Error>>(
        &self,
        work: impl FnMut(&Transaction) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        transaction::retry_on_conflict(self, work)
    }

    /// Starts a streaming write of a value of any size. The value becomes visible when it is committed.
    pub fn create_value(&self, key: &[u8], ttl: Option<Duration>) -> Result<ValueWriter> {
        check_key(key)?;
        ValueWriter::new(self, key, ttl)
    }

    /// Fails if a value of this length cannot fit within `max_size`. Without this check, a streaming write would evict
    /// keys before it found that out.
    #[cfg(feature = "cli")]
    pub(crate) fn check_value_fits(&self, len: u64) -> Result<()> {
        self.instance.enter(|engine, _| engine.check_fits(len))
    }

    /// Syncs the log, so that every commit so far survives a power loss.
    pub fn sync(&self) -> Result<()> {
        self.instance.engine()?.sync()
    }

    /// Removes all garbage and expired keys. Reads and writes continue meanwhile. Files that open snapshots need stay
    /// on disk until those snapshots close.
    ///
    /// It also compresses or decompresses the values, as [`Options::compression`] says.
    pub fn compact(&self) -> Result<()> {
        self.instance.maintenance()?.compact(&mut Meter::default())
    }

    /// Like [`compact`](Db::compact), but reports progress. Cancelling keeps the work that is already done.
    pub fn compact_with_progress(&self, progress: OnProgress<'_>) -> Result<()> {
        self.instance.maintenance()?.compact(&mut Meter::new(progress))
    }

    /// Stops this process's background compaction and expiry sweep until [`resume_compaction`](Db::resume_compaction).
    pub fn pause_compaction(&self) -> Result<()> {
        self.instance.maintenance()?.pause()
    }

    /// Undoes [`pause_compaction`](Db::pause_compaction).
    pub fn resume_compaction(&self) -> Result<()> {
        self.instance.maintenance()?.resume()
    }

    /// Copies the current contents of the store to a folder, while writes continue. The copy is itself a store.
    ///
    /// The folder must be new, empty, or an earlier backup of this store. Immutable files are hard-linked where
    /// possible, and are not copied again if they are already there. If the call is interrupted, an earlier backup
    /// stays usable. The call fails if the folder contains writes that this store does not have.
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<BackupReport> {
        backup::run(&self.instance, path.as_ref(), false, &mut Meter::default())
    }

    /// Like [`backup`](Db::backup), but reports progress.
    pub fn backup_with_progress(&self, path: impl AsRef<Path>, progress: OnProgress<'_>) -> Result<BackupReport> {
        backup::run(&self.instance, path.as_ref(), false, &mut Meter::new(progress))
    }

    /// Like [`backup`](Db::backup), but also overwrites a folder that contains writes which this store does not have.
    /// Those writes are lost.
    pub fn force_backup(&self, path: impl AsRef<Path>) -> Result<BackupReport> {
        backup::run(&self.instance, path.as_ref(), true, &mut Meter::default())
    }

    /// Like [`force_backup`](Db::force_backup), but reports progress.
    pub fn force_backup_with_progress(&self, path: impl AsRef<Path>, progress: OnProgress<'_>) -> Result<BackupReport> {
        backup::run(&self.instance, path.as_ref(), true, &mut Meter::new(progress))
    }

    /// Statistics for the whole store.
    pub fn stats(&self) -> Result<Stats> {
        Stats::gather(&*self.instance.maintenance()?)
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Db").field("path", &self.path()).field("namespace", &self.namespace).finish_non_exhaustive()
    }
}
