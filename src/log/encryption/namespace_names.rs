//! How the log and the manifest store the name of a namespace.
//!
//! An encrypted store has a digest of the name, a colon, and the sealed name, all in hex. The digest lets a backup tell
//! namespaces apart without a key. It is empty for the default namespace.

use std::sync::Arc;

use super::Encryption;
use super::cipher::{Cipher, Purpose};
use crate::base::Result;
use crate::log::{Kind, Record, Segment};

#[derive(Clone, Default)]
pub struct NamespaceName {
    /// What users call the namespace. In an encrypted store that was opened without its key, this is the digest.
    pub text: Arc<str>,
    pub stored: Arc<str>,
}

impl NamespaceName {
    pub fn plain(name: &str) -> Self {
        let text: Arc<str> = name.into();
        Self { stored: text.clone(), text }
    }

    pub fn of_whole_record(segment: &Segment, record: &Record<'_>) -> Result<Self> {
        Self::of_record(segment, record.position, record.header().kind, record.header().keyspace, record.key())
    }

    /// Reads the name in the key of the record at `position`, which binds or drops a namespace.
    pub fn of_record(segment: &Segment, position: u64, kind: Kind, keyspace: u64, key: &[u8]) -> Result<Self> {
        let keyspace = (kind == Kind::BIND_NAMESPACE).then_some(keyspace);
        let name = str::from_utf8(key).ok().and_then(|stored| segment.encryption.read_name(stored, keyspace));
        name.ok_or_else(|| segment.damaged(position, "the record is malformed"))
    }
}

impl Encryption {
    /// `keyspace` is the one that the name is bound to, or `None` for a record that drops the namespace.
    pub fn stored_name(&self, name: &str, keyspace: Option<u64>) -> Result<String> {
        let Some(cipher) = self.cipher_for_writing()? else { return Ok(name.to_owned()) };
        let digest = digest_of(cipher, name);
        Ok(format!("{digest}:{}", const_hex::encode(cipher.seal(Purpose::Name { keyspace }, name.as_bytes())?)))
    }

    /// Returns `None` if the stored name is not authentic.
    pub fn read_name(&self, stored: &str, keyspace: Option<u64>) -> Option<NamespaceName> {
        // A new store has this binding before anything is written to it.
        if !self.is_on() || stored.is_empty() && keyspace == Some(0) {
            return Some(NamespaceName::plain(stored));
        }
        let (digest, sealed) = stored.split_once(':')?;
        let text = match self.cipher() {
            Some(cipher) => {
                let mut sealed = const_hex::decode(sealed).ok()?;
                let name = str::from_utf8(cipher.open(Purpose::Name { keyspace }, &mut sealed)?).ok()?;
                (digest_of(cipher, name) == digest).then(|| name.into())?
            }
            None => digest.into(),
        };
        Some(NamespaceName { text, stored: stored.into() })
    }
}

fn digest_of(cipher: &Cipher, name: &str) -> String {
    if name.is_empty() { String::new() } else { const_hex::encode(cipher.name_digest(name)) }
}
