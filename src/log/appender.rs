//! Placing records at the end of the log. One thread at a time uses it, holding the store's write lock.

use std::sync::Arc;

use super::pace::{HUGE_PAGE, Pace};
use super::record::{Label, SEAL_LEN};
use super::{Control, Draft, FileId, Kind, Segment, SegmentFiles, SegmentSet, Word, header, reserve};
use crate::Result;
use crate::fs::{Access, Advice, File, Mapping, SyncPoint};
use crate::units::KIB;

/// Records that go through `pwrite` are gathered up to this size.
const GATHER: usize = 256 << 10;
/// On small pages, a record of this size is cheaper to `pwrite` than to fault in.
const LARGE_RECORD: u64 = 32 * KIB;

#[derive(Clone, Copy)]
pub struct AppendSettings {
    pub segment_size: u64,
    pub member: u32,
    pub mapped: bool,
    /// Each commit is synced. It then goes through `pwrite`, onto blocks that have been written before,
    /// so that the sync has one small write to do and no metadata.
    pub synced: bool,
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
    /// `None` before the first commit, and after a failed one.
    tail: Option<Tail>,
    /// The segments that this commit has begun, each after the position at which the one before it was sealed.
    begun: Vec<(u64, Arc<Segment>)>,
    pace: Pace,
}

/// The active segment, open for writing.
struct Tail {
    segment: Arc<Segment>,
    file: File,
    /// Separate from the readers' mapping, because it takes other advice.
    mapping: Option<Mapping>,
    /// The offset of the next record.
    offset: u64,
    /// The offset up to which the file has blocks.
    allocated: u64,
    /// Records that end at `offset` and are not yet written.
    gathered: Vec<u8>,
    /// [`Word::Cuts`] when `allocated` was right.
    cuts: u64,
}

/// One commit's use of the appender. It ends with [`Append::finish`] or [`Appender::abandon`].
pub struct Append<'a> {
    settings: &'a AppendSettings,
    control: &'a Control,
    tail: &'a mut Tail,
    begun: &'a mut Vec<(u64, Arc<Segment>)>,
    pace: &'a mut Pace,
    files: &'a SegmentFiles,
    segments: &'a SegmentSet,
    room: Room,
}

impl Appender {
    pub fn new(settings: AppendSettings, control: Arc<Control>) -> Self {
        Self { settings, control, tail: None, begun: Vec::new(), pace: Pace::new() }
    }

    /// Starts a commit after the last one in `segments`.
    #[inline(always)]
    pub fn begin<'a>(
        &'a mut self,
        files: &'a SegmentFiles,
        segments: &'a SegmentSet,
        room: Room,
    ) -> Result<Append<'a>> {
        let Self { settings, control, tail, begun, pace } = self;
        let active = segments.active();
        let is_current = |tail: &Tail| Arc::ptr_eq(&tail.segment, active) && tail.cuts == control.get(Word::Cuts);
        if !tail.as_ref().is_some_and(is_current) || control.get(Word::Unsettled) != 0 {
            *tail = None;
        }
        let tail = match tail {
            Some(tail) => tail,
            None => tail.insert(Tail::attach(files, active, settings, control)?),
        };
        tail.offset = active.len();
        pace.observe_synced(control.get(Word::Synced));
        Ok(Append { settings, control, tail, begun, pace, files, segments, room })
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

    /// Gives back the blocks reserved past the last commit, if this handle has written at all.
    pub fn close(&mut self, files: &SegmentFiles, segments: &SegmentSet) -> Result<()> {
        if self.tail.take().is_none() {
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
        if self.tail.offset + draft.len() + SEAL_LEN > self.tail.allocated {
            self.make_room(draft.len())?;
        }
        self.tail.write(draft, self.pace.is_fast)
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
            reserve::keep(&self.files.folder, self.segments.bytes(), free_bytes)?;
        }
        self.pace.next_window(reserve::is_scarce(free_bytes));
        match self.tail.offset + len + SEAL_LEN {
            needed if needed <= self.tail.segment.capacity => self.tail.extend(needed, self.pace, self.settings),
            _ => self.begin_segment(len, free_bytes, true),
        }
    }

    /// Seals the active segment, as a commit of its own.
    pub fn rotate(&mut self) -> Result<()> {
        *self.pace = Pace::new();
        self.begin_segment(0, self.files.folder.free_bytes()?, false)
    }

    /// Nothing is synced here: recovery takes a seal whose successor is missing for a torn tail.
    fn begin_segment(&mut self, record_len: u64, free_bytes: u64, continues: bool) -> Result<()> {
        if self.tail.offset + SEAL_LEN > self.tail.allocated {
            self.tail.extend(self.tail.offset + SEAL_LEN, &Pace::new(), self.settings)?;
        }
        let folder = &self.files.folder;
        let needed = header::LEN + record_len + SEAL_LEN;
        let capacity = self.settings.capacity(free_bytes).max(needed);
        let id = FileId::new(self.tail.segment.limit(), self.settings.member, folder.random()?);
        let next = Tail::create(self, id, capacity, needed).inspect_err(|_| drop(folder.remove(&id.segment_name())))?;

        let mut sealed = std::mem::replace(self.tail, next);
        self.begun.push((sealed.segment.id.position + sealed.offset + SEAL_LEN, self.tail.segment.clone()));
        let label = Label { continues, ..Label::new(Kind::SEAL, 0, 0) };
        sealed.write(&mut Draft::new(label, b"", &id.tag.to_le_bytes()), true)?;
        sealed.flush()?;
        if sealed.allocated - sealed.offset >= 4 * KIB {
            // Only space is at stake.
            let _ = sealed.file.set_len(sealed.offset);
        }
        Ok(())
    }
}

