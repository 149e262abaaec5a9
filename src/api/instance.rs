//! What all handles on one open store share: the way to its engine, across a close and across a fork.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::time::Duration;

use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{Error, ErrorKind, Options, Result};
use crate::concurrency::{Guard, Rcu, RcuCell};
use crate::engine::Engine;
use crate::fs::{Disk, Folder, MANIFEST};
use crate::log::Manifest;
use crate::maintenance::Maintenance;
use crate::sys::fork;

pub struct Instance {
    /// Never null. Replaced only in a forked child, which leaks its parent's: that may be locked for good.
    attachment: AtomicPtr<Attachment>,
    is_closed: AtomicBool,
    pub path: PathBuf,
    /// Tells this store from any other that the path may come to name: its id, and its folder's device and inode.
    pub identity: [u64; 3],
    pub options: Options,
    pub disk: Arc<dyn Disk>,
    tuning: Tuning,
}

/// The engine of one process. Closing empties the cells, so a handle that lingers holds no file or memory.
struct Attachment {
    generation: u32,
    engine: RcuCell<Engine>,
    maintenance: RcuCell<Maintenance>,
    rcu: Arc<Rcu>,
}

/// A call that outlasts the close frees, as it leaves, what the close could not.
struct Leaving<'a> {
    instance: &'a Instance,
    attachment: &'a Attachment,
}

impl Drop for Leaving<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.instance.is_closed.load(Relaxed) {
            self.attachment.rcu.collect();
        }
    }
}

impl Instance {
    pub fn open(
        disk: Arc<dyn Disk>,
        path: &Path,
        options: Options,
        tuning: Tuning,
        meter: &mut Meter<'_>,
    ) -> Result<Self> {
        options.validate()?;
        let folder = Folder::open(&*disk, path, options.may_create(), options.file_mode)?;
        let (engine, manifest) = Engine::open(folder, options.clone(), tuning.clone(), false, meter)?;
        let folder = &engine.context().folder;
        let (path, identity) = (folder.path().to_owned(), identity_of(folder, manifest.store_id)?);
        let attachment = AtomicPtr::new(Box::into_raw(Attachment::new(Maintenance::start(engine, &manifest)?)));
        Ok(Self { attachment, is_closed: false.into(), path, identity, options, disk, tuning })
    }

