//! Optimistic transactions: read from a snapshot, buffer the writes, and validate the reads at commit.

mod overlay;
mod pending;
mod retry;
mod validation;
mod workspace;
mod writes;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::overlay::Overlay;
use self::pending::Pending;
pub(crate) use self::retry::retry_on_conflict;
use self::workspace::Workspace;
use crate::api::instance::{Instance, check_generation};
use crate::api::snapshot::OpenSnapshot;
use crate::api::writer::Update;
use crate::api::{Cursor, Db, Scan};
use crate::base::limits::check_namespace;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Lock;
use crate::engine::{Engine, Hit};
use crate::log::Word;
use crate::sys::fork;

/// An optimistic transaction. Use it through [`Reader`](crate::Reader) and [`Writer`](crate::Writer).
///
/// It reads a snapshot taken at its start, plus its own writes, and commits atomically. The commit fails with
/// [`ErrorKind::Conflict`] if a key that it read, present or absent, has changed or expired. A scan or a count
/// reads all the keys of the range that it has covered, including absent ones. A transaction does not block others, is not tied to a thread, and rolls back when
/// its last clone is dropped.
///
/// ```
/// use hashkv::{Reader, Writer};
///
/// # let folder = tempfile::tempdir()?;
/// # let db = hashkv::Db::open(folder.path(), Default::default())?;
/// let transfer = db.transaction()?;
/// transfer.increment(b"checking", -20, None)?;
/// transfer.increment(b"savings", 20, None)?;
/// assert!(!db.contains(b"savings")?);
/// transfer.commit()?;
/// assert!(db.contains(b"savings")?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Transaction {
    shared: Arc<Shared>,
    namespace: Arc<str>,
    /// Whether `close` rolls back. False for a handle returned by `namespace`.
    is_owner: bool,
}

struct Shared {
    instance: Arc<Instance>,
    generation: u32,
    /// `None` once finished.
    workspace: Lock<Option<Workspace>>,
}

impl Transaction {
    pub(crate) fn new(db: &Db) -> Result<Self> {
        let workspace = Lock::new(Some(Workspace::new(OpenSnapshot::take(&db.instance)?)));
        let shared = Shared { instance: db.instance.clone(), generation: fork::generation(), workspace };
        Ok(Self { shared: Arc::new(shared), namespace: db.namespace.clone(), is_owner: true })
    }

    /// Another namespace within the same transaction.
    pub fn namespace(&self, name: &str) -> Result<Self> {
        check_namespace(name)?;
        let snapshot = self.with_workspace(|workspace| Ok(workspace.snapshot.clone()))?;
        snapshot.enter(|_, _| Ok(Self { shared: self.shared.clone(), namespace: name.into(), is_owner: false }))
    }

    /// Commits the writes. The transaction is finished afterwards, whether or not that worked.
    pub fn commit(&self) -> Result<()> {
        check_generation(self.shared.generation)?;
        let workspace = self.shared.workspace.lock().take().ok_or_else(finished)?;
        let outcome = workspace.commit(self.instance());
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict) {
            self.instance().add_to_total(Word::Conflicts, 1);
        }
        outcome
    }

    /// Discards the writes. It does nothing to a transaction that is finished.
    pub fn rollback(&self) {
        if check_generation(self.shared.generation).is_ok() {
            let workspace = self.shared.workspace.lock().take();
            drop(workspace);
        }
    }

    /// Like [`rollback`](Transaction::rollback), but does nothing on a handle from
    /// [`namespace`](Transaction::namespace).
    pub fn close(&self) {
        if self.is_owner {
            self.rollback();
        }
    }

    /// Whether it has been committed or rolled back.
    pub fn is_finished(&self) -> bool {
        self.with_workspace(|_| Ok(())).is_err()
    }

    pub(crate) fn instance(&self) -> &Arc<Instance> {
        &self.shared.instance
    }

    fn with_workspace<T>(&self, call: impl FnOnce(&mut Workspace) -> Result<T>) -> Result<T> {
        check_generation(self.shared.generation)?;
        call(self.shared.workspace.lock().as_mut().ok_or_else(finished)?)
    }

    pub(crate) fn read<T>(&self, key: &[u8], visit: impl FnOnce(&Engine, Hit<'_>) -> Result<T>) -> Result<Option<T>> {
        // The visitor may call back into the transaction, so it runs without the lock.
        let (snapshot, pending) = self.with_workspace(|workspace| {
            Ok((workspace.snapshot.clone(), workspace.pending(&self.namespace, key).cloned()))
        })?;
        snapshot.enter(|engine, guard| {
            if let Some(pending) = &pending {
                return pending.hit(engine).map(|hit| visit(engine, hit)).transpose();
            }
            let found = snapshot.find(engine, &self.namespace, key, guard)?;
            let hit = found.as_ref().map(|found| engine.hit(found)).transpose()?.flatten();
            engine.cache().note_lookup(hit.as_ref());
            self.with_workspace(|workspace| {
                workspace.note_read(&self.namespace, key, hit.as_ref());
                Ok(())
            })?;
            hit.map(|hit| visit(engine, hit)).transpose()
        })
    }

    /// A blind write: it does not read the key, so it adds nothing to the read set.
    pub(crate) fn put_blind(&self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<()> {
        self.with_workspace(|workspace| {
            self.shared.instance.enter(|engine, _| {
                engine.check_writer()?;
                let pending = Pending::new(engine, Update::put(engine, value.into(), ttl)?)?;
                workspace.note_write(engine, &self.namespace, key, pending)
            })
        })
    }

    pub(crate) fn update<'v, T>(
        &self,
        key: &[u8],
        decide: impl Fn(&Engine, Option<Hit<'_>>) -> Result<(Option<Update<'v>>, T)>,
    ) -> Result<T> {
        self.with_workspace(|workspace| {
            let snapshot = workspace.snapshot.clone();
            snapshot.enter(|engine, guard| {
                engine.check_writer()?;
                let (update, result) = match workspace.pending(&self.namespace, key) {
                    Some(pending) => decide(engine, pending.hit(engine))?,
                    None => {
                        let found = snapshot.find(engine, &self.namespace, key, guard)?;
                        let hit = found.as_ref().map(|found| engine.hit(found)).transpose()?.flatten();
                        workspace.note_read(&self.namespace, key, hit.as_ref());
                        decide(engine, hit)?
                    }
                };
                if let Some(update) = update {
                    workspace.note_write(engine, &self.namespace, key, Pending::new(engine, update)?)?;
                }
                Ok(result)
            })
        })
    }

    pub(crate) fn count_keys(&self) -> Result<u64> {
        self.with_workspace(|workspace| {
            workspace.snapshot.clone().enter(|engine, guard| workspace.count(engine, &self.namespace, guard))
        })
    }

    pub(crate) fn cursor(&self, scan: Scan) -> Result<Cursor> {
        let (snapshot, overlay) =
            self.with_workspace(|workspace| Ok((workspace.snapshot.clone(), workspace.note_scan(&self.namespace))))?;
        Cursor::new(snapshot, &self.namespace, overlay, scan)
    }
}

fn finished() -> Error {
    Error::new(ErrorKind::Closed, "the transaction is finished; begin another")
}

impl fmt::Debug for Transaction {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Transaction")
            .field("path", &self.instance().path)
            .field("namespace", &self.namespace)
            .finish_non_exhaustive()
    }
}
