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
        // On a roomier disk, the windows of a large segment would be sized by the real clock.
        free_bytes: 512 << 20,
        has_hard_links: true,
        has_locks: true,
        has_shared_mappings: true,
    };
}

/// A call to the disk, by the ways in which it can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Look,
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
    /// A write that takes only some of its bytes, and says so.
    ShortWrite,
    /// `EMFILE`.
    NoDescriptors,
    /// `ENOMEM`.
    NoAddressSpace,
}

impl Fault {
    pub const ALL: [Self; 5] =
        [Self::Device, Self::NoSpace, Self::ShortWrite, Self::NoDescriptors, Self::NoAddressSpace];

    pub fn strikes(self, call: Call) -> bool {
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

/// A fault that strikes some calls, by their number.
#[derive(Clone, Debug)]
pub struct Failure {
    pub fault: Fault,
    pub calls: Range<usize>,
}

/// What is to go wrong, and what has. It carries over from one boot to the next.
#[derive(Default)]
pub struct Plan {
    pub failure: Option<Failure>,
    /// A sync that succeeds and does nothing.
    pub omitted: Option<SyncPoint>,
    /// How likely a crash is to be tried at each change.
    pub crash_odds: f64,
    /// Every call so far.
    pub calls: Vec<Call>,
    /// How many of them returned an error.
    pub errors: usize,
    /// Each kind of sync that has been asked for.
    pub sync_points: Vec<SyncPoint>,
}

impl Plan {
    /// Notes a sync, and returns whether it is to have any effect.
    pub fn honours(&mut self, point: SyncPoint) -> bool {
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
    /// For names and faults. Crashes have a generator of their own, so that trying them does not change the run.
    pub rng: Rng,
    crash_rng: Rng,
    /// While the test itself looks at the store, nothing fails or crashes.
    pub is_quiet: bool,
    /// The storage as it would be after each crash that was tried.
    pub crashes: Vec<(Crash, Storage)>,
    /// The inodes that are mapped for writing, each for as long as its mapping lives.
    pub watched: Vec<(usize, Weak<()>)>,
    /// A store through a mapping that a real disk could have answered with `SIGBUS`.
    pub bad_store: Option<String>,
    pub locks: Vec<HeldLock>,
    pub lock_owners: usize,
    /// The offsets of each request for read-ahead.
    pub read_ahead: Vec<Range<u64>>,
    /// What another thread or process does just before the next call of this kind.
    pub interlude: Option<(Call, Box<dyn FnOnce() + Send>)>,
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
            is_quiet: false,
            crashes: Vec::new(),
            watched: Vec::new(),
            bad_store: None,
            locks: Vec::new(),
            lock_owners: 0,
            read_ahead: Vec::new(),
            interlude: None,
        }
    }

    pub fn inode(&mut self, number: usize) -> &mut Inode {
        self.storage.inodes.get_mut(&number).unwrap()
    }

    /// Starts a call, and returns the fault that it is to suffer.
    pub fn begin(&mut self, call: Call) -> Option<Fault> {
        if self.is_quiet {
            return None;
        }
        self.notice_stores();
        if !matches!(call, Call::Look | Call::Open | Call::Map) {
            self.perhaps_crash();
        }
        let number = self.plan.calls.len();
        self.plan.calls.push(call);
        let failure = self.plan.failure.as_ref().filter(|failure| failure.calls.contains(&number));
        let fault = failure.map(|failure| failure.fault).filter(|fault| fault.strikes(call));
        self.plan.errors += usize::from(fault.is_some_and(|fault| fault != Fault::ShortWrite));
        fault
    }

    /// Starts a call that does nothing if it fails.
    pub fn attempt(&mut self, call: Call) -> io::Result<()> {
        self.begin(call).map_or(Ok(()), |fault| Err(fault.error()))
    }

    /// Takes in what has been stored through mappings. It goes in two pieces, as a crash can come amid a copy.
    pub fn notice_stores(&mut self) {
        for (number, _) in self.watched.clone() {
            let Some((bytes, offset)) = self.inode(number).stores() else { continue };
            let range = offset..offset + bytes.len();
            if !self.inode(number).has_space_for(range.clone()) {
                self.bad_store = Some(format!("bytes {range:?} of a mapping were written and have no disk space"));
            }
            let (first, rest) = bytes.split_at(self.rng.usize(..bytes.len()));
            self.inode(number).write(first, offset);
            self.perhaps_crash();
            self.inode(number).write(rest, offset + first.len());
        }
        self.watched.retain(|(_, mapping)| mapping.strong_count() > 0);
    }

    pub fn perhaps_crash(&mut self) {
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

    /// Takes a lock or changes its mode, unless somebody else's is in the way.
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
