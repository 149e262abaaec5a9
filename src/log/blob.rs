//! Blobs: a large value in a file of its own, followed by a checksum for each 64 KiB of it.

use std::ops::Range;
use std::sync::Arc;

use super::codec::{Decoder, Encode};
use super::header::{self, FileHeader, bind};
use super::{FileId, Segment};
use crate::base::{Error, Result};
use crate::concurrency::Lock;
use crate::fs::{Access, Advice, File, Folder, Mapping};
use crate::sys::checksum::crc32c;

const CHUNK: u64 = 64 << 10;
/// Data is read or written and then checksummed in steps of this size, so that it is still in the processor's cache.
const STEP_BYTES: usize = 8 * CHUNK as usize;

/// A reference to a blob, which the log stores in place of the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlobRef {
    pub id: FileId,
    pub len: u64,
}

/// The length of the file for a value of this length.
pub fn file_len_for(len: u64) -> u64 {
    header::LEN + len + 4 * len.div_ceil(CHUNK)
}

impl BlobRef {
    pub const ENCODED_LEN: usize = 24;

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.id.encode(&mut bytes);
        bytes.put_u64(self.len);
        bytes
    }

    pub fn decode(bytes: &mut Decoder<'_>) -> Option<Self> {
        Some(Self { id: FileId::decode(bytes)?, len: bytes.u64().filter(|len| len >> 60 == 0)? })
    }

    /// Decodes the value of the record at `position`.
    pub fn of_record(segment: &Segment, position: u64, value: &[u8]) -> Result<Self> {
        Self::decode(&mut Decoder(value)).ok_or_else(|| segment.damaged(position, "the record names no blob"))
    }

    pub fn file_len(&self) -> u64 {
        file_len_for(self.len)
    }

    fn header_fields(&self) -> [u64; 5] {
        [self.id.position, self.id.tag, self.len, 0, 0]
    }

    fn checksum(&self, chunk_start: u64, chunk: &[u8]) -> [u8; 4] {
        bind(crc32c([chunk]), self.id.tag, chunk_start).to_le_bytes()
    }
}

pub struct BlobWriter {
    file: File,
    store_id: u64,
    /// The part that has been written to the file. It is a whole number of chunks until `finish`.
    written: BlobRef,
    partial_chunk: Vec<u8>,
    checksums: Vec<u8>,
    reserved_len: u64,
}

impl BlobWriter {
    pub fn create(folder: &Folder, store_id: u64, id: FileId) -> Result<Self> {
        let file = folder.file(&id.blob_name(), Access::CreateNew)?;
        Ok(Self {
            file,
            store_id,
            written: BlobRef { id, len: 0 },
            partial_chunk: Vec::new(),
            checksums: Vec::new(),
            reserved_len: 0,
        })
    }

    pub fn id(&self) -> FileId {
        self.written.id
    }

    pub fn len(&self) -> u64 {
        self.written.len + self.partial_chunk.len() as u64
    }

    /// The length that the file was given in advance, so that it counts towards the size limit before it is written.
    pub fn reserved_len(&self) -> u64 {
        self.reserved_len
    }

    /// Sets the file's length. If `allocates` is set, also allocates its blocks, so that a full disk is reported now.
    pub fn reserve(&mut self, len: u64, allocates: bool) -> Result<()> {
        if allocates {
            self.file.allocate(self.reserved_len..len).inspect_err(|_| drop(self.file.set_len(self.reserved_len)))?;
        }
        self.file.set_len(len)?;
        self.reserved_len = len;
        Ok(())
    }

    /// After an error, the writer must not be used again.
    pub fn append(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let whole = (bytes.len() - bytes.len() % CHUNK as usize).min(STEP_BYTES);
            if self.partial_chunk.is_empty() && whole > 0 {
                self.write(&bytes[..whole])?;
                bytes = &bytes[whole..];
                continue;
            }
            let (taken, rest) = bytes.split_at(bytes.len().min(CHUNK as usize - self.partial_chunk.len()));
            self.partial_chunk.extend_from_slice(taken);
            if self.partial_chunk.len() == CHUNK as usize {
                self.write_partial_chunk()?;
            }
            bytes = rest;
        }
        Ok(())
    }

    /// Completes the file without syncing it. It is synced together with the log record that refers to it.
    pub fn finish(mut self) -> Result<BlobRef> {
        self.write_partial_chunk()?;
        self.file.write(&self.checksums, header::LEN + self.written.len)?;
        let header = FileHeader { store_id: self.store_id, fields: self.written.header_fields() };
        self.file.write(&header.encode(header::BLOB), 0)?;
        if self.reserved_len > self.written.file_len() {
            self.file.set_len(self.written.file_len())?;
        }
        Ok(self.written)
    }

    fn write_partial_chunk(&mut self) -> Result<()> {
        let chunk = std::mem::take(&mut self.partial_chunk);
        self.write(&chunk)
    }

    fn write(&mut self, chunks: &[u8]) -> Result<()> {
        self.file.write(chunks, header::LEN + self.written.len)?;
        for chunk in chunks.chunks(CHUNK as usize) {
            self.checksums.extend(self.written.checksum(self.written.len, chunk));
            self.written.len += chunk.len() as u64;
        }
        Ok(())
    }
}

