//! The read API, shared by `Db`, `Snapshot` and `Transaction`.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::api::instance::Instance;
use crate::api::snapshot::OpenSnapshot;
use crate::api::{Cursor, Db, Metadata, Pinned, Scan, Snapshot, Transaction, ValueReader, ranges};
use crate::base::Result;
use crate::base::limits::{check_key, copy_of};
use crate::engine::{Engine, Hit, Payload};
use crate::sys::inheritance::while_lending;

/// Values of at least this length are checksummed and copied in one pass. With two passes, a value would be evicted
/// from the L1 cache before the second pass.
const MIN_SINGLE_PASS_LEN: usize = 32 << 10;

/// The key under which [`insert_record`](crate::Writer::insert_record) stores the record with this id. It is the id in
/// big-endian byte order, so that a sorted scan goes in order of id.
pub fn record_key(id: u64) -> [u8; 8] {
    id.to_be_bytes()
}

/// What a reader reads from. Nothing outside the crate can name it, which seals [`Reader`].
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Db(&'a Db),
    Snapshot(&'a Snapshot),
    Transaction(&'a Transaction),
}

/// Reads by key. Every read verifies the record's checksum, and treats an expired key as absent.
///
/// ```
/// use hashkv::{Reader, Writer};
///
/// # let folder = tempfile::tempdir()?;
/// # let db = hashkv::Db::open(folder.path(), Default::default())?;
/// db.put(b"colour", b"green")?;
/// let mut buffer = [0; 16];
/// assert_eq!(db.get_into(b"colour", &mut buffer)?, Some(5));
/// assert_eq!(db.get_many(&[b"colour", b"shape"])?, [Some(b"green".to_vec()), None]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Reader: Send + Sync {
    #[doc(hidden)]
    fn source(&self) -> Source<'_>;

    /// A copy of the key's value.
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.source().get(key)
    }

    /// Copies the value into `buffer`, and returns the value's length. If the buffer is too small, nothing is copied.
    #[inline]
    fn get_into(&self, key: &[u8], buffer: &mut [u8]) -> Result<Option<usize>> {
        self.source().get_into(key, buffer)
    }

    /// Calls `visit` with the borrowed value, with no lock held. Returns whether the key has a value.
    #[inline]
    fn get_with(&self, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<bool> {
        while_lending(|| self.source().get_with(key, visit))
    }

    /// A zero-copy reference to the value in the store's memory mapping. A compressed or encrypted value is copied.
    fn get_pinned(&self, key: &[u8]) -> Result<Option<Pinned>> {
        self.source().read(key, |engine, hit| Pinned::new(engine, &hit))
    }

    /// The values of many keys, several times faster than separate gets. The reads are not atomic as a group: use a
    /// snapshot for that.
    fn get_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Vec<u8>>>> {
        let mut values = Vec::with_capacity(keys.len());
        self.get_many_with(keys, &mut |_, value| values.push(value.map(copy_of).transpose()))?;
        values.into_iter().collect()
    }

    /// Like [`get_many`](Reader::get_many), but calls `visit` in order with each key's index and its borrowed value.
    ///
    /// Lookups run ahead of `visit`. If `visit` writes to a later key, it may still receive that key's old value.
    fn get_many_with(&self, keys: &[&[u8]], visit: &mut dyn FnMut(usize, Option<&[u8]>)) -> Result<()> {
        while_lending(|| self.source().get_many_with(keys, visit))
    }

    /// Whether the key has a value.
    fn contains(&self, key: &[u8]) -> Result<bool> {
        Ok(self.source().read(key, |_, _| Ok(()))?.is_some())
    }

    /// The number of keys in the namespace.
    ///
    /// An expired key is counted until it is removed: by the background sweep, which runs about once a second unless
    /// `auto_compact` is off, by [`Db::compact`], or by a write to it.
    fn count(&self) -> Result<u64> {
        match self.source() {
            Source::Db(db) => db.instance.enter(|engine, guard| engine.count(&db.namespace, guard)),
            Source::Snapshot(snapshot) => snapshot.count_keys(),
            Source::Transaction(transaction) => transaction.count_keys(),
        }
    }

    /// The number of keys that a scan would return. It costs as much as that scan without its values.
    fn count_range(&self, range: Scan) -> Result<u64> {
        let mut count = 0;
        ranges::for_each_key(self.scan(range.keys_only())?, |_| {
            count += 1;
            Ok(())
        })?;
        Ok(count)
    }

    /// The value's size, write time and expiry time. This does not open the blob file of a large value.
    fn metadata(&self, key: &[u8]) -> Result<Option<Metadata>> {
        self.source().read(key, |_, hit| Ok(Metadata::of(&hit)))
    }

    /// The key's remaining TTL: `None` if the key is absent, and `Some(None)` if it never expires.
    fn ttl(&self, key: &[u8]) -> Result<Option<Option<Duration>>> {
        self.source().read(key, |engine, hit| {
            if hit.expires_at == 0 {
                return Ok(None);
            }
            Ok(Some(Duration::from_millis(hit.expires_at.saturating_sub(engine.clock().now()).max(1))))
        })
    }

    /// Opens the value as a stream with random access. Later writes to the key do not affect the stream.
    fn open_value(&self, key: &[u8]) -> Result<Option<ValueReader>> {
        let source = self.source();
        source.read(key, |engine, hit| ValueReader::new(source.instance(), engine, &hit))
    }

    /// Scans a snapshot of the namespace, and returns each key once. A transaction also sees its own earlier writes.
    fn scan(&self, scan: Scan) -> Result<Cursor> {
        match self.source() {
            Source::Db(db) => {
                Cursor::new(Arc::new(OpenSnapshot::take(&db.instance)?), &db.namespace, Default::default(), scan)
            }
            Source::Snapshot(snapshot) => snapshot.cursor(scan),
            Source::Transaction(transaction) => transaction.cursor(scan),
        }
    }

    /// The value of a record made by [`insert_record`](crate::Writer::insert_record).
    fn get_record(&self, id: u64) -> Result<Option<Vec<u8>>> {
        self.get(&record_key(id))
    }
}

// The hot paths are here and not in the trait, so that they are compiled once and not in every crate that calls them.
impl<'a> Source<'a> {
    fn get(self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read_hot(
            key,
            0..0,
            #[inline(always)]
            |engine, hit| engine.copy_value(&hit),
        )
    }

    fn get_into(self, key: &[u8], buffer: &mut [u8]) -> Result<Option<usize>> {
        let unverified_lens = MIN_SINGLE_PASS_LEN..if matches!(self, Self::Db(_)) { buffer.len() + 1 } else { 0 };
        self.read_hot(
            key,
            unverified_lens.clone(),
            #[inline(always)]
            move |engine, hit| {
                match (hit.payload, buffer.get_mut(..hit.len() as usize)) {
                    (Payload::Inline(bytes), Some(buffer)) => match hit.record {
                        Some((segment, position))
                            if unverified_lens.contains(&bytes.len()) && segment.lending_mapping().is_some() =>
                        {
                            segment.copy_value(position, buffer)?
                        }
                        _ => buffer.copy_from_slice(bytes),
                    },
                    (_, Some(buffer)) => engine.copy_value_into(&hit, buffer)?,
                    (_, None) => {}
                }
                Ok(hit.len() as usize)
            },
        )
    }

    fn get_with(self, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<bool> {
        Ok(self
            .read_hot(
                key,
                0..0,
                #[inline(always)]
                move |engine, hit| engine.with_value(&hit, &mut *visit),
            )?
            .is_some())
    }

    fn get_many_with(self, keys: &[&[u8]], visit: &mut dyn FnMut(usize, Option<&[u8]>)) -> Result<()> {
        keys.iter().try_for_each(|key| check_key(key))?;
        let Source::Db(db) = self else {
            for (index, key) in keys.iter().enumerate() {
                if !self.get_with(key, &mut |value| visit(index, Some(value)))? {
                    visit(index, None);
                }
            }
            return Ok(());
        };
        db.instance.enter(|engine, guard| {
            engine.read_many(
                &db.namespace,
                keys,
                guard,
                #[inline(always)]
                |index, hit| {
                    engine.cache().note_lookup(hit.as_ref());
                    match hit {
                        Some(hit) => engine.with_value(&hit, |value| visit(index, Some(value)))?,
                        None => visit(index, None),
                    }
                    Ok(())
                },
            )
        })
    }

    /// Like [`Source::read`], with the lookup for a `Db` inlined. A mapped value whose length is in `unverified_lens`
    /// may reach `visit` unverified, and `visit` must then verify it while copying.
    #[inline]
    fn read_hot<T>(
        self,
        key: &[u8],
        unverified_lens: Range<usize>,
        mut visit: impl FnMut(&Engine, Hit<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let Self::Db(db) = self else { return self.read(key, visit) };
        check_key(key)?;
        db.instance.enter(
            #[inline(always)]
            |engine, guard| {
                let hash = engine.context().hash(key);
                engine.read(
                    &db.namespace,
                    (key, hash),
                    unverified_lens,
                    guard,
                    #[inline(always)]
                    move |hit| {
                        engine.cache().note_lookup(hit.as_ref());
                        match hit {
                            Some(hit) => visit(engine, hit).map(Some),
                            None => Ok(None),
                        }
                    },
                )
            },
        )
    }

    /// Calls `visit` with the key's value, if it has one.
    #[inline]
    fn read<T>(self, key: &[u8], mut visit: impl FnMut(&Engine, Hit<'_>) -> Result<T>) -> Result<Option<T>> {
        let mut result = None;
        self.visit(key, &mut |engine, hit| visit(engine, hit).map(|visited| result = Some(visited)))?;
        Ok(result)
    }

    fn visit(self, key: &[u8], visit: &mut dyn FnMut(&Engine, Hit<'_>) -> Result<()>) -> Result<Option<()>> {
        check_key(key)?;
        match self {
            Self::Db(db) => db.instance.enter(|engine, guard| {
                let hash = engine.context().hash(key);
                engine.read(&db.namespace, (key, hash), 0..0, guard, |hit| {
                    engine.cache().note_lookup(hit.as_ref());
                    hit.map(|hit| visit(engine, hit)).transpose()
                })
            }),
            Self::Snapshot(snapshot) => snapshot.read(key, visit),
            Self::Transaction(transaction) => transaction.read(key, visit),
        }
    }

    pub(crate) fn instance(self) -> &'a Arc<Instance> {
        match self {
            Self::Db(db) => &db.instance,
            Self::Snapshot(snapshot) => &snapshot.instance,
            Self::Transaction(transaction) => transaction.instance(),
        }
    }
}

impl Reader for Db {
    #[inline(always)]
    fn source(&self) -> Source<'_> {
        Source::Db(self)
    }
}

impl Reader for Snapshot {
    fn source(&self) -> Source<'_> {
        Source::Snapshot(self)
    }
}

impl Reader for Transaction {
    fn source(&self) -> Source<'_> {
        Source::Transaction(self)
    }
}
