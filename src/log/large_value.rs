//! A value in a blob file. It is stored either as it is, or as pieces followed by a table of their lengths.
//!
//! Each piece is compressed and encrypted on its own, so that a reader can seek. A piece that does not shrink is stored
//! uncompressed. If no piece shrinks and the store is not encrypted, the result is an ordinary blob with no table.

use std::sync::Arc;

use super::blob::{BlobReader, BlobWriter, file_len_for};
use super::codec::{Decoder, Encode};
use super::compression::{BLOCK_LEN, Backoff, compress_into, decompress};
use super::encryption::{NOT_AUTHENTIC, Purpose};
use super::{BlobRef, Encryption, FileId, Segment};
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
    pub is_encrypted: bool,
}

impl LargeValue {
    /// Whether the blob holds pieces, as opposed to the value's own bytes.
    pub fn has_pieces(&self) -> bool {
        self.is_compressed || self.is_encrypted
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = self.blob.encode();
        if self.has_pieces() {
            bytes.put_u64(self.len);
        }
        if self.is_encrypted {
            bytes.push(self.is_compressed.into());
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut bytes = Decoder(bytes);
        let blob = BlobRef::decode(&mut bytes)?;
        let Some(len) = bytes.u64() else { return Some(Self::plain(blob)) };
        let (is_compressed, is_encrypted) = bytes.array().map_or((true, false), |[flag]| (flag != 0, true));
        (len.div_ceil(PIECE) * (ENTRY + 1) <= blob.len).then_some(Self { blob, len, is_compressed, is_encrypted })
    }

    fn plain(blob: BlobRef) -> Self {
        Self { blob, len: blob.len, is_compressed: false, is_encrypted: false }
    }

    /// Decodes the value of the record at `position`.
    pub fn of_record(segment: &Segment, position: u64, value: &[u8]) -> Result<Self> {
        Self::decode(value).ok_or_else(|| segment.damaged(position, "the record names no blob"))
    }
}

pub struct LargeValueWriter {
    blob: BlobWriter,
    /// `None` without compression and encryption.
    pieces: Option<Box<Pieces>>,
}

struct Pieces {
    id: FileId,
    encryption: Encryption,
    compresses: bool,
    /// The uncompressed length of the value so far, including `partial`.
    len: u64,
    partial: Vec<u8>,
    stored_lens: Vec<u8>,
    has_shrunk: bool,
    backoff: Backoff,
}

impl LargeValueWriter {
    pub fn new(blob: BlobWriter, compresses: bool, encryption: &Encryption) -> Self {
        let new_pieces = || Pieces {
            id: blob.id(),
            encryption: encryption.clone(),
            compresses,
            len: 0,
            partial: Vec::new(),
            stored_lens: Vec::new(),
            has_shrunk: false,
            backoff: Backoff::default(),
        };
        let pieces = (compresses || encryption.is_on()).then(|| Box::new(new_pieces()));
        Self { blob, pieces }
    }

    pub fn blob(&mut self) -> &mut BlobWriter {
        &mut self.blob
    }

    pub fn compresses(&self) -> bool {
        self.pieces.as_ref().is_some_and(|pieces| pieces.compresses)
    }

    /// The maximum length of the finished file if `more` bytes are appended to the value.
    pub fn file_len_with(&self, more: u64) -> u64 {
        let unwritten = |pieces: &Pieces| {
            let bytes = pieces.partial.len() as u64;
            let overhead = (bytes + more).div_ceil(PIECE) * pieces.encryption.overhead() as u64;
            bytes + overhead + (pieces.len + more).div_ceil(PIECE) * ENTRY
        };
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
            let (is_compressed, is_encrypted) = (pieces.has_shrunk, pieces.encryption.is_on());
            if is_compressed || is_encrypted {
                self.blob.append(&pieces.stored_lens)?;
                return Ok(LargeValue { blob: self.blob.finish()?, len: pieces.len, is_compressed, is_encrypted });
            }
        }
        self.blob.finish().map(LargeValue::plain)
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

