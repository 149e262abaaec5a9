//! Implements the engine's `Disk` trait on the simulated machine.

use std::any::Any;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::audit::STORE;
use super::inode::SECTOR;
use super::listing::Listing;
use super::machine::{Call, Crash, Failure, Fault, FileSystem, HeldLock, Machine, Plan};
use super::memory::Memory;
use super::storage::Storage;
use crate::api::Db;
use crate::log::names::{self, Role};
use crate::sys::disk::{
    Advice, ByteLocks, Directory, Disk, Identity, LockMode, Ownership, RawFile, Region, Reservation, Status, SyncPoint,
};
use crate::tests::fixture::{open_on, tuning};

const OWNERSHIP: Ownership = Ownership { user: 1, group: 1, mode: 0o666 };

#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<Machine>>);

impl SimDisk {
    pub fn new(file_system: FileSystem, plan: Plan, seed: u64) -> Self {
        Self::boot(Storage::default(), file_system, plan, seed)
    }

    pub fn ordinary() -> Self {
        Self::new(FileSystem::ORDINARY, Plan::default(), 0)
    }

    /// The disks that the simulated crashes so far have left.
    pub fn take_crashed_disks(&self) -> Vec<Self> {
        let mut machine = self.machine();
        let crashes = std::mem::take(&mut machine.crashes);
        crashes.into_iter().map(|(_, storage)| Self::boot(storage, machine.file_system, Plan::default(), 0)).collect()
    }

    pub(super) fn boot(storage: Storage, file_system: FileSystem, plan: Plan, seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Machine::new(storage, file_system, plan, seed))))
    }

    pub fn machine(&self) -> MutexGuard<'_, Machine> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Opens the store, with small segments and no threads.
    pub fn open(&self, options: &str) -> crate::base::Result<Db> {
        open_on(self.clone(), Path::new(STORE), options, tuning())
    }

    /// Lets `calls_before` calls succeed, and then injects the fault into the next `count` calls.
    pub fn fail(&self, fault: Fault, calls_before: usize, count: usize) {
        let plan = &mut self.machine().plan;
        let start = plan.calls.len() + calls_before;
        plan.failure = Some(Failure { fault, calls: start..start + count });
    }

    /// Runs `hook` just before the next call of this kind, to simulate another thread or process.
    pub fn before_next(&self, call: Call, hook: impl FnOnce() + Send + 'static) {
        self.machine().hook = Some((call, Box::new(hook)));
    }

    /// Returns a copy of this machine as it would be after a crash now. The copy has no planned faults.
    pub fn after(&self, crash: Crash) -> Self {
        let mut machine = self.machine();
        machine.apply_mapped_writes();
        Self::boot(machine.storage_after(crash), machine.file_system, Plan::default(), machine.rng.u64(..))
    }

    fn machine_for(&self, call: Call) -> MutexGuard<'_, Machine> {
        let hook = self.machine().hook.take_if(|(awaited, _)| *awaited == call);
        if let Some((_, hook)) = hook {
            hook();
        }
        self.machine()
    }

    fn attempt(&self, call: Call) -> io::Result<MutexGuard<'_, Machine>> {
        let mut machine = self.machine_for(call);
        machine.attempt(call)?;
        Ok(machine)
    }

    fn advise(&self, advice: Advice, range: Range<u64>) {
        if advice == Advice::ReadSoon {
            self.machine().read_ahead.push(range);
        }
    }

    fn locks(&self, file: usize) -> SimLocks {
        let mut machine = self.machine();
        machine.lock_owners += 1;
        SimLocks { disk: self.clone(), file, owner: machine.lock_owners }
    }
}

impl Disk for SimDisk {
    fn open_directory(&self, path: &Path, create: bool) -> io::Result<Box<dyn Directory>> {
        let listings = &mut self.attempt(Call::Read)?.storage.listings;
        if !create && !listings.contains_key(path) {
            return Err(ErrorKind::NotFound.into());
        }
        listings.entry(path.to_owned()).or_default();
        Ok(Box::new(SimDirectory { disk: self.clone(), path: path.to_owned() }))
    }
}

struct SimDirectory {
    disk: SimDisk,
    path: PathBuf,
}

impl SimDirectory {
    fn listing<'a>(&self, machine: &'a mut Machine) -> &'a mut Listing {
        machine.storage.listings.get_mut(&self.path).unwrap()
    }

    fn find(&self, machine: &mut Machine, name: &str) -> io::Result<usize> {
        self.listing(machine).names().get(name).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn file(&self, name: &str, inode: usize, is_writable: bool) -> Box<dyn RawFile> {
        let is_in_place = Role::of(name) == Role::Fixed || name.starts_with(names::CONTROL);
        Box::new(SimFile { disk: self.disk.clone(), inode, is_writable, is_in_place })
    }

    fn number(&self) -> usize {
        crate::sys::checksum::crc32c([self.path.as_os_str().as_encoded_bytes()]) as usize
    }
}

