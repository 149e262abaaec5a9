//! Values of any size, read and written a piece at a time.

use std::io::{self, SeekFrom};
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{fmt, mem};

use crate::api::batch::Expiry;
use crate::api::instance::{Instance, check_generation};
use crate::api::{Db, Pinned};
use crate::base::{Error, Result};
use crate::engine::{Edit, Engine, Hit, Payload};
use crate::log::FileId;
use crate::log::large_value::{LargeValueReader, LargeValueWriter};
use crate::sys::fork;

/// The most bytes that a stream buffers in memory. A longer value goes to a blob file, even if `blob_threshold` is
/// higher.
const MAX_BUFFERED: u64 = 8 << 20;

/// One value, read by offset or as a stream. Every byte is checked before it is handed over.
pub struct ValueReader {
    instance: Arc<Instance>,
    generation: u32,
    bytes: Bytes,
    position: u64,
}

enum Bytes {
    Inline(Pinned),
    Blob(LargeValueReader),
}

impl ValueReader {
    pub(crate) fn new(instance: &Arc<Instance>, engine: &Engine, hit: &Hit<'_>) -> Result<Self> {
        Ok(match hit.payload {
            Payload::Inline(_) | Payload::Compressed(_) => Self::of(instance, Bytes::Inline(Pinned::new(engine, hit)?)),
            Payload::Blob(blob) => Self::of_blob(instance, engine.open_blob(blob)?),
        })
    }

    pub(crate) fn of_blob(instance: &Arc<Instance>, blob: LargeValueReader) -> Self {
        Self::of(instance, Bytes::Blob(blob))
    }

    pub(crate) fn of_copy(instance: &Arc<Instance>, value: Vec<u8>) -> Self {
        Self::of(instance, Bytes::Inline(Pinned::of_copy(value)))
    }

    fn of(instance: &Arc<Instance>, bytes: Bytes) -> Self {
        Self { instance: instance.clone(), generation: fork::generation(), bytes, position: 0 }
    }

    /// The value's length in bytes.
    pub fn len(&self) -> u64 {
        match &self.bytes {
            Bytes::Inline(value) => value.len() as u64,
            Bytes::Blob(blob) => blob.len(),
        }
    }

    /// Whether the value is empty.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Reads into the buffer from `offset`, and returns the number of bytes read. A short read happens only at the end
    /// of the value.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let check_open = || self.instance.enter_unless_forked(self.generation, |_, _| Ok(()));
        check_open()?;
        match &self.bytes {
            Bytes::Inline(value) => {
                let rest = value.get(offset as usize..).unwrap_or_default();
                let len = rest.len().min(buffer.len());
                buffer[..len].copy_from_slice(&rest[..len]);
                Ok(len)
            }
            // A close wipes the keys, which makes a read that is in progress look like damage.
            Bytes::Blob(blob) => blob.read_at(offset, buffer).or_else(|error| check_open().and(Err(error))),
        }
    }
}

impl io::Read for ValueReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.read_at(self.position, buffer)?;
        self.position += len as u64;
        Ok(len)
    }
}

impl io::Seek for ValueReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.len().checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position =
            position.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "cannot seek outside the value"))?;
        Ok(self.position)
    }
}

/// A value being written. Nobody sees it until [`commit`](ValueWriter::commit), and dropping it discards it.
///
/// ```
/// use std::io::Read;
/// use hashkv::Reader;
///
/// # let folder = tempfile::tempdir()?;
/// # let db = hashkv::Db::open(folder.path(), Default::default())?;
/// let mut video = db.create_value(b"video", None)?;
/// std::io::copy(&mut std::io::repeat(7).take(10 << 20), &mut video)?;
/// video.commit()?;
/// assert_eq!(db.open_value(b"video")?.map(|video| video.len()), Some(10 << 20));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct ValueWriter {
    db: Db,
    generation: u32,
    key: Box<[u8]>,
    expiry: Expiry,
    written: Written,
}

enum Written {
    /// Buffered in memory, because it is still small enough to go into the log.
    Buffered(Vec<u8>),
    Blob(FileId, LargeValueWriter),
    /// An append failed, so the value is incomplete and must not be committed.
    Failed(Error),
}

