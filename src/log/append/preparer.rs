//! The file work that appending needs, done ahead of the writers and outside the write lock.
//!
//! The preparer allocates disk blocks and faults in pages, one window at a time. Near the end of the active segment it
//! creates the next segment, the *spare*. It also trims and closes the segments that the writer has sealed. A writer
//! that finds nothing ready runs the same code itself. That happens after an idle period, on a nearly full disk, or
//! when the writer is faster than the background task.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, MutexGuard};
use std::time::{Duration, Instant};

use super::pace::{HUGE_PAGE, Pace, Plan, Sample};
use super::writable::{Output, WritableSegment};
use super::{AppendSettings, Destination, WriteMethod};
use crate::base::Result;
use crate::concurrency::{self, Lock, Signal};
use crate::fs::Advice;
use crate::log::record::SEAL_LEN;
use crate::log::{Control, Reserve, Room, Segment, SegmentSet, Word, header, reserve, scanner};

/// How long a writer sleeps between polls while another thread prepares the window that it needs.
const WAIT_STEP: Duration = Duration::from_micros(20);
/// A sealed segment is trimmed only if that frees more than its length divided by this number.
const TRIM_FRACTION: u64 = 128;

pub struct Preparer {
    pub(super) settings: AppendSettings,
    control: Arc<Control>,
    /// The work lock. It is held while a window or a segment is prepared, and is taken before `segments`.
    pace: Lock<Pace>,
    /// Never held during a system call, since the writer takes it under the write lock.
    segments: Lock<OpenSegments>,
    /// [`Plan::lookahead`] of the latest plan.
    lookahead: AtomicU64,
    /// Raised when [`Preparer::work_ahead`] has something to do.
    pub has_work: Signal,
    pub reserve: Reserve,
}

#[derive(Default)]
struct OpenSegments {
    active: Option<Arc<WritableSegment>>,
    /// The segment that will follow `active`. Until a seal record names it, other processes see it as an orphan file.
    spare: Option<Arc<WritableSegment>>,
    /// Set if no spare should be created for `active`.
    skips_spare: bool,
    /// The segments before `active` that have yet to be trimmed and closed.
    sealed: Vec<Arc<WritableSegment>>,
}

/// The next thing to prepare.
enum Step {
    Window { of: Arc<WritableSegment>, start: u64 },
    Spare { after: Arc<WritableSegment> },
}

impl Preparer {
    pub fn new(settings: AppendSettings, control: Arc<Control>) -> Self {
        Self {
            settings,
            control,
            pace: Lock::default(),
            segments: Lock::default(),
            lookahead: 0.into(),
            has_work: Signal::default(),
            reserve: Reserve::new(settings.max_file_len),
        }
    }

    /// Closes the sealed segments, and prepares windows until the whole lookahead is ready. The write lock must not be
    /// held.
    ///
    /// Errors are ignored here. The writer gets the same error when it needs the space and prepares it itself.
    pub fn work_ahead(&self, log: &SegmentSet) {
        self.close_sealed();
        while self.next_step(self.lookahead.load(Relaxed)).is_some() {
            let Some(mut pace) = self.pace.try_lock() else { return };
            if self.take_step(&mut pace, log).is_err() {
                self.lookahead.store(0, Relaxed);
            }
            drop(pace);
            self.close_sealed();
        }
    }

    /// Removes full pages from the writer's mapping, before they are written back.
    ///
    /// Writeback would otherwise write-protect them one by one, and interrupt the writer's core for each. With small
    /// pages, as on Btrfs, that takes as long as the puts themselves.
    pub fn unmap_full_pages(&self, segment: &Segment, offsets: Range<u64>) {
        let segments = self.segments.lock();
        let open = segments.active.iter().chain(&segments.sealed).find(|open| open.segment.id == segment.id).cloned();
        drop(segments);
        if let Some(open) = open
            && let Output::Mapped(mapping) = &open.output
        {
            mapping.advise(Advice::DoneWriting, offsets);
        }
    }

    /// How many bytes of pages are ready beyond the end of the log.
    pub fn prepared_bytes(&self) -> u64 {
        let segments = self.segments.lock();
        let end = self.control.get(Word::Tail);
        let mapped = [&segments.active, &segments.spare].into_iter().flatten().filter(|open| open.is_mapped());
        mapped.map(|open| open.ready_len().saturating_sub(end.saturating_sub(open.segment.id.position))).sum()
    }

