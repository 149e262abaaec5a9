//! The control page (`hashkv.lock`): shared memory and locks for the processes that have a store open.
//!
//! The page does not have to survive a crash, because the first writer to open the store initializes it. Byte-range
//! locks on the file show which processes are alive, since the kernel releases a lock when its holder dies. Process ids
//! are never used for that.

mod file;
mod owner;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};
use std::time::{Duration, Instant};

pub use owner::FolderFence;

use super::{Space, names, reserve};
use crate::base::{Error, Result};
use crate::concurrency::{INTERRUPT_PERIOD, about_to_wait, spin};
use crate::fs::{ByteLocks, Folder, Identity, LockMode, Mapping, Reservation};
use crate::sys::threads;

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
/// Each writer locks the byte at this offset plus its member number.
const MEMBER_BYTES: u64 = 16;
/// Each snapshot holds a shared lock on the byte at this offset plus its log position.
const PIN_BYTES: u64 = 1 << 32;

/// The write lock's value is its owner's member number. This bit is also set if a thread may be sleeping on the lock.
const SLEEPERS: u32 = 1 << 31;
const OWNER_CHECK_PERIOD: Duration = Duration::from_millis(5);

/// The 64-bit words of the page, by index. The write lock is in word 1.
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
    /// The size of the files that are kept only because snapshots need them.
    SnapshotHeldBytes,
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

/// The lock that shared writers append under, held until this is dropped.
pub struct WriteLockGuard<'a>(&'a AtomicU32);

impl Drop for WriteLockGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.0.swap(0, Release) & SLEEPERS != 0 {
            threads::wake_one(self.0);
        }
    }
}

impl Control {
    /// Makes sure that the page has a disk block. Call this shortly before changing the page, so that a full disk
    /// returns an error instead of raising `SIGBUS`.
    #[inline(always)]
    pub fn prepare(&self) -> Result<()> {
        if self.reservation == Reservation::Firm { Ok(()) } else { self.ensure_page_has_block() }
    }

    #[inline]
    pub fn space(&self) -> Space<'_> {
        Space::new(self, &self.folder)
    }

    pub fn reservation(&self) -> Reservation {
        self.reservation
    }

    #[cold]
    fn ensure_page_has_block(&self) -> Result<()> {
        let prepare = || self.page.prepare_for_writing(PAGE as usize - 1..PAGE as usize);
        reserve::spend(&self.folder, || prepare().map_err(|error| self.error("write", &error)))
    }

    #[inline]
    fn atomic(&self, word: Word) -> &AtomicU64 {
        // SAFETY: the word is aligned and lies in the page, which every process touches only atomically.
        unsafe { AtomicU64::from_ptr(self.page.start().cast::<u64>().add(word as usize)) }
    }

    #[inline]
    pub fn get(&self, word: Word) -> u64 {
        // Readers map the page read-only, where only a relaxed atomic load is guaranteed to work.
        let value = self.atomic(word).load(Relaxed);
        fence(Acquire);
        value
    }

    #[inline]
    pub fn set(&self, word: Word, value: u64) {
        self.atomic(word).store(value, Release);
    }

    pub fn raise(&self, word: Word, at_least: u64) {
        self.atomic(word).fetch_max(at_least, SeqCst);
    }

    /// Adds one, and returns the sum.
    pub fn bump(&self, word: Word) -> u64 {
        self.add(word, 1)
    }

    /// Adds with wrapping, and returns the sum.
    pub fn add(&self, word: Word, amount: u64) -> u64 {
        self.atomic(word).fetch_add(amount, SeqCst).wrapping_add(amount)
    }

    #[inline]
    fn write_lock(&self) -> &AtomicU32 {
        // SAFETY: as in `atomic`; no `Word` overlaps it.
        unsafe { AtomicU32::from_ptr(self.page.start().cast::<u32>().add(2)) }
    }

    /// Clears the write lock. The first writer to open calls this, because any owner that the page records is gone.
    pub fn reset_write_lock(&self) {
        self.write_lock().store(0, Release);
    }

    /// Takes the lock that shared writers append under. If its owner has died, takes the lock over.
    ///
    /// The page must have been [prepared](Control::prepare).
    pub fn lock_writes(&self, member: u32) -> Result<WriteLockGuard<'_>> {
        loop {
            match self.lock_writes_with_timeout(member)? {
                Some(guard) => return Ok(guard),
                None => Error::check_interrupted()?,
            }
        }
    }

    /// Like [`Control::lock_writes`], but returns `None` after `INTERRUPT_PERIOD`, so that the caller can check for an
    /// interrupt and retry.
    #[inline]
    pub fn lock_writes_with_timeout(&self, member: u32) -> Result<Option<WriteLockGuard<'_>>> {
        let lock = self.write_lock();
        let try_lock = || lock.compare_exchange(0, member, Acquire, Relaxed).ok();
        if try_lock().or_else(|| spin(64, try_lock)).is_some() {
            return Ok(Some(WriteLockGuard(lock)));
        }
        about_to_wait();
        let began = Instant::now();
        loop {
            self.prepare()?;
            // Keep `SLEEPERS` set when taking the lock here, because other threads may still be sleeping on it.
            let Err(held) = lock.compare_exchange(0, member | SLEEPERS, Acquire, Relaxed) else {
                return Ok(Some(WriteLockGuard(lock)));
            };
            if began.elapsed() >= INTERRUPT_PERIOD {
                return Ok(None);
            }
            if lock.compare_exchange(held, held | SLEEPERS, Relaxed, Relaxed).is_ok()
                && !threads::wait_on(lock, held | SLEEPERS, OWNER_CHECK_PERIOD)
                && !self.is_alive(held)?
                && self.prepare().is_ok()
                && lock.compare_exchange(held | SLEEPERS, member | SLEEPERS, Acquire, Relaxed).is_ok()
            {
                // The owner died while it held the lock, so it may have left a partial commit.
                self.set(Word::TailDirty, 1);
                return Ok(Some(WriteLockGuard(lock)));
            }
        }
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
            let member = self.bump(Word::LastMember) as u32 & !SLEEPERS;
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
