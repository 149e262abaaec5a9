//! Unnamed temporary files for keys and values on their way into a store.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::concurrency::Lock;
use crate::log::encryption::{Cipher, NOT_AUTHENTIC, OVERHEAD, Purpose};

const PIECE_BYTES: usize = 256 << 10;

/// Makes the temporary files for one store.
pub struct ScratchFolder {
    path: PathBuf,
    /// Whether the store is encrypted. Then the files are too, each with a key that never leaves this process.
    is_encrypted: bool,
}

impl ScratchFolder {
    pub fn new(path: &Path, is_encrypted: bool) -> Self {
        Self { path: path.to_owned(), is_encrypted }
    }

    pub fn file(&self) -> io::Result<ScratchFile> {
        let cipher = self.is_encrypted.then(Cipher::temporary).transpose()?;
        Ok(ScratchFile { file: tempfile::tempfile_in(&self.path)?, cipher, pieces: Lock::default() })
    }
}

pub struct ScratchFile {
    file: File,
    cipher: Option<Cipher>,
    /// Empty unless the file is encrypted.
    pieces: Lock<Pieces>,
}

#[derive(Default)]
struct Pieces {
    /// Each piece's length, nonce and tag, by its offset. They stay in memory, so that encryption changes no offset.
    all: BTreeMap<u64, (usize, [u8; OVERHEAD])>,
    /// The offset of the piece that was read last, and its decrypted bytes.
    recent: Option<(u64, Vec<u8>)>,
}

impl ScratchFile {
    /// After an overwrite, whatever remains of the earlier write can no longer be read.
    pub fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let Some(cipher) = &self.cipher else { return self.file.write_all_at(bytes, offset) };
        for (start, piece) in (offset..).step_by(PIECE_BYTES).zip(bytes.chunks(PIECE_BYTES)) {
            let sealed = cipher.seal(Purpose::Temporary, piece)?;
            self.file.write_all_at(&sealed[OVERHEAD..], start)?;
            let mut pieces = self.pieces.lock();
            while let Some((&overwritten, _)) = pieces.all.range(start..start + piece.len() as u64).next() {
                pieces.all.remove(&overwritten);
            }
            pieces.all.insert(start, (piece.len(), std::array::from_fn(|at| sealed[at])));
            pieces.recent = None;
        }
        Ok(())
    }

    pub fn reader_from(&self, offset: u64) -> impl Read {
        ScratchReader { file: self, offset }
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let Some(cipher) = &self.cipher else { return self.file.read_at(buffer, offset) };
        let Pieces { all, recent } = &mut *self.pieces.lock();
        let Some((&start, (len, prefix))) = all.range(..=offset).next_back() else { return Ok(0) };
        let piece = match recent.take() {
            Some((known, piece)) if known == start => piece,
            _ => {
                let mut sealed = prefix.to_vec();
                sealed.resize(OVERHEAD + len, 0);
                self.file.read_exact_at(&mut sealed[OVERHEAD..], start)?;
                cipher.open(Purpose::Temporary, &mut sealed).ok_or_else(|| io::Error::other(NOT_AUTHENTIC))?;
                sealed
            }
        };
        let (_, piece) = recent.insert((start, piece));
        piece.get(OVERHEAD + (offset - start) as usize..).unwrap_or_default().read(buffer)
    }
}

struct ScratchReader<'a> {
    file: &'a ScratchFile,
    offset: u64,
}

impl Read for ScratchReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read_at(buffer, self.offset)?;
        self.offset += len as u64;
        Ok(len)
    }
}
