//! A value in a blob file. It is stored either uncompressed, or as compressed pieces followed by a table of their
//! lengths.
//!
//! A piece that does not shrink is stored uncompressed. If no piece shrinks, the result is an ordinary blob with no
//! table.

use std::sync::Arc;

use super::blob::{BlobReader, BlobWriter, file_len_for};
use super::codec::{Decoder, Encode};
use super::compression::{BLOCK_LEN, Backoff, compress_into, decompress};
use super::{BlobRef, Segment};
use crate::base::{Result, limits};
use crate::concurrency::Lock;
use crate::fs::Folder;

const PIECE: u64 = BLOCK_LEN as u64;
/// The size of one entry in the table of piece lengths.
const ENTRY: u64 = 4;

/// The reference to a large value that its log record holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LargeValue {
    pub blob: BlobRef,
    pub len: u64,
    pub is_compressed: bool,
}

impl LargeValue {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = self.blob.encode();
        if self.is_compressed {
            bytes.put_u64(self.len);
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut bytes = Decoder(bytes);
        let blob = BlobRef::decode(&mut bytes)?;
        let Some(len) = bytes.u64() else { return Some(Self { blob, len: blob.len, is_compressed: false }) };
        (len.div_ceil(PIECE) * (ENTRY + 1) <= blob.len).then_some(Self { blob, len, is_compressed: true })
    }

    /// Decodes the value of the record at `position`.
    pub fn of_record(segment: &Segment, position: u64, value: &[u8]) -> Result<Self> {
        Self::decode(value).ok_or_else(|| segment.damaged(position, "the record names no blob"))
    }
}

pub struct LargeValueWriter {
    blob: BlobWriter,
    /// `None` without compression.
    pieces: Option<Box<Pieces>>,
}

#[derive(Default)]
struct Pieces {
    /// The uncompressed length of the value so far, including `partial`.
    len: u64,
    partial: Vec<u8>,
    stored_lens: Vec<u8>,
    has_shrunk: bool,
    backoff: Backoff,
}

impl LargeValueWriter {
    pub fn new(blob: BlobWriter, compresses: bool) -> Self {
        Self { blob, pieces: compresses.then(Box::default) }
    }

    pub fn blob(&mut self) -> &mut BlobWriter {
        &mut self.blob
    }

    pub fn compresses(&self) -> bool {
        self.pieces.is_some()
    }

    /// The maximum length of the finished file if `more` bytes are appended to the value.
    pub fn file_len_with(&self, more: u64) -> u64 {
        let unwritten = |pieces: &Pieces| pieces.partial.len() as u64 + (pieces.len + more).div_ceil(PIECE) * ENTRY;
        file_len_for(self.blob.len() + more + self.pieces.as_deref().map_or(0, unwritten))
    }

    /// After an error, the writer must not be used again.
    pub fn append(&mut self, mut bytes: &[u8]) -> Result<()> {
        let Some(pieces) = &mut self.pieces else { return self.blob.append(bytes) };
        pieces.len += bytes.len() as u64;
        if !pieces.partial.is_empty() {
            let (taken, rest) = bytes.split_at(bytes.len().min(BLOCK_LEN - pieces.partial.len()));
            pieces.partial.extend_from_slice(taken);
            if pieces.partial.len() == BLOCK_LEN {
                pieces.write_partial(&mut self.blob)?;
            }
            bytes = rest;
        }
        let (whole, rest) = bytes.split_at(bytes.len() - bytes.len() % BLOCK_LEN);
        pieces.write(&mut self.blob, whole)?;
        pieces.partial.extend_from_slice(rest);
        Ok(())
    }

    pub fn finish(mut self) -> Result<LargeValue> {
        if let Some(mut pieces) = self.pieces {
            pieces.write_partial(&mut self.blob)?;
            if pieces.has_shrunk {
                self.blob.append(&pieces.stored_lens)?;
                return Ok(LargeValue { blob: self.blob.finish()?, len: pieces.len, is_compressed: true });
            }
        }
        self.blob.finish().map(|blob| LargeValue { blob, len: blob.len, is_compressed: false })
    }
}

/// Compresses `piece` into `stored`. Returns true if that saves at least 1/16, which is enough to be worth
/// decompressing.
pub fn compress_piece(piece: &[u8], stored: &mut Vec<u8>) -> bool {
    stored.clear();
    compress_into(stored, piece, None, piece.len() - piece.len().div_ceil(16)).is_some()
}

impl Pieces {
    fn write_partial(&mut self, blob: &mut BlobWriter) -> Result<()> {
        let partial = std::mem::take(&mut self.partial);
        self.write(blob, &partial)
    }

