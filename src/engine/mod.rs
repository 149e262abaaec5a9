//! One open store in one process.
//!
//! The lock order is: record ids, the write lock, the preparer's work lock, the state lock. The fast path of a read
//! waits for none of them.

mod acknowledge;
mod blobs;
mod cache;
mod clock;
mod close;
mod commit;
mod committer;
mod compression;
mod counters;
mod create;
mod delete_many;
pub mod feed;
mod files;
mod follow;
mod namespaces;
mod open;
mod order;
mod prepare;
mod read;
mod read_many;
mod role;
mod sample;
mod size_limit;
mod snapshot;
mod sync;
mod throttle;
mod visibility;
mod write;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, MutexGuard};

pub use blobs::PendingBlob;
pub use cache::Cache;
pub use clock::Clock;
pub use commit::Write;
pub use committer::Committer;
pub use create::{Contents, create_empty, existing_store_folder, survey};
#[cfg(feature = "cli")]
pub use files::make_private;
pub use read::{Hit, Payload};
pub use size_limit::SizeLimit;
pub use snapshot::SnapshotView;
pub use throttle::{NEGLIGIBLE_GARBAGE, SHORTEST_SLEEP, Throttle};
pub use write::Edit;

use self::counters::WriteCounters;
use self::role::{Role, Writing};
use self::visibility::Visibility;
use crate::base::{Error, Options, Result};
use crate::concurrency::{Guard, Padded, RcuCell, Signal};
use crate::log::{Control, Word, names};
use crate::state::{Context, State, StateLock, View};

pub struct Engine {
    // These three fields never change after the store is opened.
    options: Options,
    context: Context,
    role: Role,

    /// Has its own lock.
    state: StateLock,
    /// The state's current view, which readers load without a lock. It is replaced under the state lock, and is empty
    /// once the engine has closed or failed.
    view: Arc<RcuCell<View>>,
    /// Changed under the state lock.
    visibility: Padded<Visibility>,
    /// Has its own lock.
    clock: Clock,
    /// Needs no outer lock.
    throttle: Throttle,
    signals: Signals,
    /// Needs no outer lock.
    cache: Cache,
    /// Each of these two flags changes only once, from false to true.
    compresses: AtomicBool,
    is_closing: AtomicBool,
}

/// The signals with which the engine wakes the background tasks.
#[derive(Default)]
pub struct Signals {
    /// There is garbage to remove, or a store that was idle is being written to.
    pub maintenance: Signal,
    /// There are commits to sync.
    pub unsynced: Signal,
    /// The log has grown, so there may be full pages whose writeback can start.
    pub writeback: Signal,
}

impl Engine {
    #[inline]
    pub fn options(&self) -> &Options {
        &self.options
    }

    #[inline]
    pub fn context(&self) -> &Context {
        &self.context
    }

    #[inline]
    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    /// Locks the state and applies the deferred puts, so that it includes every commit that this process has
    /// acknowledged.
    pub fn current_state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        self.state.apply_deferred(&mut state);
        state
    }

    /// Like [`Engine::current_state`], but also includes every commit that a get may have seen, even if its put has not
    /// returned yet.
    fn state_for_reading(&self, guard: &Guard<'_>) -> Result<MutexGuard<'_, State>> {
        self.catch_up()?;
        let seen = if let Role::SoleWriter(writing) = &self.role { writing.control.get(Word::Tail) } else { 0 };
        loop {
            let state = self.current_state();
            self.view(guard)?;
            if state.position >= seen {
                return Ok(state);
            }
            // The writer has advanced the log's end but not yet queued the put. Retry.
            drop(state);
            std::thread::yield_now();
        }
    }

    /// Enters an RCU read section. Nothing that is read through the returned guard is freed until the guard is dropped.
    #[inline]
    pub fn pin(&self) -> Guard<'_> {
        self.context.rcu.pin()
    }

    #[inline]
    pub fn view<'a>(&'a self, guard: &'a Guard<'_>) -> Result<&'a View> {
        self.view.get(guard).ok_or_else(|| self.no_view_error())
    }

    #[cold]
    fn no_view_error(&self) -> Error {
        if let Err(error) = self.check_not_failed() {
            return error;
        }
        match self.role.follower().and_then(|follower| follower.failure()) {
            Some(error) if !self.is_closing() => error,
            _ => Error::closed(),
        }
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.is_closing.load(Ordering::Relaxed)
    }

    /// Fails once the store has started to close. Long operations call this so that they stop early.
    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.is_closing() { Err(Error::closed()) } else { Ok(()) }
    }

    pub fn throttle(&self) -> &Throttle {
        &self.throttle
    }

    #[inline]
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    pub fn signals(&self) -> &Signals {
        &self.signals
    }

    /// Returns the control page. Fails if the handle is read-only.
    pub fn control(&self) -> Result<&Control> {
        Ok(&self.writing()?.control)
    }

    /// The control page for reading, which a read-only handle has too once a writer has created it.
    pub fn any_control(&self) -> Option<&Control> {
        self.role.writing().map(|writing| &*writing.control).or_else(|| self.role.follower()?.control())
    }

    /// Adds to a statistic that all processes share. It is skipped if the control page cannot be written.
    pub fn add_to_total(&self, word: Word, amount: u64) {
        if let Ok(page) = self.control().and_then(Control::writable) {
            page.add(word, amount);
        }
    }

    pub fn counters(&self) -> Result<&WriteCounters> {
        Ok(&self.writing()?.counters)
    }

    pub fn is_only_writer(&self) -> bool {
        self.control().and_then(Control::has_other_writers).is_ok_and(|has_others| !has_others)
    }

    /// Whether a writer may still be writing a file that no record refers to yet.
    ///
    /// Member numbers can repeat after a power cut. So while `may_be_writing` is false, a segment with this process's
    /// member number is a leftover from before the power cut.
    pub fn is_being_written(&self, file: names::Role, may_be_writing: bool) -> Result<bool> {
        let writing = self.writing()?;
        Ok(match file {
            names::Role::Blob(id) if id.creator() == writing.member => writing.pending_blobs.lock().contains(&id),
            names::Role::Segment(id) if id.creator() == writing.member => may_be_writing,
            names::Role::Blob(id) | names::Role::Segment(id) => {
                self.options.shared && writing.control.is_alive(id.creator())?
            }
            _ => false,
        })
    }

    /// Fails if the in-memory state no longer matches the log. Code that locks the state directly must call this,
    /// because it does not get the error from [`Engine::view`].
    pub fn check_not_failed(&self) -> Result<()> {
        self.state.check_not_failed()
    }
}
