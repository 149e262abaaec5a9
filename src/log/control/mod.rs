//! The control page: what the processes that have a store open tell each other, and their locks.
//!
//! Nothing in it has to survive. The first writer to open the store fills it in, and locks on its bytes, which the
//! kernel drops with their holder, say who is alive. Process ids are never relied on.

mod file;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};
use std::time::{Duration, Instant};

use super::{names, reserve};
use crate::base::{Error, Result};
use crate::concurrency::{INTERRUPT_PERIOD, about_to_wait, spin};
use crate::fs::{ByteLocks, Folder, Identity, LockMode, Mapping};
use crate::sys::threads;

const PAGE: u64 = 4_096;

/// Held by the writer that is opening the store.
const OPENING_BYTE: u64 = 0;
/// Shared by the writers, from the moment that the page is right.
const LIVE_BYTE: u64 = 1;
/// Held by the writer that is compacting or changing the manifest.
const MAINTENANCE_BYTE: u64 = 2;
/// Shared by the processes that are loading the store, and need the files that a compaction would remove meanwhile.
const LOADING_BYTE: u64 = 3;
/// Each writer holds the byte of its member number, from here on.
const MEMBER_BYTES: u64 = 16;
/// Each snapshot shares the byte of its position, from here on.
const PIN_BYTES: u64 = 1 << 32;

/// The write lock holds its owner's member number, and this bit if anybody sleeps on it.
const SLEEPERS: u32 = 1 << 31;
const OWNER_CHECK_PERIOD: Duration = Duration::from_millis(5);

/// The words of the page, by index. The write lock is word 1.
#[derive(Clone, Copy)]
pub enum Word {
    /// The position after the last commit.
    Tail = 0,
    /// Changes whenever a writer opens the store.
    Generation = 16,
    /// Changes whenever segments may have left the manifest.
    ManifestVersion,
    /// Changes whenever the active segment's file is shortened.
    Cuts,
    /// Nonzero if bytes of an unfinished commit may lie past the tail.
    Unsettled,
    /// Nonzero once a sync has failed.
    SyncFailed,
    /// Unsynced bytes below here may be marked clean after a failed sync, and must be written again.
    Doubtful,
    /// Files that were in use at a position below this one may be removed, unless it is pinned.
    Retired,
    /// The position from which an open with the checkpoint replays.
    Checkpointed,
    LastMember,
    /// For error messages only.
    OpenerPid,
    /// A number for the folder that the writers are in, valid if `FolderGeneration` equals `Generation`.
    Folder,
    FolderGeneration,
    /// Nonzero from a writer's open until the last writer's close.
    InUse,
    /// Nonzero once a folder that shared the page through a link has got another. No writer uses it again.
    Abandoned,
    /// Changes whenever a blob takes space in a store with a size limit.
    Allocations,
    Synced = 32,
    /// The syncs of shared writers. One has ended only once its failure, if any, is in `SyncFailed`.
    SyncsBegun,
    SyncsEnded,
    /// The bytes that the holder of the maintenance lock is making room for, which other writers must leave to it.
    Wanted,
}

pub struct Control {
    page: Mapping,
    locks: Box<dyn ByteLocks>,
    folder: Arc<Folder>,
    identity: Identity,
    /// Whether a store to the page may need a new block, as after a clone or a snapshot of the file.
    needs_blocks: bool,
}

impl Control {
    /// To be called shortly before the page is changed, so that a full disk is an error and not a signal.
    #[inline(always)]
    pub fn prepare(&self) -> Result<()> {
        if self.needs_blocks { self.get_block() } else { Ok(()) }
    }

    #[cold]
    fn get_block(&self) -> Result<()> {
        let prepare = || self.page.prepare_for_writing(PAGE as usize - 1);
        reserve::spend(&self.folder, || prepare().map_err(|error| self.error("write", &error)))
    }

    #[inline]
    fn atomic(&self, word: Word) -> &AtomicU64 {
        // SAFETY: the word is aligned and lies in the page, which every process touches only atomically.
        unsafe { AtomicU64::from_ptr(self.page.start().cast::<u64>().add(word as usize)) }
    }

    #[inline]
    pub fn get(&self, word: Word) -> u64 {
        // Only a relaxed load is sure to work on read-only memory.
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
        self.atomic(word).fetch_add(1, SeqCst).wrapping_add(1)
    }

    #[inline]
    fn write_lock(&self) -> &AtomicU32 {
        // SAFETY: as in `atomic`; no `Word` overlaps it.
        unsafe { AtomicU32::from_ptr(self.page.start().cast::<u32>().add(2)) }
    }

    /// For the first writer: whoever the page says held the write lock is gone.
    pub fn reset_write_lock(&self) {
        self.write_lock().store(0, Release);
    }

    /// Takes the lock that shared writers append under, from its owner if that has died.
    pub fn lock_writes(&self, member: u32) -> Result<()> {
        while !self.lock_writes_for_a_while(member)? {
            Error::if_interrupted()?;
        }
        Ok(())
    }

    /// As [`Control::lock_writes`]. False if it is time to see whether the wait should go on.
    #[inline]
    pub fn lock_writes_for_a_while(&self, member: u32) -> Result<bool> {
        let lock = self.write_lock();
        self.prepare()?;
        let try_lock = || lock.compare_exchange(0, member, Acquire, Relaxed).ok();
        if try_lock().or_else(|| spin(64, try_lock)).is_some() {
            return Ok(true);
        }
        about_to_wait();
        let began = Instant::now();
        loop {
            self.prepare()?;
            // Having slept, we cannot know that we were the only sleeper.
            let Err(held) = lock.compare_exchange(0, member | SLEEPERS, Acquire, Relaxed) else { return Ok(true) };
            if began.elapsed() >= INTERRUPT_PERIOD {
                return Ok(false);
            }
            if lock.compare_exchange(held, held | SLEEPERS, Relaxed, Relaxed).is_ok()
                && !threads::wait_on(lock, held | SLEEPERS, OWNER_CHECK_PERIOD)
                && !self.is_alive(held)?
                && self.prepare().is_ok()
                && lock.compare_exchange(held | SLEEPERS, member | SLEEPERS, Acquire, Relaxed).is_ok()
            {
                self.set(Word::Unsettled, 1);
                return Ok(true);
            }
        }
    }

    #[inline]
    pub fn unlock_writes(&self) {
        if self.write_lock().swap(0, Release) & SLEEPERS != 0 {
            threads::wake_one(self.write_lock());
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

    /// Runs a load, during which writers put off removing files for a while.
    pub fn while_loading<T>(&self, load: impl FnOnce() -> Result<T>) -> Result<T> {
        self.try_lock(LOADING_BYTE, LockMode::Shared)?;
        let outcome = load();
        self.locks.unlock(LOADING_BYTE);
        outcome
    }

    pub fn others_are_loading(&self) -> Result<bool> {
        self.held_by_others(LOADING_BYTE..LOADING_BYTE + 1)
    }

    /// Whether there are live writers, with no moment at which neither they nor this one were seen to be live.
    ///
    /// In such a moment a reader might recover a commit that was never published, and that this writer would erase.
    pub fn overlaps_other_writers(&self) -> Result<bool> {
        Ok(self.has_other_writers()? && self.try_lock(LIVE_BYTE, LockMode::Shared)? && self.has_other_writers()?)
    }

    /// Becomes a live writer, and returns a member number that no other has.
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

    /// Keeps the files that are in use at `position`. It takes no write permission, and blocks nobody.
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
