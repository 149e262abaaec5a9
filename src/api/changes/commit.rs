//! One commit of a feed, copied out of the log and lent to the consumer.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::api::ValueReader;
use crate::api::instance::{Instance, check_generation};
use crate::base::{Error, ErrorKind, Result, limits};
use crate::engine::feed;
use crate::log::{Bookmark, LargeValue};
use crate::sys::fork;

/// A [`Change`] has a value of up to this length in memory. A longer one is read as a stream.
pub const MAX_CHANGE_VALUE_LEN: u64 = 4 << 20;
/// A buffer that has grown beyond this is freed after its commit.
const MAX_IDLE_BYTES: usize = 16 << 20;

/// What a [`Change`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ChangeKind {
    /// A key got a value, or a new deadline.
    Put,
    /// A key was deleted, was evicted, or was removed after it had expired.
    Delete,
    /// All keys of a namespace were removed.
    Clear,
    /// A namespace was removed, with all its keys.
    Drop,
}

/// The changes that one commit made, as far as they pass the feed's filter.
#[derive(Clone, Copy)]
pub struct Commit<'a> {
    /// Pass this to [`Db::changes`](crate::Db::changes) to continue after this commit.
    pub bookmark: Bookmark,
    pub(super) buffer: &'a CommitBuffer,
    pub(super) instance: &'a Arc<Instance>,
}

/// One change of a [`Commit`].
#[derive(Clone, Copy)]
pub struct Change<'a> {
    /// What happened.
    pub kind: ChangeKind,
    /// The namespace that it happened in.
    pub namespace: &'a str,
    /// The key. It is empty for a clear or a drop.
    pub key: &'a [u8],
    /// The value of a put. It is `None` for other changes, and for a value longer than [`MAX_CHANGE_VALUE_LEN`], which
    /// [`open_value`](Change::open_value) reads.
    pub value: Option<&'a [u8]>,
    /// The length of a put's value.
    pub size: u64,
    /// When a put's key expires, if ever.
    pub expires_at: Option<SystemTime>,
    stored: Stored<'a>,
    instance: &'a Arc<Instance>,
}

#[derive(Clone, Copy)]
enum Stored<'a> {
    Bytes(&'a [u8]),
    Blob(LargeValue),
}

#[derive(Default)]
pub struct CommitBuffer {
    /// Each change's key, followed by its value.
    bytes: Vec<u8>,
    changes: Vec<Buffered>,
    /// The last one stays for the next commit, which saves two atomic operations if that has the same namespace.
    namespaces: Vec<Arc<str>>,
}

struct Buffered {
    kind: ChangeKind,
    /// An index into `namespaces`.
    namespace: usize,
    key: Range<usize>,
    value_end: usize,
    blob: Option<LargeValue>,
    expires_at: u64,
}

impl CommitBuffer {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    #[inline]
    pub fn clear(&mut self) {
        if self.bytes.capacity() + self.changes.capacity() * size_of::<Buffered>() > MAX_IDLE_BYTES {
            *self = Self::default();
        }
        self.bytes.clear();
        self.changes.clear();
        if self.namespaces.len() > 1 {
            self.namespaces.clear();
        }
    }

    /// Sets the namespace of the next changes. It must be called before the first one of each commit.
    #[inline]
    pub fn select_namespace(&mut self, name: &Arc<str>) {
        if self.namespaces.last().is_none_or(|last| !Arc::ptr_eq(last, name)) {
            self.namespaces.push(name.clone());
        }
    }

    #[inline]
    pub fn push(&mut self, kind: ChangeKind, key: &[u8], value: &[u8], expires_at: u64) -> Result<()> {
        limits::make_room(&mut self.bytes, key.len() + value.len())?;
        let key_range = self.bytes.len()..self.bytes.len() + key.len();
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        let value_end = self.bytes.len();
        let namespace = self.namespaces.len() - 1;
        self.changes.push(Buffered { kind, namespace, key: key_range, value_end, blob: None, expires_at });
        Ok(())
    }

