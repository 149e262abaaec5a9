//! Size limits, and allocation that returns an error instead of aborting.

use crate::base::{Error, ErrorKind, Result};

/// The longest key, in bytes.
pub const MAX_KEY_LEN: usize = 65_535;
/// The longest value that one call can write, in bytes. A [`ValueWriter`](crate::ValueWriter) has no limit.
pub const MAX_VALUE_LEN: u64 = 1 << 32;
const MAX_NAME_LEN: usize = 255;

#[inline]
pub fn check_key(key: &[u8]) -> Result<()> {
    if key.len() > MAX_KEY_LEN { Err(too_large("key", key.len(), "65,535 bytes")) } else { Ok(()) }
}

#[inline]
pub fn check_value(value: &[u8]) -> Result<()> {
    if value.len() as u64 > MAX_VALUE_LEN {
        return Err(too_large("value", value.len(), "4 GiB in one call; write it as a stream"));
    }
    Ok(())
}

pub fn check_namespace(name: &str) -> Result<()> {
    if name.len() > MAX_NAME_LEN {
        return Err(too_large("namespace's name", name.len(), "255 bytes"));
    }
    if name.contains('\0') {
        return Err(Error::new(
            ErrorKind::InvalidArgument,
            format!("the namespace's name {name:?} holds a NUL character"),
        ));
    }
    Ok(())
}

#[cold]
fn too_large(what: &str, len: usize, limit: &str) -> Error {
    Error::new(ErrorKind::TooLarge, format!("the {what} has {len} bytes, and the limit is {limit}"))
}

/// Reserves `more` bytes. The user controls the size, so a failed allocation returns an error instead of aborting.
#[inline]
pub fn make_room(buffer: &mut Vec<u8>, more: usize) -> Result<()> {
    buffer.try_reserve(more).or_else(|_| buffer.try_reserve_exact(more)).map_err(|_| {
        Error::new(ErrorKind::OutOfMemory, format!("there is no memory for {more} bytes; a stream needs less"))
    })
}

#[inline]
pub fn copy_of(bytes: &[u8]) -> Result<Vec<u8>> {
    let mut copy = Vec::new();
    make_room(&mut copy, bytes.len())?;
    copy.extend_from_slice(bytes);
    Ok(copy)
}

pub fn zeros(len: usize) -> Result<Vec<u8>> {
    let mut zeros = Vec::new();
    make_room(&mut zeros, len)?;
    zeros.resize(len, 0);
    Ok(zeros)
}
