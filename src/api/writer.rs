//! The write API, shared by `Db` and `Transaction`.

use std::borrow::Cow;
use std::time::Duration;

use crate::api::{Db, Reader, Scan, Transaction, ranges, record_key};
use crate::base::limits::{check_key, check_value};
use crate::base::{Error, ErrorKind, Result};
use crate::engine::{Edit, Engine, Hit, Payload};
use crate::log::Kind;
use crate::state::Stored;

/// What a writer writes to. Nothing outside the crate can name it, which seals [`Writer`].
#[derive(Clone, Copy)]
pub enum Sink<'a> {
    Db(&'a Db),
    Transaction(&'a Transaction),
}

/// A put or a delete, without its key and namespace.
pub(crate) struct Update<'a> {
    pub kind: Kind,
    pub value: Cow<'a, [u8]>,
    pub expires_at: u64,
    pub written_at: Option<u64>,
}

/// Writes by key. On a [`Db`], each call is one atomic commit. In a [`Transaction`], writes are buffered until the
/// transaction commits.
///
/// A `ttl` is how long the key will live. With `None` it never expires. A write replaces any earlier expiry time.
///
/// ```
/// use std::time::Duration;
/// use hashkv::{Reader, Writer};
///
/// # let folder = tempfile::tempdir()?;
/// # let db = hashkv::Db::open(folder.path(), Default::default())?;
/// assert!(db.put_if_absent(b"lease", b"worker 1", Some(Duration::from_secs(30)))?);
/// assert!(!db.put_if_absent(b"lease", b"worker 2", None)?);
/// assert_eq!(db.increment(b"visits", 2, None)?, 2);
/// assert_eq!(db.take(b"visits")?.as_deref(), Some(&b"2"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Writer: Reader {
    #[doc(hidden)]
    fn sink(&self) -> Sink<'_>;

    /// Stores a value that never expires.
    #[inline]
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.put_with_ttl(key, value, None)
    }

    /// Stores a value that expires after `ttl`.
    #[inline]
    fn put_with_ttl(&self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<()> {
        self.sink().put(key, value, ttl)
    }

    /// Removes the key, and returns whether it was there.
    fn delete(&self, key: &[u8]) -> Result<bool> {
        let Sink::Db(db) = self.sink() else {
            return self.sink().update(key, |_, current| Ok((current.map(|_| Update::DELETE), current.is_some())));
        };
        check_key(key)?;
        // The old record's checksum is not verified, so that a damaged key can be deleted.
        db.instance.write(|engine, guard| {
            let mut was_there = false;
            let has_written = engine.write_one(Edit::delete(&db.namespace, key), guard, &mut |stored| {
                was_there = stored.is_some_and(|stored| !engine.has_expired(stored.expires_at, stored.position));
                stored.is_some()
            })?;
            if !has_written {
                engine.acknowledge_absence()?;
            }
            Ok(was_there)
        })
    }

    /// Removes the keys that a scan would return, and returns how many there were. On a [`Db`] this is one atomic
    /// commit, which never conflicts.
    fn delete_range(&self, range: Scan) -> Result<u64> {
        match self.sink() {
            Sink::Db(db) => ranges::delete_in_store(db, range),
            Sink::Transaction(transaction) => ranges::delete_in_transaction(transaction, range),
        }
    }

    /// Stores the value only if the key is absent. Returns whether it was stored.
    fn put_if_absent(&self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<bool> {
        self.compare_and_swap(key, None, Some(value), ttl)
    }

    /// If the key's value equals `expected`, replaces it with `desired` and returns true. In both, `None` means that
    /// the key is absent.
    fn compare_and_swap(
        &self,
        key: &[u8],
        expected: Option<&[u8]>,
        desired: Option<&[u8]>,
        ttl: Option<Duration>,
    ) -> Result<bool> {
        self.sink().update(key, |engine, current| {
            let update = match desired {
                Some(value) => Some(Update::put(engine, value.into(), ttl)?),
                None => current.map(|_| Update::DELETE),
            };
            let matches = match (current, expected) {
                (Some(hit), Some(expected)) => {
                    hit.len() == expected.len() as u64 && engine.with_value(&hit, |value| value == expected)?
                }
                _ => current.is_none() && expected.is_none(),
            };
            Ok(if matches { (update, true) } else { (None, false) })
        })
    }

    /// Removes the key, and returns its value.
    fn take(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.sink().update(key, |engine, current| {
            Ok((current.map(|_| Update::DELETE), current.map(|hit| engine.copy_value(&hit)).transpose()?))
        })
    }

    /// Adds to the number that the key holds as decimal text, and returns the sum. An absent key counts as 0.
    ///
    /// Unlike in other writes, a `ttl` of `None` keeps the key's current expiry time.
    fn increment(&self, key: &[u8], delta: i64, ttl: Option<Duration>) -> Result<i64> {
        self.sink().increment(key, delta, ttl, ttl.is_none())
    }

    /// Like [`increment`](Writer::increment), but `ttl` applies only if the key is absent. An existing key keeps its
    /// expiry time, so a rate limiter's window ends however often it is hit.
    fn increment_keep_ttl(&self, key: &[u8], delta: i64, ttl: Option<Duration>) -> Result<i64> {
        self.sink().increment(key, delta, ttl, true)
    }

    /// Changes or removes the key's deadline, keeping its value and write time. Returns whether it was there.
    fn set_ttl(&self, key: &[u8], ttl: Option<Duration>) -> Result<bool> {
        self.sink().update(key, |engine, current| {
            let expires_at = engine.clock().deadline(ttl)?;
            let Some(hit) = current.filter(|hit| hit.expires_at != expires_at) else {
                return Ok((None, current.is_some()));
            };
            let (kind, value) = match hit.payload {
                Payload::Blob(blob) => (Kind::PUT_BLOB, blob.encode()),
                _ => (Kind::PUT, engine.copy_value(&hit)?),
            };
            Ok((Some(Update { kind, value: value.into(), expires_at, written_at: Some(hit.written_at) }), true))
        })
    }

    /// Stores a value under a new id, and returns the id. An id that was committed is never reused.
    ///
    /// The record is an ordinary key, [`record_key`], so records are best given a namespace of their own.
    fn insert_record(&self, value: &[u8], ttl: Option<Duration>) -> Result<u64> {
        loop {
            let id = self.source().instance().write(|engine, guard| engine.fresh_id(guard))?;
            // The id may already be taken, if the store was loaded from a dump. Then try the next one.
            if self.put_if_absent(&record_key(id), value, ttl)? {
                return Ok(id);
            }
        }
    }

    /// Replaces a record's value. Returns false, and writes nothing, if there is no such record.
    fn update_record(&self, id: u64, value: &[u8], ttl: Option<Duration>) -> Result<bool> {
        self.sink().update(&record_key(id), |engine, current| {
            let update = Update::put(engine, value.into(), ttl)?;
            Ok((current.map(|_| update), current.is_some()))
        })
    }

    /// Removes a record, and returns whether it was there.
    fn delete_record(&self, id: u64) -> Result<bool> {
        self.delete(&record_key(id))
    }
}

fn number_in(engine: &Engine, hit: &Hit<'_>) -> Result<i64> {
    let parse = |value: &[u8]| str::from_utf8(value).ok()?.trim().parse().ok();
    let number = if hit.len() <= 64 { engine.with_value(hit, parse)? } else { None };
    number.ok_or_else(|| {
        Error::new(ErrorKind::NotANumber, "cannot increment: the value is not a 64-bit integer in decimal text")
    })
}

impl<'a> Update<'a> {
    const DELETE: Self = Self { kind: Kind::DELETE, value: Cow::Borrowed(&[]), expires_at: 0, written_at: None };

    pub fn put(engine: &Engine, value: Cow<'a, [u8]>, ttl: Option<Duration>) -> Result<Self> {
        check_value(&value)?;
        Ok(Self { kind: Kind::PUT, value, expires_at: engine.clock().deadline(ttl)?, written_at: None })
    }
}

impl Sink<'_> {
    fn put(self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<()> {
        check_key(key)?;
        check_value(value)?;
        match self {
            Self::Db(db) => db.instance.write(
                #[inline(always)]
                |engine, guard| engine.put(Edit::put(&db.namespace, key, value, engine.clock().deadline(ttl)?), guard),
            ),
            Self::Transaction(transaction) => transaction.put_blind(key, value, ttl),
        }
    }

    fn increment(self, key: &[u8], delta: i64, ttl: Option<Duration>, keeps_ttl: bool) -> Result<i64> {
        self.update(key, |engine, current| {
            let sum = current.map_or(Ok(0), |hit| number_in(engine, &hit))?.checked_add(delta);
            let sum = sum.ok_or_else(|| {
                Error::new(ErrorKind::NotANumber, "cannot increment: the sum does not fit in 64 bits")
            })?;
            let mut update = Update::put(engine, sum.to_string().into_bytes().into(), ttl)?;
            if keeps_ttl && let Some(hit) = current {
                update.expires_at = hit.expires_at;
            }
            Ok((Some(update), sum))
        })
    }

    /// An atomic read-modify-write: `decide` receives the current value and returns what to write. If another writer
    /// changes the key in between, `decide` runs again.
    fn update<'v, T>(
        self,
        key: &[u8],
        decide: impl Fn(&Engine, Option<Hit<'_>>) -> Result<(Option<Update<'v>>, T)>,
    ) -> Result<T> {
        check_key(key)?;
        let db = match self {
            Self::Db(db) => db,
            Self::Transaction(transaction) => return transaction.update(key, decide),
        };
        db.instance.write(|engine, guard| {
            engine.check_writer()?;
            let hash = engine.context().hash(key);
            loop {
                let (seen, (update, result)) = engine.read_slow(&db.namespace, (key, hash), guard, &mut |hit| {
                    Ok((hit.and_then(|hit| hit.position()), decide(engine, hit)?))
                })?;
                let Some(Update { kind, value, expires_at, written_at }) = update else {
                    if seen.is_none() {
                        engine.acknowledge_absence()?;
                    }
                    return Ok(result);
                };
                let edit = Edit { namespace: &db.namespace, key, kind, value: &value, expires_at, written_at };
                let mut is_unchanged = |stored: Option<Stored>| {
                    let live = stored.filter(|stored| !engine.has_expired(stored.expires_at, stored.position));
                    live.map(|stored| stored.position) == seen
                };
                if engine.write_one(edit, guard, &mut is_unchanged)? {
                    return Ok(result);
                }
            }
        })
    }
}

impl Writer for Db {
    #[inline(always)]
    fn sink(&self) -> Sink<'_> {
        Sink::Db(self)
    }
}

impl Writer for Transaction {
    fn sink(&self) -> Sink<'_> {
        Sink::Transaction(self)
    }
}
