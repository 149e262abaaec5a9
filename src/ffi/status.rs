//! Status codes.

use std::ffi::{CStr, c_char};

use crate::base::ErrorKind;

/// HASHKV_OK or one of the codes after it. Their numbers never change, but later versions may add
/// more.
pub type hashkv_status = i32;

/// Success.
pub const HASHKV_OK: hashkv_status = 0;
/// Not a failure: no such key, record or namespace, or the end of a scan.
pub const HASHKV_NOT_FOUND: hashkv_status = 1;
/// Not a failure: the value exceeds the buffer. Its length is set and nothing is copied.
pub const HASHKV_BUFFER_TOO_SMALL: hashkv_status = 2;
/// A NULL pointer, a TTL of 0, a bad name, or the wrong kind of handle.
pub const HASHKV_INVALID_ARGUMENT: hashkv_status = 3;
/// An unknown option or a bad value for one. The text lists the valid choices.
pub const HASHKV_INVALID_OPTION: hashkv_status = 4;
/// A key, value or name exceeds its limit. The text states the limit.
pub const HASHKV_TOO_LARGE: hashkv_status = 5;
/// There is no store at the path, and the options forbid creating one.
pub const HASHKV_NO_STORE: hashkv_status = 6;
/// The path is a file, or a folder of unrelated files.
pub const HASHKV_NOT_A_STORE: hashkv_status = 7;
/// The store was written by a newer version of hashkv.
pub const HASHKV_UNSUPPORTED_FORMAT: hashkv_status = 8;
/// Another writer has the store open.
pub const HASHKV_LOCKED: hashkv_status = 9;
/// A write to a snapshot, or to a store opened with read_only=true.
pub const HASHKV_READ_ONLY: hashkv_status = 10;
/// The store, snapshot, transaction or writer is closed or finished. Also returned when a forked
/// child uses a snapshot, transaction, cursor or stream that its parent created.
pub const HASHKV_CLOSED: hashkv_status = 11;
/// Another commit changed what the transaction read. Run it again in a new transaction.
pub const HASHKV_CONFLICT: hashkv_status = 12;
/// Stored data is damaged. The text names the file and offset; see hashkv_repair.
pub const HASHKV_CORRUPTION: hashkv_status = 13;
/// The disk is full. Reads still work, and writes work again once there is space.
pub const HASHKV_DISK_FULL: hashkv_status = 14;
/// Any other error from the operating system; see hashkv_last_os_error.
pub const HASHKV_IO: hashkv_status = 15;
/// Memory or address space ran out.
pub const HASHKV_OUT_OF_MEMORY: hashkv_status = 16;
/// hashkv_increment found a value that is not a decimal number, or the sum overflows.
pub const HASHKV_NOT_A_NUMBER: hashkv_status = 17;
/// A progress callback returned false, or hashkv_feed_interrupt ended a wait.
pub const HASHKV_CANCELLED: hashkv_status = 18;
/// The file system lacks something that the store needs. The text says what.
pub const HASHKV_UNSUPPORTED_FILE_SYSTEM: hashkv_status = 19;
/// A sync failed, a file of the open store was removed, or the index could not grow. Reopen it.
pub const HASHKV_NEEDS_REOPEN: hashkv_status = 20;
/// A bug in hashkv. Reopen the store, and please report the text.
pub const HASHKV_INTERNAL: hashkv_status = 21;
/// The change feed cannot continue from a bookmark. The text says why, and how to start again.
pub const HASHKV_CHANGES_LOST: hashkv_status = 22;
/// The key or passphrase is wrong or missing, or was given for a store that is not encrypted.
pub const HASHKV_WRONG_KEY: hashkv_status = 23;