/// An open blob. It stays readable after its file is removed.
pub struct BlobReader {
    file: File,
    blob: BlobRef,
    /// The last chunk that was partly read, with its offset. It is cached so that small reads do not verify it
    /// repeatedly.
    recent: Lock<Option<(u64, Arc<[u8]>)>>,
}

impl BlobReader {
    pub fn open(folder: &Folder, store_id: u64, blob: BlobRef) -> Result<Self> {
        let file = folder.file(&blob.id.blob_name(), Access::Read)?;
        if FileHeader::read_fields(&file, header::BLOB, store_id)? != blob.header_fields() {
            return Err(file.damaged(0, "the header is that of another blob"));
        }
        match file.len()? {
            len if len < blob.file_len() => Err(file.damaged(len, "the file is cut short")),
            _ => Ok(Self { file, blob, recent: Lock::default() }),
        }
    }

    pub fn len(&self) -> u64 {
        self.blob.len
    }

    /// Reads from `offset` until the buffer is full or the value ends. Returns the number of bytes read.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let total = self.blob.len.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let mut done = 0;
        while done < total {
            let (at, rest) = (offset + done as u64, &mut buffer[done..total]);
            let reaches_end = at + rest.len() as u64 == self.blob.len;
            let whole = if reaches_end { rest.len() } else { rest.len() - rest.len() % CHUNK as usize }.min(STEP_BYTES);
            done += if at.is_multiple_of(CHUNK) && whole > 0 {
                self.read_chunks(at, &mut rest[..whole])?;
                whole
            } else {
                let chunk = self.chunk(at - at % CHUNK)?;
                let wanted = &chunk[(at % CHUNK) as usize..];
                let len = wanted.len().min(rest.len());
                rest[..len].copy_from_slice(&wanted[..len]);
                len
            };
        }
        Ok(total)
    }

    pub fn damaged(&self, offset: u64, problem: &str) -> Error {
        self.file.damaged(header::LEN + offset, problem)
    }

    /// Reads and verifies the whole value, and passes it to `visit` in pieces of up to 512 KiB.
    pub fn for_each_run(&self, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut buffer = vec![0; self.blob.len.min(STEP_BYTES as u64) as usize];
        for offset in (0..self.blob.len).step_by(STEP_BYTES) {
            let len = self.read_at(offset, &mut buffer)?;
            visit(&buffer[..len])?;
        }
        Ok(())
    }

    /// Maps the value and checks all of it. `None` if the process has no room for the mapping.
    pub fn map(&self) -> Result<Option<MappedBlob>> {
        let Some(mapping) = self.file.map_within_budget(self.blob.file_len(), false)? else { return Ok(None) };
        mapping.begin_loan();
        let mapped = MappedBlob { mapping, len: self.blob.len };
        mapped.mapping.advise(Advice::ReadSoon, 0..self.blob.file_len());
        for (index, run) in mapped.value().chunks(STEP_BYTES).enumerate() {
            self.check((index * STEP_BYTES) as u64, run)?;
        }
        Ok(Some(mapped))
    }

    fn chunk(&self, start: u64) -> Result<Arc<[u8]>> {
        if let Some((_, chunk)) = self.recent.lock().as_ref().filter(|recent| recent.0 == start) {
            return Ok(chunk.clone());
        }
        let mut chunk = vec![0; (self.blob.len - start).min(CHUNK) as usize];
        self.read_chunks(start, &mut chunk)?;
        Ok(self.recent.lock().insert((start, chunk.into())).1.clone())
    }

    fn read_chunks(&self, start: u64, chunks: &mut [u8]) -> Result<()> {
        self.file.read(chunks, header::LEN + start)?;
        self.check(start, chunks)
    }

    /// Verifies the checksums of `chunks`, which must be at most `STEP_BYTES` bytes long.
    fn check(&self, start: u64, chunks: &[u8]) -> Result<()> {
        let mut checksums = [[0; 4]; STEP_BYTES / CHUNK as usize];
        let checksums = &mut checksums[..chunks.len().div_ceil(CHUNK as usize)];
        self.file.read(checksums.as_flattened_mut(), header::LEN + self.blob.len + start / CHUNK * 4)?;
        let starts = (start..).step_by(CHUNK as usize);
        for ((chunk, start), checksum) in chunks.chunks(CHUNK as usize).zip(starts).zip(checksums) {
            if self.blob.checksum(start, chunk) != *checksum {
                return Err(self.file.damaged(header::LEN + start, "the checksum of the 64 KiB here is wrong"));
            }
        }
        Ok(())
    }
}

pub struct MappedBlob {
    mapping: Mapping,
    len: u64,
}

impl MappedBlob {
    pub fn value(&self) -> &[u8] {
        let range: Range<usize> = header::LEN as usize..(header::LEN + self.len) as usize;
        // SAFETY: the file's length was checked when it was opened, and a finished blob never changes.
        unsafe { self.mapping.bytes(range) }
    }
}
