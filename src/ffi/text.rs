//! Text on its way out to C.

use std::ffi::CString;

/// A NUL inside the text would cut it short, so it is spelt `\0`.
pub(super) fn c_text(text: impl AsRef<[u8]>) -> CString {
    let pieces: Vec<&[u8]> = text.as_ref().split(|&byte| byte == 0).collect();
    CString::new(pieces.join(&b"\\0"[..])).unwrap_or_default()
}
