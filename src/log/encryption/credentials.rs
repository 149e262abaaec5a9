//! Matching what a user has given with what a store needs.

use std::sync::Arc;

use super::{Encryption, WrappedKeys};
use crate::base::{Error, ErrorKind, Options, Result, Secret};
use crate::fs::Folder;
use crate::log::Manifest;

#[derive(Default)]
pub struct Credentials {
    secret: Option<Secret>,
    is_key_optional: bool,
    /// The last result and the id of its store, because deriving a key from a passphrase is slow.
    unlocked: Option<(u64, Encryption)>,
}

impl Credentials {
    pub fn new(secret: Option<&Secret>) -> Self {
        Self { secret: secret.cloned(), ..Self::default() }
    }

    /// For work that can do without a key.
    pub fn optional(secret: Option<&Secret>) -> Self {
        Self { is_key_optional: true, ..Self::new(secret) }
    }

    /// This reads the key file, if the options name one.
    pub fn of(options: &Options) -> Result<Self> {
        Ok(Self { secret: options.find_secret()?, is_key_optional: options.is_key_optional, unlocked: None })
    }

    /// For a forked child, which has its parent's data keys.
    pub fn inherited(store_id: u64, encryption: Encryption) -> Self {
        Self { unlocked: Some((store_id, encryption)), ..Self::default() }
    }

    pub fn secret(&self) -> Option<&Secret> {
        self.secret.as_ref()
    }

    pub fn unlock(&mut self, folder: &Folder, manifest: &Manifest) -> Result<Encryption> {
        if let Some((_, encryption)) = self.unlocked.as_ref().filter(|(store_id, _)| *store_id == manifest.store_id) {
            return Ok(encryption.clone());
        }
        let encryption = match (manifest.extensions.is_encrypted, &self.secret) {
            (false, None) => Encryption::Off,
            (false, Some(_)) => return Err(not_encrypted(folder)),
            (true, None) if self.is_key_optional => Encryption::Keyless,
            (true, None) => {
                let message = format!("store {:?} is encrypted, and no key or passphrase was given", folder.path());
                return Err(Error::new(ErrorKind::WrongKey, message));
            }
            (true, Some(secret)) => {
                let keys = WrappedKeys::read(folder, manifest.store_id).map_err(|error| {
                    let path = folder.path();
                    error.with_cause_of_damage(&format!(
                        "store {path:?} has lost its data keys, and cannot be repaired; copy their file from a backup"
                    ))
                })?;
                Encryption::On(Arc::new(keys.unlock(folder, secret)?))
            }
        };
        Ok(self.unlocked.insert((manifest.store_id, encryption)).1.clone())
    }
}

/// A key for a plain store is refused, because whoever gave it expects the data to be encrypted.
pub fn not_encrypted(folder: &Folder) -> Error {
    let message = format!(
        "store {:?} is not encrypted; open it without a key, or make an encrypted copy with `hashkv reencrypt`",
        folder.path()
    );
    Error::new(ErrorKind::WrongKey, message)
}
