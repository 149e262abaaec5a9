//! One file of the log, as readers see it.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::FileId;
use super::header::{self, Header};
use super::record::{Head, Kind, Record, SEAL_LEN};
use super::slots::{Lease, Location, Slots};
use crate::base::units::GIB;
use crate::base::{Error, ErrorKind, Result, limits};
use crate::concurrency::{Padded, about_to_wait};
use crate::fs::{Access, Advice, File, Folder, Mapping};
use crate::sys;

/// Records of this size or more ask for their pages all at once, instead of faulting them in one by one.
const READ_AHEAD_FROM: usize = 32 << 10;
/// The kernel cuts a longer request for read-ahead short.
const READ_AHEAD_STEP: u64 = 512 << 10;
/// Enough for most records in one `pread`.
const FIRST_READ: u64 = 512;
/// A quarter of what Linux allows a process by default.
const MAX_MAPPINGS: usize = 16_384;

static MAPPINGS: AtomicUsize = AtomicUsize::new(0);
static DESCRIPTORS: AtomicUsize = AtomicUsize::new(0);

/// Opens the segments of one store.
#[derive(Clone)]
pub struct SegmentFiles {
    pub folder: Arc<Folder>,
    pub store_id: u64,
    slots: Arc<Slots>,
    mapped: bool,
}

pub struct Segment {
    pub id: FileId,
    /// The positions that it covers. The next segment starts after them.
    pub capacity: u64,
    pub salt: u64,
    lease: Lease,
    body: Body,
    folder: Arc<Folder>,
    /// A length that the file has been seen to have.
    seen_len: AtomicU64,
    /// The offset up to which it holds commits. Those bytes never change.
    len: Padded<AtomicU64>,
}

