//! The simulated computer, from one boot to its crash. Every call to the disk begins here.

use std::io;
use std::ops::Range;
use std::sync::Weak;

use fastrand::Rng;

use super::inode::Inode;
use super::storage::Storage;
use crate::fs::{LockMode, Reservation, SyncPoint};

/// What the file system can do.
#[derive(Clone, Copy, Debug)]
pub struct FileSystem {
    pub has_fallocate: bool,
    /// With `None`, only the files that are opened to be overwritten in place get blocks.
    pub reservation: Reservation,
    /// What the disk always reports as free.
    pub free_bytes: u64,
    pub has_hard_links: bool,
    pub has_locks: bool,
    pub has_shared_mappings: bool,
}

impl FileSystem {
    pub const ORDINARY: Self = Self {
        has_fallocate: true,
        reservation: Reservation::Firm,
        // With more free space, the size of a large segment's windows would depend on the real clock.
        free_bytes: 512 << 20,
        has_hard_links: true,
        has_locks: true,
        has_shared_mappings: true,
    };
}

/// The kinds of disk call, grouped by the ways in which they can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// Reads data or metadata.
    Read,
    /// Takes a descriptor.
    Open,
    /// Takes a descriptor, and space.
    Create,
    /// Takes address space.
    Map,
    Write,
    /// Anything else that takes space.
    Grow,
    Shrink,
    Sync,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// `EIO`. From a sync, it also leaves the pages marked clean.
    Device,
    /// `ENOSPC`.
    NoSpace,
    /// A write that writes only some of its bytes, and returns that count.
    ShortWrite,
    /// `EMFILE`.
    NoDescriptors,
    /// `ENOMEM`.
    NoAddressSpace,
}

impl Fault {
    pub const ALL: [Self; 5] =
        [Self::Device, Self::NoSpace, Self::ShortWrite, Self::NoDescriptors, Self::NoAddressSpace];

    pub fn applies_to(self, call: Call) -> bool {
        match self {
            Self::Device => true,
            Self::NoSpace => matches!(call, Call::Write | Call::Create | Call::Grow | Call::Sync),
            Self::NoDescriptors => matches!(call, Call::Open | Call::Create),
            Self::NoAddressSpace => call == Call::Map,
            Self::ShortWrite => call == Call::Write,
        }
    }

    pub fn error(self) -> io::Error {
        io::Error::from_raw_os_error(match self {
            Self::Device => libc::EIO,
            Self::NoDescriptors => libc::EMFILE,
            Self::NoAddressSpace => libc::ENOMEM,
            _ => libc::ENOSPC,
        })
    }
}

/// A fault that is injected into a range of calls, which are numbered from 0.
#[derive(Clone, Debug)]
pub struct Failure {
    pub fault: Fault,
    pub calls: Range<usize>,
}

/// The faults to inject, and a record of the calls so far. It carries over from one boot to the next.
#[derive(Default)]
pub struct Plan {
    pub failure: Option<Failure>,
    /// A sync that succeeds and does nothing.
    pub omitted: Option<SyncPoint>,
    /// The probability of simulating a crash at each change to the storage.
    pub crash_odds: f64,
    /// Every call so far.
    pub calls: Vec<Call>,
    /// How many of them returned an error.
    pub errors: usize,
    /// Each kind of sync that has been asked for.
    pub sync_points: Vec<SyncPoint>,
}