    /// Returns what to prepare next if fewer than `wanted` bytes are ready beyond the end of the log.
    fn next_step(&self, wanted: u64) -> Option<Step> {
        let segments = self.segments.lock();
        let active = segments.active.as_ref()?;
        // The log's end is outside this segment if another process has sealed it, or if a commit is sealing it now.
        let end = self.control.get(Word::Tail).checked_sub(active.segment.id.position)?;
        if end > active.usable_len {
            return None;
        }
        let start = active.ready_len().max(end);
        let ready_in_spare = segments.spare.as_ref().map_or(0, |spare| spare.ready_len());
        if start - end + ready_in_spare >= wanted {
            return None;
        }
        match &segments.spare {
            _ if start < active.usable_len => Some(Step::Window { of: active.clone(), start }),
            None if !segments.skips_spare => Some(Step::Spare { after: active.clone() }),
            Some(spare) if ready_in_spare < spare.usable_len => {
                Some(Step::Window { of: spare.clone(), start: ready_in_spare })
            }
            _ => None,
        }
    }

    fn take_step(&self, pace: &mut Pace, log: &SegmentSet) -> Result<()> {
        let Some(active) = self.segments.lock().active.clone() else { return Ok(()) };
        let destination = Destination { files: &active.files, segments: log, room: Room::Ordinary };
        let plan = self.plan(pace, self.control.get(Word::Tail), &destination)?;
        match self.next_step(plan.lookahead) {
            Some(Step::Window { of, start }) => of.prepare(start..start + 1, plan),
            Some(Step::Spare { after }) => self.create_spare(&after, plan),
            None => Ok(()),
        }
    }

    fn create_spare(&self, after: &Arc<WritableSegment>, plan: Plan) -> Result<()> {
        // With several writers, any of them may seal the segment, and the spares of the others would be wasted.
        if self.control.has_other_writers()? {
            self.segments.lock().skips_spare = true;
            return Ok(());
        }
        let spare = after.create_successor(0, plan, &self.settings)?;
        let mut segments = self.segments.lock();
        if segments.active.as_ref().is_some_and(|active| Arc::ptr_eq(active, after)) {
            segments.spare = Some(Arc::new(spare));
        } else {
            drop(segments);
            spare.discard();
        }
        Ok(())
    }

    /// Decides how to prepare the next window. Allocates the reserve first, and fails if the disk has no room for it.
    fn plan(&self, pace: &mut Pace, position: u64, destination: &Destination<'_>) -> Result<Plan> {
        let folder = &destination.files.folder;
        let max_file_len = self.settings.max_file_len;
        let free_bytes = folder.free_bytes()?;
        let sample = Sample { time: Instant::now(), position, syncs: self.control.get(Word::SyncsBegun) };
        let mut plan = pace.next_plan(sample);
        // A store with a very small size limit also uses the plan for low space. It syncs so often that pages prepared
        // in advance would be written to disk twice.
        if reserve::is_disk_nearly_full(free_bytes) || max_file_len < HUGE_PAGE / 2 {
            plan = plan.for_low_space();
        }
        plan.lookahead = match self.settings.method {
            // Zeros must be written under the write lock, or they could overwrite another process's records.
            WriteMethod::PwriteOverZeros => 0,
            _ => plan.lookahead.min(max_file_len / 2),
        };
        self.lookahead.store(plan.lookahead, Relaxed);
        self.reserve.ensure_allocated(folder, destination.segments, free_bytes, destination.room)?;
        Ok(plan)
    }

    /// Frees the unused blocks of the sealed segments, and unmaps and closes them.
    fn close_sealed(&self) {
        let all_sealed = std::mem::take(&mut self.segments.lock().sealed);
        for sealed in all_sealed {
            // Leave `scanner::BUFFER` bytes in the file after the seal. Other processes have seen the file at its old
            // length, and may read that far past the seal.
            trim(&sealed, sealed.segment.len() + scanner::BUFFER);
        }
    }
}

/// The methods that the appender calls while it holds the write lock.
impl Preparer {
    /// Wakes the background task if less than half of the lookahead is ready. Returns how many bytes the caller may
    /// write before it calls this again.
    pub(super) fn request_lookahead(&self) -> u64 {
        let lookahead = self.lookahead.load(Relaxed);
        if self.next_step(lookahead / 2).is_some() {
            self.has_work.raise();
        }
        if lookahead == 0 { HUGE_PAGE } else { lookahead / 8 }
    }

