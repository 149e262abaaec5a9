//! The only calls into the cryptographic libraries: AEGIS-256, SipHash-2-4 and Argon2id.

use aegis::aegis256::Aegis256;
use argon2::{Algorithm, Argon2, Params, Version};
use siphasher::sip128::{Hash128, SipHasher24};

use crate::base::{Error, ErrorKind, Result};
use crate::sys::fork;

/// Must be called before the other functions.
pub fn prepare() -> Result<()> {
    // The library detects the processor once, under a lock that a forked child must not inherit.
    fork::watch();
    fork::exclusively(|| Aegis256::<32>::new(&[0; 32], &[0; 32]));
    Ok(())
}

/// Encrypts `bytes` in place, and returns the authentication tag.
#[inline]
pub fn encrypt(key: &[u8; 32], nonce: &[u8; 32], associated_data: &[u8], bytes: &mut [u8]) -> [u8; 32] {
    Aegis256::new(key, nonce).encrypt_in_place(bytes, associated_data)
}

/// Decrypts `bytes` in place, and returns whether they are authentic. If not, they must be discarded.
#[inline]
pub fn decrypt(key: &[u8; 32], nonce: &[u8; 32], tag: &[u8; 32], associated_data: &[u8], bytes: &mut [u8]) -> bool {
    Aegis256::new(key, nonce).decrypt_in_place(bytes, tag, associated_data).is_ok()
}

#[inline]
pub fn keyed_hash(key: &[u8; 16], bytes: &[u8]) -> u128 {
    // Numbers stay in registers. The library's functions for bytes are not inlined, and go through memory.
    let key = u128::from_le_bytes(*key);
    let Hash128 { h1, h2 } = SipHasher24::new_with_keys(key as u64, (key >> 64) as u64).hash(bytes);
    u128::from(h2) << 64 | u128::from(h1)
}

pub fn derive_key(passphrase: &[u8], salt: &[u8], memory_kib: u32, passes: u32, key: &mut [u8; 32]) -> Result<()> {
    Params::new(memory_kib, passes, 1, Some(key.len()))
        .and_then(|cost| {
            Argon2::new(Algorithm::Argon2id, Version::V0x13, cost).hash_password_into(passphrase, salt, key)
        })
        .map_err(|error| {
            let kind =
                if error == argon2::Error::OutOfMemory { ErrorKind::OutOfMemory } else { ErrorKind::InvalidOption };
            Error::new(kind, format!("cannot derive a key from the passphrase: {error}"))
        })
}
