//! Placing records at the end of the log. One thread at a time uses it, holding the store's write lock.

use std::sync::Arc;

use super::preallocation::{HUGE_PAGE, Preallocation};
use super::prefault::Prefaulter;
use super::record::{Label, SEAL_LEN};
use super::tail::Tail;
use super::{Control, Draft, FileId, Kind, Segment, SegmentFiles, SegmentSet, Word, header, reserve};
use crate::base::Result;
use crate::base::units::KIB;
use crate::fs::{Access, mappable_len};

#[derive(Clone, Copy)]
pub struct AppendSettings {
    pub segment_size: u64,
    /// Under a size limit, the most for the reserve, and for any segment unless one record is larger.
    pub max_file_len: u64,
    pub member: u32,
    pub mapped: bool,
    /// Each commit is synced. It then goes through `pwrite`, onto blocks that have been written before,
    /// so that the sync has one small write to do and no metadata.
    pub synced: bool,
    pub prefaults: bool,
}

/// Which disk space a commit may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Room {
    /// What is free beside the reserve.
    Ordinary,
    /// The reserve too, because the commit leads to space being freed.
    Reserve,
}

pub struct Appender {
    settings: AppendSettings,
    control: Arc<Control>,
    /// `None` before the first commit, after a failed one, and while the store is idle.
    tail: Option<Tail>,
    /// Whether blocks may be reserved past the last commit.
    has_reserved: bool,
    /// The segments that this commit has begun, each after the position at which the one before it was sealed.
    begun: Vec<(u64, Arc<Segment>)>,
    preallocation: Preallocation,
    prefaulter: Prefaulter,
}

/// One commit's use of the appender. It ends with [`Append::finish`] or [`Appender::abandon`].
pub struct Append<'a> {
    settings: &'a AppendSettings,
    control: &'a Control,
    tail: &'a mut Tail,
    begun: &'a mut Vec<(u64, Arc<Segment>)>,
    preallocation: &'a mut Preallocation,
    prefaulter: &'a mut Prefaulter,
    files: &'a SegmentFiles,
    segments: &'a SegmentSet,
    room: Room,
}

impl Appender {
    pub fn new(settings: AppendSettings, control: Arc<Control>) -> Self {
        Self {
            settings,
            control,
            tail: None,
            has_reserved: false,
            begun: Vec::new(),
            preallocation: Preallocation::new(),
            prefaulter: Prefaulter::default(),
        }
    }

    /// Nearly every commit: one record, copied onto mapped pages that are ready. Returns its position.
    #[inline(always)]
    pub fn copy_if_ready(&mut self, active: &Arc<Segment>, draft: &mut Draft<'_>) -> Option<u64> {
        let tail = self.tail.as_ref().filter(|tail| tail.is_current(active, &self.control))?;
        let offset = active.len();
        self.preallocation.observe_synced(self.control.get(Word::Synced));
        if tail.has_room(offset, draft) { tail.copy(offset, draft, self.preallocation.is_fast) } else { None }
    }

    /// Starts a commit after the last one in `segments`.
    pub fn begin<'a>(
        &'a mut self,
        files: &'a SegmentFiles,
        segments: &'a SegmentSet,
        room: Room,
    ) -> Result<Append<'a>> {
        let Self { settings, control, tail, has_reserved, begun, preallocation, prefaulter } = self;
        let active = segments.active();
        tail.take_if(|tail| !tail.is_current(active, control));
        let tail = match tail {
            Some(tail) => tail,
            None => tail.insert(Tail::attach(files, active, settings, control)?),
        };
        (tail.offset, *has_reserved) = (active.len(), true);
        preallocation.observe_synced(control.get(Word::Synced));
        Ok(Append { settings, control, tail, begun, preallocation, prefaulter, files, segments, room })
    }

    /// The segments that the finished commit began, each after the end of the one before it.
    #[inline]
    pub fn take_begun(&mut self) -> Option<Vec<(u64, Arc<Segment>)>> {
        (!self.begun.is_empty()).then(|| std::mem::take(&mut self.begun))
    }

    /// Undoes a commit that failed. If that fails too, the next commit tries again before it writes.
    #[cold]
    pub fn abandon(&mut self, files: &SegmentFiles, segments: &SegmentSet) {
        let active = segments.active();
        let has_written = self.tail.take().is_some_and(|tail| tail.offset != active.len()) || !self.begun.is_empty();
        if has_written {
            self.control.set(Word::Unsettled, 1);
            let _ = Tail::attach(files, active, &self.settings, &self.control);
        }
        for (_, segment) in self.begun.drain(..) {
            let _ = files.folder.remove(&segment.id.segment_name());
        }
    }

    pub fn is_released(&self) -> bool {
        self.tail.is_none()
    }

    /// Closes the file and unmaps it, until the next commit.
    pub fn release(&mut self) {
        (self.tail, self.preallocation, self.prefaulter) = (None, Preallocation::new(), Prefaulter::default());
    }

    /// Gives back the blocks reserved past the last commit, if this handle has written at all.
    pub fn close(&mut self, files: &SegmentFiles, segments: &SegmentSet) -> Result<()> {
        self.tail = None;
        if !std::mem::take(&mut self.has_reserved) {
            return Ok(());
        }
        self.control.bump(Word::Cuts);
        files.folder.file(&segments.active().id.segment_name(), Access::Write)?.set_len(segments.active().len())
    }
}

