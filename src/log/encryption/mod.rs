//! Encryption at rest. `docs/encryption.md` says what it protects, and `docs/format.md` has the bytes.
//!
//! Checksums cover the encrypted bytes, so recovery, backups and replication need no key.

mod cipher;
mod credentials;
mod namespace_names;
pub mod nonce;
#[cfg_attr(not(feature = "encryption"), path = "without_primitives.rs")]
mod primitives;
mod records;
mod wrapped_keys;

use std::borrow::Cow;
use std::sync::Arc;

pub use cipher::{Cipher, OVERHEAD, Purpose};
pub use credentials::{Credentials, not_encrypted};
pub use namespace_names::NamespaceName;
pub use records::{DIGEST_LEN, RECORD_OVERHEAD};
pub use wrapped_keys::WrappedKeys;

use super::record::Body;
use super::{Draft, KeyHash, KeyHasher, Kind, Manifest, Record, RecordHeader, Segment};
use crate::base::{Error, ErrorKind, Result, limits};

pub const NOT_AUTHENTIC: &str = "the encrypted bytes here have been changed";

#[derive(Clone)]
pub enum Encryption {
    Off,
    /// Records are read as they are stored, whether or not they are encrypted. Nothing can be written.
    Keyless,
    On(Arc<Cipher>),
}

/// A user's key, together with what stands for it in the log.
#[derive(Clone, Copy)]
pub struct StoredKey<'a> {
    key: &'a [u8],
    /// A number and not an array, so that it stays in registers.
    digest: Option<u128>,
}

impl StoredKey<'_> {
    #[inline(always)]
    pub fn hash(&self, hasher: &KeyHasher) -> KeyHash {
        match self.digest {
            Some(digest) => hasher.hash(&digest.to_le_bytes()),
            None => hasher.hash(self.key),
        }
    }
}

impl Encryption {
    /// For work that needs neither keys nor values.
    pub fn without_key(manifest: &Manifest) -> Self {
        if manifest.extensions.is_encrypted { Self::Keyless } else { Self::Off }
    }

    #[inline(always)]
    pub fn is_on(&self) -> bool {
        !matches!(self, Self::Off)
    }

    #[inline(always)]
    pub fn cipher(&self) -> Option<&Arc<Cipher>> {
        if let Self::On(cipher) = self { Some(cipher) } else { None }
    }

    /// Fails without a key, so that nothing is ever written to an encrypted store in the clear.
    #[inline(always)]
    pub fn cipher_for_writing(&self) -> Result<Option<&Arc<Cipher>>> {
        match self {
            Self::Keyless => Err(Error::new(ErrorKind::WrongKey, "writing to an encrypted store needs its key")),
            _ => Ok(self.cipher()),
        }
    }

    /// A copy whose keys are not wiped together with these. Returns `None` if they have been wiped already.
    pub fn duplicate(&self) -> Option<Self> {
        match self {
            Self::On(cipher) => Some(Self::On(Arc::new(cipher.duplicate()?))),
            other => Some(other.clone()),
        }
    }

    /// Wipes the keys of all clones. The caller must make sure that nothing is encrypted with them afterwards.
    pub fn wipe(&self) {
        if let Self::On(cipher) = self {
            cipher.wipe();
        }
    }

    #[inline(always)]
    pub fn stored_key<'a>(&self, key: &'a [u8]) -> StoredKey<'a> {
        StoredKey { key, digest: self.cipher().map(|cipher| cipher.key_digest(key)) }
    }

    /// Builds the record of a put or a delete.
    #[inline(always)]
    pub fn draft<'a>(&self, header: RecordHeader, key: StoredKey<'a>, value: &'a [u8]) -> Result<Draft<'a>> {
        let header = RecordHeader { encrypted: self.is_on(), ..header.as_stored() };
        let body = match self.cipher_for_writing()?.zip(key.digest) {
            Some((cipher, digest)) => Body::Encrypted(cipher.encrypt_record(header, digest, key.key, value)?),
            None => Body::Borrowed(key.key, value),
        };
        // Both cases share this call. With one for each, the draft would be copied, which slows a put by a fifth.
        Ok(Draft::encode(header, body))
    }

    /// Authenticates and decrypts a record of `segment`.
    #[inline(never)]
    pub(super) fn decrypt(&self, segment: &Segment, record: &mut Record<'_>) -> Result<()> {
        let RecordHeader { kind, encrypted, .. } = *record.header();
        let problem = match self {
            Self::Keyless => return Ok(()),
            Self::Off if encrypted => "the record is encrypted, but the store is not",
            Self::On(cipher) if encrypted => {
                if let Cow::Borrowed(bytes) = record.bytes {
                    record.bytes = Cow::Owned(limits::copy_of(bytes)?);
                }
                if cipher.decrypt_record(record).is_some() {
                    return Ok(());
                }
                NOT_AUTHENTIC
            }
            Self::On(_) if kind.is_put() || kind == Kind::DELETE => "the store is encrypted, but the record is not",
            _ => return Ok(()),
        };
        Err(segment.damaged(record.position, problem))
    }

    /// Returns the bytes to store. They are unchanged in a store that is not encrypted.
    pub fn seal<'a>(&self, purpose: Purpose<'_>, bytes: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        self.cipher_for_writing()?
            .map_or(Ok(Cow::Borrowed(bytes)), |cipher| cipher.seal(purpose, bytes).map(Cow::Owned))
    }

    /// Undoes [`Encryption::seal`], in place. Returns `None` if the bytes are not authentic, or if there is no key.
    pub fn open<'a>(&self, purpose: Purpose<'_>, stored: &'a mut [u8]) -> Option<&'a [u8]> {
        if self.is_on() { self.cipher()?.open(purpose, stored) } else { Some(stored) }
    }

    /// How many bytes [`Encryption::seal`] adds.
    pub fn overhead(&self) -> usize {
        if self.is_on() { OVERHEAD } else { 0 }
    }
}
