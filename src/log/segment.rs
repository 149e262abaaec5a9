//! One file of the log, as readers see it.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, PoisonError, RwLock};

use super::compression::Dictionaries;
use super::header::{self, FileHeader};
use super::read_ahead::{self, PAGE};
use super::record::{Record, RecordLayout, SEAL_LEN};
use super::slots::{Lease, Location, Slots};
use super::{Encryption, FileId, Kind};
use crate::base::units::GIB;
use crate::base::{Error, ErrorKind, Result, limits};
use crate::concurrency::{Padded, about_to_wait};
use crate::fs::{Access, Advice, File, Folder, Identity, Mapping, Permit, Status};

/// Read-ahead is requested in steps of this size, because the kernel truncates longer requests.
const READ_AHEAD_STEP: u64 = 512 << 10;
/// Enough for most records in one `pread`.
const FIRST_READ: u64 = 512;
const WRONG_CHECKSUM: &str = "the record's checksum is wrong";

/// Opens the segments of one store.
#[derive(Clone)]
pub struct SegmentFiles {
    pub folder: Arc<Folder>,
    pub store_id: u64,
    pub dictionaries: Arc<Dictionaries>,
    pub encryption: Encryption,
    slots: Arc<Slots>,
    mapped: bool,
}

pub struct Segment {
    pub id: FileId,
    /// How many log positions the segment covers. The next segment starts after them.
    pub capacity: u64,
    pub salt: u64,
    pub(super) dictionaries: Arc<Dictionaries>,
    pub(super) encryption: Encryption,
    lease: Lease,
    body: Body,
    folder: Arc<Folder>,
    identity: Identity,
    /// The file's length when it was last checked.
    seen_len: AtomicU64,
    /// The offset up to which another process has published commits, which this process may not have read yet.
    published_len: AtomicU64,
    /// The offset of the end of the last commit. The bytes before it never change.
    len: Padded<AtomicU64>,
}

enum Body {
    Mapped(Mapping),
    /// The file stays open between reads while the store is in use and the process has descriptors to spare.
    Unmapped(RwLock<Option<(File, Permit)>>),
}

impl SegmentFiles {
    pub fn new(folder: Arc<Folder>, store_id: u64, encryption: Encryption, mapped: bool) -> Self {
        let dictionaries = Arc::new(Dictionaries::new(folder.clone(), store_id, encryption.clone()));
        Self { folder, store_id, dictionaries, encryption, slots: Arc::default(), mapped }
    }

    /// For tools that check or copy the log. The segments are not mapped, and their records are not decrypted.
    pub fn as_stored(folder: Arc<Folder>, store_id: u64) -> Self {
        Self::new(folder, store_id, Encryption::Keyless, false)
    }

    /// Whether both use the same slot allocator, so that a `Location` from one is valid in the other.
    pub fn has_locations_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.slots, &other.slots)
    }

    /// Opens an existing segment, with no records marked as committed yet. `first_slot` is the slot that a checkpoint's
    /// locations use for it.
    pub fn open(&self, id: FileId, first_slot: Option<usize>) -> Result<Arc<Segment>> {
        let (file, status) = self.open_file(id)?;
        let [position, capacity, salt, ..] = FileHeader::read_fields(&file, header::SEGMENT, self.store_id)?;
        if position != id.position || position >> 62 != 0 || !(header::LEN + SEAL_LEN..=4 * GIB).contains(&capacity) {
            return Err(file.damaged(0, "the header is that of another segment"));
        }
        self.adopt((file, status), id, capacity, salt, first_slot)
    }

    /// Opens a segment's file, and returns it with its status. The status is read first, so that if the file is
    /// replaced between the two steps, the old file is never mistaken for the current one.
    pub fn open_file(&self, id: FileId) -> Result<(File, Status)> {
        let status = self.folder.status(&id.segment_name())?;
        let file = open_for_reading(&self.folder, id)?;
        let status = status.map_or_else(|| file.status(), Ok)?;
        Ok((file, status))
    }

    /// Creates a `Segment` from an open file whose header fields are already known.
    pub fn adopt(
        &self,
        (file, Status { len, identity, .. }): (File, Status),
        id: FileId,
        capacity: u64,
        salt: u64,
        first_slot: Option<usize>,
    ) -> Result<Arc<Segment>> {
        let mapping = if self.mapped { file.map_within_budget(capacity, false)? } else { None };
        let body = match mapping {
            Some(mapping) => {
                // With the kernel's usual read-ahead, one cold get reads megabytes.
                mapping.advise(Advice::Random, 0..capacity);
                Body::Mapped(mapping)
            }
            None => Body::Unmapped(RwLock::new(Permit::for_descriptor().map(|permit| (file, permit)))),
        };
        let seen_len = AtomicU64::new(len);
        let lease = self.slots.lease(capacity, first_slot)?;
        let folder = self.folder.clone();
        Ok(Arc::new(Segment {
            id,
            capacity,
            salt,
            dictionaries: self.dictionaries.clone(),
            encryption: self.encryption.clone(),
            lease,
            body,
            folder,
            identity,
            seen_len,
            published_len: 0.into(),
            len: Padded(header::LEN.into()),
        }))
    }

    /// The header of a new segment, whose salt is its tag.
    pub fn header(&self, id: FileId, capacity: u64) -> Vec<u8> {
        FileHeader { store_id: self.store_id, fields: [id.position, capacity, id.tag, 0, 0] }.encode(header::SEGMENT)
    }
}