    /// Runs a short call. Until it returns, the engine and whatever it reads stay in memory.
    #[inline(always)]
    pub fn enter<T>(&self, call: impl FnOnce(&Engine, &Guard<'_>) -> Result<T>) -> Result<T> {
        let attachment = self.attachment()?;
        let _leaving = Leaving { instance: self, attachment };
        let guard = attachment.rcu.pin();
        call(attachment.engine.get(&guard).ok_or_else(Error::closed)?, &guard)
    }

    /// As `enter`, for a write. Under a size limit, it evicts keys and calls again if there is no room.
    #[inline(always)]
    pub fn write<T>(&self, mut call: impl FnMut(&Engine, &Guard<'_>) -> Result<T>) -> Result<T> {
        loop {
            match self.enter(
                #[inline(always)]
                |engine, guard| call(engine, guard),
            ) {
                Ok(result) => return Ok(result),
                Err(error) => self.make_room_after(error)?,
            }
        }
    }

    #[cold]
    fn make_room_after(&self, error: Error) -> Result<()> {
        let bytes = error.room_needed().ok_or(error)?;
        self.maintenance()?.make_room(bytes)
    }

    /// As `enter`, for something that was made in the given fork generation and cannot outlive it.
    #[inline]
    pub fn enter_as_child<T>(&self, generation: u32, call: impl FnOnce(&Engine, &Guard<'_>) -> Result<T>) -> Result<T> {
        check_generation(generation)?;
        self.enter(call)
    }

    /// The engine, for a long call that should not keep replaced tables and segments from being freed.
    pub fn engine(&self) -> Result<Arc<Engine>> {
        let attachment = self.attachment()?;
        attachment.engine.get_owned(&attachment.rcu.pin()).ok_or_else(Error::closed)
    }

    pub fn maintenance(&self) -> Result<Arc<Maintenance>> {
        let attachment = self.attachment()?;
        attachment.maintenance.get_owned(&attachment.rcu.pin()).ok_or_else(Error::closed)
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    pub fn close(&self) -> Result<()> {
        self.is_closed.store(true, SeqCst);
        self.own_attachment().map_or(Ok(()), Attachment::close)
    }

    #[inline(always)]
    fn attachment(&self) -> Result<&Attachment> {
        self.own_attachment().map_or_else(|| self.attach_after_fork(), Ok)
    }

    /// `None` in a forked child that has not used the store yet.
    #[inline(always)]
    fn own_attachment(&self) -> Option<&Attachment> {
        // SAFETY: the pointer came from a box, which is freed only when the store is dropped.
        let attachment = unsafe { &*self.attachment.load(SeqCst) };
        (attachment.generation == fork::generation()).then_some(attachment)
    }

    /// Opens the store afresh. It takes no lock of ours, since the parent's threads may have held any of them.
    #[cold]
    fn attach_after_fork(&self) -> Result<&Attachment> {
        let inherited = self.attachment.load(Acquire);
        if self.own_attachment().is_none() && !self.is_closed() {
            let is_demoted = !self.options.shared && !self.options.read_only;
            let options =
                Options { create: false, read_only: self.options.read_only || is_demoted, ..self.options.clone() };
            let folder = Folder::open(&*self.disk, &self.path, false, options.file_mode)?;
            if folder.status(MANIFEST)?.is_none()
                || identity_of(&folder, Manifest::read(&folder)?.store_id)? != self.identity
            {
                return Err(not_the_same(&self.path));
            }
            let (engine, manifest) =
                Engine::open(folder, options, self.tuning.clone(), is_demoted, &mut Meter::default())?;
            let own = Box::into_raw(Attachment::new(Maintenance::start(engine, &manifest)?));
            if self.attachment.compare_exchange(inherited, own, SeqCst, Acquire).is_err() {
                // SAFETY: another thread was first, so nobody else has seen this box.
                drop(unsafe { Box::from_raw(own) });
            }
        }
        if self.is_closed() {
            self.close()?;
        }
        self.own_attachment().ok_or_else(Error::closed)
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        if self.own_attachment().is_some() {
            // SAFETY: the pointer came from a box, and every borrow of it borrowed the store.
            drop(unsafe { Box::from_raw(*self.attachment.get_mut()) });
        }
    }
}

fn identity_of(folder: &Folder, store_id: u64) -> Result<[u64; 3]> {
    folder.identity().map(|identity| [store_id, identity.device, identity.inode])
}

fn not_the_same(path: &Path) -> Error {
    let message = format!(
        "{path:?} is no longer the store that this handle was opened on, which has been moved or replaced; open it anew"
    );
    Error::new(ErrorKind::NoStore, message)
}

/// Refuses a snapshot, transaction, cursor or stream that a fork has copied into a child.
#[inline]
pub fn check_generation(generation: u32) -> Result<()> {
    if generation == fork::generation() {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::Closed,
        "this was begun before a fork, and belongs to the parent; begin another in the child",
    ))
}

impl Attachment {
    fn new(maintenance: Arc<Maintenance>) -> Box<Self> {
        let rcu = maintenance.engine().context().rcu.clone();
        let attachment =
            Self { generation: fork::generation(), engine: RcuCell::default(), maintenance: RcuCell::default(), rcu };
        attachment.engine.set(Some(maintenance.engine().clone()), &attachment.rcu.pin());
        attachment.maintenance.set(Some(maintenance), &attachment.rcu.pin());
        Box::new(attachment)
    }

    fn close(&self) -> Result<()> {
        let Some(maintenance) = self.maintenance.get_owned(&self.rcu.pin()) else { return Ok(()) };
        let outcome = maintenance.close();
        self.engine.set(None, &self.rcu.pin());
        self.maintenance.set(None, &self.rcu.pin());
        self.rcu.collect_within(Duration::from_millis(200));
        outcome
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let _ = self.close();
        // Garbage may refer to the `Rcu` that holds it, so it would not go by itself.
        self.rcu.collect();
    }
}