impl Plan {
    /// Records a sync, and returns whether it should take effect.
    pub fn record_sync(&mut self, point: SyncPoint) -> bool {
        if !self.sync_points.contains(&point) {
            self.sync_points.push(point);
        }
        self.omitted != Some(point)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// The processes die, and the page cache stays.
    Kill,
    PowerCut,
}

pub struct HeldLock {
    pub owner: usize,
    /// An inode's number and a byte, or a directory's number alone.
    pub target: (usize, Option<u64>),
    pub mode: LockMode,
}

pub struct Machine {
    pub storage: Storage,
    pub file_system: FileSystem,
    pub plan: Plan,
    /// Generates file names and faults. Crashes have their own generator, so simulating them does not change the run.
    pub rng: Rng,
    crash_rng: Rng,
    /// Set while the test itself reads the store. No call fails or crashes during that time.
    pub faults_paused: bool,
    /// The storage as it would be after each crash that was tried.
    pub crashes: Vec<(Crash, Storage)>,
    /// The inodes that are mapped for writing, each for as long as its mapping lives.
    pub writable_mappings: Vec<(usize, Weak<()>)>,
    /// Describes a mapped write that could have raised `SIGBUS` on a real disk.
    pub bad_mapped_write: Option<String>,
    pub locks: Vec<HeldLock>,
    pub lock_owners: usize,
    /// The offsets of each request for read-ahead.
    pub read_ahead: Vec<Range<u64>>,
    /// What another thread or process does just before the next call of this kind.
    pub hook: Option<(Call, Box<dyn FnOnce() + Send>)>,
}

impl Machine {
    pub fn new(storage: Storage, file_system: FileSystem, plan: Plan, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            storage,
            file_system,
            plan,
            crash_rng: rng.fork(),
            rng,
            faults_paused: false,
            crashes: Vec::new(),
            writable_mappings: Vec::new(),
            bad_mapped_write: None,
            locks: Vec::new(),
            lock_owners: 0,
            read_ahead: Vec::new(),
            hook: None,
        }
    }

    pub fn inode(&mut self, number: usize) -> &mut Inode {
        self.storage.inodes.get_mut(&number).unwrap()
    }

    /// Starts a call, and returns the fault to inject, if any.
    pub fn begin(&mut self, call: Call) -> Option<Fault> {
        if self.faults_paused {
            return None;
        }
        self.apply_mapped_writes();
        if !matches!(call, Call::Read | Call::Open | Call::Map) {
            self.maybe_crash();
        }
        let number = self.plan.calls.len();
        self.plan.calls.push(call);
        let failure = self.plan.failure.as_ref().filter(|failure| failure.calls.contains(&number));
        let fault = failure.map(|failure| failure.fault).filter(|fault| fault.applies_to(call));
        self.plan.errors += usize::from(fault.is_some_and(|fault| fault != Fault::ShortWrite));
        fault
    }

    /// Starts a call that does nothing if it fails.
    pub fn attempt(&mut self, call: Call) -> io::Result<()> {
        match self.begin(call) {
            Some(fault) => Err(fault.error()),
            None => Ok(()),
        }
    }

    /// Copies mapped writes to the page cache. Each is copied in two pieces, because a crash can interrupt a write.
    pub fn apply_mapped_writes(&mut self) {
        for (number, _) in self.writable_mappings.clone() {
            let Some((bytes, offset)) = self.inode(number).mapped_writes() else { continue };
            let range = offset..offset + bytes.len();
            if !self.inode(number).has_space_for(range.clone()) {
                self.bad_mapped_write =
                    Some(format!("bytes {range:?} of a mapping were written and have no disk space"));
            }
            let (first, rest) = bytes.split_at(self.rng.usize(..bytes.len()));
            self.inode(number).write(first, offset);
            self.maybe_crash();
            self.inode(number).write(rest, offset + first.len());
        }
        self.writable_mappings.retain(|(_, mapping)| mapping.strong_count() > 0);
    }

    pub fn maybe_crash(&mut self) {
        if self.crash_rng.f64() < self.plan.crash_odds {
            let crash = if self.crash_rng.u8(..4) == 0 { Crash::Kill } else { Crash::PowerCut };
            let storage = self.storage_after(crash);
            self.crashes.push((crash, storage));
        }
    }

    pub fn storage_after(&mut self, crash: Crash) -> Storage {
        match crash {
            Crash::Kill => self.storage.after_kill(),
            Crash::PowerCut => self.storage.after_power_cut(&mut self.crash_rng),
        }
    }

    /// Takes a lock or changes its mode, unless another owner holds a conflicting lock.
    pub fn try_lock(&mut self, wanted: HeldLock) -> io::Result<bool> {
        if !self.file_system.has_locks {
            return Err(io::Error::new(io::ErrorKind::Unsupported, "the file system has no working locks"));
        }
        let mut others = self.locks.iter().filter(|held| held.target == wanted.target && held.owner != wanted.owner);
        let is_free = others.all(|held| held.mode == LockMode::Shared && wanted.mode == LockMode::Shared);
        if is_free {
            self.locks.retain(|held| (held.owner, held.target) != (wanted.owner, wanted.target));
            self.locks.push(wanted);
        }
        Ok(is_free)
    }
}
