//! The way of the checked rows from the spool into the store.

use std::io::{self, BufReader, Read};
use std::time::{Duration, SystemTime};

use super::interrupt::LastWords;
use super::relay::Relay;
use super::row::SPOOL_FAILED;
use super::spool::{BUFFER_BYTES, Head, Spool};
use crate::api::{Batch, Db};
use crate::cli::failure::{Context, Result};
use crate::cli::interchange;
use crate::cli::meter::Meter;
use crate::cli::notation::Notation;
use crate::cli::readable::count;

/// A batch is written once it holds this much, while it is still in the processor's cache.
const BATCH_BYTES: u64 = 1 << 18;
/// A longer value is streamed on its own.
const SHORT_VALUE_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Written {
    pub rows: u64,
    pub expired: u64,
}

pub fn copy(spool: Spool, db: &Db, ttl: Option<Duration>, last_words: &LastWords) -> Result<Written> {
    let (file, length) = spool.rows();
    last_words.set_rows_written(0);
    let target = db.clone();
    let writer = Relay::start(move |batch: &Batch| Ok(target.write(batch)?))?;
    let meter = Meter::bytes("writing", Some(length));
    let mut file = BufReader::with_capacity(BUFFER_BYTES, meter.wrap(file));
    let mut copy = Copier {
        db,
        ttl,
        last_words,
        writer,
        batch: Batch::new(),
        batch_bytes: 0,
        namespace: String::new(),
        written: Written::default(),
    };
    match copy.all(&mut file, length) {
        Ok(()) => Ok(copy.written),
        Err(failure) => Err(failure.map(|problem| {
            let rows = count(copy.written.rows, "row");
            format!("{problem} (stopped after {rows}; it is safe to load again)")
        })),
    }
}

/// Copies rows from the spool to the store, in their order.
struct Copier<'a> {
    db: &'a Db,
    /// For the rows that have no deadline.
    ttl: Option<Duration>,
    last_words: &'a LastWords,
    writer: Relay<Batch>,
    batch: Batch,
    batch_bytes: u64,
    /// The namespace that `batch` has selected.
    namespace: String,
    written: Written,
}

impl Copier<'_> {
    fn all(&mut self, file: &mut impl Read, mut length: u64) -> Result<()> {
        let mut buffer = Vec::new();
        while length > 0 {
            let head = Head::read(file).context(SPOOL_FAILED)?;
            self.row(&head, file, &mut buffer)?;
            length -= head.row_bytes();
            self.batch_bytes += head.row_bytes();
            if self.batch_bytes >= BATCH_BYTES {
                self.flush()?;
            }
        }
        self.flush()?;
        self.wait()
    }

    fn row(&mut self, head: &Head, file: &mut impl Read, buffer: &mut Vec<u8>) -> Result<()> {
        let is_long = head.value_len > SHORT_VALUE_BYTES;
        if is_long {
            self.flush()?;
            self.wait()?;
        }
        let streamed = if is_long { head.value_len } else { 0 };
        buffer.resize((head.row_bytes() - Head::BYTES - streamed) as usize, 0);
        file.read_exact(buffer).context(SPOOL_FAILED)?;
        let (namespace, rest) = buffer.split_at(head.namespace_len as usize);
        // Not `!=`: memcmp is very slow on the dangling pointer of an empty string.
        if !namespace.iter().eq(self.namespace.as_bytes()) {
            self.namespace = String::from_utf8_lossy(namespace).into_owned();
            self.wait()?;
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
            let mut writer =
                self.db.namespace(&self.namespace)?.create_value(key, self.ttl.filter(|_| deadline.is_none()))?;
            deadline.map(|deadline| writer.expire_at(deadline)).transpose()?;
            Notation::Text.encode_stream(file.take(streamed), |bytes| Ok(writer.append(bytes)?))?;
            writer.commit()?;
            self.written.rows += 1;
        } else if let Some(deadline) = deadline {
            self.batch.put_until(key, value, deadline)?;
        } else {
            self.batch.put_with_ttl(key, value, self.ttl)?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.batch = self.writer.pass(std::mem::take(&mut self.batch))?.unwrap_or_default();
        self.note_written(self.batch.len());
        self.batch.clear();
        self.batch_bytes = 0;
        Ok(self.batch.select_namespace(&self.namespace)?)
    }

    /// Returns once every batch that was flushed is in the store.
    fn wait(&mut self) -> Result<()> {
        while let Some(batch) = self.writer.take_back()? {
            self.note_written(batch.len());
        }
        Ok(())
    }

    fn note_written(&mut self, rows: usize) {
        self.written.rows += rows as u64;
        self.last_words.set_rows_written(self.written.rows);
    }
}