    /// Encodes and writes `bytes`. Consecutive pieces that are stored as they are get appended to the blob in one call.
    fn write(&mut self, blob: &mut BlobWriter, bytes: &[u8]) -> Result<()> {
        let (mut stored, mut written) = (Vec::new(), 0);
        for (start, piece) in (0..).step_by(BLOCK_LEN).zip(bytes.chunks(BLOCK_LEN)) {
            let mut has_shrunk = false;
            if self.compresses && !self.backoff.skips() {
                has_shrunk = compress_piece(piece, &mut stored);
                self.backoff.note(has_shrunk);
            }
            let purpose = Purpose::Piece { blob: self.id, number: self.stored_lens.len() as u64 / ENTRY };
            let encoded = self.encryption.seal(purpose, if has_shrunk { &stored } else { piece })?;
            if has_shrunk || self.encryption.is_on() {
                blob.append(&bytes[written..start])?;
                blob.append(&encoded)?;
                written = start + piece.len();
            }
            self.has_shrunk |= has_shrunk;
            self.stored_lens.extend((encoded.len() as u32).to_le_bytes());
        }
        blob.append(&bytes[written..])
    }
}

/// An open value. It stays readable after its file is removed.
pub struct LargeValueReader {
    blob: BlobReader,
    id: FileId,
    encryption: Encryption,
    len: u64,
    /// Where each piece starts in the blob, and where the last ends. Empty if the value has no pieces.
    starts: Vec<u64>,
    /// A cache of the last piece that was partly read, with its number.
    recent: Lock<Option<(usize, Arc<[u8]>)>>,
}

impl LargeValueReader {
    pub fn open(folder: &Folder, store_id: u64, encryption: &Encryption, value: LargeValue) -> Result<Self> {
        let blob = BlobReader::open(folder, store_id, value.blob)?;
        let mut starts = Vec::new();
        if value.is_encrypted != encryption.is_on() {
            return Err(blob.damaged(0, "only one of the value and the store is encrypted"));
        }
        if value.has_pieces() {
            let mut lens = limits::zeros((value.len.div_ceil(PIECE) * ENTRY) as usize)?;
            let end = blob.len() - lens.len() as u64;
            blob.read_at(end, &mut lens)?;
            starts = piece_starts(&lens, value.len, encryption.overhead(), end)
                .ok_or_else(|| blob.damaged(end, "the lengths of the pieces do not add up"))?;
        }
        Ok(Self {
            blob,
            id: value.blob.id,
            encryption: encryption.clone(),
            len: value.len,
            starts,
            recent: Lock::default(),
        })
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
        if stored_len == piece.len() && !self.encryption.is_on() {
            return self.blob.read_at(start, piece).map(drop);
        }
        let mut stored = vec![0; stored_len];
        self.blob.read_at(start, &mut stored)?;
        let stored = self.encryption.open(Purpose::Piece { blob: self.id, number: number as u64 }, &mut stored);
        let stored = stored.ok_or_else(|| self.blob.damaged(start, NOT_AUTHENTIC))?;
        if stored.len() == piece.len() {
            piece.copy_from_slice(stored);
            return Ok(());
        }
        match decompress(stored, None, piece)? {
            true => Ok(()),
            false => Err(self.blob.damaged(start, "the compressed piece here cannot be decoded")),
        }
    }
}

/// Converts the table of lengths to offsets. Returns `None` if a stored piece is longer than its uncompressed form and
/// the `overhead` of encryption, or if the last piece does not end at `end`.
fn piece_starts(lens: &[u8], value_len: u64, overhead: usize, end: u64) -> Option<Vec<u64>> {
    let (mut starts, mut at) = (vec![0], 0);
    for (offset, len) in (0..value_len).step_by(BLOCK_LEN).zip(lens.as_chunks().0) {
        let len = u64::from(u32::from_le_bytes(*len));
        if len > PIECE.min(value_len - offset) + overhead as u64 {
            return None;
        }
        at += len;
        starts.push(at);
    }
    (at == end).then_some(starts)
}