pub(super) fn of(kind: ErrorKind) -> hashkv_status {
    match kind {
        ErrorKind::InvalidArgument => HASHKV_INVALID_ARGUMENT,
        ErrorKind::InvalidOption => HASHKV_INVALID_OPTION,
        ErrorKind::TooLarge => HASHKV_TOO_LARGE,
        ErrorKind::NoStore => HASHKV_NO_STORE,
        ErrorKind::NotAStore => HASHKV_NOT_A_STORE,
        ErrorKind::UnsupportedFormat => HASHKV_UNSUPPORTED_FORMAT,
        ErrorKind::Locked => HASHKV_LOCKED,
        ErrorKind::ReadOnly => HASHKV_READ_ONLY,
        ErrorKind::Closed => HASHKV_CLOSED,
        ErrorKind::Conflict => HASHKV_CONFLICT,
        ErrorKind::Corruption => HASHKV_CORRUPTION,
        ErrorKind::DiskFull => HASHKV_DISK_FULL,
        ErrorKind::Io => HASHKV_IO,
        ErrorKind::OutOfMemory => HASHKV_OUT_OF_MEMORY,
        ErrorKind::NotANumber => HASHKV_NOT_A_NUMBER,
        ErrorKind::Cancelled => HASHKV_CANCELLED,
        ErrorKind::UnsupportedFileSystem => HASHKV_UNSUPPORTED_FILE_SYSTEM,
        ErrorKind::NeedsReopen => HASHKV_NEEDS_REOPEN,
        ErrorKind::ChangesLost => HASHKV_CHANGES_LOST,
        ErrorKind::WrongKey => HASHKV_WRONG_KEY,
    }
}

pub(super) fn found(is_found: bool) -> hashkv_status {
    if is_found { HASHKV_OK } else { HASHKV_NOT_FOUND }
}

/// The name of a status, such as "HASHKV_LOCKED", or "unknown". The text is static.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_status_name(status: hashkv_status) -> *const c_char {
    let name: &CStr = match status {
        HASHKV_OK => c"HASHKV_OK",
        HASHKV_NOT_FOUND => c"HASHKV_NOT_FOUND",
        HASHKV_BUFFER_TOO_SMALL => c"HASHKV_BUFFER_TOO_SMALL",
        HASHKV_INVALID_ARGUMENT => c"HASHKV_INVALID_ARGUMENT",
        HASHKV_INVALID_OPTION => c"HASHKV_INVALID_OPTION",
        HASHKV_TOO_LARGE => c"HASHKV_TOO_LARGE",
        HASHKV_NO_STORE => c"HASHKV_NO_STORE",
        HASHKV_NOT_A_STORE => c"HASHKV_NOT_A_STORE",
        HASHKV_UNSUPPORTED_FORMAT => c"HASHKV_UNSUPPORTED_FORMAT",
        HASHKV_LOCKED => c"HASHKV_LOCKED",
        HASHKV_READ_ONLY => c"HASHKV_READ_ONLY",
        HASHKV_CLOSED => c"HASHKV_CLOSED",
        HASHKV_CONFLICT => c"HASHKV_CONFLICT",
        HASHKV_CORRUPTION => c"HASHKV_CORRUPTION",
        HASHKV_DISK_FULL => c"HASHKV_DISK_FULL",
        HASHKV_IO => c"HASHKV_IO",
        HASHKV_OUT_OF_MEMORY => c"HASHKV_OUT_OF_MEMORY",
        HASHKV_NOT_A_NUMBER => c"HASHKV_NOT_A_NUMBER",
        HASHKV_CANCELLED => c"HASHKV_CANCELLED",
        HASHKV_UNSUPPORTED_FILE_SYSTEM => c"HASHKV_UNSUPPORTED_FILE_SYSTEM",
        HASHKV_NEEDS_REOPEN => c"HASHKV_NEEDS_REOPEN",
        HASHKV_INTERNAL => c"HASHKV_INTERNAL",
        HASHKV_CHANGES_LOST => c"HASHKV_CHANGES_LOST",
        HASHKV_WRONG_KEY => c"HASHKV_WRONG_KEY",
        _ => c"unknown",
    };
    name.as_ptr()
}
