//! `hashkv_batch`.

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;

use super::arguments::{bytes, deadline, required, text, ttl};
use super::guard::{guard, guard_first_call};
use super::handle::{Target, hashkv_db};
use super::owned::give;
use super::status::{HASHKV_OK, hashkv_status};
use crate::api::Batch;

/// Puts and deletes, gathered in memory for hashkv_write. For one thread at a time.
pub struct hashkv_batch(Batch);

/// Creates an empty batch, which is not tied to any store. Free it with hashkv_free.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_batch_new(batch: Option<&mut MaybeUninit<*mut hashkv_batch>>) -> hashkv_status {
    guard_first_call(|| {
        required(batch, "batch")?.write(give(hashkv_batch(Batch::new())));
        Ok(HASHKV_OK)
    })
}

/// Adds a put to a batch, copying the key and the value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_batch_put(
    batch: Option<&mut hashkv_batch>,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (key, value) = unsafe { (bytes(key, key_len, "key")?, bytes(value, value_len, "value")?) };
        required(batch, "batch")?.0.put(key, value)?;
        Ok(HASHKV_OK)
    })
}

/// Like hashkv_batch_put, for a key that expires `ttl_ms` after the commit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_batch_put_with_ttl(
    batch: Option<&mut hashkv_batch>,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
    ttl_ms: u64,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (key, value) = unsafe { (bytes(key, key_len, "key")?, bytes(value, value_len, "value")?) };
        required(batch, "batch")?.0.put_with_ttl(key, value, ttl(ttl_ms))?;
        Ok(HASHKV_OK)
    })
}

/// Like hashkv_batch_put, for a key that expires at `expires_at_ms`, in milliseconds since 1970, as
/// hashkv_metadata reports it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_batch_put_until(
    batch: Option<&mut hashkv_batch>,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
    expires_at_ms: u64,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (key, value) = unsafe { (bytes(key, key_len, "key")?, bytes(value, value_len, "value")?) };
        let hashkv_batch(batch) = required(batch, "batch")?;
        match deadline(expires_at_ms) {
            Some(deadline) => batch.put_until(key, value, deadline)?,
            None => batch.put(key, value)?,
        }
        Ok(HASHKV_OK)
    })
}

/// Adds a delete to a batch.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_batch_delete(
    batch: Option<&mut hashkv_batch>,
    key: *const c_void,
    key_len: usize,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let key = unsafe { bytes(key, key_len, "key") }?;
        required(batch, "batch")?.0.delete(key)?;
        Ok(HASHKV_OK)
    })
}

/// Selects the namespace for later operations. Operations added before the first call go to the
/// namespace of the handle passed to hashkv_write.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_batch_select_namespace(
    batch: Option<&mut hashkv_batch>,
    name: *const c_char,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let name = unsafe { text(name, "name") }?;
        required(batch, "batch")?.0.select_namespace(name)?;
        Ok(HASHKV_OK)
    })
}

/// Counts the puts and deletes in a batch.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_batch_len(
    batch: Option<&hashkv_batch>,
    len: Option<&mut MaybeUninit<usize>>,
) -> hashkv_status {
    guard(|| {
        required(len, "len")?.write(required(batch, "batch")?.0.len());
        Ok(HASHKV_OK)
    })
}

/// Empties a batch, so that it can be reused.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_batch_clear(batch: Option<&mut hashkv_batch>) -> hashkv_status {
    guard(|| {
        required(batch, "batch")?.0.clear();
        Ok(HASHKV_OK)
    })
}

/// Commits a batch atomically, even if there is a failure or a crash. The batch is not modified.
/// Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_write(db: *mut hashkv_db, batch: Option<&hashkv_batch>) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        db.store()?.write(&required(batch, "batch")?.0)?;
        Ok(HASHKV_OK)
    })
}
