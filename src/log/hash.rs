//! The 40 bits of a key's hash that the index keeps.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// An 8-bit shard number followed by a 32-bit tag. The low 16 bits of the tag are never zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyHash(u64);

impl KeyHash {
    pub const BYTES: usize = 5;
    /// The range of all hash values.
    pub const ALL: Range<u64> = 0..1 << 40;
    /// The number of hash values in one shard.
    pub const IN_SHARD: u64 = 1 << 32;

    /// Takes the low 40 bits.
    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits & 0xff_ffff_ffff | u64::from(bits as u16 == 0))
    }

    #[inline]
    pub fn new(shard: usize, tag: u32) -> Self {
        Self::from_bits((shard as u64) << 32 | u64::from(tag))
    }

    /// Returns the range that contains only this hash.
    pub fn alone(self) -> Range<u64> {
        self.0..self.0 + 1
    }

    pub fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub fn shard(self) -> usize {
        usize::from((self.0 >> 32) as u8)
    }

    #[inline]
    pub fn tag(self) -> u32 {
        self.0 as u32
    }
}

#[derive(Clone, Copy)]
pub struct KeyHasher {
    /// Random for each store, so that nobody can choose keys that collide.
    pub seed: u64,
    /// All ones, except in tests that force collisions.
    pub mask: u64,
}

impl KeyHasher {
    /// In an encrypted store, the stored key is the digest of the user's key.
    #[inline(always)]
    pub fn hash(&self, stored_key: &[u8]) -> KeyHash {
        KeyHash::from_bits(xxh3_64_with_seed(stored_key, self.seed) & self.mask)
    }
}