/// A store may have more segments than a process has mappings or descriptors to spare.
enum Body {
    Mapped(Mapping, #[expect(dead_code, reason = "held for its drop")] Permit),
    Open(File, #[expect(dead_code, reason = "held for its drop")] Permit),
    OpenedForEachRead,
}

/// One unit of a process-wide allowance.
struct Permit(&'static AtomicUsize);

impl Permit {
    fn take(in_use: &'static AtomicUsize, limit: usize) -> Option<Self> {
        in_use.fetch_update(Relaxed, Relaxed, |count| (count < limit).then_some(count + 1)).ok().map(|_| Self(in_use))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl SegmentFiles {
    pub fn new(folder: Arc<Folder>, store_id: u64, mapped: bool) -> Self {
        Self { folder, store_id, slots: Arc::default(), mapped }
    }

    /// Whether a location means the same here as in `other`.
    pub fn has_locations_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.slots, &other.slots)
    }

    /// Opens an existing segment, as yet with no commits. `first_slot` is the one that a checkpoint knows it by.
    pub fn open(&self, id: FileId, first_slot: Option<usize>) -> Result<Arc<Segment>> {
        let file = self.folder.file(&id.segment_name(), Access::Read)?;
        file.advise(Advice::Random, 0..0);
        let [position, capacity, salt, ..] = Header::read_fields(&file, header::SEGMENT, self.store_id)?;
        if position != id.position || position >> 62 != 0 || !(header::LEN + SEAL_LEN..=4 * GIB).contains(&capacity) {
            return Err(file.damaged(0, "the header is that of another segment"));
        }
        self.adopt(file, id, capacity, salt, first_slot)
    }

    /// Makes a segment of a file whose header is already known.
    pub fn adopt(
        &self,
        file: File,
        id: FileId,
        capacity: u64,
        salt: u64,
        first_slot: Option<usize>,
    ) -> Result<Arc<Segment>> {
        let seen_len = AtomicU64::new(file.len()?);
        let body = if let Some(permit) = self.mapped.then(|| Permit::take(&MAPPINGS, MAX_MAPPINGS)).flatten() {
            let mapping = file.map(capacity, false)?;
            // With the kernel's usual read-ahead, one cold get reads megabytes.
            mapping.advise(Advice::Random, 0..capacity);
            Body::Mapped(mapping, permit)
        } else if let Some(permit) = Permit::take(&DESCRIPTORS, sys::descriptor_limit() / 4) {
            Body::Open(file, permit)
        } else {
            Body::OpenedForEachRead
        };
        let (lease, folder) = (self.slots.lease(capacity, first_slot)?, self.folder.clone());
        Ok(Arc::new(Segment { id, capacity, salt, lease, body, folder, seen_len, len: Padded(header::LEN.into()) }))
    }

    /// The header of a new segment, whose salt is its tag.
    pub fn header(&self, id: FileId, capacity: u64) -> Vec<u8> {
        Header { store_id: self.store_id, fields: [id.position, capacity, id.tag, 0, 0] }.encode(header::SEGMENT)
    }
}

impl Segment {
    /// The position of its first record.
    #[inline]
    pub fn start(&self) -> u64 {
        self.id.position + header::LEN
    }

    /// The position after its last commit, or after its seal.
    #[inline]
    pub fn end(&self) -> u64 {
        self.id.position + self.len()
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.len.load(Acquire)
    }

    /// Where the next segment starts.
    #[inline]
    pub fn limit(&self) -> u64 {
        self.id.position + self.capacity
    }

    /// Declares the records before `end` committed. The caller has written or read them, or called `check_reaches`.
    #[inline]
    pub fn commit_to(&self, end: u64) {
        self.len.store(end - self.id.position, Release);
    }

    /// How far towards `end` the file goes. Touching a mapping beyond that would be a signal, not an error.
    pub fn reach(&self, end: u64) -> Result<u64> {
        let wanted = end.min(self.limit()) - self.id.position;
        // A segment is trimmed when it is sealed, so what was seen before then no longer holds.
        if self.seen_len.load(Relaxed) < wanted || end >= self.limit() {
            let len = match &self.body {
                Body::Open(file, _) => file.len()?,
                // A file that another process has removed was complete, and its mapping stays readable.
                _ => self.folder.file_len(&self.id.segment_name())?.unwrap_or(wanted),
            };
            self.seen_len.store(len, Relaxed);
        }
        Ok(self.id.position + wanted.min(self.seen_len.load(Relaxed)))
    }

    pub fn check_reaches(&self, end: u64) -> Result<()> {
        match self.reach(end.max(self.start()))? {
            reach if reach == end => Ok(()),
            reach => Err(self.damaged(reach, "the file is cut short")),
        }
    }

    #[inline]
    pub fn slots(&self) -> Range<usize> {
        self.lease.slots()
    }

    #[inline]
    pub fn location_of(&self, position: u64) -> Location {
        Location(self.lease.start() + (position - self.id.position))
    }

    #[inline]
    pub fn position_of(&self, location: Location) -> u64 {
        self.id.position + (location.0 - self.lease.start())
    }

    pub fn is_mapped(&self) -> bool {
        matches!(self.body, Body::Mapped(..))
    }

    /// Whether it stays readable once its file is removed.
    pub fn is_held_open(&self) -> bool {
        !matches!(self.body, Body::OpenedForEachRead)
    }

    /// Starts loading the cache lines of a small record.
    #[inline]
    pub fn prefetch(&self, position: u64) {
        self.prefetch_bytes(position, [0, 64, 128]);
    }

    /// Starts loading only its first line, which takes the miss in the TLB.
    #[inline(always)]
    pub fn prefetch_start(&self, position: u64) {
        self.prefetch_bytes(position, [0]);
    }

    /// Starts loading its head and a short key.
    #[inline(always)]
    pub fn prefetch_head(&self, position: u64) {
        self.prefetch_bytes(position, [0, 48]);
    }

    #[inline(always)]
    fn prefetch_bytes<const N: usize>(&self, position: u64, distances: [usize; N]) {
        if let Body::Mapped(mapping, _) = &self.body {
            let offset = (position - self.id.position) as usize;
            distances.into_iter().for_each(|distance| mapping.prefetch(offset + distance));
        }
    }

    /// Asks the kernel to read these positions from the disk.
    pub fn read_ahead(&self, positions: Range<u64>) {
        about_to_wait();
        let end = positions.end - self.id.position;
        for start in (positions.start - self.id.position..end).step_by(READ_AHEAD_STEP as usize) {
            let offsets = start..end.min(start + READ_AHEAD_STEP);
            match &self.body {
                Body::Mapped(mapping, _) => mapping.advise(Advice::ReadSoon, offsets),
                Body::Open(file, _) => file.advise(Advice::ReadSoon, offsets),
                Body::OpenedForEachRead => {}
            }
        }
    }

    /// The bytes at these positions, which the file must reach and no writer may be changing.
    #[inline(always)]
    pub(super) fn bytes(&self, positions: Range<u64>) -> Result<Cow<'_, [u8]>> {
        let offsets = (positions.start - self.id.position) as usize..(positions.end - self.id.position) as usize;
        match &self.body {
            // SAFETY: callers stay below a committed end, and a committed byte is never changed or cut off.
            Body::Mapped(mapping, _) => Ok(Cow::Borrowed(unsafe { mapping.bytes(offsets) })),
            _ => self.copy(offsets).map(Cow::Owned),
        }
    }

    fn copy(&self, offsets: Range<usize>) -> Result<Vec<u8>> {
        let mut bytes = limits::zeros(offsets.len())?;
        match &self.body {
            Body::Open(file, _) => file.read(&mut bytes, offsets.start as u64)?,
            _ => self.folder.file(&self.id.segment_name(), Access::Read)?.read(&mut bytes, offsets.start as u64)?,
        }
        Ok(bytes)
    }

    /// Reads a committed record and checks it.
    #[inline(always)]
    pub fn record(&self, position: u64) -> Result<Record<'_>> {
        let record = self.unchecked_record(position)?;
        if record.bytes.len() >= READ_AHEAD_FROM && self.is_mapped() {
            self.read_ahead(position..record.end());
        }
        self.check(&record)?;
        Ok(record)
    }

    /// The record at `position`, checked, if it is a small put that can be lent from the mapping.
    #[inline(always)]
    pub fn small_put(&self, position: u64) -> Option<Record<'_>> {
        let Body::Mapped(mapping, _) = &self.body else { return None };
        let offsets = (position - self.id.position) as usize..self.len() as usize;
        // SAFETY: the range ends at the committed end, and a committed byte is never changed or cut off.
        let bytes = (!offsets.is_empty()).then(|| unsafe { mapping.bytes(offsets) })?;
        let head = Head::parse(bytes)?;
        let record = Record { position, head, bytes: Cow::Borrowed(bytes.get(..head.record_len)?) };
        let is_small_put = head.label.kind == Kind::PUT && head.is_understood() && head.record_len < READ_AHEAD_FROM;
        if is_small_put && record.is_sound(self.salt) { Some(record) } else { None }
    }

