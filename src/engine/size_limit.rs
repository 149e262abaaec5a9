//! Keeping the folder within `max_size`: admitting writes while there is room, and counting reads for eviction.
//!
//! A write that does not fit fails with [`Error::no_room`] before it has changed anything. Its caller makes room and
//! tries again.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::{Engine, Hit};
use crate::base::units::{KIB, format_size};
use crate::base::{Error, ErrorKind, Options, Result};
use crate::concurrency::{Latest, Lock, Padded, thread_number};
use crate::log::blob;
use crate::log::large_value::LargeValueWriter;
use crate::log::names::{self, Role};
use crate::log::{ReadCounts, Word, reserve};

const BLOCK: u64 = 4 * KIB;
const STRIPES: usize = 16;

/// The figures that follow from `max_size`. Eviction starts at the limit itself.
#[derive(Clone, Copy)]
pub struct SizeLimit(pub u64);

impl SizeLimit {
    pub fn of(options: &Options) -> Option<Self> {
        options.max_size.map(|size| Self(size.get()))
    }

    /// The most for a segment, for a value in the log, and for the reserve. Space is freed in steps of this size.
    pub fn step(self) -> u64 {
        (self.0 / 64).next_multiple_of(BLOCK)
    }

    /// Up to here, writers go on beside eviction.
    pub fn for_writers(self) -> u64 {
        self.0.saturating_add(self.0 / 50)
    }

    /// Up to here, maintenance may begin on a segment. That takes two more steps at most, so a tenth is never passed.
    pub fn for_maintenance(self) -> u64 {
        self.0.saturating_add(self.0 / 25)
    }

    fn check_fits(self, bytes: u64) -> Result<()> {
        let most = self.0 / 8 * 7;
        if bytes <= most {
            return Ok(());
        }
        let limit = format_size(self.0);
        let message = format!(
            "a write of {bytes} bytes cannot fit: max_size is {limit} ({} bytes), of which one write may take {most}",
            self.0
        );
        Err(Error::new(ErrorKind::TooLarge, message))
    }
}

pub fn max_file_len(options: &Options) -> u64 {
    SizeLimit::of(options).map_or(u64::MAX, SizeLimit::step)
}

/// What a store with a limit keeps track of.
#[derive(Default)]
pub struct Cache {
    /// Set once this process or another has opened the store with a limit.
    is_counting: AtomicBool,
    read_counts: Latest<ReadCounts>,
    /// Misses and hits, spread over the threads.
    lookups: [Padded<[AtomicU64; 2]>; STRIPES],
    /// The files that only snapshots keep. They do not count.
    held: Lock<HashSet<String>>,
}

/// How far the log may grow before the folder is measured again. Kept under the write lock.
#[derive(Default)]
pub struct Admission {
    until: u64,
    /// [`Word::Allocations`] at the last measurement.
    allocations: u64,
}

impl Cache {
    pub fn read_counts(&self) -> Option<&ReadCounts> {
        self.read_counts.get()
    }

    pub fn misses_and_hits(&self) -> [u64; 2] {
        [0, 1].map(|kind| self.lookups.iter().map(|stripe| stripe[kind].load(Relaxed)).sum())
    }

    pub fn set_held(&self, names: HashSet<String>) {
        *self.held.lock() = names;
    }

    /// Counts a user's read by key.
    #[inline(always)]
    pub fn note_lookup(&self, hit: Option<&Hit<'_>>) {
        if self.is_counting.load(Relaxed) {
            self.lookups[thread_number() % STRIPES][usize::from(hit.is_some())].fetch_add(1, Relaxed);
            if let (Some(counts), Some(position)) = (self.read_counts.get(), hit.and_then(Hit::position)) {
                counts.note_read(position);
            }
        }
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, position: u64) {
        self.read_counts.get().inspect(|counts| counts.prefetch(position));
    }
}

