//! An open file of a store.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::folder::WriteRefusal;
use super::{Advice, Mapping, Permit, Reservation, Status, SyncPoint};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::about_to_wait;
use crate::sys::disk::RawFile;
use crate::sys::memory::{Block, Line};

const COPY_CHUNK: u64 = 1 << 20;

pub struct File {
    raw: Box<dyn RawFile>,
    path: PathBuf,
    is_writable: bool,
    refusal: Arc<WriteRefusal>,
}

impl File {
    pub(super) fn new(raw: Box<dyn RawFile>, path: PathBuf, is_writable: bool, refusal: Arc<WriteRefusal>) -> Self {
        Self { raw, path, is_writable, refusal }
    }

    pub fn is_writable(&self) -> bool {
        self.is_writable
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn damaged(&self, offset: u64, problem: &str) -> Error {
        Error::damaged(&self.path, offset, problem)
    }

    /// Fills the buffer. If the file ends first, that is reported as damage.
    pub fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let mut done = 0;
        while done < buffer.len() {
            let at = offset + done as u64;
            match self.call("read", |raw| raw.read_at(&mut buffer[done..], at))? {
                0 => return Err(self.damaged(at, "the file is cut short")),
                read => done += read,
            }
        }
        Ok(())
    }

    /// Reads a range whose bounds came from the disk and may be corrupt. Checks them before it allocates the buffer.
    pub fn read_vec(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let file_len = self.len()?;
        if offset.checked_add(len).is_none_or(|end| end > file_len) {
            return Err(self.damaged(file_len, "the file is cut short"));
        }
        let mut bytes = vec![0; len as usize];
        self.read(&mut bytes, offset)?;
        Ok(bytes)
    }

    /// Hands a range to `visit` a piece at a time, with each piece's offset.
    pub fn read_chunks(&self, range: Range<u64>, mut visit: impl FnMut(&[u8], u64) -> Result<()>) -> Result<()> {
        let mut buffer = vec![0; range.end.saturating_sub(range.start).min(COPY_CHUNK) as usize];
        for offset in range.clone().step_by(COPY_CHUNK as usize) {
            let chunk = &mut buffer[..(range.end - offset).min(COPY_CHUNK) as usize];
            self.read(chunk, offset)?;
            visit(chunk, offset)?;
        }
        Ok(())
    }

    pub fn write(&self, bytes: &[u8], offset: u64) -> Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            done += self.call("write", |raw| match raw.write_at(&bytes[done..], offset + done as u64) {
                Ok(0) => Err(io::ErrorKind::WriteZero.into()),
                outcome => outcome,
            })?;
        }
        Ok(())
    }

    /// Writes zeros in small pieces. The kernel would cache one large write as a large folio, and each later fsync
    /// would write that whole folio.
    pub fn write_zeros(&self, range: Range<u64>) -> Result<()> {
        static ZEROS: [u8; 16 << 10] = [0; 16 << 10];
        let mut offsets = range.clone().step_by(ZEROS.len());
        offsets.try_for_each(|offset| self.write(&ZEROS[..ZEROS.len().min((range.end - offset) as usize)], offset))
    }

    pub fn len(&self) -> Result<u64> {
        Ok(self.status()?.len)
    }

    pub fn set_len(&self, len: u64) -> Result<()> {
        self.call("resize", |raw| raw.set_len(len))
    }

    pub fn status(&self) -> Result<Status> {
        self.call("inspect", |raw| raw.status())
    }

    /// Allocates blocks and extends the file, if the file system can. Returns whether later writes may need more space.
    pub fn allocate(&self, range: Range<u64>) -> Result<Reservation> {
        self.call("grow", |raw| raw.allocate(range.clone()))
    }

    pub fn sync(&self, point: SyncPoint) -> Result<()> {
        self.call("sync", |raw| raw.sync(point)).inspect_err(|error| self.refusal.note_failed_sync(error))
    }

    /// Like [`File::sync`], for the first `len` bytes.
    pub fn sync_prefix(&self, len: u64, point: SyncPoint) -> Result<()> {
        self.call("sync", |raw| raw.sync_prefix(len, point)).inspect_err(|error| self.refusal.note_failed_sync(error))
    }

    pub fn advise(&self, advice: Advice, range: Range<u64>) {
        self.raw.advise(advice, range);
    }

    pub fn map(&self, len: u64, writable: bool) -> Result<Mapping> {
        let region = self.call("map", |raw| raw.map(len as usize, writable))?;
        Ok(Mapping::new(region, len as usize))
    }

    /// Like [`File::map`], for callers that can fall back to `pread` or `pwrite`. Returns `None` if the process is
    /// short of address space or mappings.
    pub fn map_within_budget(&self, len: u64, writable: bool) -> Result<Option<Mapping>> {
        let Some(permits) = Permit::for_mapping(len, writable) else { return Ok(None) };
        let mut mapping = match self.map(len, writable) {
            Err(error) if error.kind() == ErrorKind::OutOfMemory => return Ok(None),
            outcome => outcome?,
        };
        mapping.permits = Some(permits);
        Ok(Some(mapping))
    }

    /// Maps part of the file copy-on-write, so that it shares pages with other processes. Returns `None` if that is not
    /// possible.
    pub fn map_block(&self, offset: u64, lines: usize) -> Option<Block> {
        about_to_wait();
        self.raw.map_block(offset, lines, Box::new(Permit::for_mapping((lines * size_of::<Line>()) as u64, false)?))
    }

    fn call<T>(&self, action: &str, mut call: impl FnMut(&dyn RawFile) -> io::Result<T>) -> Result<T> {
        about_to_wait();
        loop {
            match call(&*self.raw) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => return outcome.map_err(|error| Error::io(action, &self.path, &error)),
            }
        }
    }
}
