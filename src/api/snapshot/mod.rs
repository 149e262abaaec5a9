//! Snapshots: read-only, point-in-time views of a store.

mod open;

use std::fmt;
use std::sync::Arc;

pub use open::{OpenSnapshot, WalkPlan};

use crate::api::instance::{Instance, check_generation};
use crate::api::{Cursor, Db, Scan};
use crate::base::limits::check_namespace;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Lock;
use crate::engine::{Engine, Hit};
use crate::log::Bookmark;
use crate::sys::fork;

/// A point-in-time view of one namespace. Read it through [`Reader`](crate::Reader).
///
/// While it is open, the files that it needs stay on disk, and each key that changes costs about 60 bytes of memory.
/// Keys still expire in a snapshot.
///
/// ```
/// use hashkv::{Reader, Writer};
///
/// # let folder = tempfile::tempdir()?;
/// # let db = hashkv::Db::open(folder.path(), Default::default())?;
/// db.put(b"price", b"10")?;
/// let before = db.snapshot()?;
/// db.put(b"price", b"12")?;
/// assert_eq!(before.get(b"price")?.as_deref(), Some(&b"10"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) instance: Arc<Instance>,
    /// `None` once closed.
    snapshot: Arc<Lock<Option<Arc<OpenSnapshot>>>>,
    namespace: Arc<str>,
    generation: u32,
    /// Whether `close` releases the snapshot. False for a handle returned by `namespace`.
    is_owner: bool,
}

impl Snapshot {
    pub(crate) fn new(db: &Db) -> Result<Self> {
        let snapshot = Arc::new(Lock::new(Some(Arc::new(OpenSnapshot::take(&db.instance)?))));
        let (instance, namespace) = (db.instance.clone(), db.namespace.clone());
        Ok(Self { instance, snapshot, namespace, generation: fork::generation(), is_owner: true })
    }

    /// Another namespace in the same snapshot. A namespace that did not exist then reads as empty.
    pub fn namespace(&self, name: &str) -> Result<Self> {
        check_namespace(name)?;
        self.snapshot()?.enter(|_, _| Ok(Self { namespace: name.into(), is_owner: false, ..self.clone() }))
    }

    /// The namespaces in the snapshot, sorted, without the default one.
    pub fn namespaces(&self) -> Result<Vec<String>> {
        let snapshot = self.snapshot()?;
        snapshot.enter(|_, _| Ok(snapshot.view.catalog.names()))
    }

    /// The place where the snapshot's contents end. [`Db::changes`] from there gives exactly the commits that it lacks.
    pub fn bookmark(&self) -> Result<Bookmark> {
        let snapshot = self.snapshot()?;
        snapshot.enter(|engine, _| engine.bookmark_of(&snapshot))
    }

    /// Releases the snapshot, for all its clones and namespace handles. Its open cursors keep working.
    ///
    /// On a handle from [`namespace`](Snapshot::namespace) it does nothing.
    pub fn close(&self) {
        if self.is_owner && check_generation(self.generation).is_ok() {
            let snapshot = self.snapshot.lock().take();
            drop(snapshot);
        }
    }

    fn snapshot(&self) -> Result<Arc<OpenSnapshot>> {
        check_generation(self.generation)?;
        self.snapshot.lock().clone().ok_or_else(|| Error::new(ErrorKind::Closed, "the snapshot is closed"))
    }

    pub(crate) fn read<T>(&self, key: &[u8], visit: impl FnOnce(&Engine, Hit<'_>) -> Result<T>) -> Result<Option<T>> {
        let snapshot = self.snapshot()?;
        snapshot.enter(|engine, guard| {
            let found = snapshot.find(engine, &self.namespace, key, guard)?;
            let hit = found.as_ref().map(|found| engine.hit(found)).transpose()?.flatten();
            engine.cache().note_lookup(hit.as_ref());
            hit.map(|hit| visit(engine, hit)).transpose()
        })
    }

    pub(crate) fn count_keys(&self) -> Result<u64> {
        let snapshot = self.snapshot()?;
        snapshot.enter(|engine, guard| snapshot.count(engine, &self.namespace, guard))
    }

    pub(crate) fn cursor(&self, scan: Scan) -> Result<Cursor> {
        Cursor::new(self.snapshot()?, &self.namespace, Default::default(), scan)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Snapshot")
            .field("path", &self.instance.path)
            .field("namespace", &self.namespace)
            .finish_non_exhaustive()
    }
}
