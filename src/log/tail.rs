//! The active segment's file, open for writing: its blocks, its pages, and the copying of bytes into it.

use std::sync::Arc;

use super::preallocation::{HUGE_PAGE, Preallocation};
use super::prefault::Prefaulter;
use super::record::SEAL_LEN;
use super::{AppendSettings, Control, Draft, FileId, Segment, SegmentFiles, Word};
use crate::base::units::KIB;
use crate::base::{Error, Result};
use crate::fs::{Access, Advice, File, Mapping, SyncPoint};

/// Records that go through `pwrite` are gathered up to this size.
const GATHER: usize = 256 << 10;
/// On small pages, a record of this size is cheaper to `pwrite` than to fault in.
const LARGE_RECORD: u64 = 32 * KIB;

pub struct Tail {
    pub segment: Arc<Segment>,
    file: File,
    /// Separate from the readers' mapping, because it takes other advice.
    mapping: Option<Arc<Mapping>>,
    /// The offset of the next record, during an [`Append`](super::Append).
    pub offset: u64,
    /// The offset up to which the file has blocks.
    pub allocated: u64,
    /// The offset up to which it may have blocks that are not yet ready for use.
    allocated_ahead: u64,
    /// The offset up to which the [`Prefaulter`] has been asked to make pages writable.
    writable_ahead: u64,
    /// A third mapping, for pages that the [`Prefaulter`] leaves read-only: in the writer's they would cost a second fault.
    ahead: Option<Arc<Mapping>>,
    /// Records that end at `offset` and are not yet written.
    gathered: Vec<u8>,
    /// [`Word::Cuts`] when `allocated` was right.
    cuts: u64,
}

impl Tail {
    fn new(segment: Arc<Segment>, file: File, settings: &AppendSettings, control: &Control) -> Result<Self> {
        let mapping = (settings.mapped && !settings.synced)
            .then(|| file.map_if_affordable(segment.capacity, true))
            .transpose()?
            .flatten()
            .map(Arc::new);
        mapping.iter().for_each(|mapping| mapping.advise(Advice::Random, 0..segment.capacity));
        let (offset, cuts) = (segment.len(), control.get(Word::Cuts));
        Ok(Self {
            segment,
            file,
            mapping,
            offset,
            allocated: offset,
            allocated_ahead: 0,
            writable_ahead: 0,
            ahead: None,
            gathered: Vec::new(),
            cuts,
        })
    }

    /// Opens the active segment, first erasing whatever an unfinished commit left past its end.
    #[cold]
    pub fn attach(
        files: &SegmentFiles,
        active: &Arc<Segment>,
        settings: &AppendSettings,
        control: &Control,
    ) -> Result<Self> {
        let file = files.folder.file(&active.id.segment_name(), Access::Write)?;
        if !active.is_in_folder()? {
            return Err(Error::missing(&files.folder.path().join(active.id.segment_name())));
        }
        if control.get(Word::Unsettled) != 0 {
            control.bump(Word::Cuts);
            file.set_len(active.len())?;
            // Otherwise a power cut could bring an old record back, right after a new one of the same length.
            let erased = file.sync(SyncPoint::ErasedTail);
            // A process may have died between renaming the manifest and syncing its name.
            let settled = erased.and_then(|()| files.folder.sync(SyncPoint::ManifestName));
            settled.inspect_err(|_| control.set(Word::SyncFailed, 1))?;
            control.set(Word::Unsettled, 0);
        }
        Self::new(active.clone(), file, settings, control)
    }

    /// Makes a segment with blocks for its first `needed` bytes.
    pub fn create(
        files: &SegmentFiles,
        (id, capacity): (FileId, u64),
        needed: u64,
        preallocation: &Preallocation,
        settings: &AppendSettings,
        control: &Control,
    ) -> Result<Self> {
        let file = files.folder.file(&id.segment_name(), Access::CreateNew)?;
        let mut tail =
            Self::new(files.adopt(files.open_file(id)?, id, capacity, id.tag, None)?, file, settings, control)?;
        (tail.offset, tail.allocated) = (0, 0);
        tail.extend(needed, preallocation, settings)?;
        let header = files.header(id, capacity);
        match tail.map(0, [&header]) {
            true => tail.offset = header.len() as u64,
            false => tail.gather(&header)?,
        }
        Ok(tail)
    }