impl Engine {
    #[inline(always)]
    pub fn size_limit(&self) -> Option<SizeLimit> {
        SizeLimit::of(&self.options)
    }

    /// Fits the space that is set aside for a full disk to the size of the log.
    pub fn keep_reserve(&self) -> Result<()> {
        let (folder, log_bytes) = (&self.context.folder, self.state.lock().view.segments.bytes());
        reserve::keep(folder, log_bytes, folder.free_bytes()?, max_file_len(&self.options))
    }

    /// Starts counting reads in the store's file, if it has one that this process may write to.
    pub fn find_read_counts(&self) -> Result<()> {
        let (cache, folder) = (&self.cache, &self.context.folder);
        let current = folder.status(names::READS)?.map(|status| status.identity);
        if current != cache.read_counts.get().map(|counts| counts.identity) {
            cache.read_counts.set(ReadCounts::open(folder).ok().flatten().map(Arc::new));
        }
        cache.is_counting.store(current.is_some() || self.size_limit().is_some(), Relaxed);
        Ok(())
    }

    /// What counts towards the limit: every process's files, finished or not, in whole blocks.
    pub fn folder_bytes(&self) -> Result<u64> {
        let (folder, held) = (&self.context.folder, self.cache.held.lock().clone());
        let counted = folder.list()?.into_iter().filter(|name| Role::of(name) != Role::Foreign && !held.contains(name));
        counted.map(|name| Ok(folder.file_len(&name)?.unwrap_or(0).next_multiple_of(BLOCK))).sum()
    }

    /// Fails unless the folder has room for `bytes` more. For the holder of the write lock.
    #[inline(never)]
    pub(super) fn admit(&self, limit: SizeLimit, admission: &mut Admission, bytes: u64) -> Result<()> {
        let control = &self.writing()?.control;
        let (tail, allocations) = (control.get(Word::Tail), control.get(Word::Allocations));
        if tail + bytes <= admission.until && allocations == admission.allocations {
            return Ok(());
        }
        limit.check_fits(bytes)?;
        let used = self.folder_bytes()? + control.get(Word::Wanted);
        if used + bytes > limit.0 {
            self.signals.maintenance.raise();
        }
        let room = limit.for_writers().checked_sub(used + bytes).ok_or_else(|| Error::no_room(bytes))?;
        *admission = Admission { until: tail + bytes + room.min(limit.step()), allocations };
        Ok(())
    }

    /// Fails unless a commit of records and blobs of these sizes would be admitted now.
    ///
    /// It must not ask for less than the commit will: that would fail midway, free its blobs, and be tried for ever.
    pub(super) fn check_room(&self, log_bytes: u64, blob_lens: impl Iterator<Item = u64>) -> Result<()> {
        let blob_bytes: u64 = blob_lens.map(|len| blob::file_len_for(len).next_multiple_of(BLOCK)).sum();
        let while_writing = self.size_limit().filter(|_| blob_bytes > 0).map_or(0, SizeLimit::step);
        // Each segment that a large commit fills may waste most of a block.
        self.lock_writes(&self.pin())?.admit(log_bytes + log_bytes / 8 + blob_bytes + while_writing)
    }

    /// Lengthens a blob's file for `more` bytes, so that they count before they are written. It also admits the record.
    pub fn make_blob_room(&self, writer: &mut LargeValueWriter, more: u64) -> Result<()> {
        let Some(limit) = self.size_limit() else { return Ok(()) };
        let (writer, more) = writer.blob_and_growth(more);
        limit.check_fits(writer.len() + more)?;
        let lacking = writer.lacks_for(more);
        if lacking == 0 {
            return Ok(());
        }
        let (guard, added) = (self.pin(), lacking.max(limit.step()).min(limit.0 / 8 * 7));
        let mut lock = self.lock_writes(&guard)?;
        lock.admit(added)?;
        self.writing()?.control.bump(Word::Allocations);
        writer.lengthen(added.max(lacking))
    }
}
