//! Holds the validated rows in an unnamed temporary file.
//!
//! Each row is a `RowHeader`, followed by its namespace, key and value.

use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use super::background_writer::BackgroundWriter;
use super::copier::{Copier, SHORT_VALUE_BYTES, Target};
use super::repeats::Repeats;
use super::row::{SPOOL_FAILED, Value};
use super::text;
use crate::cli::failure::{Context, Result};
use crate::cli::interchange;
use crate::cli::meter::Meter;
use crate::cli::scratch::{ScratchFile, ScratchFolder};

const BUFFER_BYTES: usize = 1 << 18;

struct RowHeader {
    namespace_len: u64,
    key_len: Option<u64>,
    value_len: u64,
    expires_at_ms: Option<u64>,
}

impl RowHeader {
    const BYTES: u64 = 32;
    const NONE: u64 = u64::MAX;

    fn encode(&self) -> [[u8; 8]; 4] {
        let key_len = self.key_len.unwrap_or(Self::NONE);
        let fields = [self.namespace_len, key_len, self.value_len, self.expires_at_ms.unwrap_or(Self::NONE)];
        fields.map(u64::to_ne_bytes)
    }

    fn read(file: &mut impl Read) -> io::Result<Self> {
        let mut fields = [[0; 8]; 4];
        file.read_exact(fields.as_flattened_mut())?;
        let [namespace_len, key_len, value_len, expires_at_ms] = fields.map(u64::from_ne_bytes);
        let optional = |field| (field != Self::NONE).then_some(field);
        Ok(Self { namespace_len, key_len: optional(key_len), value_len, expires_at_ms: optional(expires_at_ms) })
    }

    fn row_bytes(&self) -> u64 {
        Self::BYTES + self.namespace_len + self.key_len.unwrap_or(0) + self.value_len
    }
}

pub struct Spool {
    folder: ScratchFolder,
    file: Arc<ScratchFile>,
    /// The total size of the rows, including those that are still in `buffer`.
    length: u64,
    buffer: Vec<u8>,
    /// Writes each buffer at its offset.
    writer: BackgroundWriter<(u64, Vec<u8>)>,
    repeats: Repeats,
    longest_value: u64,
}

/// All the rows, ready to be read back.
pub struct Spooled {
    file: Arc<ScratchFile>,
    length: u64,
    /// The number of rows that repeat the key of an earlier row.
    pub repeats: u64,
    pub longest_value: u64,
}

impl Spool {
    /// Creates the spool on the store's own disk if possible, because the system's temporary folder is often small or
    /// is held in memory.
    pub fn near(store: &Path, is_encrypted: bool) -> Result<Self> {
        let store = std::path::absolute(store).context("cannot find the store's folder")?;
        let nearest = store.ancestors().find(|folder| folder.is_dir()).map(Path::to_owned);
        let create = |path: PathBuf| {
            let folder = ScratchFolder::new(&path, is_encrypted);
            folder.file().map(|file| (folder, Arc::new(file)))
        };
        let (folder, file) =
            create(nearest.unwrap_or_default()).or_else(|_| create(std::env::temp_dir())).context(SPOOL_FAILED)?;
        let shared = file.clone();
        let writer = BackgroundWriter::start(move |(offset, bytes): &(u64, Vec<u8>)| {
            shared.write_all_at(bytes, *offset).context(SPOOL_FAILED)
        })?;
        let repeats = Repeats::new(folder.file().context(SPOOL_FAILED)?);
        Ok(Self { folder, file, length: 0, buffer: Vec::new(), writer, repeats, longest_value: 0 })
    }

    pub fn scratch_file(&self) -> Result<ScratchFile> {
        self.folder.file().context(SPOOL_FAILED)
    }

    /// Adds a row. If the row is rejected, nothing is added.
    pub fn push(&mut self, target: Target<'_>, value: Value<'_>) -> Result<()> {
        let key_len = target.key.map(|key| key.len() as u64);
        let expires_at_ms = target.expires_at_ms;
        let mut header =
            RowHeader { namespace_len: target.namespace.len() as u64, key_len, value_len: 0, expires_at_ms };
        let (namespace, key) = (target.namespace.as_bytes(), target.key.unwrap_or_default());
        match value {
            Value::Short(bytes) if bytes.len() < BUFFER_BYTES => {
                header.value_len = bytes.len() as u64;
                for part in [header.encode().as_flattened(), namespace, key, &bytes] {
                    self.buffer.extend_from_slice(part);
                }
            }
            long => {
                self.flush()?;
                header.value_len = long.write_at(&self.file, self.length + header.row_bytes())?;
                let start = [header.encode().as_flattened(), namespace, key].concat();
                self.file.write_all_at(&start, self.length).context(SPOOL_FAILED)?;
            }
        }
        self.length += header.row_bytes();
        self.longest_value = self.longest_value.max(header.value_len);
        if target.key.is_some() && expires_at_ms.is_none_or(|ms| interchange::from_unix_ms(ms) > SystemTime::now()) {
            self.repeats.add(target.namespace, key).context(SPOOL_FAILED)?;
        }
        if self.buffer.len() >= BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let offset = self.length - self.buffer.len() as u64;
        (_, self.buffer) = self.writer.submit((offset, std::mem::take(&mut self.buffer)))?.unwrap_or_default();
        self.buffer.clear();
        Ok(())
    }

    pub fn finish(mut self) -> Result<Spooled> {
        self.flush()?;
        let repeats = self.repeats.count().context(SPOOL_FAILED)?;
        while self.writer.wait_for_oldest()?.is_some() {}
        Ok(Spooled { file: self.file, length: self.length, repeats, longest_value: self.longest_value })
    }
}

impl Spooled {
    pub fn copy(mut self, copier: &mut Copier) -> Result<()> {
        let meter = Meter::bytes("writing", Some(self.length));
        let mut file = BufReader::with_capacity(BUFFER_BYTES, meter.wrap(self.file.reader_from(0)));
        let mut buffer = Vec::new();
        while self.length > 0 {
            let header = RowHeader::read(&mut file).context(SPOOL_FAILED)?;
            let streamed_len = if header.value_len > SHORT_VALUE_BYTES { header.value_len } else { 0 };
            buffer.resize((header.row_bytes() - RowHeader::BYTES - streamed_len) as usize, 0);
            file.read_exact(&mut buffer).context(SPOOL_FAILED)?;
            let (namespace, rest) = buffer.split_at(header.namespace_len as usize);
            let (key, value) = rest.split_at(header.key_len.unwrap_or(0) as usize);
            let (namespace, key) = (&*text::as_str(namespace), header.key_len.map(|_| key));
            let target = Target { namespace, key, expires_at_ms: header.expires_at_ms };
            match streamed_len {
                0 => copier.put(target, value)?,
                _ => copier.put_long(target, (&mut file).take(streamed_len))?,
            }
            self.length -= header.row_bytes();
        }
        Ok(())
    }
}
