//! Converts the arguments of a C call to Rust values, and rejects those that are detectably invalid.

use std::ffi::{CStr, OsStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::slice;
use std::time::{Duration, SystemTime};

use super::failure::{Failure, Outcome};
use super::status::{HASHKV_INVALID_ARGUMENT, HASHKV_TOO_LARGE};

/// As a TTL or a deadline: the key never expires.
pub const HASHKV_FOREVER: u64 = u64::MAX;

/// A byte string, not terminated by NUL.
#[repr(C)]
pub struct hashkv_bytes {
    pub data: *const c_void,
    pub len: usize,
}

impl hashkv_bytes {
    pub(super) fn of(bytes: &[u8]) -> Self {
        Self { data: bytes.as_ptr().cast(), len: bytes.len() }
    }
}

#[inline]
pub(super) fn required<T>(argument: Option<T>, name: &str) -> Outcome<T> {
    argument.ok_or_else(|| null(name))
}

#[cold]
fn null(name: &str) -> Failure {
    Failure::new(HASHKV_INVALID_ARGUMENT, format!("the argument `{name}` must not be NULL"))
}

#[cold]
fn bad_array(is_null: bool, len: usize, name: &str) -> Failure {
    if is_null {
        let message = format!("the argument `{name}` is NULL, but its length is {len}, not 0");
        return Failure::new(HASHKV_INVALID_ARGUMENT, message);
    }
    let message = format!("the length of `{name}`, {len}, exceeds all memory; was it negative?");
    Failure::new(HASHKV_TOO_LARGE, message)
}

/// Returns a pointer that is valid for a Rust slice. C allows NULL for an empty array, but Rust
/// does not.
#[inline]
fn array_start<T>(data: *mut T, len: usize, name: &str) -> Outcome<*mut T> {
    if len == 0 {
        Ok(std::ptr::dangling_mut())
    } else if data.is_null() || len > isize::MAX as usize / size_of::<T>() {
        Err(bad_array(data.is_null(), len, name))
    } else {
        Ok(data)
    }
}

/// # Safety
/// `data` is NULL, or `len` bytes that nobody changes during `'a`.
#[inline]
pub(super) unsafe fn bytes<'a>(data: *const c_void, len: usize, name: &str) -> Outcome<&'a [u8]> {
    let start = array_start(data.cast::<u8>().cast_mut(), len, name)?;
    // SAFETY: `start` is not null, the length fits, and the caller vouches for the memory.
    Ok(unsafe { slice::from_raw_parts(start, len) })
}

/// # Safety
/// As for [`bytes`], where the argument is present.
pub(super) unsafe fn optional_bytes<'a>(argument: Option<&'a hashkv_bytes>, name: &str) -> Outcome<Option<&'a [u8]>> {
    // SAFETY: the caller guarantees this; see `# Safety` above.
    argument.map(|run| unsafe { bytes(run.data, run.len, name) }).transpose()
}

/// # Safety
/// `data` is NULL, or `len` elements that nobody else touches during `'a`.
#[inline]
pub(super) unsafe fn array_mut<'a, T>(data: *mut T, len: usize, name: &str) -> Outcome<&'a mut [T]> {
    let start = array_start(data, len, name)?;
    // SAFETY: `start` is not null, the length fits, and the caller vouches for the memory.
    Ok(unsafe { slice::from_raw_parts_mut(start, len) })
}

/// # Safety
/// `string` is NULL, or ends in NUL and does not change during `'a`.
unsafe fn c_string<'a>(string: *const c_char, name: &str) -> Outcome<&'a CStr> {
    if string.is_null() {
        return Err(null(name));
    }
    // SAFETY: it is not null, and the caller vouches for the rest.
    Ok(unsafe { CStr::from_ptr(string) })
}

/// # Safety
/// As for [`c_string`].
pub(super) unsafe fn text<'a>(string: *const c_char, name: &str) -> Outcome<&'a str> {
    // SAFETY: the caller guarantees this; see `# Safety` above.
    unsafe { c_string(string, name) }?
        .to_str()
        .map_err(|error| Failure::new(HASHKV_INVALID_ARGUMENT, format!("`{name}` must be UTF-8: {error}")))
}

/// # Safety
/// As for [`c_string`].
pub(super) unsafe fn file_path<'a>(string: *const c_char, name: &str) -> Outcome<&'a Path> {
    // SAFETY: the caller guarantees this; see `# Safety` above.
    Ok(Path::new(OsStr::from_bytes(unsafe { c_string(string, name) }?.to_bytes())))
}

pub(super) fn ttl(ttl_ms: u64) -> Option<Duration> {
    (ttl_ms != HASHKV_FOREVER).then(|| Duration::from_millis(ttl_ms))
}

pub(super) fn deadline(expires_at_ms: u64) -> Option<SystemTime> {
    ttl(expires_at_ms).map(|since_1970| SystemTime::UNIX_EPOCH + since_1970)
}

/// Writes an optional output argument, unless it is NULL.
pub(super) fn set_optional<T>(output: Option<&mut MaybeUninit<T>>, value: T) {
    if let Some(output) = output {
        output.write(value);
    }
}
