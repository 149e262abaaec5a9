//! Keys and passphrases.

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;

use super::arguments::{bytes, file_path, required, text};
use super::failure::{Failure, Outcome};
use super::guard::guard_first_call;
use super::progress::{hashkv_progress, on_progress};
use super::status::{HASHKV_INVALID_ARGUMENT, HASHKV_OK, hashkv_status};
use crate::api::{reencrypt, rekey};
use crate::base::Secret;

/// The key of an encrypted store. Set exactly one of the three, and leave the others NULL. The
/// library keeps no pointer, so you can wipe your copy when the call returns.
#[repr(C)]
pub struct hashkv_secret {
    /// 32 random bytes.
    pub key: *const c_void,
    pub key_len: usize,
    /// UTF-8 text.
    pub passphrase: *const c_char,
    /// The path of a file that holds 32 bytes or 64 hex digits.
    pub key_file: *const c_char,
}

/// # Safety
/// The pointers in `secret` follow the pointer rules in the header.
pub(super) unsafe fn read_secret(secret: Option<&hashkv_secret>) -> Outcome<Option<Secret>> {
    let Some(&hashkv_secret { key, key_len, passphrase, key_file }) = secret else { return Ok(None) };
    // SAFETY: the caller guarantees this; see `# Safety` above.
    let secret = unsafe {
        match (key.is_null(), passphrase.is_null(), key_file.is_null()) {
            (false, true, true) => Secret::key(bytes(key, key_len, "key")?),
            (true, false, true) => Secret::passphrase(text(passphrase, "passphrase")?),
            (true, true, false) => Secret::from_key_file(file_path(key_file, "key_file")?),
            _ => return Err(Failure::new(HASHKV_INVALID_ARGUMENT, "set exactly one of key, passphrase and key_file")),
        }
    };
    Ok(Some(secret?))
}

/// Changes the key or passphrase of the encrypted store at `path`. It takes the same time for a
/// store of any size, and works while the store is open. After a crash, the store opens with either
/// the old or the new key.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_rekey(
    path: *const c_char,
    old_secret: Option<&hashkv_secret>,
    new_secret: Option<&hashkv_secret>,
) -> hashkv_status {
    guard_first_call(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (path, old, new) =
            unsafe { (file_path(path, "path")?, read_secret(old_secret)?, read_secret(new_secret)?) };
        rekey(path, &required(old, "old_secret")?, &required(new, "new_secret")?)?;
        Ok(HASHKV_OK)
    })
}

/// Copies the store at `path` into a new store at `destination`, with new data keys. `old_secret`
/// is NULL if the store is not encrypted, and `new_secret` is NULL for a copy that is not. No
/// writer may have the store open. `*keys` gets the number of keys copied. `progress` and `keys`
/// may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_reencrypt(
    path: *const c_char,
    destination: *const c_char,
    old_secret: Option<&hashkv_secret>,
    new_secret: Option<&hashkv_secret>,
    progress: hashkv_progress,
    context: *mut c_void,
    keys: Option<&mut MaybeUninit<u64>>,
) -> hashkv_status {
    guard_first_call(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (path, destination, old, new, mut progress) = unsafe {
            let (path, destination) = (file_path(path, "path")?, file_path(destination, "destination")?);
            (path, destination, read_secret(old_secret)?, read_secret(new_secret)?, on_progress(progress, context))
        };
        let copied = reencrypt(path, destination, old.as_ref(), new.as_ref(), &mut progress)?;
        if let Some(keys) = keys {
            keys.write(copied);
        }
        Ok(HASHKV_OK)
    })
}