    /// Compresses and writes `bytes`. Consecutive pieces that do not shrink are appended to the blob in one call.
    fn write(&mut self, blob: &mut BlobWriter, bytes: &[u8]) -> Result<()> {
        let (mut stored, mut written) = (Vec::new(), 0);
        for (start, piece) in (0..).step_by(BLOCK_LEN).zip(bytes.chunks(BLOCK_LEN)) {
            let mut has_shrunk = false;
            if !self.backoff.skips() {
                has_shrunk = compress_piece(piece, &mut stored);
                self.backoff.note(has_shrunk);
            }
            let mut stored_len = piece.len();
            if has_shrunk {
                blob.append(&bytes[written..start])?;
                blob.append(&stored)?;
                written = start + piece.len();
                stored_len = stored.len();
                self.has_shrunk = true;
            }
            self.stored_lens.extend((stored_len as u32).to_le_bytes());
        }
        blob.append(&bytes[written..])
    }
}

/// An open value. It stays readable after its file is removed.
pub struct LargeValueReader {
    blob: BlobReader,
    len: u64,
    /// Where each piece starts in the blob, and where the last ends. Empty unless the value is compressed.
    starts: Vec<u64>,
    /// A cache of the last piece that was partly read, with its number.
    recent: Lock<Option<(usize, Arc<[u8]>)>>,
}

impl LargeValueReader {
    pub fn open(folder: &Folder, store_id: u64, value: LargeValue) -> Result<Self> {
        let blob = BlobReader::open(folder, store_id, value.blob)?;
        let mut starts = Vec::new();
        if value.is_compressed {
            let mut lens = limits::zeros((value.len.div_ceil(PIECE) * ENTRY) as usize)?;
            let end = blob.len() - lens.len() as u64;
            blob.read_at(end, &mut lens)?;
            starts = piece_starts(&lens, value.len, end)
                .ok_or_else(|| blob.damaged(end, "the lengths of the pieces do not add up"))?;
        }
        Ok(Self { blob, len: value.len, starts, recent: Lock::default() })
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// Reads from `offset` until the buffer is full or the value ends. Returns the number of bytes read.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        if self.starts.is_empty() {
            return self.blob.read_at(offset, buffer);
        }
        let total = self.len.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let mut done = 0;
        while done < total {
            let at = offset + done as u64;
            let (number, skipped) = ((at / PIECE) as usize, (at % PIECE) as usize);
            let piece_len = (self.len - at / PIECE * PIECE).min(PIECE) as usize;
            let wanted = &mut buffer[done..total.min(done + piece_len - skipped)];
            if wanted.len() == piece_len {
                self.decode(number, wanted)?;
            } else {
                wanted.copy_from_slice(&self.piece(number, piece_len)?[skipped..][..wanted.len()]);
            }
            done += wanted.len();
        }
        Ok(total)
    }

    pub fn read_all(&self) -> Result<Vec<u8>> {
        let mut value = limits::zeros(self.len as usize)?;
        self.read_at(0, &mut value)?;
        Ok(value)
    }

    /// Passes the whole value to `visit`, up to 512 KiB at a time.
    pub fn for_each_run(&self, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut buffer = vec![0; self.len.min(8 * PIECE) as usize];
        (0..self.len).step_by(8 * BLOCK_LEN).try_for_each(|offset| {
            let len = self.read_at(offset, &mut buffer)?;
            visit(&buffer[..len])
        })
    }

    /// `other` must have the same length.
    pub fn equals(&self, other: &Self) -> Result<bool> {
        let (mut ours, mut theirs) = (vec![0; BLOCK_LEN], vec![0; BLOCK_LEN]);
        for offset in (0..self.len).step_by(BLOCK_LEN) {
            self.read_at(offset, &mut ours)?;
            other.read_at(offset, &mut theirs)?;
            if ours != theirs {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn piece(&self, number: usize, len: usize) -> Result<Arc<[u8]>> {
        if let Some((_, piece)) = self.recent.lock().as_ref().filter(|recent| recent.0 == number) {
            return Ok(piece.clone());
        }
        let mut piece = vec![0; len];
        self.decode(number, &mut piece)?;
        Ok(self.recent.lock().insert((number, piece.into())).1.clone())
    }

    fn decode(&self, number: usize, piece: &mut [u8]) -> Result<()> {
        let (start, stored_len) = (self.starts[number], (self.starts[number + 1] - self.starts[number]) as usize);
        if stored_len == piece.len() {
            return self.blob.read_at(start, piece).map(drop);
        }
        let mut stored = vec![0; stored_len];
        self.blob.read_at(start, &mut stored)?;
        match decompress(&stored, None, piece)? {
            true => Ok(()),
            false => Err(self.blob.damaged(start, "the compressed piece here cannot be decoded")),
        }
    }
}

/// Converts the table of lengths to offsets. Returns `None` if a stored piece is longer than its uncompressed form, or
/// if the last piece does not end at `end`.
fn piece_starts(lens: &[u8], value_len: u64, end: u64) -> Option<Vec<u64>> {
    let (mut starts, mut at) = (vec![0], 0);
    for (offset, len) in (0..value_len).step_by(BLOCK_LEN).zip(lens.as_chunks().0) {
        let len = u64::from(u32::from_le_bytes(*len));
        if len > PIECE.min(value_len - offset) {
            return None;
        }
        at += len;
        starts.push(at);
    }
    (at == end).then_some(starts)
}
