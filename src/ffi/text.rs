//! Conversion of text to C strings.

use std::ffi::CString;

/// Converts text to a C string. An embedded NUL would truncate it, so each one is escaped as `\0`.
pub(super) fn c_text(text: impl AsRef<[u8]>) -> CString {
    let pieces: Vec<&[u8]> = text.as_ref().split(|&byte| byte == 0).collect();
    CString::new(pieces.join(&b"\\0"[..])).unwrap_or_default()
}
