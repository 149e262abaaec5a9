//! Reads, which every kind of handle can do.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::time::{Duration, SystemTime};

use super::arguments::{HASHKV_FOREVER, array_mut, bytes, hashkv_bytes, required};
use super::failure::Outcome;
use super::guard::guard;
use super::handle::{Target, hashkv_db};
use super::owned::give_view;
use super::status::{HASHKV_BUFFER_TOO_SMALL, HASHKV_NOT_FOUND, HASHKV_OK, found, hashkv_status};
use crate::api::{Metadata, Reader};

/// How many keys `hashkv_get_many` hands the engine at a time, from an array on the stack.
const KEYS_PER_ROUND: usize = 128;

/// One key of a hashkv_get_many. The caller sets the first four fields and the library the rest.
#[repr(C)]
pub struct hashkv_lookup {
    pub key: *const c_void,
    pub key_len: usize,
    pub buffer: *mut c_void,
    pub capacity: usize,
    /// The length of the value, or 0 if there is none.
    pub value_len: usize,
    /// HASHKV_OK, HASHKV_NOT_FOUND or HASHKV_BUFFER_TOO_SMALL.
    pub status: hashkv_status,
}

impl hashkv_lookup {
    /// # Safety
    /// `buffer` is `capacity` bytes that nobody else is touching.
    #[inline]
    unsafe fn answer(&mut self, value: Option<&[u8]>) {
        self.value_len = value.map_or(0, <[u8]>::len);
        self.status = match value {
            None => HASHKV_NOT_FOUND,
            Some(value) if value.len() > self.capacity => HASHKV_BUFFER_TOO_SMALL,
            Some(value) => {
                // SAFETY: the value fits, and a copy of no bytes may go to NULL.
                unsafe { self.buffer.cast::<u8>().copy_from_nonoverlapping(value.as_ptr(), value.len()) };
                HASHKV_OK
            }
        };
    }
}

/// A key's size and timestamps. Times are milliseconds since 1970, UTC.
#[repr(C)]
pub struct hashkv_key_metadata {
    /// The length of the value.
    pub size: u64,
    pub written_at_ms: u64,
    /// HASHKV_FOREVER if the key never expires.
    pub expires_at_ms: u64,
}

impl From<Metadata> for hashkv_key_metadata {
    fn from(metadata: Metadata) -> Self {
        let since_1970 =
            |time: SystemTime| milliseconds(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default());
        Self {
            size: metadata.size,
            written_at_ms: since_1970(metadata.written_at),
            expires_at_ms: metadata.expires_at.map_or(HASHKV_FOREVER, since_1970),
        }
    }
}

fn milliseconds(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(HASHKV_FOREVER)
}

/// Hands C a value, if there is one, without copying it.
pub(super) fn give_value(
    output: &mut MaybeUninit<*const hashkv_bytes>,
    value: Option<impl Deref<Target = [u8]>>,
) -> Outcome {
    let Some(value) = value else { return Ok(HASHKV_NOT_FOUND) };
    output.write(give_view(value, |value| hashkv_bytes::of(value)));
    Ok(HASHKV_OK)
}

/// The shared body of the get functions: looks a key up with `fetch`, and passes the value to C.
///
/// # Safety
/// The caller must follow the pointer rules in the header.
unsafe fn give_value_of<V: Deref<Target = [u8]>>(
    db: *mut hashkv_db,
    (key, key_len): (*const c_void, usize),
    value: Option<&mut MaybeUninit<*const hashkv_bytes>>,
    fetch: impl FnOnce(&Target, &[u8]) -> Outcome<Option<V>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller guarantees this; see `# Safety` above.
        let (db, key) = unsafe { (Target::of(db)?, bytes(key, key_len, "key")?) };
        give_value(required(value, "value")?, fetch(db, key)?)
    })
}

/// Copies the value of a key into `buffer` and sets `*value_len`. Allocates nothing.
///
/// Returns HASHKV_NOT_FOUND if the key is absent. Returns HASHKV_BUFFER_TOO_SMALL if the value does
/// not fit, and still sets `*value_len`. The value may grow before the next call, so retry in a
/// loop.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_get_into(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    buffer: *mut c_void,
    capacity: usize,
    value_len: Option<&mut MaybeUninit<usize>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key, buffer) = unsafe {
            (Target::of(db)?, bytes(key, key_len, "key")?, array_mut(buffer.cast::<u8>(), capacity, "buffer")?)
        };
        let value_len = required(value_len, "value_len")?;
        let length = match db {
            Target::Store(store) => store.get_into(key, buffer),
            other => other.reader().get_into(key, buffer),
        };
        let Some(length) = length? else { return Ok(HASHKV_NOT_FOUND) };
        value_len.write(length);
        Ok(if length <= capacity { HASHKV_OK } else { HASHKV_BUFFER_TOO_SMALL })
    })
}

