//! `hashkv_writer` and `hashkv_reader`: values of any size, a piece at a time.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use super::arguments::{array_mut, bytes, deadline, required, set_optional, ttl};
use super::failure::Failure;
use super::guard::guard;
use super::handle::{Target, hashkv_db};
use super::owned::give;
use super::status::{HASHKV_CLOSED, HASHKV_NOT_FOUND, HASHKV_OK, hashkv_status};
use crate::api::{ValueReader, ValueWriter};

/// A value being written in pieces. For one thread at a time.
pub struct hashkv_writer(Option<ValueWriter>);

/// A value open for reading in pieces. Threads may share it.
pub struct hashkv_reader(pub(super) ValueReader);

fn finished() -> Failure {
    Failure::new(HASHKV_CLOSED, "this writer has finished; start another with hashkv_create_value")
}

/// Starts a put of a value of any size, in bounded memory. The key is unchanged until
/// hashkv_writer_commit. Free the writer with hashkv_free, which discards a value that was not
/// committed. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_create_value(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    ttl_ms: u64,
    writer: Option<&mut MaybeUninit<*mut hashkv_writer>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key) = unsafe { (Target::of(db)?, bytes(key, key_len, "key")?) };
        let writer = required(writer, "writer")?;
        writer.write(give(hashkv_writer(Some(db.store()?.create_value(key, ttl(ttl_ms))?))));
        Ok(HASHKV_OK)
    })
}

/// Adds bytes to the end of the value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_writer_append(
    writer: Option<&mut hashkv_writer>,
    data: *const c_void,
    len: usize,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let data = unsafe { bytes(data, len, "data") }?;
        required(writer, "writer")?.0.as_mut().ok_or_else(finished)?.append(data)?;
        Ok(HASHKV_OK)
    })
}

/// Replaces the value's TTL with an expiry time, in milliseconds since 1970, as hashkv_metadata
/// reports it. HASHKV_FOREVER leaves the writer unchanged.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_writer_expire_at(writer: Option<&mut hashkv_writer>, expires_at_ms: u64) -> hashkv_status {
    guard(|| {
        let writer = required(writer, "writer")?.0.as_mut().ok_or_else(finished)?;
        if let Some(deadline) = deadline(expires_at_ms) {
            writer.expire_at(deadline)?;
        }
        Ok(HASHKV_OK)
    })
}

/// Stores the value under its key. Even after a failure the writer is finished, and it still needs
/// hashkv_free.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_writer_commit(writer: Option<&mut hashkv_writer>) -> hashkv_status {
    guard(|| {
        required(writer, "writer")?.0.take().ok_or_else(finished)?.commit()?;
        Ok(HASHKV_OK)
    })
}

/// Opens a key's current value, of any size, or returns HASHKV_NOT_FOUND. `*size` receives its
/// length. Free the reader with hashkv_free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_open_value(
    db: *mut hashkv_db,
    key: *const c_void,
    key_len: usize,
    reader: Option<&mut MaybeUninit<*mut hashkv_reader>>,
    size: Option<&mut MaybeUninit<u64>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, key) = unsafe { (Target::of(db)?, bytes(key, key_len, "key")?) };
        let reader = required(reader, "reader")?;
        let Some(value) = db.reader().open_value(key)? else { return Ok(HASHKV_NOT_FOUND) };
        set_optional(size, value.len());
        reader.write(give(hashkv_reader(value)));
        Ok(HASHKV_OK)
    })
}

/// Verifies and copies bytes of the value, starting at `offset`. `*len` receives their number,
/// which is less than `capacity` only at the end of the value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_reader_read_at(
    reader: Option<&hashkv_reader>,
    offset: u64,
    buffer: *mut c_void,
    capacity: usize,
    len: Option<&mut MaybeUninit<usize>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let buffer = unsafe { array_mut(buffer.cast::<u8>(), capacity, "buffer") }?;
        let reader = required(reader, "reader")?;
        let len = required(len, "len")?;
        len.write(reader.0.read_at(offset, buffer)?);
        Ok(HASHKV_OK)
    })
}