fn open_for_reading(folder: &Folder, id: FileId) -> Result<File> {
    let file = folder.file(&id.segment_name(), Access::Read)?;
    file.advise(Advice::Random, 0..0);
    Ok(file)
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

    /// The name under which the next segment was created, according to this segment's seal.
    pub fn successor(&self, seal: &Record<'_>) -> Result<FileId> {
        let tag = seal.number().ok_or_else(|| self.damaged(seal.position, "the seal names no segment"))?;
        Ok(FileId { position: self.limit(), tag })
    }

    /// Marks the records before `end` as committed. The caller must have written or read them, or must have called
    /// `check_file_covers`.
    #[inline]
    pub fn commit_to(&self, end: u64) {
        self.len.store(end - self.id.position, Release);
    }

    /// Returns `end`, or the position at which the file ends if that is earlier. Reading a mapping beyond the end of
    /// the file would raise `SIGBUS`.
    pub fn readable_end(&self, end: u64) -> Result<u64> {
        let wanted = end.min(self.limit()) - self.id.position;
        // When asked for the whole segment, ignore the cached length, because the segment may have been sealed and
        // trimmed since.
        if self.seen_len.load(Relaxed) < wanted || end >= self.limit() {
            let len = match (self.folder.file_len(&self.id.segment_name())?, self.is_mapped()) {
                (Some(len), _) => len,
                // A file that another process has removed was complete, and its mapping stays readable.
                (None, true) => wanted,
                (None, false) => self.with_file(File::len)?,
            };
            self.seen_len.store(len, Relaxed);
        }
        Ok(self.id.position + wanted.min(self.seen_len.load(Relaxed)))
    }

    /// Like [`Segment::readable_end`], for the end of the log that a writer has published. The bytes up to the result can then
    /// be read through the mapping.
    pub fn published_end(&self, log_end: u64) -> Result<u64> {
        let end = self.readable_end(log_end)?;
        self.published_len.fetch_max(end - self.id.position, Relaxed);
        Ok(end)
    }

    pub fn check_file_covers(&self, end: u64) -> Result<()> {
        match self.readable_end(end.max(self.start()))? {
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

    /// The mapping, if the values of plain puts are read straight from it. In an encrypted store they never are.
    #[inline(always)]
    pub fn lending_mapping(&self) -> Option<&Mapping> {
        match (&self.body, &self.encryption) {
            (Body::Mapped(mapping), Encryption::Off) => Some(mapping),
            _ => None,
        }
    }

    /// Whether the segment's file name still refers to the file that was opened.
    pub fn is_in_folder(&self) -> Result<bool> {
        Ok(self.folder.status(&self.id.segment_name())?.is_some_and(|status| status.identity == self.identity))
    }

    /// Closes the segment's file, unless a thread is reading from it.
    pub fn release_file(&self) {
        if let Body::Unmapped(file) = &self.body {
            let _ = file.try_write().map(|mut file| file.take());
        }
    }

    fn with_file<T>(&self, call: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        let kept = if let Body::Unmapped(kept) = &self.body { Some(kept) } else { None };
        if let Some(kept) = kept {
            let guard = kept.read().unwrap_or_else(PoisonError::into_inner);
            if let Some((file, _)) = &*guard {
                return call(file);
            }
        }
        let file = open_for_reading(&self.folder, self.id)?;
        let outcome = call(&file);
        if let Some(Ok(mut kept)) = kept.map(RwLock::try_write) {
            *kept = Permit::for_descriptor().map(|permit| (file, permit));
        }
        outcome
    }

    /// Starts loading the cache lines of a small record, which is longer if it is encrypted.
    #[inline]
    pub fn prefetch(&self, position: u64) {
        self.prefetch_bytes(position, [0, 64, 128]);
        if self.encryption.is_on() {
            self.prefetch_bytes(position, [192, 256]);
        }
    }

    /// Prefetches only a record's first cache line, which also loads its TLB entry.
    #[inline]
    pub fn prefetch_start(&self, position: u64) {
        self.prefetch_bytes(position, [0]);
    }

    /// Prefetches a record's header and a short key.
    #[inline]
    pub fn prefetch_key(&self, position: u64) {
        self.prefetch_bytes(position, [0, 48]);
    }

    #[inline]
    fn prefetch_bytes<const N: usize>(&self, position: u64, distances: [usize; N]) {
        if let Body::Mapped(mapping) = &self.body {
            let offset = (position - self.id.position) as usize;
            distances.into_iter().for_each(|distance| mapping.prefetch(offset + distance));
        }
    }

    /// Maps the cached pages at these offsets now, so that no reader has to take a page fault for them.
    pub(super) fn fault_in(&self, offsets: Range<u64>) {
        if let Body::Mapped(mapping) = &self.body {
            mapping.advise(Advice::PopulateRead, offsets);
        }
    }

    /// Asks the kernel to read these positions from the disk.
    pub fn read_ahead(&self, positions: Range<u64>) {
        about_to_wait();
        let end = positions.end - self.id.position;
        for start in (positions.start - self.id.position..end).step_by(READ_AHEAD_STEP as usize) {
            let offsets = start..end.min(start + READ_AHEAD_STEP);
            match &self.body {
                Body::Mapped(mapping) => mapping.advise(Advice::ReadSoon, offsets),
                Body::Unmapped(_) => {
                    let _ = self.with_file(|file| {
                        file.advise(Advice::ReadSoon, offsets);
                        Ok(())
                    });
                }
            }
        }
    }

    /// Returns the bytes at these positions. Bytes that are not known to be in the file are read with `pread`, so that
    /// a short file gives an error and not `SIGBUS`.
    #[inline(always)]
    pub(super) fn bytes(&self, positions: Range<u64>) -> Result<Cow<'_, [u8]>> {
        let offsets = (positions.start - self.id.position) as usize..(positions.end - self.id.position) as usize;
        let end = offsets.end as u64;
        match &self.body {
            Body::Mapped(mapping) if end <= self.len() || end <= self.published_len.load(Relaxed) => {
                // SAFETY: the bytes are in the file and are committed, and a committed byte is never changed or cut off.
                Ok(Cow::Borrowed(unsafe { mapping.bytes(offsets) }))
            }
            _ => self.copy(offsets).map(Cow::Owned),
        }
    }

    #[cold]
    fn copy(&self, offsets: Range<usize>) -> Result<Vec<u8>> {
        let mut bytes = limits::zeros(offsets.len())?;
        self.with_file(|file| file.read(&mut bytes, offsets.start as u64))?;
        Ok(bytes)
    }

    /// Reads a committed record, checks it, and decrypts it if the store is encrypted.
    #[inline(always)]
    pub fn record(&self, position: u64) -> Result<Record<'_>> {
        let mut record = self.stored_record(position)?;
        self.decrypt(&mut record)?;
        Ok(record)
    }

    /// Like [`Segment::record`], but does not decrypt.
    #[inline(always)]
    pub fn stored_record(&self, position: u64) -> Result<Record<'_>> {
        let record = self.unchecked_record(position)?;
        self.note_read(&record);
        self.check(&record)?;
        Ok(record)
    }

    /// Like [`Segment::record`], but faster, because a plain record's checksum is not verified.
    #[inline(always)]
    pub fn peek_record(&self, position: u64) -> Result<Record<'_>> {
        let mut record = self.unchecked_record(position)?;
        self.decrypt(&mut record)?;
        Ok(record)
    }

    /// Authenticates and decrypts one of this segment's records, if the store is encrypted.
    #[inline(always)]
    pub fn decrypt(&self, record: &mut Record<'_>) -> Result<()> {
        if self.encryption.is_on() || record.header().encrypted {
            self.encryption.decrypt(self, record)
        } else {
            Ok(())
        }
    }

    /// The fast path of a read. Returns the record at `position` if the segment is mapped, the record is a plain put,
    /// and its checksum is valid. Returns `None` when the caller must take the slow path.
    ///
    /// If the value's length is in `unverified_lens`, the checksum is not verified here. The caller must then read the
    /// value with [`Segment::copy_value`], which verifies it while copying.
    #[inline(always)]
    pub fn mapped_put(&self, position: u64, unverified_lens: Range<usize>) -> Option<Record<'_>> {
        // In an encrypted store, a plain put can only be a forgery.
        let mapping = self.lending_mapping()?;
        let offsets = (position - self.id.position) as usize..self.len() as usize;
        // SAFETY: the range ends at the committed end, and a committed byte is never changed or cut off.
        let bytes = (!offsets.is_empty()).then(|| unsafe { mapping.bytes(offsets) })?;
        let layout = RecordLayout::parse(bytes).filter(RecordLayout::is_plain_put)?;
        let record = Record { position, layout, bytes: Cow::Borrowed(bytes.get(..layout.record_len)?) };
        self.note_read(&record);
        (unverified_lens.contains(&record.value().len()) || record.has_valid_checksum(self.salt)).then_some(record)
    }

    /// What [`Segment::mapped_put`] is for a plain store: returns the record at `position`, decrypted, if the segment is
    /// mapped and the record is a valid put whose value is neither compressed nor in a blob. Otherwise the caller takes
    /// the slow path, which reports any error.
    #[inline(always)]
    pub fn decrypted_put(&self, position: u64) -> Option<Record<'_>> {
        if !self.is_mapped() || !self.encryption.is_on() {
            return None;
        }
        let mut record = self.unchecked_record(position).ok()?;
        if record.header().kind != Kind::PUT || record.header().compressed {
            return None;
        }
        self.note_read(&record);
        self.check(&record).and_then(|()| self.decrypt(&mut record)).ok()?;
        Some(record)
    }

    /// Copies the value of the record at `position` into `buffer`, and verifies the checksum in the same pass.
    pub fn copy_value(&self, position: u64, buffer: &mut [u8]) -> Result<()> {
        if self.unchecked_record(position)?.copy_and_verify(self.salt, buffer) {
            return Ok(());
        }
        buffer.fill(0);
        Err(self.damaged(position, WRONG_CHECKSUM))
    }

    #[inline]
    fn note_read(&self, record: &Record<'_>) {
        if (record.position - self.id.position) % PAGE + record.bytes.len() as u64 >= PAGE {
            self.read_ahead_for_record(record.position..record.end());
        }
    }

    #[cold]
    fn read_ahead_for_record(&self, record: Range<u64>) {
        let end = record.end;
        let Some(wanted) = read_ahead::range_to_read_ahead(record, self.end()) else { return };
        // Without a mapping, the record itself has been read already.
        if self.is_mapped() || wanted.end > end {
            self.read_ahead(wanted);
        }
    }

    #[inline(always)]
    pub fn unchecked_record(&self, position: u64) -> Result<Record<'_>> {
        let end = self.end().max(position);
        let first_read_end = if self.is_mapped() { end } else { end.min(position + FIRST_READ) };
        if position >= self.limit() {
            return Err(self.no_record_at(position));
        }
        let first_bytes = self.bytes(position..first_read_end)?;
        let layout = match RecordLayout::parse(&first_bytes) {
            Some(layout) if layout.record_len as u64 <= end - position => layout,
            _ => return Err(self.no_record_at(position)),
        };
        let bytes = match first_bytes {
            Cow::Borrowed(bytes) => Cow::Borrowed(&bytes[..layout.record_len]),
            Cow::Owned(mut bytes) if bytes.len() >= layout.record_len => {
                bytes.truncate(layout.record_len);
                Cow::Owned(bytes)
            }
            Cow::Owned(_) => self.bytes(position..position + layout.record_len as u64)?,
        };
        Ok(Record { position, layout, bytes })
    }

    #[inline(always)]
    pub fn check(&self, record: &Record<'_>) -> Result<()> {
        if !record.has_valid_checksum(self.salt) {
            return Err(self.damaged(record.position, WRONG_CHECKSUM));
        }
        if !record.layout.is_supported() {
            return Err(self.unsupported_record(record.layout.unsupported_feature()));
        }
        Ok(())
    }

    #[cold]
    fn unsupported_record(&self, feature: String) -> Error {
        let path = self.folder.path().join(self.id.segment_name());
        let needed = if feature == "compression" { "a hashkv built with that feature" } else { "a newer hashkv" };
        Error::new(ErrorKind::UnsupportedFormat, format!("{path:?} uses {feature}, which needs {needed}"))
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
