//! Writes gathered for one atomic commit.

use std::time::{Duration, SystemTime};

use crate::base::Result;
use crate::base::limits::{check_key, check_namespace, check_value, make_room};
use crate::engine::{Clock, Edit};

/// Puts and deletes that [`Db::write`](crate::Db::write) commits together, in order. It is held in memory.
///
/// ```
/// use hashkv::{Batch, Reader};
///
/// # let folder = tempfile::tempdir()?;
/// # let db = hashkv::Db::open(folder.path(), Default::default())?;
/// let mut batch = Batch::new();
/// batch.put(b"order:1", b"paid")?;
/// batch.select_namespace("carts")?;
/// batch.delete(b"cart:1")?;
/// db.write(&batch)?;
/// assert!(db.contains(b"order:1")?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Batch {
    operations: Vec<Operation>,
    /// Each key, followed by its value.
    bytes: Vec<u8>,
    /// The names passed to `select_namespace`, in order. The last one is the current selection.
    namespaces: Vec<Box<str>>,
}

#[derive(Clone, Copy, Debug)]
struct Operation {
    start: usize,
    key_len: usize,
    /// `None` for a delete.
    value_len: Option<usize>,
    /// The length of `Batch::namespaces` when this operation was added. Zero means the default for the batch.
    selections: usize,
    expiry: Expiry,
}

/// When a value that has yet to be committed will expire.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Expiry {
    Never,
    MillisAfterCommit(u64),
    At(u64),
}

impl Expiry {
    pub fn after(ttl: Option<Duration>) -> Result<Self> {
        ttl.map_or(Ok(Self::Never), |ttl| Clock::ttl_ms(ttl).map(Self::MillisAfterCommit))
    }

    pub fn at(deadline: SystemTime) -> Result<Self> {
        let since = |time| deadline.duration_since(time).unwrap_or_default().max(Duration::from_millis(1));
        Clock::ttl_ms(since(SystemTime::now()))?;
        Ok(Self::At(since(SystemTime::UNIX_EPOCH).as_millis() as u64))
    }

    pub fn deadline(self, now: u64) -> u64 {
        match self {
            Self::Never => 0,
            Self::MillisAfterCommit(millis) => now + millis,
            Self::At(deadline) => deadline,
        }
    }
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Selects the namespace for later operations. Operations added before the first call go to the namespace of the
    /// handle that writes the batch.
    pub fn select_namespace(&mut self, name: &str) -> Result<()> {
        check_namespace(name)?;
        if self.namespaces.last().is_none_or(|selected| **selected != *name) {
            self.namespaces.push(name.into());
        }
        Ok(())
    }

    /// Adds a put that never expires.
    #[inline]
    pub fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.push(key, Some(value), Expiry::Never)
    }

    /// Adds a put that expires `ttl` after the commit.
    #[inline]
    pub fn put_with_ttl(&mut self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<()> {
        self.push(key, Some(value), Expiry::after(ttl)?)
    }

    /// Adds a put that expires at a given time, as when restoring a dump.
    pub fn put_until(&mut self, key: &[u8], value: &[u8], deadline: SystemTime) -> Result<()> {
        self.push(key, Some(value), Expiry::at(deadline)?)
    }

    /// Adds a delete.
    pub fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.push(key, None, Expiry::Never)
    }

    /// The number of puts and deletes.
    pub fn len(&self) -> usize {
        self.operations.len()
    }

    /// Whether the batch has no operations.
    pub fn is_empty(&self) -> bool {
        self.operations.is_empty()
    }

    /// Empties the batch and resets the selected namespace. The allocated memory is kept.
    pub fn clear(&mut self) {
        self.operations.clear();
        self.bytes.clear();
        self.namespaces.clear();
    }

    #[inline]
    fn push(&mut self, key: &[u8], value: Option<&[u8]>, expiry: Expiry) -> Result<()> {
        check_key(key)?;
        if let Some(value) = value {
            check_value(value)?;
        }
        let start = self.bytes.len();
        let selections = self.namespaces.len();
        make_room(&mut self.bytes, key.len() + value.map_or(0, <[u8]>::len))?;
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value.unwrap_or_default());
        self.operations.push(Operation {
            start,
            key_len: key.len(),
            value_len: value.map(<[u8]>::len),
            selections,
            expiry,
        });
        Ok(())
    }

    pub(crate) fn edits<'a>(
        &'a self,
        default: &'a str,
        clock: &Clock,
    ) -> impl Iterator<Item = Edit<'a>> + Clone + use<'a> {
        let now = clock.now();
        self.operations.iter().map(move |operation| {
            let namespace = self.namespaces[..operation.selections].last().map_or(default, |name| name);
            let (key, rest) = self.bytes[operation.start..].split_at(operation.key_len);
            match operation.value_len {
                Some(len) => Edit::put(namespace, key, &rest[..len], operation.expiry.deadline(now)),
                None => Edit::delete(namespace, key),
            }
        })
    }
}