/// Sets `*value` to a copy of the key's value, or returns HASHKV_NOT_FOUND. Free the value with
/// hashkv_free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_get(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    value: Option<&mut MaybeUninit<*const hashkv_bytes>>,
) -> hashkv_status {
    // SAFETY: the caller follows the pointer rules in the header.
    unsafe { give_value_of(db, (key, key_len), value, |db, key| Ok(db.reader().get(key)?)) }
}

/// Like hashkv_get, but zero-copy: the bytes belong to the store, and must not be modified. They
/// stay valid and unchanged until hashkv_free, even across overwrites, compaction and hashkv_close.
/// Free them soon, because until then the disk space of their file cannot be reclaimed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_get_pinned(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    value: Option<&mut MaybeUninit<*const hashkv_bytes>>,
) -> hashkv_status {
    // SAFETY: the caller follows the pointer rules in the header.
    unsafe { give_value_of(db, (key, key_len), value, |db, key| Ok(db.reader().get_pinned(key)?)) }
}

/// Does a hashkv_get_into for each of `count` lookups. It is faster than separate calls, because
/// the cache misses overlap. Allocates nothing. No buffer may overlap a key or the array.
///
/// On HASHKV_OK, every lookup has its own status. After a failure, ignore all the results. To read
/// all the keys at one point in time, call it on a snapshot.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_get_many(
    db: *mut hashkv_db,
    lookups: *mut hashkv_lookup,
    count: usize,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, lookups) = unsafe { (Target::of(db)?, array_mut(lookups, count, "lookups")?) };
        let mut keys: [&[u8]; KEYS_PER_ROUND] = [&[]; KEYS_PER_ROUND];
        for round in lookups.chunks_mut(KEYS_PER_ROUND) {
            for (key, lookup) in keys.iter_mut().zip(&*round) {
                // SAFETY: the caller follows the pointer rules in the header.
                unsafe {
                    array_mut(lookup.buffer.cast::<u8>(), lookup.capacity, "buffer")?;
                    *key = bytes(lookup.key, lookup.key_len, "key")?;
                }
            }
            let keys = &keys[..round.len()];
            // SAFETY: the caller follows the pointer rules in the header, and each buffer was checked above.
            let mut answer = |at: usize, value: Option<&[u8]>| unsafe { round[at].answer(value) };
            match db {
                Target::Store(store) => store.get_many_with(keys, &mut answer)?,
                other => other.reader().get_many_with(keys, &mut answer)?,
            }
        }
        Ok(HASHKV_OK)
    })
}

/// Returns HASHKV_OK if the key exists, and HASHKV_NOT_FOUND if not.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_contains(db: *mut hashkv_db, key: *const c_void, key_len: usize) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key) = unsafe { (Target::of(db)?, bytes(key, key_len, "key")?) };
        Ok(found(db.reader().contains(key)?))
    })
}

/// Counts the keys of the handle's namespace. Other reads treat an expired key as absent at once,
/// but it is counted until the next background sweep (about a second) or hashkv_compact.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_count(db: *mut hashkv_db, count: Option<&mut MaybeUninit<u64>>) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        required(count, "count")?.write(db.reader().count()?);
        Ok(HASHKV_OK)
    })
}

/// Reads the size, write time and expiry time of a key, or returns HASHKV_NOT_FOUND.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_metadata(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    metadata: Option<&mut MaybeUninit<hashkv_key_metadata>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key) = unsafe { (Target::of(db)?, bytes(key, key_len, "key")?) };
        let output = required(metadata, "metadata")?;
        let Some(metadata) = db.reader().metadata(key)? else { return Ok(HASHKV_NOT_FOUND) };
        output.write(metadata.into());
        Ok(HASHKV_OK)
    })
}

/// Sets `*ttl_ms` to the key's remaining TTL (at least 1, or HASHKV_FOREVER), or returns
/// HASHKV_NOT_FOUND.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_ttl(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    ttl_ms: Option<&mut MaybeUninit<u64>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key) = unsafe { (Target::of(db)?, bytes(key, key_len, "key")?) };
        let ttl_ms = required(ttl_ms, "ttl_ms")?;
        let Some(ttl) = db.reader().ttl(key)? else { return Ok(HASHKV_NOT_FOUND) };
        ttl_ms.write(ttl.map_or(HASHKV_FOREVER, milliseconds).max(1));
        Ok(HASHKV_OK)
    })
}

/// Like hashkv_get, for the record with an id from hashkv_insert_record.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_get_record(
    db: *mut hashkv_db,
    id: u64,
    value: Option<&mut MaybeUninit<*const hashkv_bytes>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        give_value(required(value, "value")?, db.reader().get_record(id)?)
    })
}
