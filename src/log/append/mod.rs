//! Placing records at the end of the log.
//!
//! One thread at a time uses the [`Appender`], holding the store's write lock. In the steady state it only copies
//! records into pages that the [`Preparer`] has made ready.

mod pace;
mod preparer;
mod settings;
mod space_watch;
mod tail;
mod writable;

use std::sync::Arc;
use std::time::Duration;

pub use pace::LOW_SPACE_WINDOW;
pub use preparer::Preparer;
pub use settings::{AppendSettings, WriteMethod};

use self::space_watch::SpaceWatch;
use self::tail::Tail;
use self::writable::WritableSegment;
use super::record::{RecordHeader, SEAL_LEN};
use super::{Control, Draft, Kind, Room, Segment, SegmentFiles, SegmentSet, Word, WritablePage, WriteLockGuard};
use crate::base::Result;
use crate::fs::{Access, Folder, Reservation, SyncPoint};

/// The log that a commit is appended to, as it was before that commit.
pub struct Destination<'a> {
    pub files: &'a SegmentFiles,
    pub segments: &'a SegmentSet,
    pub room: Room,
}

/// A segment that the current commit has started.
struct NewSegment {
    segment: Arc<Segment>,
    /// The position after the seal of the segment before it.
    previous_end: u64,
    /// The previous segment, if the preparer has to close it.
    previous: Option<Arc<WritableSegment>>,
}

pub struct Appender {
    /// `None` before the first commit, after a failed one, and while the store is idle.
    tail: Option<Tail>,
    /// `None` on a file system where allocated blocks can always be overwritten.
    space_watch: Option<SpaceWatch>,
    new_segments: Vec<NewSegment>,
    /// The value of [`Word::TruncateCount`] when the tail was opened.
    truncate_count: u64,
    /// Whether this handle may have allocated blocks past the last commit.
    has_allocated: bool,
    preparer: Arc<Preparer>,
    control: Arc<Control>,
}

impl Appender {
    /// `pause` is the gap between two commits after which the disk's free space is checked again.
    pub fn new(preparer: Arc<Preparer>, control: Arc<Control>, pause: Duration) -> Self {
        let space_watch = (control.reservation() != Reservation::Firm).then(|| SpaceWatch::new(pause));
        Self {
            tail: None,
            space_watch,
            new_segments: Vec::new(),
            truncate_count: 0,
            has_allocated: false,
            preparer,
            control,
        }
    }

    /// Checks free space when a check is due, so that writing to the mapped log or control page does not raise
    /// `SIGBUS`.
    #[inline]
    pub fn watch_space(&mut self, folder: &Folder) -> Result<()> {
        if self.space_watch.as_mut().is_some_and(SpaceWatch::is_check_due) { self.check_space(folder) } else { Ok(()) }
    }