impl Append<'_> {
    /// Writes a record, and returns its position.
    #[inline(always)]
    pub fn record(&mut self, draft: &mut Draft<'_>) -> Result<u64> {
        if !self.tail.has_room(self.tail.offset, draft) {
            self.make_room(draft.len())?;
        }
        self.tail.write(draft, self.preallocation.is_fast)
    }

    /// Returns the position after the commit.
    #[inline]
    pub fn finish(self) -> Result<u64> {
        self.tail.flush()?;
        Ok(self.tail.segment.id.position + self.tail.offset)
    }

    #[cold]
    fn make_room(&mut self, len: u64) -> Result<()> {
        let free_bytes = self.files.folder.free_bytes()?;
        if self.room == Room::Ordinary {
            reserve::keep(&self.files.folder, self.segments.bytes(), free_bytes, self.settings.max_file_len)?;
        }
        // Where no huge page fits, preparing for speed would only have pages written twice.
        self.preallocation.next_window(reserve::is_scarce(free_bytes) || self.settings.max_file_len < HUGE_PAGE);
        match self.tail.offset + len + SEAL_LEN {
            needed if needed <= self.tail.segment.capacity.min(self.settings.max_file_len) => {
                self.tail.extend(needed, self.preallocation, self.settings)?
            }
            _ => self.begin_segment(len, free_bytes, true)?,
        }
        if self.preallocation.is_fast
            && self.settings.prefaults
            && self.tail.segment.capacity <= self.settings.max_file_len
        {
            self.tail.prefault(self.prefaulter, self.preallocation.is_very_fast);
        }
        Ok(())
    }

    /// Seals the active segment, as a commit of its own.
    pub fn rotate(&mut self) -> Result<()> {
        *self.preallocation = Preallocation::new();
        self.begin_segment(0, self.files.folder.free_bytes()?, false)
    }

    /// Nothing is synced here: recovery takes a seal whose successor is missing for a torn tail.
    fn begin_segment(&mut self, record_len: u64, free_bytes: u64, continues: bool) -> Result<()> {
        if self.tail.offset + SEAL_LEN > self.tail.allocated {
            self.tail.extend(self.tail.offset + SEAL_LEN, &Preallocation::new(), self.settings)?;
        }
        let folder = &self.files.folder;
        let needed = header::LEN + record_len + SEAL_LEN;
        let capacity = self.settings.capacity(free_bytes).max(needed);
        let id = FileId::new(self.tail.segment.limit(), self.settings.member, folder.random()?);
        let next = Tail::create(self.files, (id, capacity), needed, self.preallocation, self.settings, self.control)
            .inspect_err(|_| drop(folder.remove(&id.segment_name())))?;

        let mut sealed = std::mem::replace(self.tail, next);
        self.begun.push((sealed.segment.id.position + sealed.offset + SEAL_LEN, self.tail.segment.clone()));
        let label = Label { continues, ..Label::new(Kind::SEAL, 0, 0) };
        sealed.write(&mut Draft::new(label, b"", &id.tag.to_le_bytes()), true)?;
        sealed.finish()
    }
}

impl AppendSettings {
    /// On a small disk, segments are small too, so that there is room to compact one. So they are in a small address space.
    pub fn capacity(&self, free_bytes: u64) -> u64 {
        let affordable = if reserve::is_scarce(free_bytes) { (free_bytes / 16).max(64 * KIB) } else { u64::MAX };
        self.segment_size.min(self.max_file_len).min(affordable).min(mappable_len().next_multiple_of(64 * KIB))
    }
}