    #[inline(always)]
    pub fn unchecked_record(&self, position: u64) -> Result<Record<'_>> {
        let end = self.end().max(position);
        let near = if self.is_mapped() { end } else { end.min(position + FIRST_READ) };
        if position >= self.limit() {
            return Err(self.no_record_at(position));
        }
        let head_bytes = self.bytes(position..near)?;
        let head = match Head::parse(&head_bytes) {
            Some(head) if head.record_len as u64 <= end - position => head,
            _ => return Err(self.no_record_at(position)),
        };
        let bytes = match head_bytes {
            Cow::Borrowed(bytes) => Cow::Borrowed(&bytes[..head.record_len]),
            Cow::Owned(mut bytes) if bytes.len() >= head.record_len => {
                bytes.truncate(head.record_len);
                Cow::Owned(bytes)
            }
            Cow::Owned(_) => self.bytes(position..position + head.record_len as u64)?,
        };
        Ok(Record { position, head, bytes })
    }

    #[inline(always)]
    pub fn check(&self, record: &Record<'_>) -> Result<()> {
        if !record.is_sound(self.salt) {
            return Err(self.damaged(record.position, "the record's checksum is wrong"));
        }
        if !record.head.is_understood() {
            return Err(self.too_new(record.head.novelty()));
        }
        Ok(())
    }

    #[cold]
    fn too_new(&self, novelty: String) -> Error {
        let path = self.folder.path().join(self.id.segment_name());
        Error::new(ErrorKind::UnsupportedFormat, format!("{path:?} uses {novelty}, which needs a newer hashkv"))
    }

    #[cold]
    pub fn no_record_at(&self, position: u64) -> Error {
        self.damaged(position, "there is no whole record here")
    }

    #[cold]
    pub fn damaged(&self, position: u64, problem: &str) -> Error {
        self.folder.damaged(&self.id.segment_name(), position - self.id.position, problem)
    }
}
