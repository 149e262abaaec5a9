//! The control page (`hashkv.lock`): shared memory and locks for the processes that have a store open.
//!
//! The page does not have to survive a crash, because the first writer to open the store initializes it. Byte-range
//! locks on the file show which processes are alive, since the kernel releases a lock when its holder dies. Process ids
//! are never used for that.

mod events;
mod file;
mod owner;
mod shared_page;
mod totals;
mod writable;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, fence};
use std::time::Duration;

pub use events::Event;
pub use owner::FolderFence;
pub use shared_page::SharedPage;
pub use totals::{LOOKUP_STRIPES, SharedLookups};
use writable::SLEEPERS;
pub use writable::{WritablePage, WriteLockGuard};

use super::{Space, names};
use crate::base::{Error, Result};
use crate::concurrency;
use crate::fs::{ByteLocks, Folder, Identity, LockMode, Mapping, Reservation};

const PAGE: u64 = 4_096;

/// Held by the writer that is opening the store.
const OPENING_BYTE: u64 = 0;
/// Each writer takes a shared lock on this byte once the page is initialized.
const LIVE_BYTE: u64 = 1;
/// Held by the writer that is compacting or changing the manifest.
const MAINTENANCE_BYTE: u64 = 2;
/// Each process that is loading the store holds a shared lock on this byte, so that compaction delays removing files.
const LOADING_BYTE: u64 = 3;
/// Each writer that has a fencing token holds a shared lock on this byte, even after its token has been revoked.
const FENCED_BYTE: u64 = 4;
/// Held by the process that is changing the saved options.
const OPTIONS_BYTE: u64 = 5;
/// Each writer locks the byte at this offset plus its member number.
const MEMBER_BYTES: u64 = 16;
/// Each snapshot holds a shared lock on the byte at this offset plus its log position.
const PIN_BYTES: u64 = 1 << 32;
/// Each replicator holds a shared lock on the byte at this offset plus the position up to which it has shipped the log.
const SHIPPED_BYTES: u64 = 5 << 60;
/// Later positions count as this one, so that the locks stay below `MEMOIZE_BYTES`.
const MAX_SHIPPED: u64 = (1 << 60) - 1;
/// The bytes from here on belong to Python's `memoize`.
const MEMOIZE_BYTES: u64 = 3 << 61;
const _: () = assert!(PIN_BYTES + super::MAX_POSITION <= SHIPPED_BYTES && SHIPPED_BYTES + MAX_SHIPPED < MEMOIZE_BYTES);

