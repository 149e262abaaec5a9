//! Encrypted puts and deletes.
//!
//! The stored key is a digest of the real one. The stored value holds the real key and the real value, sealed together.
//! The record's position is not sealed with them, so compaction can copy the bytes as they are.

use super::cipher::{Cipher, OVERHEAD, Purpose};
use crate::base::{Result, limits};
use crate::log::{BlobRef, Kind, Record, RecordHeader};

pub const DIGEST_LEN: usize = 16;
const KEY_LEN_BYTES: usize = 2;
/// How much longer encryption makes a record.
pub const RECORD_OVERHEAD: usize = DIGEST_LEN + OVERHEAD + KEY_LEN_BYTES;

/// A backup needs to know a record's blob without a key, so the reference is repeated before the sealed bytes.
fn clear_len(kind: Kind) -> usize {
    if kind == Kind::PUT_BLOB { BlobRef::ENCODED_LEN } else { 0 }
}

impl Cipher {
    /// Returns the stored key, followed by the stored value.
    #[inline(never)]
    pub(super) fn encrypt_record(
        &self,
        header: RecordHeader,
        key_digest: u128,
        key: &[u8],
        value: &[u8],
    ) -> Result<Vec<u8>> {
        let key_digest = &key_digest.to_le_bytes();
        let clear = &value[..clear_len(header.kind)];
        let mut body = Vec::new();
        limits::make_room(&mut body, RECORD_OVERHEAD + clear.len() + key.len() + value.len())?;
        body.extend_from_slice(key_digest);
        body.extend_from_slice(clear);
        body.extend_from_slice(&[0; OVERHEAD]);
        body.extend_from_slice(&(key.len() as u16).to_le_bytes());
        body.extend_from_slice(key);
        body.extend_from_slice(value);
        self.seal_in_place(Purpose::Record { header: &header, key_digest }, &mut body[DIGEST_LEN + clear.len()..])?;
        Ok(body)
    }

    /// Decrypts a record that owns its bytes. Returns `None` if it is not authentic.
    #[inline]
    pub(super) fn decrypt_record(&self, record: &mut Record<'_>) -> Option<()> {
        let header = *record.header();
        let key_digest = &record.key().try_into().ok()?;
        let (clear, sealed) = record.value_mut().split_at_mut_checked(clear_len(header.kind))?;
        let (key_len, rest) =
            self.open(Purpose::Record { header: &header, key_digest }, sealed)?.split_first_chunk()?;
        let (key, value) = rest.split_at_checked(u16::from_le_bytes(*key_len).into())?;
        if !clear.is_empty() && !value.starts_with(clear) {
            return None;
        }
        let (key_len, value_len) = (key.len(), value.len());
        record.mark_decrypted(key_len, value_len);
        Some(())
    }
}
