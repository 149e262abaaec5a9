//! A store's data keys, and sealing bytes with them. To seal is to encrypt and authenticate.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use zeroize::Zeroizing;

use super::{nonce, primitives};
use crate::base::{Result, limits};
use crate::log::{FileId, RecordHeader};

const TAG_LEN: usize = 32;
/// Sealed bytes start with their nonce and their authentication tag.
pub const OVERHEAD: usize = nonce::LEN + TAG_LEN;

/// The encryption key (32 bytes), the hash key for keys (16 bytes) and the hash key for namespace names (16 bytes).
pub type DataKeys = Zeroizing<[u8; 64]>;

/// What sealed bytes are for. It is authenticated with them, so that they are not accepted in any other place.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    DataKeys {
        store_id: u64,
        changed_at: u64,
    },
    Record {
        header: &'a RecordHeader,
        key_digest: &'a [u8; 16],
    },
    /// `keyspace` is `None` in a record that drops the namespace.
    Name {
        keyspace: Option<u64>,
    },
    Piece {
        blob: FileId,
        number: u64,
    },
    Dictionary(FileId),
    OrderBlock {
        keyspace: u64,
        position: u64,
        offset: u64,
    },
    #[cfg(feature = "cli")]
    Temporary,
}

impl Purpose<'_> {
    #[inline(always)]
    fn associated_data(self) -> [[u8; 8]; 4] {
        let numbers = match self {
            Self::DataKeys { store_id, changed_at } => [1, store_id, changed_at, 0],
            Self::Record { header, .. } => {
                let form = 2 | u64::from(header.kind.0) << 8 | u64::from(header.compressed) << 16;
                [form, header.keyspace, header.written_at, header.expires_at]
            }
            Self::Name { keyspace } => [3, keyspace.is_some().into(), keyspace.unwrap_or(0), 0],
            Self::Piece { blob, number } => [4, blob.position, blob.tag, number],
            Self::Dictionary(id) => [5, id.position, id.tag, 0],
            Self::OrderBlock { keyspace, position, offset } => [6, keyspace, position, offset],
            #[cfg(feature = "cli")]
            Self::Temporary => [7, 0, 0, 0],
        };
        numbers.map(u64::to_le_bytes)
    }

    /// A record's key digest is the second half of its nonce, which authenticates the digest at no cost.
    #[inline(always)]
    fn whole_nonce(self, stored: &[u8]) -> [u8; 32] {
        let mut whole = [0; 32];
        whole[..nonce::LEN].copy_from_slice(stored);
        if let Self::Record { key_digest, .. } = self {
            whole[nonce::LEN..].copy_from_slice(key_digest);
        }
        whole
    }

    /// Encrypts what follows the first [`OVERHEAD`] bytes, and fills those in.
    #[inline(always)]
    pub(super) fn seal_in_place(self, key: &[u8; 32], sealed: &mut [u8]) -> Result<()> {
        let (prefix, bytes) = sealed.split_at_mut(OVERHEAD);
        let nonce = nonce::next()?;
        let tag = primitives::encrypt(key, &self.whole_nonce(&nonce), self.associated_data().as_flattened(), bytes);
        prefix[..nonce::LEN].copy_from_slice(&nonce);
        prefix[nonce::LEN..].copy_from_slice(&tag);
        Ok(())
    }

    /// Returns the decrypted bytes, or `None` if they are not authentic.
    #[inline(always)]
    pub(super) fn open_in_place<'b>(self, key: &[u8; 32], sealed: &'b mut [u8]) -> Option<&'b [u8]> {
        let (nonce, rest) = sealed.split_at_mut_checked(nonce::LEN)?;
        let (tag, bytes) = rest.split_first_chunk_mut()?;
        let associated_data = self.associated_data();
        primitives::decrypt(key, &self.whole_nonce(nonce), tag, associated_data.as_flattened(), bytes).then_some(bytes)
    }
}

/// The data keys in memory. They are atomics so that a close can wipe them while a stream or a snapshot still has them.
pub struct Cipher {
    words: [AtomicU64; 8],
    is_wiped: AtomicBool,
}

impl Cipher {
    pub(super) fn new(keys: &DataKeys) -> Result<Self> {
        primitives::prepare()?;
        let words = std::array::from_fn(|at| u64::from_ne_bytes(keys.as_chunks().0[at]).into());
        Ok(Self { words, is_wiped: false.into() })
    }

    /// A cipher whose keys exist only in this process.
    #[cfg(feature = "cli")]
    pub fn temporary() -> Result<Self> {
        Self::new(&Self::new_keys(nonce::random)?)
    }

    pub(super) fn new_keys(random: impl Fn() -> Result<u64>) -> Result<DataKeys> {
        let mut keys = Zeroizing::new([0; 64]);
        for word in keys.as_chunks_mut().0 {
            *word = random()?.to_ne_bytes();
        }
        Ok(keys)
    }

    /// A copy that can be wiped on its own. Returns `None` if this one has been wiped.
    pub(super) fn duplicate(&self) -> Option<Self> {
        let copy = Self { words: self.words.each_ref().map(|word| word.load(SeqCst).into()), is_wiped: false.into() };
        (!self.is_wiped()).then_some(copy)
    }

    /// Nothing may be sealed from now on. Whatever is opened fails its authentication.
    pub(super) fn wipe(&self) {
        self.is_wiped.store(true, SeqCst);
        self.words.iter().for_each(|word| word.store(0, SeqCst));
    }

    pub fn is_wiped(&self) -> bool {
        self.is_wiped.load(SeqCst)
    }

    #[inline(always)]
    fn key_at<const N: usize>(&self, first_word: usize) -> [u8; N] {
        let mut key = [0; N];
        for (bytes, word) in key.as_chunks_mut().0.iter_mut().zip(&self.words[first_word..]) {
            *bytes = word.load(Relaxed).to_ne_bytes();
        }
        key
    }

    /// What stands for a key in the log and in the index. Nobody can compute it without the data keys.
    #[inline(never)]
    pub fn key_digest(&self, key: &[u8]) -> u128 {
        primitives::keyed_hash(&self.key_at(4), key)
    }

    pub(super) fn name_digest(&self, name: &str) -> [u8; 16] {
        primitives::keyed_hash(&self.key_at(6), name.as_bytes()).to_le_bytes()
    }

    pub fn seal(&self, purpose: Purpose<'_>, bytes: &[u8]) -> Result<Vec<u8>> {
        let mut sealed = Vec::new();
        limits::make_room(&mut sealed, OVERHEAD + bytes.len())?;
        sealed.extend([0; OVERHEAD]);
        sealed.extend_from_slice(bytes);
        self.seal_in_place(purpose, &mut sealed).map(|()| sealed)
    }

    /// See [`Purpose::seal_in_place`].
    #[inline(always)]
    pub(super) fn seal_in_place(&self, purpose: Purpose<'_>, sealed: &mut [u8]) -> Result<()> {
        purpose.seal_in_place(&self.key_at(0), sealed)
    }

    /// Decrypts in place. Returns the decrypted bytes, or `None` if they are not authentic.
    #[inline(always)]
    pub fn open<'b>(&self, purpose: Purpose<'_>, sealed: &'b mut [u8]) -> Option<&'b [u8]> {
        // Anyone can seal bytes with the zeros that a wipe leaves.
        purpose.open_in_place(&self.key_at(0), sealed).filter(|_| !self.is_wiped())
    }
}

impl Drop for Cipher {
    fn drop(&mut self) {
        self.wipe();
    }
}