    /// The control page, for the commit in progress.
    #[inline]
    pub fn page(&self) -> WritablePage<'_> {
        self.control.writable_under_space_watch()
    }

    /// Checks the free space if that is due, and takes the write lock that the processes share. Returns `None` if
    /// another process held it for a long time.
    #[inline]
    pub fn lock_writes<'a>(&mut self, control: &'a Control, folder: &Folder) -> Result<Option<WriteLockGuard<'a>>> {
        self.watch_space(folder)?;
        control.writable_under_space_watch().lock_writes_with_timeout(self.preparer.settings.member)
    }

    /// Closes a mapped tail if space has become short. The next record opens it again, to be written with `pwrite`.
    #[cold]
    fn check_space(&mut self, folder: &Folder) -> Result<()> {
        let Some(watch) = &mut self.space_watch else { return Ok(()) };
        let has_space_for_mapping = space_watch::has_space_for_mapping(watch.check(folder, &self.control)?);
        // A tail that uses `pwrite` stays as it is. The next segment is mapped again if there is space by then.
        if !has_space_for_mapping && self.preparer.has_mappings() {
            self.set_tail(None);
        }
        if let Some(tail) = &mut self.tail {
            tail.revoke_grant();
        }
        Ok(())
    }

    /// Catches up with other processes' appends and truncations. A shared writer calls this before each commit.
    #[inline]
    pub fn resume_after_other_writers(&mut self, active: &Arc<Segment>) {
        let Some(tail) = &mut self.tail else { return };
        let is_current = Arc::ptr_eq(&tail.writable.segment, active)
            && self.truncate_count == self.control.get(Word::TruncateCount)
            && self.control.get(Word::TailDirty) == 0;
        if is_current {
            tail.offset = active.len();
        } else {
            self.set_tail(None);
        }
    }

    /// Writes a record and returns its position. The commit ends with [`Appender::finish`] or [`Appender::abandon`].
    #[inline]
    pub fn append(&mut self, draft: &mut Draft<'_>, destination: &Destination<'_>) -> Result<u64> {
        match &mut self.tail {
            Some(tail) if tail.has_room_for(draft.len()) => tail.write(draft),
            _ => self.make_room_and_append(draft, destination),
        }
    }

    #[cold]
    #[inline(never)]
    fn make_room_and_append(&mut self, draft: &mut Draft<'_>, destination: &Destination<'_>) -> Result<u64> {
        let (tail, _) = self.open_tail(destination)?;
        if tail.needed_for(draft.len()) > tail.writable.usable_len {
            self.begin_segment(draft.len(), true, destination)?;
        }
        let preparer = self.preparer.clone();
        let (tail, space_watch) = self.open_tail(destination)?;
        let needed = tail.needed_for(draft.len());
        preparer.make_ready(&tail.writable, tail.offset, needed, destination)?;
        tail.grant(needed, preparer.request_lookahead(), space_watch)?;
        tail.write(draft)
    }

    /// Seals the active segment, as a commit of its own.
    pub fn rotate(&mut self, destination: &Destination<'_>) -> Result<()> {
        self.begin_segment(0, false, destination)
    }

    /// Completes the writing of a commit, and returns the position after it.
    #[inline]
    pub fn finish(&mut self, destination: &Destination<'_>) -> Result<u64> {
        let Some(tail) = &mut self.tail else { return Ok(destination.segments.active().end()) };
        tail.flush()?;
        Ok(tail.position())
    }

    /// Whether the finished commit has sealed a segment. Its caller must then call [`Appender::take_new_segments`].
    #[inline]
    pub fn has_new_segments(&self) -> bool {
        !self.new_segments.is_empty()
    }

    /// Marks the seal records of the finished commit as committed, and returns the new segments after `first_sealed`.
    pub fn take_new_segments(&mut self, first_sealed: &Segment) -> Vec<Arc<Segment>> {
        let mut added: Vec<Arc<Segment>> = Vec::new();
        for new in self.new_segments.drain(..) {
            added.last().map_or(first_sealed, |previous| previous).commit_to(new.previous_end);
            added.push(new.segment);
            if let Some(previous) = new.previous {
                self.preparer.close_later(previous);
            }
        }
        added
    }

    /// Rolls back a failed commit. If the rollback fails too, the next commit retries it before it writes.
    #[cold]
    pub fn abandon(&mut self, destination: &Destination<'_>) {
        let active = destination.segments.active();
        let has_written = self.tail.as_ref().is_some_and(|tail| tail.position() != active.end());
        self.set_tail(None);
        if has_written {
            self.page().set(Word::TailDirty, 1);
            let _ = self.erase_unfinished_commit(destination);
        }
        for new in self.new_segments.drain(..) {
            let _ = destination.files.folder.remove(&new.segment.id.segment_name());
        }
        if let Some(watch) = &mut self.space_watch {
            watch.check_at_next_commit();
        }
    }

    pub fn is_released(&self) -> bool {
        self.tail.is_none()
    }

    /// Closes and unmaps the files, until the next commit.
    pub fn release(&mut self) {
        self.tail = None;
        self.preparer.reset();
    }

    /// Like [`Appender::release`]. If this handle has written, also truncates the active segment after its last commit.
    pub fn trim(&mut self, folder: &Folder, active: &Segment) -> Result<()> {
        self.release();
        if !std::mem::take(&mut self.has_allocated) {
            return Ok(());
        }
        self.control.writable()?.bump(Word::TruncateCount);
        folder.file(&active.id.segment_name(), Access::Write)?.set_len(active.len())
    }

    fn set_tail(&mut self, writable: Option<Arc<WritableSegment>>) {
        self.preparer.set_active(writable.clone());
        self.tail = writable.map(Tail::new);
    }

    /// Returns the tail, and opens it first if it is closed. Also returns the space watch, which [`Tail::grant`] needs.
    fn open_tail(&mut self, destination: &Destination<'_>) -> Result<(&mut Tail, Option<&mut SpaceWatch>)> {
        let tail = match self.tail.take() {
            Some(tail) => tail,
            None => {
                if self.control.get(Word::TailDirty) != 0 {
                    self.erase_unfinished_commit(destination)?;
                }
                self.truncate_count = self.control.get(Word::TruncateCount);
                self.has_allocated = true;
                let Destination { files, segments, .. } = destination;
                let writable = Arc::new(WritableSegment::open(files, segments.active(), &self.preparer.settings)?);
                self.preparer.set_active(Some(writable.clone()));
                Tail::new(writable)
            }
        };
        Ok((self.tail.insert(tail), self.space_watch.as_mut()))
    }

    fn erase_unfinished_commit(&self, Destination { files, segments, .. }: &Destination<'_>) -> Result<()> {
        let file = WritableSegment::open_file(files, segments.active())?;
        self.page().bump(Word::TruncateCount);
        file.set_len(segments.active().len())?;
        // Sync the truncation. Otherwise, after a power cut, an erased record could reappear as valid right after a new
        // record that has the same length as the one it overwrote.
        let erased = file.sync(SyncPoint::ErasedTail);
        // Sync the folder too, because a process may have died after renaming the manifest and before syncing the
        // folder.
        let settled = erased.and_then(|()| files.folder.sync(SyncPoint::ManifestName));
        settled.inspect_err(|_| self.page().set(Word::SyncFailed, 1))?;
        self.page().set(Word::TailDirty, 0);
        Ok(())
    }

    /// Seals the active segment, and moves on to one that can take a record of this length.
    ///
    /// No fsync is needed here. If a seal's next segment is missing, recovery treats the seal as a torn write.
    fn begin_segment(&mut self, record_len: u64, continues: bool, destination: &Destination<'_>) -> Result<()> {
        let preparer = self.preparer.clone();
        let (tail, space_watch) = self.open_tail(destination)?;
        preparer.make_ready_for_seal(&tail.writable, tail.offset)?;
        tail.grant(tail.offset + SEAL_LEN, 0, space_watch)?;
        let spare = preparer.take_spare(record_len);
        let was_prepared = spare.is_some();
        let next = match spare {
            Some(spare) => spare,
            None => preparer.create_successor(&tail.writable, record_len, destination)?,
        };
        let header = RecordHeader { continues, ..RecordHeader::new(Kind::SEAL, 0, 0) };
        let sealed = tail.write(&mut Draft::new(header, b"", &next.segment.id.tag.to_le_bytes()));
        sealed.and_then(|_| tail.flush()).inspect_err(|_| next.discard())?;

        let previous = tail.writable.clone();
        let previous_len = tail.offset;
        let previous_end = tail.position();
        let segment = next.segment.clone();
        self.set_tail(Some(next));
        // Trim now if there was no spare: the background task is then not keeping up, and one long commit may fill many
        // segments. Under a size limit, always trim now.
        if !was_prepared || preparer.settings.has_size_limit() {
            preparer.trim_now(&previous, previous_len);
        }
        self.new_segments.push(NewSegment { segment, previous_end, previous: was_prepared.then_some(previous) });
        Ok(())
    }
}
