//! One open store in one process.
//!
//! Locks, outermost first: maintenance duty, record ids, the write turn, the ledger. Readers wait for none of them.

mod blobs;
mod clock;
mod close;
mod commit;
mod create;
mod follow;
mod moment;
mod namespaces;
mod open;
mod read;
mod read_many;
mod sync;
mod traffic;
mod visibility;
mod write;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

pub use blobs::PendingBlob;
pub use clock::Clock;
pub use commit::{Turn, Write};
pub use create::{Contents, survey};
pub use moment::Moment;
pub use read::{Hit, Payload};
pub use write::Edit;

use self::commit::WriteState;
use self::follow::Following;
use self::namespaces::IdBlock;
use self::sync::Syncer;
use self::traffic::Traffic;
use self::visibility::Visibility;
use crate::concurrency::{Guard, Lock, Padded, RcuCell};
use crate::log::{Control, FileId};
use crate::maintenance::Maintenance;
use crate::state::{Context, History, LedgerLock, View};
use crate::{Error, ErrorKind, Options, Result};

pub struct Engine {
    pub options: Options,
    pub context: Context,
    pub clock: Clock,
    pub ledger: LedgerLock,
    pub maintenance: Maintenance,
    pub history: Arc<History>,
    /// The ledger's view, for readers. Empty once the engine has closed or failed.
    view: Arc<RcuCell<View>>,
    visibility: Padded<Visibility>,
    /// Present if other processes may write.
    following: Option<Following>,
    /// Present unless read-only.
    writing: Option<Writing>,
    /// Whether this is a forked child's stand-in for its parent's exclusive handle.
    is_inherited: bool,
    is_closing: AtomicBool,
    /// Whether the close has finished.
    has_closed: Lock<bool>,
}

pub struct Writing {
    pub control: Arc<Control>,
    pub member: u32,
    pub syncer: Syncer,
    pub traffic: Padded<Traffic>,
    /// Blobs being written, which no record refers to yet.
    pub pending_blobs: Lock<HashSet<FileId>>,
    /// The thread that has made all the latest commits, if its puts may be deferred; else zero.
    lone_writer: Padded<AtomicUsize>,
    turn: Padded<Lock<WriteState>>,
    ids: Lock<IdBlock>,
    directory_lock: Lock<Option<Box<dyn Send + Sync>>>,
}

impl Engine {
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

    /// For work that goes to the ledger directly, and so would miss that there is no view.
    pub fn check_sound(&self) -> Result<()> {
        self.ledger.check_sound()
    }
}
