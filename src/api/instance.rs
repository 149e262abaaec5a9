//! The state that all handles on one open store share. It gives access to the engine, and handles `close` and `fork`.

use std::hint;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::time::{Duration, Instant};

use crate::api::tools::configure::apply_saved;
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{Error, ErrorKind, Options, Result};
use crate::concurrency::{self, Guard, Rcu, RcuCell};
use crate::engine::{Engine, SHORTEST_SLEEP};
use crate::fs::{Disk, Folder, MANIFEST};
use crate::log::{Credentials, Encryption, Manifest, Word};
use crate::maintenance::Maintenance;
use crate::sys::fork;

pub struct Instance {
    /// Never null. Only a forked child replaces it. The child leaks the parent's attachment, because its locks may be
    /// held by threads that do not exist in the child.
    attachment: AtomicPtr<Attachment>,
    is_closed: AtomicBool,
    pub path: PathBuf,
    /// The store's id, and the device and inode of its folder. Used to detect that the path now names another store.
    pub identity: [u64; 3],
    pub options: Options,
    pub disk: Arc<dyn Disk>,
    tuning: Tuning,
    /// A copy of the data keys, with which a forked child opens the store again.
    pub encryption: Encryption,
}

/// The engine of one process. Closing empties the cells, so that remaining handles hold no files or memory.
struct Attachment {
    generation: u32,
    engine: RcuCell<Engine>,
    maintenance: RcuCell<Maintenance>,
    rcu: Arc<Rcu>,
    /// The engine's data keys. A forked child never drops its parent's engine, so it wipes them through this field.
    encryption: Encryption,
}

/// Runs RCU reclamation at the end of a call if the store has been closed. `close` cannot free memory that a call in
/// progress still uses, so that call has to free it.
struct CollectIfClosed<'a> {
    instance: &'a Instance,
    attachment: &'a Attachment,
}

