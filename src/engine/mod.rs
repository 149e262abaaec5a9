//! One open store in one process.
//!
//! Locks, outermost first: record ids, the write lock, the state. Readers wait for none of them.

mod blobs;
mod clock;
mod close;
mod commit;
mod compression;
mod counters;
mod create;
mod files;
mod follow;
mod namespaces;
mod open;
mod order;
mod read;
mod read_many;
mod sample;
mod size_limit;
mod snapshot;
mod sync;
mod throttle;
mod visibility;
mod write;

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, MutexGuard};

pub use blobs::PendingBlob;
pub use clock::Clock;
pub use commit::{Write, WriteLock};
pub use create::{Contents, create_empty, survey};
pub use read::{Hit, Payload};
pub use size_limit::{Cache, SizeLimit};
pub use snapshot::SnapshotView;
pub use throttle::{NEGLIGIBLE_GARBAGE, Throttle};
pub use write::Edit;

use self::commit::AppendState;
use self::counters::WriteCounters;
use self::follow::Follower;
use self::namespaces::IdBlock;
use self::sync::Syncer;
use self::visibility::Visibility;
use crate::base::{Error, ErrorKind, Options, Result};
use crate::concurrency::{Guard, Lock, Padded, RcuCell, Signal};
use crate::log::names::Role;
use crate::log::{Control, FileId};
use crate::state::{Context, History, State, StateLock, View};

pub struct Engine {
    // These never change.
    options: Options,
    context: Context,
    /// Whether this is a forked child's stand-in for its parent's exclusive handle.
    is_inherited: bool,
    /// Present if other processes may write. Changed under the state's lock.
    follower: Option<Follower>,
    /// Present unless read-only.
    writing: Option<Writing>,

    /// Has its own lock.
    state: StateLock,
    /// The state's view, for readers. Replaced under the state's lock, and empty once the engine has closed or failed.
    view: Arc<RcuCell<View>>,
    /// Changed under the state's lock.
    visibility: Padded<Visibility>,
    /// Changed under the state's lock, and read under locks of its own.
    history: Arc<History>,
    /// Has its own lock.
    clock: Clock,
    /// Atomics.
    throttle: Throttle,
    signals: Signals,
    /// Atomics, and a lock of its own.
    cache: Cache,
    /// Each is set once.
    compresses: AtomicBool,
    is_closing: AtomicBool,
}

/// What the engine asks of whoever looks after it.
#[derive(Default)]
pub struct Signals {
    /// There is garbage to remove, or a store that was idle is being written to.
    pub maintenance: Signal,
    /// There are commits to sync.
    pub unsynced: Signal,
}

/// What only a writer has. Every put changes the counters and the lock, so they share a cache line.
#[repr(C, align(128))]
struct Writing {
    counters: WriteCounters,
    write_lock: Lock<AppendState>,
    /// Shared with other processes, and touched only atomically.
    control: Arc<Control>,
    member: u32,
    /// Has its own lock.
    syncer: Syncer,
    /// Blobs being written, which no record refers to yet.
    pending_blobs: Lock<HashSet<FileId>>,
    /// Any writer sets it, from what it has seen itself.
    is_cold: AtomicBool,
    ids: Lock<IdBlock>,
    directory_lock: Lock<Option<Box<dyn Send + Sync>>>,
}

impl Engine {
    #[inline(always)]
    pub fn options(&self) -> &Options {
        &self.options
    }

    #[inline(always)]
    pub fn context(&self) -> &Context {
        &self.context
    }

    #[inline(always)]
    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    /// Locks the state, with every commit applied that this process has acknowledged.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// As [`Engine::state`], and with every commit that a get may have seen, even if its put has yet to return.
    fn state_for_reading(&self, guard: &Guard<'_>) -> Result<MutexGuard<'_, State>> {
        self.catch_up()?;
        let seen = if self.follower.is_none() { self.view(guard)?.segments.active().end() } else { 0 };
        loop {
            let state = self.state.lock();
            self.view(guard)?;
            if state.position >= seen {
                return Ok(state);
            }
            // The writer is a few stores short of queueing its put.
            drop(state);
            std::thread::yield_now();
        }
    }

    /// While the result lives, nothing that is read through it is freed.
    #[inline]
    pub fn pin(&self) -> Guard<'_> {
        self.context.rcu.pin()
    }

    #[inline]
    pub fn view<'a>(&'a self, guard: &'a Guard<'_>) -> Result<&'a View> {
        self.view.get(guard).ok_or_else(|| self.why_no_view())
    }

    #[cold]
    fn why_no_view(&self) -> Error {
        let passing = || self.follower.as_ref()?.failure().filter(|_| !self.is_closing());
        self.check_sound().err().or_else(passing).unwrap_or_else(Error::closed)
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.is_closing.load(Ordering::Relaxed)
    }

    /// Ends long work once the store starts to close.
    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.is_closing() { Err(Error::closed()) } else { Ok(()) }
    }

    pub fn throttle(&self) -> &Throttle {
        &self.throttle
    }

    #[inline(always)]
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    pub fn signals(&self) -> &Signals {
        &self.signals
    }

    /// Fails if the store was opened for reading.
    #[inline]
    pub fn check_writer(&self) -> Result<()> {
        self.writing().map(drop)
    }

    /// A writer's control page.
    pub fn control(&self) -> Result<&Control> {
        Ok(&self.writing()?.control)
    }

    pub fn counters(&self) -> Result<&WriteCounters> {
        Ok(&self.writing()?.counters)
    }

    pub fn is_only_writer(&self) -> bool {
        self.control().and_then(Control::has_other_writers).is_ok_and(|has_others| !has_others)
    }

    /// Whether a writer may still be at work on a file that no record refers to.
    ///
    /// Until this process `may_be_writing`, a file with its member number is from before a power cut, which repeats them.
    pub fn is_being_written(&self, file: Role, may_be_writing: bool) -> Result<bool> {
        let writing = self.writing()?;
        Ok(match file {
            Role::Blob(id) if id.creator() == writing.member => writing.pending_blobs.lock().contains(&id),
            Role::Segment(id) if id.creator() == writing.member => may_be_writing,
            Role::Blob(id) | Role::Segment(id) => self.options.shared && writing.control.is_alive(id.creator())?,
            _ => false,
        })
    }

    #[inline]
    fn writing(&self) -> Result<&Writing> {
        self.writing.as_ref().ok_or_else(|| self.read_only())
    }

    #[cold]
    fn read_only(&self) -> Error {
        let remedy = match self.is_inherited {
            true => "this handle came through a fork; open it with shared=true to write from both processes",
            false => "it was opened with read_only=true",
        };
        Error::new(ErrorKind::ReadOnly, format!("cannot write to store {:?}: {remedy}", self.context.folder.path()))
    }

    /// For work that goes to the state directly, and so would miss that there is no view.
    pub fn check_sound(&self) -> Result<()> {
        self.state.check_sound()
    }
}