fn status_of(machine: &mut Machine, inode: usize) -> Status {
    let names =
        machine.storage.listings.values().flat_map(Listing::names).filter(|(_, named)| **named == inode).count();
    let len = machine.inode(inode).bytes().len() as u64;
    let identity = Identity { device: 0, inode: inode as u64, born: 0 };
    Status { len, identity, ownership: OWNERSHIP, is_hard_linked: names > 1 }
}

impl Directory for SimDirectory {
    fn open(&self, name: &str, writable: bool) -> io::Result<Box<dyn RawFile>> {
        let inode = self.find(&mut *self.disk.attempt(Call::Open)?, name)?;
        Ok(self.file(name, inode, writable))
    }

    fn create(&self, name: &str, _: u32, _: bool) -> io::Result<Box<dyn RawFile>> {
        let machine = &mut *self.disk.attempt(Call::Create)?;
        if self.find(machine, name).is_ok() {
            return Err(io::Error::from_raw_os_error(libc::EEXIST));
        }
        let inode = machine.storage.new_inode();
        self.listing(machine).change(None, Some((name, inode)));
        Ok(self.file(name, inode, true))
    }

    fn status(&self, name: &str) -> io::Result<Status> {
        let machine = &mut *self.disk.attempt(Call::Read)?;
        if name.is_empty() {
            let identity = Identity { device: 0, inode: self.number() as u64, born: 1 };
            return Ok(Status { len: 0, identity, ownership: OWNERSHIP, is_hard_linked: false });
        }
        self.find(machine, name).map(|inode| status_of(machine, inode))
    }

    fn set_ownership(&self, _: Ownership) {}

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let machine = &mut *self.disk.attempt(Call::Grow)?;
        let inode = self.find(machine, from)?;
        self.listing(machine).change(Some(from), Some((to, inode)));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let machine = &mut *self.disk.attempt(Call::Shrink)?;
        self.find(machine, name)?;
        self.listing(machine).change(Some(name), None);
        Ok(())
    }

    fn link(&self, name: &str, into: &dyn Directory) -> io::Result<()> {
        let machine = &mut *self.disk.attempt(Call::Grow)?;
        let into = (into as &dyn Any).downcast_ref::<Self>().filter(|_| machine.file_system.has_hard_links);
        let into = into.ok_or(ErrorKind::CrossesDevices)?;
        if into.find(machine, name).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let inode = self.find(machine, name)?;
        into.listing(machine).change(None, Some((name, inode)));
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.listing(&mut *self.disk.attempt(Call::Open)?).names().keys().cloned().collect())
    }

    fn sync(&self, point: SyncPoint) -> io::Result<()> {
        let machine = &mut *self.disk.attempt(Call::Sync)?;
        if machine.plan.record_sync(point) {
            self.listing(machine).sync();
        }
        Ok(())
    }

    fn is_layered(&self) -> bool {
        false
    }

    fn is_locked_by_this_process(&self) -> bool {
        false
    }

    fn free_bytes(&self) -> io::Result<u64> {
        self.disk.attempt(Call::Read).map(|machine| machine.file_system.free_bytes)
    }

    fn try_lock(&self, mode: LockMode) -> io::Result<Option<Box<dyn Send + Sync>>> {
        let locks = self.disk.locks(self.number());
        let wanted = HeldLock { owner: locks.owner, target: (locks.file, None), mode };
        let is_taken = self.disk.attempt(Call::Read)?.try_lock(wanted)?;
        Ok(is_taken.then(|| Box::new(locks) as _))
    }

    fn byte_locks(&self, name: &str, _: bool) -> io::Result<Box<dyn ByteLocks>> {
        let inode = self.find(&mut *self.disk.attempt(Call::Open)?, name)?;
        Ok(Box::new(self.disk.locks(inode)))
    }

    fn random(&self) -> io::Result<u64> {
        Ok(self.disk.machine().rng.u64(..))
    }
}

struct SimFile {
    disk: SimDisk,
    inode: usize,
    is_writable: bool,
    /// Whether the file is overwritten in place, so that it keeps its reserved blocks on a copy-on-write file system.
    is_in_place: bool,
}

impl SimFile {
    fn check_writable(&self) {
        assert!(self.is_writable, "a file that was opened for reading is being changed");
    }
}

