//! The checked rows, in a nameless temporary file, and their way from there into the store.
//!
//! Each is a `Head`, then its namespace, key and value.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::interrupt::LastWords;
use super::row::{Overflow, SPOOL_FAILED, Value};
use crate::api::{Batch, Db};
use crate::cli::failure::{Context, Result};
use crate::cli::interchange;
use crate::cli::meter::Meter;
use crate::cli::notation::Notation;
use crate::cli::readable::count;

const BUFFER_BYTES: usize = 1 << 18;
/// A batch is written once it holds this much, while it is still in the processor's cache.
const BATCH_BYTES: u64 = 1 << 18;
/// A longer value is streamed on its own.
const SHORT_VALUE_BYTES: u64 = 1 << 20;

struct Head {
    namespace_len: u64,
    key_len: Option<u64>,
    value_len: u64,
    expires_at_ms: Option<u64>,
}

impl Head {
    const BYTES: u64 = 32;
    const NONE: u64 = u64::MAX;

    fn write(&self, file: &mut impl Write) -> io::Result<()> {
        let key_len = self.key_len.unwrap_or(Self::NONE);
        let fields = [self.namespace_len, key_len, self.value_len, self.expires_at_ms.unwrap_or(Self::NONE)];
        file.write_all(fields.map(u64::to_ne_bytes).as_flattened())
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
    folder: PathBuf,
    file: BufWriter<File>,
    length: u64,
}

#[derive(Default)]
pub struct Written {
    pub rows: u64,
    pub expired: u64,
}

impl Spool {
    /// Prefers the store's own disk: the system's temporary folder is often small, or is memory.
    pub fn near(store: &Path) -> Result<Self> {
        let store = std::path::absolute(store).context("cannot find the store's folder")?;
        let nearest = store.ancestors().find(|folder| folder.is_dir()).map(Path::to_owned);
        let create = |folder: PathBuf| tempfile::tempfile_in(&folder).map(|file| (folder, file));
        let (folder, file) =
            create(nearest.unwrap_or_default()).or_else(|_| create(std::env::temp_dir())).context(SPOOL_FAILED)?;
        Ok(Self { folder, file: BufWriter::with_capacity(BUFFER_BYTES, file), length: 0 })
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
        let short = match &value {
            Value::Short(bytes) => &bytes[..],
            Value::Long(..) => &[],
        };
        let mut head = Head {
            namespace_len: namespace.len() as u64,
            key_len: key.map(|key| key.len() as u64),
            value_len: short.len() as u64,
            expires_at_ms,
        };
        head.write(&mut self.file).context(SPOOL_FAILED)?;
        for part in [namespace.as_bytes(), key.unwrap_or_default(), short] {
            self.file.write_all(part).context(SPOOL_FAILED)?;
        }
        if let Value::Long(overflow, notation) = value {
            let decoded = self.append_decoded(overflow, notation);
            self.seek(self.length)?;
            head.value_len = decoded?;
            head.write(&mut self.file).context(SPOOL_FAILED)?;
            self.seek(self.length + head.row_bytes())?;
        }
        self.length += head.row_bytes();
        Ok(())
    }

    fn append_decoded(&mut self, mut overflow: Overflow, notation: Notation) -> Result<u64> {
        overflow.file.seek(SeekFrom::Start(overflow.start)).context(SPOOL_FAILED)?;
        let mut length = 0;
        notation.decode_stream(overflow.file, "the value", |bytes| {
            length += bytes.len() as u64;
            self.file.write_all(bytes).context(SPOOL_FAILED)
        })?;
        Ok(length)
    }

    fn seek(&mut self, offset: u64) -> Result<()> {
        self.file.seek(SeekFrom::Start(offset)).map(drop).context(SPOOL_FAILED)
    }

    pub fn write_to(mut self, db: &Db, last_words: &LastWords) -> Result<Written> {
        last_words.set_rows_written(0);
        self.seek(0)?;
        let meter = Meter::bytes("writing", Some(self.length));
        let mut file = BufReader::with_capacity(BUFFER_BYTES, meter.wrap(self.file.get_ref()));
        let mut copy = Copier {
            db,
            last_words,
            batch: Batch::new(),
            batch_bytes: 0,
            namespace: String::new(),
            buffer: Vec::new(),
            written: Written::default(),
        };
        match copy.all(&mut file, self.length) {
            Ok(()) => Ok(copy.written),
            Err(failure) => Err(failure.map(|problem| {
                let rows = count(copy.written.rows, "row");
                format!("{problem} (stopped after {rows}; it is safe to load again)")
            })),
        }
    }
}

/// Copies rows from the spool to the store, in their order.
struct Copier<'a> {
    db: &'a Db,
    last_words: &'a LastWords,
    batch: Batch,
    batch_bytes: u64,
    /// The namespace that `batch` has selected.
    namespace: String,
    buffer: Vec<u8>,
    written: Written,
}

impl Copier<'_> {
    fn all(&mut self, file: &mut impl Read, mut length: u64) -> Result<()> {
        while length > 0 {
            let head = Head::read(file).context(SPOOL_FAILED)?;
            self.row(&head, file)?;
            length -= head.row_bytes();
            self.batch_bytes += head.row_bytes();
            if self.batch_bytes >= BATCH_BYTES {
                self.flush()?;
            }
        }
        self.flush()
    }

    fn row(&mut self, head: &Head, file: &mut impl Read) -> Result<()> {
        let is_long = head.value_len > SHORT_VALUE_BYTES;
        if is_long {
            self.flush()?;
        }
        let streamed = if is_long { head.value_len } else { 0 };
        self.buffer.resize((head.row_bytes() - Head::BYTES - streamed) as usize, 0);
        file.read_exact(&mut self.buffer).context(SPOOL_FAILED)?;
        let (namespace, rest) = self.buffer.split_at(head.namespace_len as usize);
        // Not `!=`: memcmp is very slow on the dangling pointer of an empty string.
        if !namespace.iter().eq(self.namespace.as_bytes()) {
            self.namespace = String::from_utf8_lossy(namespace).into_owned();
            // This creates it, even if no key follows.
            self.db.namespace(&self.namespace)?;
            self.batch.select_namespace(&self.namespace)?;
        }
        let Some(key_len) = head.key_len else { return Ok(()) };
        let (key, value) = rest.split_at(key_len as usize);

        let deadline = head.expires_at_ms.map(interchange::from_unix_ms);
        if deadline.is_some_and(|deadline| deadline <= SystemTime::now()) {
            self.written.expired += 1;
            io::copy(&mut file.take(streamed), &mut io::sink()).context(SPOOL_FAILED)?;
        } else if is_long {
            let mut writer = self.db.namespace(&self.namespace)?.create_value(key, None)?;
            deadline.map(|deadline| writer.expire_at(deadline)).transpose()?;
            Notation::Text.encode_stream(file.take(streamed), |bytes| Ok(writer.append(bytes)?))?;
            writer.commit()?;
            self.written.rows += 1;
        } else if let Some(deadline) = deadline {
            self.batch.put_until(key, value, deadline)?;
        } else {
            self.batch.put(key, value)?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.db.write(&self.batch)?;
        self.written.rows += self.batch.len() as u64;
        self.last_words.set_rows_written(self.written.rows);
        self.batch.clear();
        self.batch_bytes = 0;
        Ok(self.batch.select_namespace(&self.namespace)?)
    }
}