    /// Reserves blocks up to `needed` or beyond, so that a full disk is an error here and not a signal later.
    pub fn extend(&mut self, needed: u64, preallocation: &Preallocation, settings: &AppendSettings) -> Result<()> {
        if needed <= self.writable_ahead {
            self.allocated = self.writable_ahead;
            return Ok(());
        }
        // Another process may have written past what this one allocated.
        let (from, most) =
            (self.allocated.max(self.offset), self.segment.capacity.min(settings.max_file_len.max(needed)));
        let to = needed.next_multiple_of(preallocation.window).min(most);
        if !self.file.allocate(from..to)? {
            self.mapping = None;
        }
        if settings.synced {
            self.file.write_zeros(from.max(needed - SEAL_LEN)..to)?;
        } else if let Some(mapping) = self.mapping.as_ref().filter(|_| preallocation.is_fast) {
            let pages = from - from % HUGE_PAGE..to;
            mapping.advise(Advice::HugePages, pages.clone());
            mapping.advise(Advice::WriteSoon, pages);
        }
        self.allocated = to;
        Ok(())
    }

    /// Has the next huge pages made ready on another thread: allocated and zeroed, or even writable.
    pub fn prefault(&mut self, prefaulter: &mut Prefaulter, for_writing: bool) {
        let pages = self.allocated.max(self.allocated_ahead)..self.segment.capacity.min(self.allocated + 2 * HUGE_PAGE);
        let Some(mapping) = self.mapping.as_ref().filter(|_| !pages.is_empty()) else { return };
        if !matches!(self.file.allocate(pages.clone()), Ok(true)) {
            return;
        }
        self.allocated_ahead = pages.end;
        if for_writing {
            self.writable_ahead = pages.end;
            mapping.advise(Advice::HugePages, pages.clone());
            return prefaulter.request(mapping, Advice::WriteSoon, pages);
        }
        if self.ahead.is_none()
            && let Ok(Some(mapping)) = self.file.map_if_affordable(self.segment.capacity, false)
        {
            [Advice::Random, Advice::HugePages].into_iter().for_each(|advice| mapping.advise(advice, 0..u64::MAX));
            self.ahead = Some(Arc::new(mapping));
        }
        // Faulted in for reading, the pages stay clean, and a sync does not write them out empty.
        self.ahead.iter().for_each(|mapping| prefaulter.request(mapping, Advice::FaultIn, pages.clone()));
    }

    /// Whether it is still the end of the log, with the blocks that it had.
    #[inline(always)]
    pub fn is_current(&self, active: &Arc<Segment>, control: &Control) -> bool {
        Arc::ptr_eq(&self.segment, active) && self.cuts == control.get(Word::Cuts) && control.get(Word::Unsettled) == 0
    }

    #[inline(always)]
    pub fn has_room(&self, offset: u64, draft: &Draft<'_>) -> bool {
        offset + draft.len() + SEAL_LEN <= self.allocated
    }

    /// Writes a record for which there are blocks, and returns its position.
    #[inline(always)]
    pub fn write(&mut self, draft: &mut Draft<'_>, is_fast: bool) -> Result<u64> {
        if let Some(position) = self.copy(self.offset, draft, is_fast) {
            self.offset += draft.len();
            return Ok(position);
        }
        let position = self.segment.id.position + self.offset;
        draft.placed_at(self.segment.salt, position).iter().try_for_each(|part| self.gather(part))?;
        Ok(position)
    }

    /// Puts a record at `offset`, if it is one to go through the mapping, and returns its position.
    #[inline(always)]
    pub fn copy(&self, offset: u64, draft: &mut Draft<'_>, is_fast: bool) -> Option<u64> {
        let position = self.segment.id.position + offset;
        let is_copied =
            (is_fast || draft.len() < LARGE_RECORD) && self.map(offset, draft.placed_at(self.segment.salt, position));
        is_copied.then_some(position)
    }

    /// Puts bytes through the mapping, and returns false if they cannot go that way.
    #[inline(always)]
    fn map<const N: usize>(&self, offset: u64, parts: [&[u8]; N]) -> bool {
        let Some(mapping) = self.mapping.as_ref().filter(|_| self.gathered.is_empty()) else { return false };
        let mut offset = offset as usize;
        for part in parts {
            // SAFETY: the caller made sure of blocks for the record, and readers stay below the committed end.
            unsafe { mapping.write(part, offset) };
            offset += part.len();
        }
        // The lock's release waits for these stores, so the next records' lines should be here by then.
        [512, 576, 640].into_iter().for_each(|ahead| mapping.prefetch_for_writing(offset + ahead));
        true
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

    /// Completes a segment whose seal has been written.
    pub fn finish(mut self) -> Result<()> {
        self.flush()?;
        // Only space is at stake.
        let _ = self.file.set_len(self.offset);
        Ok(())
    }

    #[inline]
    pub fn flush(&mut self) -> Result<()> {
        if !self.gathered.is_empty() {
            self.file.write(&self.gathered, self.offset - self.gathered.len() as u64)?;
            self.gathered.clear();
        }
        Ok(())
    }
}
