//! Keys and values are computed from an id, so that generating and checking them causes no cache misses.

use rand::{SeedableRng, rngs::SmallRng};
use rand_distr::{Distribution, Zipf};

const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// The shape of a store's contents. Keys have the ids `0..keys`.
#[derive(Clone, Copy)]
pub struct Dataset {
    pub keys: u64,
    /// At least 16.
    pub key_len: usize,
    /// At least 8.
    pub value_len: usize,
}

impl Dataset {
    pub fn standard(keys: u64) -> Self {
        Self { keys, key_len: 16, value_len: 100 }
    }

    pub fn pair_len(&self) -> usize {
        self.key_len + self.value_len
    }

    pub fn bytes(&self) -> u64 {
        self.keys * self.pair_len() as u64
    }
}

/// SplitMix64's output function: a bijection, so distinct ids give distinct keys.
#[inline]
pub fn scramble(number: u64) -> u64 {
    let mut bits = number.wrapping_add(1).wrapping_mul(GOLDEN_RATIO);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// Returns the id that [`write_key`] made this key from. This is the inverse of [`scramble`].
#[inline]
pub fn id_of_key(key: &[u8]) -> Option<u64> {
    let mut bits = u64::from_le_bytes(*key.first_chunk()?);
    bits = (bits ^ (bits >> 31) ^ (bits >> 62)).wrapping_mul(0x3196_42b2_d24d_8ec3);
    bits = (bits ^ (bits >> 27) ^ (bits >> 54)).wrapping_mul(0x96de_1b17_3f11_9089);
    Some((bits ^ (bits >> 30) ^ (bits >> 60)).wrapping_mul(0xf1de_83e1_9937_733d).wrapping_sub(1))
}

/// Sets the first 16 bytes; the rest of a longer key is padding.
#[inline]
pub fn write_key(key: &mut [u8], id: u64) {
    let bits = scramble(id);
    key[..8].copy_from_slice(&bits.to_le_bytes());
    key[8..16].copy_from_slice(&bits.wrapping_mul(GOLDEN_RATIO).to_le_bytes());
}

/// A value's first word encodes its key's id and its version, and all later bytes are derived from that word.
#[inline]
pub fn write_value(value: &mut [u8], id: u64, version: u16) {
    let mut word = first_word(id, version);
    let (words, tail) = value.as_chunks_mut();
    for bytes in words {
        *bytes = word.to_le_bytes();
        word = word.wrapping_add(GOLDEN_RATIO);
    }
    tail.fill(word as u8);
}

/// The version of `value`, if every byte is what [`write_value`] gives for this key.
#[inline]
pub fn check_value(value: &[u8], id: u64, expected_len: usize) -> Option<u16> {
    let version = u16::from_le_bytes(*value.first_chunk()?);
    let mut word = first_word(id, version);
    let mut difference = 0;
    let (words, tail) = value.as_chunks();
    for bytes in words {
        difference |= u64::from_le_bytes(*bytes) ^ word;
        word = word.wrapping_add(GOLDEN_RATIO);
    }
    let tail_matches = tail.iter().all(|&byte| byte == word as u8);
    (difference == 0 && tail_matches && value.len() == expected_len).then_some(version)
}

#[inline]
fn first_word(id: u64, version: u16) -> u64 {
    (id.wrapping_mul(GOLDEN_RATIO).wrapping_add(version.into()) << 16) | u64::from(version)
}

/// Turns a random draw into the id of a key.
pub enum KeyDistribution {
    Uniform,
    /// Ids sampled in advance, because a Zipf sample costs as much as a cached get. The list is read sequentially, so
    /// the processor prefetches it.
    Precomputed(Vec<u32>),
}

impl KeyDistribution {
    const LIST_LEN: usize = 1 << 21;

    /// YCSB's scrambled zipfian: exponent 0.99, with the hot keys spread over the store.
    pub fn zipfian(keys: u64) -> Self {
        let ranks = Zipf::new(keys as f64, 0.99).expect("a store has at least one key");
        let ranks = ranks.sample_iter(SmallRng::seed_from_u64(1)).take(Self::LIST_LEN);
        Self::Precomputed(ranks.map(|rank| (scramble(rank as u64) % keys) as u32).collect())
    }

    #[inline]
    pub fn pick(&self, keys: u64, step: u64, draw: u64) -> u64 {
        match self {
            Self::Uniform => ((u128::from(draw) * u128::from(keys)) >> 64) as u64,
            Self::Precomputed(ids) => ids[step as usize % Self::LIST_LEN].into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn id_of_key_is_the_inverse_of_write_key() {
        for id in [0, 1, 12_345, u64::MAX] {
            let mut key = [0; 16];
            write_key(&mut key, id);
            assert_eq!(id_of_key(&key), Some(id));
        }
    }

    #[test]
    fn only_the_exact_value_passes_the_check() {
        for len in [8, 100] {
            let mut value = vec![0; len];
            write_value(&mut value, 7, 3);
            assert_eq!(check_value(&value, 7, len), Some(3));
            assert_eq!(check_value(&value, 8, len), None, "another key's value");
            assert_eq!(check_value(&value[..len - 1], 7, len), None, "cut short");
            for bit in 0..len * 8 {
                let mut damaged = value.clone();
                damaged[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(check_value(&damaged, 7, len), None, "bit {bit} of {len} bytes");
            }
        }
    }
}
