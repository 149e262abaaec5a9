//! Changing the control page, and taking the write lock that is in it.
//!
//! On a copy-on-write file system, a store to the mapped page may need a new disk block, and raises `SIGBUS` if the
//! disk is full. So the page can be changed only through a [`WritablePage`]. Getting one first makes sure that the page
//! has a block.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::{Duration, Instant};

use super::{Control, PAGE, Word};
use crate::base::{Error, Result};
use crate::concurrency::{INTERRUPT_PERIOD, about_to_wait, spin};
use crate::fs::Reservation;
use crate::log::reserve;
use crate::sys::threads;

/// The write lock's value is its owner's member number. This bit is also set if a thread may be sleeping on the lock.
pub(super) const SLEEPERS: u32 = 1 << 31;
const OWNER_CHECK_PERIOD: Duration = Duration::from_millis(5);

/// The control page, just after it was found to have a disk block. Use it at once, and do not keep it.
#[derive(Clone, Copy)]
pub struct WritablePage<'a>(pub(super) &'a Control);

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
    /// Returns the page for changing it. Fails if it needs a disk block and the disk is full.
    #[inline]
    pub fn writable(&self) -> Result<WritablePage<'_>> {
        if self.reservation != Reservation::Firm {
            self.ensure_page_has_block()?;
        }
        Ok(WritablePage(self))
    }

    /// Like [`Control::writable`], but does not check the page's block, and so makes no system call. Only the appender
    /// uses this, because its `SpaceWatch` does that check at the start of a commit when one is due.
    #[inline]
    pub(in crate::log) fn writable_under_space_watch(&self) -> WritablePage<'_> {
        WritablePage(self)
    }

    #[cold]
    fn ensure_page_has_block(&self) -> Result<()> {
        let prepare = || self.page.prepare_for_writing(PAGE as usize - 1..PAGE as usize);
        reserve::spend(&self.folder, || prepare().map_err(|error| self.error("write", &error)))
    }
}

impl<'a> WritablePage<'a> {
    #[inline]
    pub fn set(self, word: Word, value: u64) {
        self.0.atomic(word).store(value, Release);
    }

    pub fn raise(self, word: Word, at_least: u64) {
        self.0.atomic(word).fetch_max(at_least, SeqCst);
    }

    /// Adds one, and returns the sum.
    pub fn bump(self, word: Word) -> u64 {
        self.add(word, 1)
    }

    /// Adds with wrapping, and returns the sum.
    pub fn add(self, word: Word, amount: u64) -> u64 {
        self.0.atomic(word).fetch_add(amount, SeqCst).wrapping_add(amount)
    }

    #[inline]
    fn write_lock(self) -> &'a AtomicU32 {
        // SAFETY: as in `Control::atomic`; no `Word` overlaps it.
        unsafe { AtomicU32::from_ptr(self.0.page.start().cast::<u32>().add(2)) }
    }

    /// Clears the write lock. The first writer to open calls this, because any owner that the page records is gone.
    pub fn reset_write_lock(self) {
        self.write_lock().store(0, Release);
    }

    /// Takes the lock that shared writers append under. If its owner has died, takes the lock over.
    pub fn lock_writes(self, member: u32) -> Result<WriteLockGuard<'a>> {
        loop {
            match self.lock_writes_with_timeout(member)? {
                Some(guard) => return Ok(guard),
                None => Error::check_interrupted()?,
            }
        }
    }

    /// Like [`WritablePage::lock_writes`], but returns `None` after `INTERRUPT_PERIOD`, so that the caller can check
    /// for an interrupt and retry.
    #[inline]
    pub fn lock_writes_with_timeout(self, member: u32) -> Result<Option<WriteLockGuard<'a>>> {
        let lock = self.write_lock();
        let try_lock = || lock.compare_exchange(0, member, Acquire, Relaxed).ok();
        if try_lock().or_else(|| spin(64, try_lock)).is_some() {
            return Ok(Some(WriteLockGuard(lock)));
        }
        about_to_wait();
        let began = Instant::now();
        loop {
            // The page may have lost its block while this thread slept.
            self.0.writable()?;
            // Keep `SLEEPERS` set when taking the lock here, because other threads may still be sleeping on it.
            let Err(held) = lock.compare_exchange(0, member | SLEEPERS, Acquire, Relaxed) else {
                return Ok(Some(WriteLockGuard(lock)));
            };
            if began.elapsed() >= INTERRUPT_PERIOD {
                return Ok(None);
            }
            if lock.compare_exchange(held, held | SLEEPERS, Relaxed, Relaxed).is_ok()
                && !threads::wait_on(lock, held | SLEEPERS, OWNER_CHECK_PERIOD)
                && !self.0.is_alive(held)?
                && self.0.writable().is_ok()
                && lock.compare_exchange(held | SLEEPERS, member | SLEEPERS, Acquire, Relaxed).is_ok()
            {
                // The owner died while it held the lock, so it may have left a partial commit.
                self.set(Word::TailDirty, 1);
                return Ok(Some(WriteLockGuard(lock)));
            }
        }
    }

    /// Tells the readers that the log has been replaced, so that they load the store again.
    pub fn tell_readers_to_reload(self) {
        self.bump(Word::LogEpoch);
        self.set(Word::Tail, 0);
        self.bump(Word::Generation);
    }
}
