//! Writes, which stores and transactions can do.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use super::arguments::{array_mut, bytes, hashkv_bytes, optional_bytes, set_optional, ttl};
use super::guard::guard;
use super::handle::{Target, hashkv_db};
use super::read::give_value;
use super::status::{HASHKV_OK, found, hashkv_status};
use crate::api::{Writer, record_key};

/// The length of the key of a record.
pub const HASHKV_RECORD_KEY_LEN: usize = 8;

/// Stores a value under a key, replacing any earlier value and expiry time. The key and the value
/// may be empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_put(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key, value) =
            unsafe { (Target::of(db)?, bytes(key, key_len, "key")?, bytes(value, value_len, "value")?) };
        match db {
            Target::Store(store) => store.put(key, value)?,
            other => other.writer()?.put(key, value)?,
        }
        Ok(HASHKV_OK)
    })
}

/// Like hashkv_put, for a key that expires after `ttl_ms`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_put_with_ttl(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
    ttl_ms: u64,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key, value) =
            unsafe { (Target::of(db)?, bytes(key, key_len, "key")?, bytes(value, value_len, "value")?) };
        db.writer()?.put_with_ttl(key, value, ttl(ttl_ms))?;
        Ok(HASHKV_OK)
    })
}

/// Removes a key, or returns HASHKV_NOT_FOUND.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_delete(db: *mut hashkv_db, key: *const c_void, key_len: usize) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key) = unsafe { (Target::of(db)?, bytes(key, key_len, "key")?) };
        Ok(found(db.writer()?.delete(key)?))
    })
}

/// Makes a key expire `ttl_ms` from now, or never with HASHKV_FOREVER. Returns HASHKV_NOT_FOUND if
/// the key is absent.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_set_ttl(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    ttl_ms: u64,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key) = unsafe { (Target::of(db)?, bytes(key, key_len, "key")?) };
        Ok(found(db.writer()?.set_ttl(key, ttl(ttl_ms))?))
    })
}

/// Atomically stores a value unless the key has one. `*stored` says whether it did.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_put_if_absent(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
    ttl_ms: u64,
    stored: Option<&mut MaybeUninit<bool>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key, value) =
            unsafe { (Target::of(db)?, bytes(key, key_len, "key")?, bytes(value, value_len, "value")?) };
        set_optional(stored, db.writer()?.put_if_absent(key, value, ttl(ttl_ms))?);
        Ok(HASHKV_OK)
    })
}

/// Atomically replaces the value of a key if it equals `expected`. `*swapped` says whether it did.
/// A NULL `expected` means that the key must be absent, and a NULL `desired` deletes it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_compare_and_swap(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    expected: Option<&hashkv_bytes>,
    desired: Option<&hashkv_bytes>,
    ttl_ms: u64,
    swapped: Option<&mut MaybeUninit<bool>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key, expected, desired) = unsafe {
            (
                Target::of(db)?,
                bytes(key, key_len, "key")?,
                optional_bytes(expected, "expected")?,
                optional_bytes(desired, "desired")?,
            )
        };
        set_optional(swapped, db.writer()?.compare_and_swap(key, expected, desired, ttl(ttl_ms))?);
        Ok(HASHKV_OK)
    })
}

/// Atomically removes a key and sets `*value` to its value, or returns HASHKV_NOT_FOUND. Free the
/// value with hashkv_free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_take(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    value: Option<&mut MaybeUninit<*const hashkv_bytes>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key) = unsafe { (Target::of(db)?, bytes(key, key_len, "key")?) };
        let taken = db.writer()?.take(key)?;
        match value {
            Some(value) => give_value(value, taken),
            None => Ok(found(taken.is_some())),
        }
    })
}

/// Atomically adds `delta` to a number that is stored as decimal text. An absent key counts as 0.
/// `*sum` receives the result. Unlike in other writes, HASHKV_FOREVER keeps the key's current
/// expiry time.
///
/// Fails with HASHKV_NOT_A_NUMBER.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_increment(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    delta: i64,
    ttl_ms: u64,
    sum: Option<&mut MaybeUninit<i64>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key) = unsafe { (Target::of(db)?, bytes(key, key_len, "key")?) };
        set_optional(sum, db.writer()?.increment(key, delta, ttl(ttl_ms))?);
        Ok(HASHKV_OK)
    })
}

/// Like hashkv_increment, but `ttl_ms` applies only if the key is absent. An existing key keeps its
/// expiry time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_increment_keep_ttl(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    delta: i64,
    ttl_ms: u64,
    sum: Option<&mut MaybeUninit<i64>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key) = unsafe { (Target::of(db)?, bytes(key, key_len, "key")?) };
        set_optional(sum, db.writer()?.increment_keep_ttl(key, delta, ttl(ttl_ms))?);
        Ok(HASHKV_OK)
    })
}

/// Stores a value under a fresh id. Ids start at 1, and one that was committed is never reused.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_insert_record(
    db: *mut hashkv_db,
    value: *const c_void,
    value_len: usize,
    ttl_ms: u64,
    id: Option<&mut MaybeUninit<u64>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, value) = unsafe { (Target::of(db)?, bytes(value, value_len, "value")?) };
        set_optional(id, db.writer()?.insert_record(value, ttl(ttl_ms))?);
        Ok(HASHKV_OK)
    })
}

/// Replaces the value and expiry time of a record, or returns HASHKV_NOT_FOUND.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_update_record(
    db: *mut hashkv_db,
    id: u64,
    value: *const c_void,
    value_len: usize,
    ttl_ms: u64,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, value) = unsafe { (Target::of(db)?, bytes(value, value_len, "value")?) };
        Ok(found(db.writer()?.update_record(id, value, ttl(ttl_ms))?))
    })
}

/// Removes a record, or returns HASHKV_NOT_FOUND.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_delete_record(db: *mut hashkv_db, id: u64) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        Ok(found(db.writer()?.delete_record(id)?))
    })
}

/// Writes the HASHKV_RECORD_KEY_LEN bytes of a record's key: its id, big-endian. A record is an
/// ordinary key, so every function that takes a key works on it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_record_key(id: u64, key: *mut u8) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        unsafe { array_mut(key, HASHKV_RECORD_KEY_LEN, "key") }?.copy_from_slice(&record_key(id));
        Ok(HASHKV_OK)
    })
}
