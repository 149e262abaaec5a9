//! A segment that is open for writing, and how far its disk blocks are allocated and its pages are faulted in.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::pace::{HUGE_PAGE, Pages, Plan};
use super::space_watch::can_map;
use super::{AppendSettings, WriteMethod};
use crate::base::{Error, Result};
use crate::fs::{Access, Advice, File, Mapping};
use crate::log::record::SEAL_LEN;
use crate::log::{FileId, Segment, SegmentFiles, header};

/// The way in which a segment is written. It is chosen when the segment is opened for writing, and never changes.
pub enum Output {
    /// A writable mapping. It is separate from the readers' mapping, which is read-only.
    Mapped(Mapping),
    Pwrite,
    PwriteOverZeros,
}

pub struct WritableSegment {
    pub segment: Arc<Segment>,
    pub files: SegmentFiles,
    pub file: File,
    pub output: Output,
    /// The offset up to which records may go. A size limit can make it less than the segment's capacity.
    pub usable_len: u64,
    /// The offset up to which the file has blocks, and its pages are prepared. Raised under the preparer's work lock.
    ready_len: AtomicU64,
}

impl WritableSegment {
    /// Opens the active segment. Nothing beyond its last commit counts as ready.
    pub fn open(files: &SegmentFiles, active: &Arc<Segment>, settings: &AppendSettings) -> Result<Self> {
        let file = Self::open_file(files, active)?;
        Self::new(files, active.clone(), file, settings, active.len())
    }

    pub fn open_file(files: &SegmentFiles, active: &Segment) -> Result<File> {
        let name = active.id.segment_name();
        let file = files.folder.file(&name, Access::Write)?;
        if active.is_in_folder()? { Ok(file) } else { Err(Error::missing(&files.folder.path().join(name))) }
    }

    /// Creates the segment that will follow this one, with its header and with room for a record of `record_len` bytes.
    pub fn create_successor(&self, record_len: u64, plan: Plan, settings: &AppendSettings) -> Result<Self> {
        let (files, folder) = (&self.files, &self.files.folder);
        let needed = header::LEN + record_len + SEAL_LEN;
        let capacity = settings.capacity(folder.free_bytes()?).max(needed);
        let id = FileId::new(self.segment.limit(), settings.member, folder.random()?);
        let create = || {
            let file = folder.file(&id.segment_name(), settings.access_for_new_segment())?;
            let segment = files.adopt(files.open_file(id)?, id, capacity, id.tag, None)?;
            let successor = Self::new(files, segment, file, settings, 0)?;
            successor.prepare(0..needed, plan)?;
            successor.write_header()?;
            Ok(successor)
        };
        create().inspect_err(|_| drop(folder.remove(&id.segment_name())))
    }

    fn new(
        files: &SegmentFiles,
        segment: Arc<Segment>,
        file: File,
        settings: &AppendSettings,
        ready_len: u64,
    ) -> Result<Self> {
        let output = match settings.method {
            WriteMethod::Mapped => map_if_safe(files, &file, segment.capacity)?.map_or(Output::Pwrite, Output::Mapped),
            WriteMethod::Pwrite => Output::Pwrite,
            WriteMethod::PwriteOverZeros => Output::PwriteOverZeros,
        };
        let usable_len = segment.capacity.min(settings.max_file_len);
        Ok(Self { segment, files: files.clone(), file, output, usable_len, ready_len: ready_len.into() })
    }

    fn write_header(&self) -> Result<()> {
        let header = self.files.header(self.segment.id, self.segment.capacity);
        let Output::Mapped(mapping) = &self.output else { return self.file.write(&header, 0) };
        self.confirm_blocks(0..header::LEN)?;
        // SAFETY: the first window has its blocks, and no other thread knows of the segment yet.
        unsafe { mapping.write(&header, 0) };
        Ok(())
    }

    pub fn is_mapped(&self) -> bool {
        matches!(self.output, Output::Mapped(_))
    }

    pub fn ready_len(&self) -> u64 {
        self.ready_len.load(Acquire)
    }

    /// Allocates and faults in these offsets, rounded up to a whole window. A full disk is then an error here, and not
    /// a `SIGBUS` later.
    pub fn prepare(&self, offsets: Range<u64>, plan: Plan) -> Result<()> {
        let round_up = |step: u64| offsets.end.next_multiple_of(step).min(self.usable_len).max(offsets.end);
        // Another process may have written past what this one has prepared.
        let start = offsets.start.max(self.ready_len());
        let allocated_len = round_up(plan.extent);
        self.file.allocate(start..allocated_len)?;
        let ready_len = match &self.output {
            Output::Mapped(mapping) => {
                let is_large = offsets.end - start >= HUGE_PAGE;
                let window = start..round_up(plan.window);
                self.populate(mapping, window.clone(), if is_large { Pages::Huge } else { plan.pages });
                window.end
            }
            Output::Pwrite => allocated_len,
            Output::PwriteOverZeros => {
                // The record that needs this space is written next, so do not fill its bytes with zeros.
                self.file.write_zeros(start.max(offsets.end - SEAL_LEN)..allocated_len)?;
                allocated_len
            }
        };
        self.ready_len.store(ready_len, Release);
        Ok(())
    }

    /// Fails if writing to the mapping at these offsets would need a block that the file system cannot allocate.
    pub fn confirm_blocks(&self, offsets: Range<u64>) -> Result<()> {
        let Output::Mapped(mapping) = &self.output else { return Ok(()) };
        let confirmed = mapping.prepare_for_writing(offsets.start as usize..offsets.end as usize);
        confirmed.map_err(|error| Error::io("write", self.file.path(), &error))
    }

    /// Faults in these pages in both the writer's mapping and the readers' mapping, so that neither has to do it later.
    fn populate(&self, mapping: &Mapping, offsets: Range<u64>, pages: Pages) {
        match pages {
            Pages::OnDemand => return,
            Pages::Small => {}
            Pages::Huge => mapping.advise(Advice::HugePages, offsets.start - offsets.start % HUGE_PAGE..offsets.end),
        }
        mapping.advise(Advice::PopulateWrite, offsets.clone());
        self.segment.fault_in(offsets);
    }

    /// Removes the file of a segment that never became part of the log. If that fails, it is removed later as an
    /// orphan.
    pub fn discard(&self) {
        let _ = self.files.folder.remove(&self.segment.id.segment_name());
    }
}

/// Returns `None` if a write to the mapping could hit a full disk, or if the process is short of address space.
fn map_if_safe(files: &SegmentFiles, file: &File, capacity: u64) -> Result<Option<Mapping>> {
    if !can_map(&files.folder, file.allocate(0..header::LEN)?)? {
        return Ok(None);
    }
    let mapping = file.map_within_budget(capacity, true)?;
    if let Some(mapping) = &mapping {
        mapping.advise(Advice::Random, 0..capacity);
    }
    Ok(mapping)
}