/// The 64-bit words of the page, by index. The write lock is in word 1. [`Event`] and the totals use further words.
#[derive(Clone, Copy)]
pub enum Word {
    /// The position after the last commit.
    Tail = 0,
    /// Changes whenever a writer opens the store.
    Generation = 16,
    /// Changes whenever segments may have been removed from the manifest.
    ManifestVersion,
    /// Changes whenever the active segment's file is truncated.
    TruncateCount,
    /// Nonzero if bytes of an unfinished commit may lie past the tail.
    TailDirty,
    /// Nonzero once a sync has failed.
    SyncFailed,
    /// Unsynced bytes below this position must be written again before the next fsync, because a failed fsync may have
    /// left their pages marked clean.
    RewriteBelow,
    /// Files that were needed only before this position may be removed, unless a snapshot has pinned them.
    RemovableBelow,
    /// The position at which log replay starts when the store is opened from its checkpoint.
    CheckpointPosition,
    /// The counter from which writers take their member numbers.
    LastMember,
    /// The process id of the last writer to open the store. It is used only in error messages.
    OpenerPid,
    /// Identifies the folder that the writers use. It is computed from the folder's inode number and birth time.
    Folder,
    /// Equals `Generation` if the last writer to open was of release 07ce4c4. Later releases must not set it. That
    /// release would then trust `Folder`, and would mistake the store for a copy if only one of the two processes can
    /// see birth times.
    FolderGeneration,
    /// Nonzero from a writer's open until the last writer's close.
    InUse,
    /// Nonzero once a folder that shared this page through a hard link has replaced it with a new page. No writer uses
    /// this page again.
    Abandoned,
    /// Changes before and after a blob that is being written allocates or frees disk space.
    BlobAllocationCount,
    /// The position up to which the log has been synced.
    Synced = 32,
    /// These two count the fsyncs of the log. A failed fsync sets `SyncFailed` before it is counted as ended.
    SyncsBegun,
    SyncsEnded,
    /// The size of a large write that is waiting for space under the size limit. Other writers must leave that much
    /// free.
    ReservedBytes,
    /// This word and the next two are the [`Space`] account. This one is the total size of the files minus `Tail`, with
    /// wrapping.
    SpaceOffset,
    /// The size of the files that are kept only for snapshots or for the change feed.
    HeldBytes,
    /// The space that is set aside for the checkpoint.
    CheckpointBytes,
    /// Nonzero if segments have been removed since the checkpoint was written. Loading it must then purge their
    /// entries.
    CheckpointOutdated,
    /// Nonzero once a writer on another mount has taken the store over. Nobody commits through this page again.
    Revoked = 48,
    /// Nonzero from the moment that a writer on a local file system begins to open, until the last writer's close.
    Claimed,
    /// The two inputs of `Folder`. They are valid only if `folder_number` of them equals `Folder`. The birth time is
    /// zero if no writer could see it.
    FolderInode,
    FolderBirthTime,
    /// Equals `Generation` if the last writer to open has set `FolderInode` and `FolderBirthTime`.
    FolderPartsGeneration,
    /// Changes whenever the log may have been replaced, as by a restore. A position seen earlier may then mean another
    /// record.
    LogEpoch,
    /// This word and the next two are totals over all processes, for the statistics.
    Evictions = 64,
    Conflicts,
    BackpressureNanos,
    /// When background work last failed in any writer, in milliseconds since 1970, or zero.
    ErrorTime,
    /// The checksum of that failure's message.
    ErrorChecksum,
    /// When the oldest commit that is not synced was made, in milliseconds since 1970, or zero.
    UnsyncedSince = 80,
}

pub struct Control {
    page: Mapping,
    locks: Box<dyn ByteLocks>,
    folder: Arc<Folder>,
    identity: Identity,
    /// Unless this is `Firm`, writing to the mapped page may need a new disk block, for example after the file has been
    /// cloned or snapshotted.
    reservation: Reservation,
    /// The fencing token. This writer may commit only while `hashkv.owner` contains it. It changes only while the store
    /// is being opened.
    token: AtomicU64,
    is_taking_over: bool,
}

/// `page` must be a mapping of a control page.
#[inline]
fn words_of(page: &Mapping) -> &[AtomicU64; PAGE as usize / 8] {
    // SAFETY: this module maps only whole control pages. They are aligned, and every process touches them only
    // atomically.
    unsafe { &*page.start().cast() }
}

