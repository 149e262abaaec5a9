//! Writes rows to a store in input order. The calling thread builds batches, and a second thread commits them.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use super::background_writer::BackgroundWriter;
use super::row::SPOOL_FAILED;
use crate::api::{Batch, Db};
use crate::cli::failure::{Context, Result};
use crate::cli::interchange;
use crate::cli::notation::Notation;

/// A batch is written once it holds this many bytes, so that it is still in the processor's cache.
const BATCH_BYTES: usize = 1 << 18;
/// The overhead of one row in a batch, in addition to its key and value.
const ROW_BYTES: usize = 32;
/// A value that is longer than this is streamed, and is not added to a batch.
pub const SHORT_VALUE_BYTES: u64 = 1 << 20;

/// The namespace, key and expiry time of a row.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub namespace: &'a str,
    /// `None` for a row that only creates its namespace.
    pub key: Option<&'a [u8]>,
    pub expires_at_ms: Option<u64>,
}

pub struct Copier {
    db: Db,
    /// The TTL for rows that have no deadline of their own.
    ttl: Option<Duration>,
    writer: BackgroundWriter<Batch>,
    batch: Batch,
    batch_bytes: usize,
    /// The namespace that `batch` has selected.
    namespace: String,
    committed: Arc<AtomicU64>,
    /// The number of rows that were skipped because they had already expired.
    pub expired: u64,
}

impl Copier {
    /// `committed` counts the rows as they reach the store.
    pub fn new(db: &Db, ttl: Option<Duration>, committed: Arc<AtomicU64>) -> Result<Self> {
        let (store, count) = (db.clone(), committed.clone());
        let writer = BackgroundWriter::start(move |batch: &Batch| {
            store.write(batch)?;
            count.fetch_add(batch.len() as u64, Relaxed);
            Ok(())
        })?;
        Ok(Self {
            db: db.clone(),
            ttl,
            writer,
            batch: Batch::new(),
            batch_bytes: 0,
            namespace: String::new(),
            committed,
            expired: 0,
        })
    }

    pub fn rows(&self) -> u64 {
        self.committed.load(Relaxed)
    }

    pub fn put(&mut self, target: Target<'_>, value: &[u8]) -> Result<()> {
        if value.len() as u64 > SHORT_VALUE_BYTES {
            return self.put_long(target, value);
        }
        let Some((key, deadline)) = self.admit(target)? else { return Ok(()) };
        match deadline {
            Some(deadline) => self.batch.put_until(key, value, deadline)?,
            None => self.batch.put_with_ttl(key, value, self.ttl)?,
        }
        self.batch_bytes += ROW_BYTES + key.len() + value.len();
        if self.batch_bytes >= BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    /// Reads `value` to its end, even if the row has expired.
    pub fn put_long(&mut self, target: Target<'_>, mut value: impl Read) -> Result<()> {
        self.finish()?;
        let Some((key, deadline)) = self.admit(target)? else {
            return io::copy(&mut value, &mut io::sink()).map(drop).context(SPOOL_FAILED);
        };
        let ttl = if deadline.is_none() { self.ttl } else { None };
        let mut writer = self.db.namespace(target.namespace)?.create_value(key, ttl)?;
        if let Some(deadline) = deadline {
            writer.expire_at(deadline)?;
        }
        Notation::Text.encode_stream(value, |bytes| Ok(writer.append(bytes)?))?;
        writer.commit()?;
        self.committed.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Returns once every row so far is in the store.
    pub fn finish(&mut self) -> Result<()> {
        self.flush()?;
        self.wait()
    }

    /// Selects the row's namespace, and returns its key and deadline if there is something to put.
    #[inline]
    fn admit<'a>(&mut self, target: Target<'a>) -> Result<Option<(&'a [u8], Option<SystemTime>)>> {
        // Avoid `!=`, which calls memcmp. That is very slow on the dangling pointer of an empty string.
        if !target.namespace.bytes().eq(self.namespace.bytes()) {
            target.namespace.clone_into(&mut self.namespace);
            self.wait()?;
            // Create the namespace now, so that it exists even if no key follows.
            self.db.namespace(target.namespace)?;
            self.batch.select_namespace(target.namespace)?;
        }
        let Some(key) = target.key else { return Ok(None) };
        let deadline = target.expires_at_ms.map(interchange::from_unix_ms);
        let has_expired = deadline.is_some_and(|deadline| deadline <= SystemTime::now());
        self.expired += u64::from(has_expired);
        Ok((!has_expired).then_some((key, deadline)))
    }

    fn flush(&mut self) -> Result<()> {
        self.batch = self.writer.submit(std::mem::take(&mut self.batch))?.unwrap_or_default();
        self.batch.clear();
        self.batch_bytes = 0;
        Ok(self.batch.select_namespace(&self.namespace)?)
    }

    fn wait(&mut self) -> Result<()> {
        while self.writer.wait_for_oldest()?.is_some() {}
        Ok(())
    }
}