    /// Makes the segment ready from `offset` up to `needed`, or waits until another thread has done so.
    pub(super) fn make_ready(
        &self,
        writable: &WritableSegment,
        offset: u64,
        needed: u64,
        destination: &Destination<'_>,
    ) -> Result<()> {
        let Some(mut pace) = self.wait_for_work_lock(|| writable.ready_len() >= needed) else { return Ok(()) };
        let plan = self.plan(&mut pace, writable.segment.id.position + offset, destination)?;
        writable.prepare(offset..needed, plan)
    }

    /// Makes the segment ready for its seal record at `offset`, or waits until another thread has done so.
    pub(super) fn make_ready_for_seal(&self, writable: &WritableSegment, offset: u64) -> Result<()> {
        let needed = offset + SEAL_LEN;
        let Some(_pace) = self.wait_for_work_lock(|| writable.ready_len() >= needed) else { return Ok(()) };
        writable.prepare(offset..needed, Plan::SMALLEST)
    }

    /// Whether the active segment or the spare is written through a mapping.
    pub(super) fn has_mappings(&self) -> bool {
        let segments = self.segments.lock();
        [&segments.active, &segments.spare].into_iter().flatten().any(|open| open.is_mapped())
    }

    /// Takes the spare segment, if there is one and a record of this length fits into it.
    pub(super) fn take_spare(&self, record_len: u64) -> Option<Arc<WritableSegment>> {
        // Wait for the background task, which may be creating the spare right now.
        drop(self.wait_for_work_lock(|| self.segments.lock().spare.is_some()));
        let needed = header::LEN + record_len + SEAL_LEN;
        self.segments.lock().spare.take_if(|spare| needed <= spare.usable_len)
    }

    /// Creates the segment after `active` now, with room for a record of this length.
    pub(super) fn create_successor(
        &self,
        active: &WritableSegment,
        record_len: u64,
        destination: &Destination<'_>,
    ) -> Result<Arc<WritableSegment>> {
        let mut pace = self.pace.lock();
        let plan = self.plan(&mut pace, self.control.get(Word::Tail), destination)?;
        active.create_successor(record_len, plan, &self.settings).map(Arc::new)
    }

    /// Sets the segment that is being written to. Removes any spare that was created for the previous one.
    pub(super) fn set_active(&self, active: Option<Arc<WritableSegment>>) {
        let mut segments = self.segments.lock();
        let previous = std::mem::replace(&mut segments.active, active);
        let spare = segments.spare.take();
        segments.skips_spare = false;
        drop(segments);
        drop(previous);
        if let Some(spare) = spare {
            spare.discard();
        }
    }

    /// Queues a segment whose seal has been committed, so that the background task trims and closes it.
    pub(super) fn close_later(&self, sealed: Arc<WritableSegment>) {
        self.segments.lock().sealed.push(sealed);
        self.has_work.raise();
    }

    /// Trims a segment that is no longer the active one, and whose seal no reader has seen yet.
    pub(super) fn trim_now(&self, sealed: &WritableSegment, len: u64) {
        // Take the work lock, because preparing a window at the same time would extend the file again.
        let _pace = self.pace.lock();
        trim(sealed, len);
    }

    /// Waits for the work that is under way, closes every file, and forgets how fast the log has been growing.
    pub(super) fn reset(&self) {
        let mut pace = self.pace.lock();
        *pace = Pace::default();
        self.lookahead.store(0, Relaxed);
        self.set_active(None);
        self.close_sealed();
    }

    /// Takes the work lock. Returns `None` instead if `is_done` becomes true, which means that the lock's holder did
    /// the work.
    fn wait_for_work_lock(&self, is_done: impl Fn() -> bool) -> Option<MutexGuard<'_, Pace>> {
        while !is_done() {
            match self.pace.try_lock() {
                Some(pace) if !is_done() => return Some(pace),
                Some(_) => break,
                None => concurrency::sleep(WAIT_STEP),
            }
        }
        None
    }
}

/// Truncates a sealed segment's file if that frees enough space. An error is ignored, because it only wastes space.
fn trim(sealed: &WritableSegment, len: u64) {
    if sealed.file.len().is_ok_and(|file_len| file_len.saturating_sub(len) > len / TRIM_FRACTION) {
        let _ = sealed.file.set_len(len);
    }
}
