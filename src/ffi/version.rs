//! Versions and limits.

use std::ffi::c_char;

/// The major version of this header. hashkv_version returns the version of the library.
pub const HASHKV_VERSION_MAJOR: u32 = 0;
/// The minor version of this header.
pub const HASHKV_VERSION_MINOR: u32 = 1;
/// The patch version of this header.
pub const HASHKV_VERSION_PATCH: u32 = 0;
/// The number in the soname. It changes only if a program built earlier would no longer work.
pub const HASHKV_ABI_VERSION: u32 = 1;
/// The longest key, in bytes.
pub const HASHKV_MAX_KEY_LEN: usize = 65535;
/// The longest value in one call, in bytes. hashkv_create_value writes longer ones.
pub const HASHKV_MAX_VALUE_LEN: u64 = 4294967296;

// cbindgen needs literals, so the build checks them.
const _: () = {
    const fn is(text: &str, number: u32) -> bool {
        matches!(u32::from_str_radix(text, 10), Ok(parsed) if parsed == number)
    }
    assert!(is(env!("CARGO_PKG_VERSION_MAJOR"), HASHKV_VERSION_MAJOR));
    assert!(is(env!("CARGO_PKG_VERSION_MINOR"), HASHKV_VERSION_MINOR));
    assert!(is(env!("CARGO_PKG_VERSION_PATCH"), HASHKV_VERSION_PATCH));
    assert!(HASHKV_MAX_KEY_LEN == crate::base::MAX_KEY_LEN);
    assert!(HASHKV_MAX_VALUE_LEN == crate::base::MAX_VALUE_LEN);
};

/// The version of the library that is running, such as "0.1.0". The text is static.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// The HASHKV_ABI_VERSION of the library that is running, for programs that load it by path.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_abi_version() -> u32 {
    HASHKV_ABI_VERSION
}
