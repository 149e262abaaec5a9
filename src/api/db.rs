//! The handle on an open store.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::api::instance::Instance;
use crate::api::tools::backup;
use crate::api::{BackupReport, Batch, Snapshot, Stats, Transaction, ValueWriter};
use crate::base::limits::{check_key, check_namespace};
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{Error, ErrorKind, OnProgress, Options, Result};
use crate::fs::Disk;
use crate::sys::disk::RealDisk;

/// One namespace of an open store. Read it through [`Reader`](crate::Reader) and write it through [`Writer`](crate::Writer).
///
/// Clones are cheap and share the store, which closes with [`close`](Db::close) or with the last handle on it.
/// In a forked child a handle reads as before, and writes if the store was opened with `shared`.
#[derive(Clone)]
pub struct Db {
    pub(crate) instance: Arc<Instance>,
    pub(crate) namespace: Arc<str>,
    /// Whether `close` ends the store. A handle from `namespace` only looks on.
    is_owner: bool,
}

impl Db {
    /// Opens the store in a folder, recovering it if it was not closed, and returns its default namespace.
    pub fn open(path: impl AsRef<Path>, options: Options) -> Result<Self> {
        Self::open_on(Arc::new(RealDisk), path.as_ref(), options, Tuning::default(), &mut Meter::default())
    }

    /// As [`open`](Db::open), reporting on a replay of the log.
    pub fn open_with_progress(path: impl AsRef<Path>, options: Options, progress: OnProgress<'_>) -> Result<Self> {
        Self::open_on(Arc::new(RealDisk), path.as_ref(), options, Tuning::default(), &mut Meter::new(progress))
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
    /// It may run beside other calls, and again. The store is closed even if it fails.
    /// On a handle from [`namespace`](Db::namespace) it does nothing: that ends with the one it came from.
    pub fn close(&self) -> Result<()> {
        if self.is_owner { self.instance.close() } else { Ok(()) }
    }

    /// Whether the store has been closed.
    pub fn is_closed(&self) -> bool {
        self.instance.is_closed()
    }

    /// The store's folder, as an absolute path.
    pub fn path(&self) -> &Path {
        &self.instance.path
    }

    /// Numbers that differ for any other store, a copy included. It is no part of the API.
    #[doc(hidden)]
    pub fn identity(&self) -> [u64; 3] {
        self.instance.identity
    }

    /// The options that the store was opened with.
    pub fn options(&self) -> &Options {
        &self.instance.options
    }

    /// The name of this handle's namespace. That of the default one is empty.
    pub fn namespace_name(&self) -> &str {
        &self.namespace
    }

    /// A handle on another namespace of the store, which is created if need be. Names are flat, of up to 255 bytes.
    ///
    /// Where it cannot be created, or has been dropped, a namespace reads as empty. A write creates it again.
    pub fn namespace(&self, name: &str) -> Result<Self> {
        check_namespace(name)?;
        self.instance.enter(
            |engine, guard| if engine.options().read_only { Ok(()) } else { engine.create_namespace(name, guard) },
        )?;
        Ok(Self { instance: self.instance.clone(), namespace: name.into(), is_owner: false })
    }

    /// The store's namespaces, sorted, without the default one.
    pub fn namespaces(&self) -> Result<Vec<String>> {
        self.instance.enter(|engine, guard| {
            engine.catch_up()?;
            Ok(engine.view(guard)?.catalog.names())
        })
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

    /// Commits a batch: all of it, or none.
    pub fn write(&self, batch: &Batch) -> Result<()> {
        self.instance
            .write(|engine, guard| engine.write_all(batch.edits(&self.namespace, engine.clock()), guard, |_| Ok(())))
    }

    /// The store as it is now. Taking it costs the same at any size, and it blocks no writer.
    pub fn snapshot(&self) -> Result<Snapshot> {
        Snapshot::new(self)
    }

    /// Begins a transaction.
    pub fn transaction(&self) -> Result<Transaction> {
        Transaction::new(self)
    }

    /// Begins a value of any size, which is written piece by piece and appears when it is committed.
    pub fn create_value(&self, key: &[u8], ttl: Option<Duration>) -> Result<ValueWriter> {
        check_key(key)?;
        ValueWriter::new(self, key, ttl)
    }

    /// Makes every commit so far survive a power cut.
    pub fn sync(&self) -> Result<()> {
        self.instance.engine()?.sync()
    }

    /// Removes all garbage and expired keys, beside any reads and writes. Open snapshots keep their files until they close.
    ///
    /// It also compresses or decompresses the values, as [`Options::compression`] says.
    pub fn compact(&self) -> Result<()> {
        self.instance.maintenance()?.compact(&mut Meter::default())
    }

    /// As [`compact`](Db::compact). What was compacted before a cancellation stays compacted.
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

    /// Makes a folder a store that holds what this one holds now, while writes go on.
    ///
    /// The folder must be new, empty, or an earlier backup of this store. Files that can no longer change are
    /// hard-linked where possible, and kept if they are there already. If the call is interrupted, an earlier backup
    /// stays usable. A folder that has writes which this store lacks is refused.
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<BackupReport> {
        backup::run(&self.instance, path.as_ref(), false, &mut Meter::default())
    }

    /// As [`backup`](Db::backup).
    pub fn backup_with_progress(&self, path: impl AsRef<Path>, progress: OnProgress<'_>) -> Result<BackupReport> {
        backup::run(&self.instance, path.as_ref(), false, &mut Meter::new(progress))
    }

    /// As [`backup`](Db::backup), even if the folder has writes that this store lacks. Those are lost.
    pub fn force_backup(&self, path: impl AsRef<Path>) -> Result<BackupReport> {
        backup::run(&self.instance, path.as_ref(), true, &mut Meter::default())
    }

    /// As [`force_backup`](Db::force_backup).
    pub fn force_backup_with_progress(&self, path: impl AsRef<Path>, progress: OnProgress<'_>) -> Result<BackupReport> {
        backup::run(&self.instance, path.as_ref(), true, &mut Meter::new(progress))
    }

    /// Figures for the whole store.
    pub fn stats(&self) -> Result<Stats> {
        Stats::gather(&*self.instance.maintenance()?)
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Db").field("path", &self.path()).field("namespace", &self.namespace).finish_non_exhaustive()
    }
}