impl RawFile for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut machine = self.disk.attempt(Call::Read)?;
        io::Read::read(&mut machine.inode(self.inode).bytes().get(offset as usize..).unwrap_or_default(), buffer)
    }

    /// A write that fails may have changed some of the bytes, or all.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.check_writable();
        let mut machine = self.disk.machine_for(Call::Write);
        let fault = machine.begin(Call::Write);
        // The kernel copies into the cache a page at a time, so a write never stops within a sector.
        let stop = (offset as usize + machine.rng.usize(1..=bytes.len())).next_multiple_of(SECTOR);
        let partial_len = bytes.len().min(stop - offset as usize);
        let len = match fault {
            None => bytes.len(),
            Some(Fault::ShortWrite) => partial_len,
            Some(_) => machine.rng.choice([0, partial_len, bytes.len()]).unwrap(),
        };
        if len > 0 {
            machine.inode(self.inode).write(&bytes[..len], offset as usize);
        }
        match fault {
            None | Some(Fault::ShortWrite) => Ok(len),
            Some(fault) => Err(fault.error()),
        }
    }

    fn status(&self) -> io::Result<Status> {
        Ok(status_of(&mut *self.disk.attempt(Call::Read)?, self.inode))
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.check_writable();
        self.disk.attempt(Call::Shrink).map(|mut machine| machine.inode(self.inode).set_len(len as usize))
    }

    fn set_ownership(&self, _: Ownership) {}

    fn allocate(&self, range: Range<u64>) -> io::Result<Reservation> {
        self.check_writable();
        let mut machine = self.disk.attempt(Call::Grow)?;
        let FileSystem { has_fallocate, reservation, .. } = machine.file_system;
        let inode = machine.inode(self.inode);
        match has_fallocate {
            false => return Ok(Reservation::None),
            true if range.is_empty() => return Err(ErrorKind::InvalidInput.into()),
            true if reservation != Reservation::None || self.is_in_place => {
                inode.allocate(range.start as usize..range.end as usize)
            }
            true => inode.set_len(inode.bytes().len().max(range.end as usize)),
        }
        Ok(reservation)
    }

    fn sync(&self, point: SyncPoint) -> io::Result<()> {
        self.sync_prefix(u64::MAX, point)
    }

    fn sync_prefix(&self, len: u64, point: SyncPoint) -> io::Result<()> {
        let mut machine = self.disk.machine_for(Call::Sync);
        if let Some(fault) = machine.begin(Call::Sync) {
            let mut rng = machine.rng.fork();
            machine.inode(self.inode).fail_to_sync(&mut rng);
            return Err(fault.error());
        }
        if machine.plan.record_sync(point) {
            machine.inode(self.inode).sync_prefix(len as usize);
        }
        Ok(())
    }

    fn advise(&self, advice: Advice, range: Range<u64>) {
        self.disk.advise(advice, range);
    }

    fn map(&self, len: usize, writable: bool) -> io::Result<Box<dyn Region>> {
        let mut machine = self.disk.attempt(Call::Map)?;
        let alive = Arc::new(());
        if !machine.file_system.has_shared_mappings {
            return Err(io::Error::new(ErrorKind::Unsupported, "the file system has no shared mappings"));
        }
        if writable {
            self.check_writable();
            machine.writable_mappings.push((self.inode, Arc::downgrade(&alive)));
        }
        Ok(Box::new(SimRegion {
            disk: self.disk.clone(),
            inode: self.inode,
            memory: machine.inode(self.inode).map(len),
            _alive: alive,
        }))
    }
}

struct SimRegion {
    disk: SimDisk,
    inode: usize,
    memory: Arc<Memory>,
    _alive: Arc<()>,
}

// SAFETY: the memory is aligned, never moves, and is at least as long as was asked for.
unsafe impl Region for SimRegion {
    fn start(&self) -> *mut u8 {
        self.memory.start()
    }

    fn advise(&self, advice: Advice, range: Range<usize>) {
        self.disk.advise(advice, range.start as u64..range.end as u64);
    }

    fn prepare_for_writing(&self, range: Range<usize>) -> io::Result<()> {
        let mut machine = self.disk.machine();
        let inode = machine.inode(self.inode);
        assert!(range.end <= inode.bytes().len(), "the pages lie past the end of the file");
        inode.allocate(range);
        Ok(())
    }
}

struct SimLocks {
    disk: SimDisk,
    file: usize,
    owner: usize,
}

impl ByteLocks for SimLocks {
    fn try_lock(&self, byte: u64, mode: LockMode) -> io::Result<bool> {
        self.disk.machine().try_lock(HeldLock { owner: self.owner, target: (self.file, Some(byte)), mode })
    }

    fn unlock(&self, byte: u64) {
        self.disk.machine().locks.retain(|held| (held.owner, held.target.1) != (self.owner, Some(byte)));
    }

    fn unlock_all(&self) {
        self.disk.machine().locks.retain(|held| held.owner != self.owner);
    }

    fn held_by_others(&self, bytes: Range<u64>) -> io::Result<bool> {
        let machine = self.disk.machine();
        let mut others = machine.locks.iter().filter(|held| held.owner != self.owner && held.target.0 == self.file);
        Ok(others.any(|held| held.target.1.is_some_and(|byte| bytes.contains(&byte))))
    }
}

impl Drop for SimLocks {
    fn drop(&mut self) {
        self.unlock_all();
    }
}