impl AppendSettings {
    /// On a small disk, segments are small too, so that there is room to compact one.
    pub fn capacity(&self, free_bytes: u64) -> u64 {
        let affordable = if reserve::is_scarce(free_bytes) { (free_bytes / 16).max(64 * KIB) } else { u64::MAX };
        self.segment_size.min(affordable)
    }
}

impl Tail {
    fn new(segment: Arc<Segment>, file: File, settings: &AppendSettings, control: &Control) -> Result<Self> {
        let mapping = (settings.mapped && !settings.synced).then(|| file.map(segment.capacity, true)).transpose()?;
        mapping.iter().for_each(|mapping| mapping.advise(Advice::Random, 0..segment.capacity));
        let (offset, cuts) = (segment.len(), control.get(Word::Cuts));
        Ok(Self { segment, file, mapping, offset, allocated: offset, gathered: Vec::new(), cuts })
    }

    /// Opens the active segment, first erasing whatever an unfinished commit left past its end.
    #[cold]
    fn attach(
        files: &SegmentFiles,
        active: &Arc<Segment>,
        settings: &AppendSettings,
        control: &Control,
    ) -> Result<Self> {
        let file = files.folder.file(&active.id.segment_name(), Access::Write)?;
        if control.get(Word::Unsettled) != 0 {
            control.bump(Word::Cuts);
            file.set_len(active.len())?;
            // Otherwise a power cut could bring an old record back, right after a new one of the same length.
            file.sync(SyncPoint::ErasedTail).inspect_err(|_| control.set(Word::SyncFailed, 1))?;
            control.set(Word::Unsettled, 0);
        }
        Self::new(active.clone(), file, settings, control)
    }

    fn create(append: &Append<'_>, id: FileId, capacity: u64, needed: u64) -> Result<Self> {
        let Append { files, settings, .. } = append;
        let file = files.folder.file(&id.segment_name(), Access::CreateNew)?;
        let for_reading = files.folder.file(&id.segment_name(), Access::Read)?;
        for_reading.advise(Advice::Random, 0..0);
        let mut tail =
            Self::new(files.adopt(for_reading, id, capacity, id.tag, None)?, file, settings, append.control)?;
        (tail.offset, tail.allocated) = (0, 0);
        tail.extend(needed, append.pace, settings)?;
        tail.put([&files.header(id, capacity)], true)?;
        Ok(tail)
    }

    /// Reserves blocks up to `needed` or beyond, so that a full disk is an error here and not a signal later.
    fn extend(&mut self, needed: u64, pace: &Pace, settings: &AppendSettings) -> Result<()> {
        // Another process may have written past what this one allocated.
        let (from, to) =
            (self.allocated.max(self.offset), needed.next_multiple_of(pace.window).min(self.segment.capacity));
        if !self.file.allocate(from..to)? {
            self.mapping = None;
        }
        if settings.synced {
            self.file.write_zeros(from.max(needed - SEAL_LEN)..to)?;
        } else if let Some(mapping) = self.mapping.as_ref().filter(|_| pace.is_fast) {
            let pages = from - from % HUGE_PAGE..to;
            mapping.advise(Advice::HugePages, pages.clone());
            mapping.advise(Advice::WriteSoon, pages);
        }
        self.allocated = to;
        Ok(())
    }

    #[inline(always)]
    fn write(&mut self, draft: &mut Draft<'_>, is_fast: bool) -> Result<u64> {
        let position = self.segment.id.position + self.offset;
        let through_mapping = is_fast || draft.len() < LARGE_RECORD;
        self.put(draft.placed_at(self.segment.salt, position), through_mapping)?;
        Ok(position)
    }

    #[inline(always)]
    fn put<const N: usize>(&mut self, parts: [&[u8]; N], through_mapping: bool) -> Result<()> {
        let Some(mapping) = self.mapping.as_ref().filter(|_| through_mapping && self.gathered.is_empty()) else {
            return parts.iter().try_for_each(|part| self.gather(part));
        };
        for part in parts {
            // SAFETY: the caller made sure of blocks for the record, and readers stay below the committed end.
            unsafe { mapping.write(part, self.offset as usize) };
            self.offset += part.len() as u64;
        }
        // The lock's release waits for these stores, so the next record's lines should be here by then.
        [256, 320, 384].into_iter().for_each(|ahead| mapping.prefetch(self.offset as usize + ahead));
        Ok(())
    }

    fn gather(&mut self, bytes: &[u8]) -> Result<()> {
        if self.gathered.len() + bytes.len() > GATHER {
            self.flush()?;
        }
        let offset = self.offset;
        self.offset += bytes.len() as u64;
        if bytes.len() > GATHER {
            return self.file.write(bytes, offset);
        }
        self.gathered.extend_from_slice(bytes);
        Ok(())
    }

    #[inline]
    fn flush(&mut self) -> Result<()> {
        if !self.gathered.is_empty() {
            self.file.write(&self.gathered, self.offset - self.gathered.len() as u64)?;
            self.gathered.clear();
        }
        Ok(())
    }
}
