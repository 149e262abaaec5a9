//! One open store in one process.
//!
//! Locks, outermost first: maintenance duty, record ids, the write lock, the state. Readers wait for none of them.

mod blobs;
mod clock;
mod close;
mod commit;
mod counters;
mod create;
mod follow;
mod namespaces;
mod open;
mod read;
mod read_many;
mod snapshot;
mod sync;
mod visibility;
mod write;

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, MutexGuard};

pub use blobs::PendingBlob;
pub use clock::Clock;
pub use commit::{Write, WriteLock};
pub use create::{Contents, survey};
pub use read::{Hit, Payload};
pub use snapshot::SnapshotView;
pub use write::Edit;

use self::commit::AppendState;
use self::counters::WriteCounters;
use self::follow::Follower;
use self::namespaces::IdBlock;
use self::sync::Syncer;
use self::visibility::Visibility;
use crate::base::{Error, ErrorKind, Options, Result};
use crate::concurrency::{Guard, Lock, Padded, RcuCell};
use crate::log::{Control, FileId};
use crate::maintenance::Maintenance;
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
    pub maintenance: Maintenance,
    /// Set once.
    is_closing: AtomicBool,
    has_closed: Lock<bool>,
}

/// What only a writer has.
pub struct Writing {
    /// Shared with other processes, and touched only atomically.
    pub control: Arc<Control>,
    pub member: u32,
    /// Has its own lock.
    pub syncer: Syncer,
    pub counters: Padded<WriteCounters>,
    /// Blobs being written, which no record refers to yet.
    pub pending_blobs: Lock<HashSet<FileId>>,
    /// The thread that has made all the latest commits, if its puts may be deferred; else zero. Set under `write_lock`.
    lone_writer: Padded<AtomicUsize>,
    write_lock: Padded<Lock<AppendState>>,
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

    /// Locks the state, with every commit of this process applied.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// While the result lives, nothing that is read through it is freed.
    #[inline]
    pub fn pin(&self) -> Guard<'_> {
        self.context.rcu.pin()
    }

    #[inline]
    pub fn view<'a>(&'a self, guard: &'a Guard<'_>) -> Result<&'a View> {
        self.view.get(guard).ok_or_else(|| self.check_sound().err().unwrap_or_else(Error::closed))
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

    #[inline]
    pub fn writing(&self) -> Result<&Writing> {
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