impl Control {
    #[inline]
    pub fn space(&self) -> Space<'_> {
        Space::new(self, &self.folder)
    }

    pub fn reservation(&self) -> Reservation {
        self.reservation
    }

    #[inline]
    fn atomic(&self, word: Word) -> &AtomicU64 {
        &words_of(&self.page)[word as usize]
    }

    #[inline]
    pub fn get(&self, word: Word) -> u64 {
        // Readers map the page read-only, where only a relaxed atomic load is guaranteed to work.
        let value = self.atomic(word).load(Relaxed);
        fence(Acquire);
        value
    }

    fn try_lock_opening(&self) -> Result<bool> {
        self.try_lock(OPENING_BYTE, LockMode::Exclusive)
    }

    pub fn unlock_opening(&self) {
        self.locks.unlock(OPENING_BYTE);
    }

    pub fn try_lock_maintenance(&self) -> Result<bool> {
        self.try_lock(MAINTENANCE_BYTE, LockMode::Exclusive)
    }

    pub fn unlock_maintenance(&self) {
        self.locks.unlock(MAINTENANCE_BYTE);
    }

    /// Waits for the right to change the saved options or the wrapped keys, which lasts until the result is dropped.
    pub fn lock_settings(folder: &Folder) -> Result<Box<dyn ByteLocks>> {
        Self::create_file(folder)?;
        let locks = folder.byte_locks(names::CONTROL, true)?;
        let failed = |error| Error::io("lock", &folder.path().join(names::CONTROL), &error);
        while !locks.try_lock(OPTIONS_BYTE, LockMode::Exclusive).map_err(failed)? {
            Error::check_interrupted()?;
            concurrency::sleep(Duration::from_millis(2));
        }
        Ok(locks)
    }

    /// Runs `load` while holding the loading lock. Writers that see this lock delay removing files for a limited time.
    pub fn while_loading<T>(&self, load: impl FnOnce() -> Result<T>) -> Result<T> {
        self.try_lock(LOADING_BYTE, LockMode::Shared)?;
        let outcome = load();
        self.locks.unlock(LOADING_BYTE);
        outcome
    }

    pub fn others_are_loading(&self) -> Result<bool> {
        self.held_by_others(LOADING_BYTE..LOADING_BYTE + 1)
    }

    /// Returns whether other writers are live, and were still live after this writer had taken the liveness lock.
    ///
    /// Without that overlap, a reader could see no live writer and recover a commit that was never published. This
    /// writer would then erase that commit.
    pub fn overlaps_other_writers(&self) -> Result<bool> {
        Ok(self.has_other_writers()? && self.try_lock(LIVE_BYTE, LockMode::Shared)? && self.has_other_writers()?)
    }

    /// Registers this process as a live writer, and returns a member number that no other live writer has.
    pub fn join(&self) -> Result<u32> {
        self.try_lock(LIVE_BYTE, LockMode::Shared)?;
        loop {
            let member = self.writable()?.bump(Word::LastMember) as u32 & !SLEEPERS;
            if member != 0 && self.try_lock(MEMBER_BYTES + u64::from(member), LockMode::Exclusive)? {
                return Ok(member);
            }
        }
    }

    /// Gives up every lock.
    pub fn leave(&self) {
        self.locks.unlock_all();
    }

    pub fn has_other_writers(&self) -> Result<bool> {
        self.held_by_others(LIVE_BYTE..LIVE_BYTE + 1)
    }

    /// Whether another writer has this member number.
    pub fn is_alive(&self, member: u32) -> Result<bool> {
        let byte = MEMBER_BYTES + u64::from(member & !SLEEPERS);
        self.held_by_others(byte..byte + 1)
    }

    /// Prevents the removal of the files that are in use at `position`. This needs no write permission and blocks
    /// nobody.
    pub fn pin(&self, position: u64) -> Result<()> {
        self.try_lock(PIN_BYTES + position, LockMode::Shared).map(drop)
    }

    pub fn unpin(&self, position: u64) {
        self.locks.unlock(PIN_BYTES + position);
    }

    pub fn is_pinned_by_others(&self, positions: Range<u64>) -> Result<bool> {
        self.held_by_others(PIN_BYTES + positions.start..PIN_BYTES + positions.end)
    }

    /// Tells the writers how far a replicator has shipped the log. This needs no write permission.
    #[cfg(feature = "cli")]
    pub fn announce_shipped(&self, position: u64, previous: Option<u64>) -> Result<()> {
        let byte_of = |position: u64| SHIPPED_BYTES + position.min(MAX_SHIPPED);
        self.try_lock(byte_of(position), LockMode::Shared)?;
        if let Some(previous) = previous.map(byte_of).filter(|&previous| previous != byte_of(position)) {
            self.locks.unlock(previous);
        }
        Ok(())
    }

    /// Whether a replicator has yet to ship some of the log before `position`.
    pub fn has_replicator_before(&self, position: u64) -> Result<bool> {
        Ok(position > 0 && self.held_by_others(SHIPPED_BYTES..SHIPPED_BYTES + position.min(MAX_SHIPPED))?)
    }

    fn try_lock(&self, byte: u64, mode: LockMode) -> Result<bool> {
        self.locks.try_lock(byte, mode).map_err(|error| self.error("lock", &error))
    }

    fn held_by_others(&self, bytes: Range<u64>) -> Result<bool> {
        self.locks.held_by_others(bytes).map_err(|error| self.error("lock", &error))
    }

    fn error(&self, action: &str, error: &io::Error) -> Error {
        Error::io(action, &self.folder.path().join(names::CONTROL), error)
    }
}
