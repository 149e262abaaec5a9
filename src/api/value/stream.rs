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

/// A longer value goes to a blob whatever the threshold, so that a stream takes bounded memory.
const MAX_HELD: u64 = 8 << 20;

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
        let bytes = match hit.payload {
            Payload::Inline(_) | Payload::Compressed(_) => Bytes::Inline(Pinned::new(engine, hit)?),
            Payload::Blob(blob) => Bytes::Blob(engine.open_blob(blob)?),
        };
        Ok(Self { instance: instance.clone(), generation: fork::generation(), bytes, position: 0 })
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

    /// Fills the buffer from `offset` on, and returns how many bytes that was: fewer only at the value's end.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.instance.enter_as_child(self.generation, |_, _| Ok(()))?;
        match &self.bytes {
            Bytes::Inline(value) => {
                let rest = value.get(offset as usize..).unwrap_or_default();
                let len = rest.len().min(buffer.len());
                buffer[..len].copy_from_slice(&rest[..len]);
                Ok(len)
            }
            Bytes::Blob(blob) => blob.read_at(offset, buffer),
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
    /// So far it is small enough for the log.
    Held(Vec<u8>),
    Blob(FileId, LargeValueWriter),
    /// Part of the value is lost, so none of it may be committed.
    Failed(Error),
}

impl ValueWriter {
    pub(crate) fn new(db: &Db, key: &[u8], ttl: Option<Duration>) -> Result<Self> {
        db.instance.enter(|engine, _| engine.check_writer())?;
        let (expiry, written) = (Expiry::after(ttl)?, Written::Held(Vec::new()));
        Ok(Self { db: db.clone(), generation: fork::generation(), key: key.into(), expiry, written })
    }

    /// Makes the value expire at a given time, in place of a TTL that runs from the commit.
    pub fn expire_at(&mut self, deadline: SystemTime) -> Result<()> {
        self.expiry = Expiry::at(deadline)?;
        Ok(())
    }

    /// Adds bytes to the end of the value. After a failure, the value cannot be committed.
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        let Self { db, generation, written, .. } = self;
        check_generation(*generation)?;
        db.instance.write(|engine, _| {
            written.append(engine, bytes).inspect_err(|error| {
                if error.room_needed().is_none()
                    && let Written::Blob(id, _) =
                        mem::replace(written, Written::Failed(engine.note_write_failure(error.clone())))
                {
                    engine.forget_blob(id);
                }
            })
        })
    }

    /// Gives the key this value, in one commit.
    pub fn commit(mut self) -> Result<()> {
        let Self { db, generation, key, expiry, written } = &mut self;
        check_generation(*generation)?;
        db.instance.write(|engine, guard| {
            let edit = Edit::put(&db.namespace, key, &[], expiry.deadline(engine.clock().now()));
            match mem::replace(written, Written::Held(Vec::new())) {
                Written::Held(value) => {
                    let outcome = engine.write_one(Edit { value: &value, ..edit }, guard, &mut |_| true);
                    *written = Written::Held(value);
                    outcome
                }
                Written::Blob(id, writer) => {
                    engine.write_blob(edit, engine.finish_blob(id, writer.finish())?, guard, &mut |_| true)
                }
                Written::Failed(error) => Err(error),
            }
        })?;
        Ok(())
    }
}

impl Written {
    fn append(&mut self, engine: &Engine, bytes: &[u8]) -> Result<()> {
        match self {
            Self::Held(held) if (held.len() + bytes.len()) as u64 <= engine.options().blob_threshold.min(MAX_HELD) => {
                held.extend_from_slice(bytes);
                Ok(())
            }
            Self::Held(held) => {
                let (id, mut writer) = engine.begin_blob()?;
                engine
                    .make_blob_room(&mut writer, (held.len() + bytes.len()) as u64)
                    .inspect_err(|_| engine.forget_blob(id))?;
                let held = mem::take(held);
                *self = Self::Blob(id, writer);
                self.append(engine, &held).and_then(|()| self.append(engine, bytes))
            }
            Self::Blob(_, writer) => {
                engine.make_blob_room(writer, bytes.len() as u64).and_then(|()| writer.append(bytes))
            }
            Self::Failed(error) => Err(error.clone()),
        }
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
        if let Written::Blob(id, _) = self.written {
            // If the store has closed, its next open removes the file.
            let _ = self.db.instance.enter_as_child(self.generation, |engine, _| {
                engine.forget_blob(id);
                Ok(())
            });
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