    /// Adds a put whose value stays in its blob.
    pub fn push_blob(&mut self, key: &[u8], blob: LargeValue, expires_at: u64) -> Result<()> {
        self.push(ChangeKind::Put, key, &[], expires_at)?;
        if let Some(last) = self.changes.last_mut() {
            last.blob = Some(blob);
        }
        Ok(())
    }
}

impl<'a> Commit<'a> {
    /// The changes, in the order in which they took effect. There is at least one.
    #[inline]
    pub fn changes(&self) -> impl ExactSizeIterator<Item = Change<'a>> + DoubleEndedIterator + use<'a> {
        let commit = *self;
        self.buffer.changes.iter().map(move |change| commit.lend(change))
    }

    /// The change with this index.
    pub fn change(&self, index: usize) -> Option<Change<'a>> {
        self.buffer.changes.get(index).map(|change| self.lend(change))
    }

    #[inline]
    fn lend(&self, change: &'a Buffered) -> Change<'a> {
        let bytes = &self.buffer.bytes[change.key.end..change.value_end];
        let size = change.blob.map_or(bytes.len() as u64, |blob| blob.len);
        let expires_at = change.expires_at;
        Change {
            kind: change.kind,
            namespace: &self.buffer.namespaces[change.namespace],
            key: &self.buffer.bytes[change.key.clone()],
            value: (change.kind == ChangeKind::Put && size <= MAX_CHANGE_VALUE_LEN).then_some(bytes),
            size,
            expires_at: (expires_at != 0).then(|| SystemTime::UNIX_EPOCH + Duration::from_millis(expires_at)),
            stored: change.blob.map_or(Stored::Bytes(bytes), Stored::Blob),
            instance: self.instance,
        }
    }
}

impl Change<'_> {
    /// Opens a put's value as a stream, which stays readable after the feed has moved on.
    pub fn open_value(&self) -> Result<ValueReader> {
        if self.kind != ChangeKind::Put {
            return Err(Error::new(ErrorKind::InvalidArgument, "only a put has a value"));
        }
        match self.stored {
            Stored::Bytes(bytes) => {
                self.instance.engine()?;
                Ok(ValueReader::of_copy(self.instance, limits::copy_of(bytes)?))
            }
            Stored::Blob(blob) => open_blob(self.instance, blob),
        }
    }

    /// If the value is still in its blob, returns a function that opens it later, and holds no file until then. This is
    /// for the project's own bindings, and is not part of the stable API.
    #[doc(hidden)]
    pub fn blob_opener(&self) -> Option<impl Fn() -> Result<ValueReader> + Send + Sync + use<>> {
        let Stored::Blob(blob) = self.stored else { return None };
        let instance = self.instance.clone();
        let generation = fork::generation();
        Some(move || {
            check_generation(generation)?;
            open_blob(&instance, blob)
        })
    }
}

fn open_blob(instance: &Arc<Instance>, blob: LargeValue) -> Result<ValueReader> {
    let engine = instance.engine()?;
    let blob = engine.open_blob(blob).map_err(|error| feed::explain(&engine, error))?;
    Ok(ValueReader::of_blob(instance, blob))
}

impl fmt::Display for ChangeKind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Put => "put",
            Self::Delete => "delete",
            Self::Clear => "clear",
            Self::Drop => "drop",
        })
    }
}

impl fmt::Debug for Commit<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let changes: Vec<_> = self.changes().collect();
        out.debug_struct("Commit").field("bookmark", &self.bookmark).field("changes", &changes).finish()
    }
}

impl fmt::Debug for Change<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Change")
            .field("kind", &self.kind)
            .field("namespace", &self.namespace)
            .field("key", &self.key.escape_ascii().to_string())
            .field("size", &self.size)
            .finish_non_exhaustive()
    }
}
