//! The end of the log: copying records into the part of the active segment that is ready.

use std::sync::Arc;

use super::space_watch::SpaceWatch;
use super::writable::{Output, WritableSegment};
use crate::base::Result;
use crate::log::Draft;
use crate::log::record::SEAL_LEN;

/// Records that are written with `pwrite` are buffered up to this size.
const WRITE_BUFFER_BYTES: usize = 256 << 10;

pub struct Tail {
    pub writable: Arc<WritableSegment>,
    /// The offset of the next record.
    pub offset: u64,
    /// The offset up to which records are written without asking the preparer. It is never past what is ready.
    granted_len: u64,
    /// Buffered records that have not been written yet. They end at `offset`.
    buffer: Vec<u8>,
}

impl Tail {
    pub fn new(writable: Arc<WritableSegment>) -> Self {
        Self { offset: writable.segment.len(), writable, granted_len: 0, buffer: Vec::new() }
    }

    #[inline]
    pub fn position(&self) -> u64 {
        self.writable.segment.id.position + self.offset
    }

    /// The offset that has to be ready for a record of this length. Room for the seal is always kept.
    #[inline]
    pub fn needed_for(&self, record_len: u64) -> u64 {
        self.offset + record_len + SEAL_LEN
    }

    #[inline]
    pub fn has_room_for(&self, record_len: u64) -> bool {
        self.needed_for(record_len) <= self.granted_len
    }

    /// Allows writes up to the offset `needed`, which must be ready, and up to `further` more bytes if those are ready
    /// too.
    pub fn grant(&mut self, needed: u64, further: u64, space_watch: Option<&mut SpaceWatch>) -> Result<()> {
        let mut len = (needed + further).min(self.writable.ready_len());
        if let Some(watch) = space_watch {
            len = len.min(needed + watch.bytes_to_confirm());
            self.writable.confirm_blocks(self.offset..len)?;
        }
        self.granted_len = len;
        Ok(())
    }

    /// Makes the next append take the slow path, which checks for room again.
    pub fn revoke_grant(&mut self) {
        self.granted_len = 0;
    }

    /// Writes a record for which room has been granted, and returns its position.
    #[inline(always)]
    pub fn write(&mut self, draft: &mut Draft<'_>) -> Result<u64> {
        let (position, end) = (self.position(), self.offset + draft.len());
        assert!(end <= self.granted_len, "no room was made for the record");
        let parts = draft.bytes_at_position(self.writable.segment.salt, position);
        let Output::Mapped(mapping) = &self.writable.output else {
            return parts.iter().try_for_each(|part| self.write_buffered(part)).map(|()| position);
        };
        let mut offset = self.offset as usize;
        for part in parts {
            // SAFETY: the granted part of the file has its blocks, and readers stay below the end of the last commit.
            unsafe { mapping.write(part, offset) };
            offset += part.len();
        }
        // Prefetch the cache lines for the next records. Releasing the write lock waits for these writes to complete,
        // so a cache miss on them would extend the time that the lock is held.
        for distance in [512, 576, 640] {
            mapping.prefetch_for_writing(offset + distance);
        }
        self.offset = end;
        Ok(position)
    }

    fn write_buffered(&mut self, bytes: &[u8]) -> Result<()> {
        if self.buffer.len() + bytes.len() > WRITE_BUFFER_BYTES {
            self.flush()?;
        }
        let offset = self.offset;
        self.offset += bytes.len() as u64;
        if bytes.len() > WRITE_BUFFER_BYTES {
            return self.writable.file.write(bytes, offset);
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    #[inline]
    pub fn flush(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.writable.file.write(&self.buffer, self.offset - self.buffer.len() as u64)?;
            self.buffer.clear();
        }
        Ok(())
    }
}