impl ValueWriter {
    pub(crate) fn new(db: &Db, key: &[u8], ttl: Option<Duration>) -> Result<Self> {
        db.instance.enter(|engine, _| engine.check_writer())?;
        let expiry = Expiry::after(ttl)?;
        let written = Written::Buffered(Vec::new());
        Ok(Self { db: db.clone(), generation: fork::generation(), key: key.into(), expiry, written })
    }

    /// Sets an absolute expiry time. It replaces the TTL, which would count from the commit.
    pub fn expire_at(&mut self, deadline: SystemTime) -> Result<()> {
        self.expiry = Expiry::at(deadline)?;
        Ok(())
    }

    /// Adds bytes to the end of the value. After a failure, the value cannot be committed.
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        let Self { db, generation, written, .. } = self;
        check_generation(*generation)?;
        let appended = written.append(&db.instance, bytes);
        if let Err(error) = &appended
            && let Written::Blob(id, writer) = mem::replace(written, Written::Failed(error.clone()))
        {
            discard_blob(&db.instance, id, writer);
        }
        appended
    }

    /// Stores the value under its key, in one commit.
    pub fn commit(mut self) -> Result<()> {
        let Self { db, generation, key, expiry, written } = &mut self;
        check_generation(*generation)?;
        let edit_at = |engine: &Engine| Edit::put(&db.namespace, key, &[], expiry.deadline(engine.clock().now()));
        match mem::replace(written, Written::Buffered(Vec::new())) {
            Written::Buffered(value) => db.instance.write(|engine, guard| {
                engine.write_one(Edit { value: &value, ..edit_at(engine) }, guard, &mut |_| true)
            })?,
            Written::Blob(id, writer) => {
                let engine = db.instance.engine()?;
                let mut blob = engine.finish_blob(id, writer)?;
                db.instance
                    .write(|engine, guard| engine.write_blob(edit_at(engine), &mut blob, guard, &mut |_| true))?
            }
            Written::Failed(error) => return Err(error),
        };
        Ok(())
    }
}

impl Written {
    fn append(&mut self, instance: &Instance, bytes: &[u8]) -> Result<()> {
        let stored_len = match self {
            Self::Buffered(buffered) => buffered.len() as u64,
            Self::Blob(_, writer) => writer.blob().len(),
            Self::Failed(error) => return Err(error.clone()),
        };
        let len = stored_len + bytes.len() as u64;
        let (max_buffered, piece_len) = instance.enter(|engine, _| {
            engine.check_fits(len)?;
            Ok((engine.options().blob_threshold.min(MAX_BUFFERED), engine.blob_piece_len()))
        })?;
        let mut earlier = Vec::new();
        if let Self::Buffered(buffered) = self {
            if len <= max_buffered {
                buffered.extend_from_slice(bytes);
                return Ok(());
            }
            let (id, writer) = instance.write(|engine, _| engine.begin_blob())?;
            earlier = mem::take(buffered);
            *self = Self::Blob(id, writer);
        }
        if let Self::Blob(_, writer) = self {
            for piece in earlier.chunks(piece_len).chain(bytes.chunks(piece_len)) {
                instance.write(|engine, _| engine.append_to_blob(writer, piece))?;
            }
        }
        Ok(())
    }
}

/// Discards an uncommitted blob. If the store is already closed, the next open removes the file.
fn discard_blob(instance: &Instance, id: FileId, writer: LargeValueWriter) {
    if let Ok(engine) = instance.engine() {
        engine.discard_blob(id, writer);
    }
}

impl io::Write for ValueWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.append(bytes)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for ValueWriter {
    fn drop(&mut self) {
        if check_generation(self.generation).is_ok()
            && let Written::Blob(id, writer) = mem::replace(&mut self.written, Written::Buffered(Vec::new()))
        {
            discard_blob(&self.db.instance, id, writer);
        }
    }
}

impl fmt::Debug for ValueReader {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("ValueReader")
            .field("len", &self.len())
            .field("position", &self.position)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for ValueWriter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("ValueWriter").field("key", &self.key.escape_ascii().to_string()).finish_non_exhaustive()
    }
}