impl Drop for CollectIfClosed<'_> {
    #[inline]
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
        options.validate(tuning.min_max_size)?;
        let credentials = Credentials::of(&options)?;
        let folder = Folder::open(&*disk, path, options.may_create(), options.file_mode)?;
        let options = apply_saved(&folder, options.for_open_store())?;
        let (engine, manifest) = Engine::open(folder, options.clone(), credentials, tuning.clone(), false, meter)?;
        let encryption = engine.context().encryption.duplicate().ok_or_else(Error::closed)?;
        let folder = &engine.context().folder;
        let (path, identity) = (folder.path().to_owned(), identity_of(folder, manifest.store_id)?);
        let attachment = AtomicPtr::new(Box::into_raw(Attachment::new(Maintenance::start(engine, &manifest)?)));
        Ok(Self { attachment, is_closed: false.into(), path, identity, options, disk, tuning, encryption })
    }

    /// Runs a short call under an RCU guard, which keeps the engine and everything that the call reads in memory.
    #[inline]
    pub fn enter<T>(&self, call: impl FnOnce(&Engine, &Guard<'_>) -> Result<T>) -> Result<T> {
        let attachment = self.attachment()?;
        let _collect_if_closed = CollectIfClosed { instance: self, attachment };
        let guard = attachment.rcu.pin();
        call(attachment.engine.get(&guard).ok_or_else(Error::closed)?, &guard)
    }

    /// Like `enter`, for a write. If the write fails for lack of space, this evicts or compacts, and then retries.
    ///
    /// Backpressure is applied here, since this is outside every lock and guard of the engine.
    #[inline]
    pub fn write<T>(&self, mut call: impl FnMut(&Engine, &Guard<'_>) -> Result<T>) -> Result<T> {
        let mut waited_for_space = Duration::ZERO;
        loop {
            match self.enter(
                #[inline(always)]
                |engine, guard| Ok((call(engine, guard)?, engine.throttle().take_debt())),
            ) {
                Ok((result, debt)) => {
                    if let Some(debt) = debt {
                        self.wait_for_backpressure(debt);
                    }
                    return Ok(result);
                }
                Err(error) => self.make_room_after(error, &mut waited_for_space)?,
            }
        }
    }

    /// Applies backpressure: waits for `debt`, or until the store is closed.
    #[cold]
    fn wait_for_backpressure(&self, debt: Duration) {
        const LONGEST_SLEEP: Duration = Duration::from_millis(10);
        let until = Instant::now() + debt;
        self.add_to_total(Word::BackpressureNanos, debt.as_nanos() as u64);
        while let Some(rest) = until.checked_duration_since(Instant::now())
            && !self.is_closed()
        {
            if debt < SHORTEST_SLEEP { hint::spin_loop() } else { concurrency::sleep(rest.min(LONGEST_SLEEP)) }
        }
    }

    #[cold]
    fn make_room_after(&self, error: Error, waited_for_space: &mut Duration) -> Result<()> {
        let Some(shortage) = error.shortage() else { return Err(error) };
        let began = Instant::now();
        let maintenance = self.maintenance()?;
        let may_retry = match maintenance.make_room(shortage) {
            Ok(false) => maintenance.wait_for_removed_segments(waited_for_space),
            outcome => outcome,
        };
        self.add_to_total(Word::BackpressureNanos, began.elapsed().as_nanos() as u64);
        if may_retry? { Ok(()) } else { Err(error) }
    }

    /// See [`Engine::add_to_total`].
    pub fn add_to_total(&self, word: Word, amount: u64) {
        if let Ok(engine) = self.engine() {
            engine.add_to_total(word, amount);
        }
    }

    /// Like `enter`, but fails if the process has forked since `generation`. For snapshots and streams, which a forked
    /// child cannot use.
    #[inline]
    pub fn enter_unless_forked<T>(
        &self,
        generation: u32,
        call: impl FnOnce(&Engine, &Guard<'_>) -> Result<T>,
    ) -> Result<T> {
        check_generation(generation)?;
        self.enter(call)
    }

    /// Returns the engine for a long call. Unlike `enter`, this holds no RCU guard, so replaced tables and segments can
    /// still be freed.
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
        self.wipe_spare_keys();
        self.own_attachment().map_or(Ok(()), Attachment::close)
    }

    /// This process's engine wipes its own keys when its last call has ended.
    fn wipe_spare_keys(&self) {
        self.encryption.wipe();
        self.wipe_inherited_keys();
    }

    fn wipe_inherited_keys(&self) {
        let attachment = self.latest_attachment();
        if attachment.generation != fork::generation() {
            attachment.encryption.wipe();
        }
    }

    #[inline]
    fn attachment(&self) -> Result<&Attachment> {
        self.own_attachment().map_or_else(|| self.attach_after_fork(), Ok)
    }

    /// `None` in a forked child that has not used the store yet.
    #[inline]
    fn own_attachment(&self) -> Option<&Attachment> {
        let attachment = self.latest_attachment();
        (attachment.generation == fork::generation()).then_some(attachment)
    }

    /// The attachment of this process, or else the one that it has inherited.
    #[inline]
    fn latest_attachment(&self) -> &Attachment {
        // SAFETY: the pointer came from a box, which is freed only when the store is dropped.
        unsafe { &*self.attachment.load(SeqCst) }
    }

    /// Reopens the store in a forked child. It takes no inherited lock, since the parent's threads may have held any of
    /// them at the fork.
    #[cold]
    fn attach_after_fork(&self) -> Result<&Attachment> {
        let inherited = self.attachment.load(Acquire);
        if self.own_attachment().is_none() && !self.is_closed() {
            self.wipe_inherited_keys();
            let is_forced_read_only = !self.options.shared && !self.options.read_only;
            let options = Options {
                create: false,
                read_only: self.options.read_only || is_forced_read_only,
                ..self.options.clone()
            };
            let folder = Folder::open(&*self.disk, &self.path, false, options.file_mode)?;
            if folder.status(MANIFEST)?.is_none()
                || identity_of(&folder, Manifest::read(&folder)?.store_id)? != self.identity
            {
                return Err(store_replaced_error(&self.path));
            }
            let encryption = self.encryption.duplicate().ok_or_else(Error::closed)?;
            let credentials = Credentials::inherited(self.identity[0], encryption);
            let (engine, manifest) = Engine::open(
                folder,
                options,
                credentials,
                self.tuning.clone(),
                is_forced_read_only,
                &mut Meter::default(),
            )?;
            let own = Box::into_raw(Attachment::new(Maintenance::start(engine, &manifest)?));
            if self.attachment.compare_exchange(inherited, own, SeqCst, Acquire).is_err() {
                // SAFETY: another thread won the race, so this box was never shared.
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
        self.wipe_spare_keys();
        if self.own_attachment().is_some() {
            // SAFETY: the pointer came from a box, and every borrow of it borrowed the store.
            drop(unsafe { Box::from_raw(*self.attachment.get_mut()) });
        }
    }
}

fn identity_of(folder: &Folder, store_id: u64) -> Result<[u64; 3]> {
    folder.identity().map(|identity| [store_id, identity.device, identity.inode])
}

fn store_replaced_error(path: &Path) -> Error {
    let message = format!(
        "{path:?} is no longer the store that this handle was opened on, which has been moved or replaced; open it anew"
    );
    Error::new(ErrorKind::NoStore, message)
}

/// Fails if a snapshot, transaction, cursor or stream from `generation` is used in a forked child.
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
        let encryption = maintenance.engine().context().encryption.clone();
        let attachment = Self {
            generation: fork::generation(),
            engine: RcuCell::default(),
            maintenance: RcuCell::default(),
            rcu,
            encryption,
        };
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
        // Retired objects may hold an `Arc` of the `Rcu` that owns them. Collect them to break that cycle.
        self.rcu.collect();
    }
}
