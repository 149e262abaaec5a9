//! The file that holds a store's data keys, sealed with the user's key. Changing that key rewrites only this file.
//!
//! Without this file nothing can be read, so it holds two copies in separate disk blocks. One valid copy is enough.

use zeroize::Zeroizing;

use super::cipher::{Cipher, DataKeys, OVERHEAD, Purpose};
use super::primitives;
use crate::base::{EXTENDED_FORMAT_VERSION, Error, ErrorKind, Result, Secret};
use crate::fs::{Access, File, Folder, SyncPoint};
use crate::log::header::{self, FileHeader, read_section};
use crate::log::{Control, names};
use crate::sys::checksum::crc32c;
use crate::sys::wall_clock_ms;

const COPY_OFFSETS: [u64; 2] = [0, 4_096];
const SALT_LEN: usize = 16;
const BODY_LEN: usize = SALT_LEN + OVERHEAD + size_of::<DataKeys>();

/// The cost of Argon2id.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Cost {
    memory_kib: u32,
    passes: u32,
}

impl Cost {
    /// The memory and passes that RFC 9106 recommends for machines with little memory to spare.
    const DEFAULT: Self = Self { memory_kib: 64 << 10, passes: 3 };

    /// The limits keep a changed file from making an open take hours or gigabytes.
    fn new(memory_kib: u64, passes: u64) -> Option<Self> {
        let is_sane = (8..=1 << 20).contains(&memory_kib) && (1..=16).contains(&passes);
        is_sane.then_some(Self { memory_kib: memory_kib as u32, passes: passes as u32 })
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct WrappedKeys {
    store_id: u64,
    /// When the user's key was set. Each change makes it later, even if the clock has gone back.
    changed_at: u64,
    /// `None` unless the user's key comes from a passphrase.
    cost: Option<Cost>,
    /// The salt, and then the sealed data keys.
    body: Vec<u8>,
}

impl WrappedKeys {
    /// Makes the data keys of a new store, and writes them durably.
    pub fn create(folder: &Folder, store_id: u64, secret: &Secret) -> Result<()> {
        Self::wrap(folder, store_id, wall_clock_ms(), &Cipher::new_keys(|| folder.random())?, secret)?.write(folder)
    }

    /// Seals the data keys with another key of the user's.
    pub fn rekey(folder: &Folder, store_id: u64, old: &Secret, new: &Secret) -> Result<()> {
        // Try the old key before locking, so that a wrong one changes nothing.
        let tried = Self::read(folder, store_id)?;
        let mut keys = tried.unwrap(folder, old)?;
        let _lock = Control::lock_settings(folder)?;
        let current = Self::read(folder, store_id)?;
        if current != tried {
            keys = current.unwrap(folder, old)?;
        }
        Self::wrap(folder, store_id, wall_clock_ms().max(current.changed_at.saturating_add(1)), &keys, new)?
            .write(folder)
    }

    /// Writes these keys into another copy of their store, unless its key was changed later. So a restore does not bring
    /// back a key that was replaced because it had leaked.
    pub fn install(&self, folder: &Folder) -> Result<()> {
        let _lock = Control::lock_settings(folder)?;
        match Self::read(folder, self.store_id) {
            Ok(present) if present.changed_at > self.changed_at => Ok(()),
            Ok(present) if present == *self && Self::check(folder, self.store_id).is_ok() => {
                // The process that renamed the file into place may have died before it synced the folder.
                folder.sync(SyncPoint::ManifestName)
            }
            Err(error) if error.damage().is_none() => Err(error),
            _ => self.write(folder),
        }
    }

    pub(super) fn unlock(&self, folder: &Folder, secret: &Secret) -> Result<Cipher> {
        Cipher::new(&self.unwrap(folder, secret)?)
    }

    fn wrap(folder: &Folder, store_id: u64, changed_at: u64, keys: &DataKeys, secret: &Secret) -> Result<Self> {
        let salt = [folder.random()?, folder.random()?].map(u64::to_le_bytes);
        let cost = secret.is_passphrase().then_some(Cost::DEFAULT);
        let key = user_key(secret, salt.as_flattened(), cost)?;
        let mut body = Zeroizing::new([salt.as_flattened(), &[0; OVERHEAD], &keys[..]].concat());
        Purpose::DataKeys { store_id, changed_at }.seal_in_place(&key, &mut body[SALT_LEN..])?;
        Ok(Self { store_id, changed_at, cost, body: body.to_vec() })
    }

    fn unwrap(&self, folder: &Folder, secret: &Secret) -> Result<DataKeys> {
        let refuse = |problem: &str| Error::new(ErrorKind::WrongKey, format!("store {:?} {problem}", folder.path()));
        let mismatch = match (self.cost.is_some(), secret.is_passphrase()) {
            (true, false) => return Err(refuse("is encrypted with a passphrase, and a key was given")),
            (false, true) => return Err(refuse("is encrypted with a key, and a passphrase was given")),
            (true, true) => "is encrypted with another passphrase",
            (false, false) => "is encrypted with another key",
        };
        let mut body = Zeroizing::new(self.body.clone());
        let (salt, sealed) = body.split_at_mut(SALT_LEN);
        let purpose = Purpose::DataKeys { store_id: self.store_id, changed_at: self.changed_at };
        let opened = purpose.open_in_place(&*user_key(secret, salt, self.cost)?, sealed);
        let mut keys = Zeroizing::new([0; 64]);
        keys.copy_from_slice(opened.ok_or_else(|| refuse(mismatch))?);
        Ok(keys)
    }

    pub fn read(folder: &Folder, store_id: u64) -> Result<Self> {
        Self::read_file(&folder.file(&names::keys_name(store_id), Access::Read)?, store_id)
    }

    pub fn read_file(file: &File, store_id: u64) -> Result<Self> {
        let [first, second] = COPY_OFFSETS;
        Self::read_copy(file, store_id, first)
            .or_else(|error| Self::read_copy(file, store_id, second).map_err(|_| error))
    }

    /// Fails unless both copies are valid.
    pub fn check(folder: &Folder, store_id: u64) -> Result<()> {
        let file = folder.file(&names::keys_name(store_id), Access::Read)?;
        COPY_OFFSETS.into_iter().try_for_each(|offset| Self::read_copy(&file, store_id, offset).map(drop))
    }

    fn read_copy(file: &File, store_id: u64, offset: u64) -> Result<Self> {
        let FileHeader { store_id: owner, fields: [changed_at, memory_kib, passes, checksum, _] } =
            FileHeader::read_at(file, header::KEYS, offset)?;
        let cost = Cost::new(memory_kib, passes);
        if owner != store_id || cost.is_none() && (memory_kib, passes) != (0, 0) {
            return Err(file.damaged(offset, "the header is malformed, or is that of another store"));
        }
        Ok(Self {
            store_id,
            changed_at,
            cost,
            body: read_section(file, offset + header::LEN, BODY_LEN as u64, checksum)?,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let [memory_kib, passes] = self.cost.map_or([0, 0], |cost| [cost.memory_kib, cost.passes].map(u64::from));
        let fields = [self.changed_at, memory_kib, passes, crc32c([&self.body]).into(), 0];
        let header = FileHeader { store_id: self.store_id, fields }.encode_as(header::KEYS, EXTENDED_FORMAT_VERSION);
        let mut bytes = Vec::new();
        for offset in COPY_OFFSETS {
            bytes.resize(offset as usize, 0);
            bytes.extend(header.iter().chain(&self.body));
        }
        bytes
    }

    fn write(&self, folder: &Folder) -> Result<()> {
        folder.replace_durably(
            &names::keys_name(self.store_id),
            &self.encode(),
            (SyncPoint::Manifest, SyncPoint::ManifestName),
        )
    }
}

fn user_key(secret: &Secret, salt: &[u8], cost: Option<Cost>) -> Result<Zeroizing<[u8; 32]>> {
    primitives::prepare()?;
    let mut key = Zeroizing::new([0; 32]);
    match cost {
        Some(Cost { memory_kib, passes }) => {
            primitives::derive_key(secret.bytes(), salt, memory_kib, passes, &mut key)?
        }
        None => key.copy_from_slice(secret.bytes()),
    }
    Ok(key)
}
