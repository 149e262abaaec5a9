//! The checked rows, in a nameless temporary file.
//!
//! Each is a `Head`, then its namespace, key and value.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::relay::Relay;
use super::row::{Overflow, SPOOL_FAILED, Value};
use crate::cli::failure::{Context, Result};

pub const BUFFER_BYTES: usize = 1 << 18;

pub struct Head {
    pub namespace_len: u64,
    pub key_len: Option<u64>,
    pub value_len: u64,
    pub expires_at_ms: Option<u64>,
}

impl Head {
    pub const BYTES: u64 = 32;
    const NONE: u64 = u64::MAX;

    fn encode(&self) -> [[u8; 8]; 4] {
        let key_len = self.key_len.unwrap_or(Self::NONE);
        let fields = [self.namespace_len, key_len, self.value_len, self.expires_at_ms.unwrap_or(Self::NONE)];
        fields.map(u64::to_ne_bytes)
    }

    pub fn read(file: &mut impl Read) -> io::Result<Self> {
        let mut fields = [[0; 8]; 4];
        file.read_exact(fields.as_flattened_mut())?;
        let [namespace_len, key_len, value_len, expires_at_ms] = fields.map(u64::from_ne_bytes);
        let optional = |field| (field != Self::NONE).then_some(field);
        Ok(Self { namespace_len, key_len: optional(key_len), value_len, expires_at_ms: optional(expires_at_ms) })
    }

    pub fn row_bytes(&self) -> u64 {
        Self::BYTES + self.namespace_len + self.key_len.unwrap_or(0) + self.value_len
    }
}

pub struct Spool {
    folder: PathBuf,
    file: File,
    /// With `buffer`, which holds the last rows.
    length: u64,
    buffer: Vec<u8>,
    /// Writes each buffer at its offset.
    writer: Relay<(u64, Vec<u8>)>,
}

impl Spool {
    /// Prefers the store's own disk: the system's temporary folder is often small, or is memory.
    pub fn near(store: &Path) -> Result<Self> {
        let store = std::path::absolute(store).context("cannot find the store's folder")?;
        let nearest = store.ancestors().find(|folder| folder.is_dir()).map(Path::to_owned);
        let create = |folder: PathBuf| tempfile::tempfile_in(&folder).map(|file| (folder, file));
        let (folder, file) =
            create(nearest.unwrap_or_default()).or_else(|_| create(std::env::temp_dir())).context(SPOOL_FAILED)?;
        let shared = file.try_clone().context(SPOOL_FAILED)?;
        let writer = Relay::start(move |(offset, bytes): &(u64, Vec<u8>)| {
            shared.write_all_at(bytes, *offset).context(SPOOL_FAILED)
        })?;
        Ok(Self { folder, file, length: 0, buffer: Vec::new(), writer })
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub fn scratch_file(&self) -> Result<File> {
        tempfile::tempfile_in(&self.folder).context(SPOOL_FAILED)
    }

    /// A row that is refused leaves no trace.
    pub fn push(
        &mut self,
        namespace: &str,
        key: Option<&[u8]>,
        value: Value<'_>,
        expires_at_ms: Option<u64>,
    ) -> Result<()> {
        let key_len = key.map(|key| key.len() as u64);
        let mut head = Head { namespace_len: namespace.len() as u64, key_len, value_len: 0, expires_at_ms };
        let (namespace, key) = (namespace.as_bytes(), key.unwrap_or_default());
        match value {
            Value::Short(bytes) if bytes.len() < BUFFER_BYTES => {
                head.value_len = bytes.len() as u64;
                for part in [head.encode().as_flattened(), namespace, key, &bytes] {
                    self.buffer.extend_from_slice(part);
                }
            }
            long => {
                self.flush()?;
                head.value_len = self.write_long(long, self.length + head.row_bytes())?;
                let start = [head.encode().as_flattened(), namespace, key].concat();
                self.file.write_all_at(&start, self.length).context(SPOOL_FAILED)?;
            }
        }
        self.length += head.row_bytes();
        if self.buffer.len() >= BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    /// Returns the value's length.
    fn write_long(&self, value: Value<'_>, offset: u64) -> Result<u64> {
        let mut length = 0;
        let mut append = |bytes: &[u8]| {
            self.file.write_all_at(bytes, offset + length).map(|()| length += bytes.len() as u64).context(SPOOL_FAILED)
        };
        match value {
            Value::Short(bytes) => append(&bytes)?,
            Value::Long(Overflow { mut file, start }, notation) => {
                file.seek(SeekFrom::Start(start)).context(SPOOL_FAILED)?;
                notation.decode_stream(file, "the value", append)?;
            }
        }
        Ok(length)
    }

    fn flush(&mut self) -> Result<()> {
        let offset = self.length - self.buffer.len() as u64;
        (_, self.buffer) = self.writer.pass((offset, std::mem::take(&mut self.buffer)))?.unwrap_or_default();
        self.buffer.clear();
        Ok(())
    }

    /// Puts the last rows into the file.
    pub fn finish(&mut self) -> Result<()> {
        self.flush()?;
        while self.writer.take_back()?.is_some() {}
        Ok(())
    }

    /// The file, and how much of it holds rows.
    pub fn rows(&self) -> (&File, u64) {
        (&self.file, self.length)
    }
}
