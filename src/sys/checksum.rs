//! CRC-32C, using the fastest instructions that the processor has.

/// For input of at least this many bytes, the vector code of `crc-fast` is faster than the plain CRC instruction.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
const LONG_INPUT: usize = 512;

/// The CRC-32C of `parts`, as if they were joined.
#[inline(always)]
pub fn crc32c<const N: usize>(parts: [&[u8]; N]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if parts.iter().map(|part| part.len()).sum::<usize>() < LONG_INPUT && is_x86_feature_detected!("sse4.2") {
        // SAFETY: the processor has SSE 4.2.
        return unsafe { short_crc32c(parts) };
    }
    #[cfg(target_arch = "aarch64")]
    if parts.iter().map(|part| part.len()).sum::<usize>() < LONG_INPUT && std::arch::is_aarch64_feature_detected!("crc")
    {
        // SAFETY: the processor has the extension.
        return unsafe { short_crc32c(parts) };
    }
    long_crc32c(&parts)
}

/// Copies `bytes` to `copy`, and returns the CRC-32C of `before` followed by `bytes`. With VPCLMULQDQ this takes a single
/// pass over the memory.
pub fn copy_with_crc32c(before: &[u8], bytes: &[u8], copy: &mut [u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if bytes.len() >= FOLD && is_x86_feature_detected!("avx2") && is_x86_feature_detected!("vpclmulqdq") {
        let ((blocks, rest), (copies, rest_copy)) = (bytes.as_chunks(), copy.as_chunks_mut());
        rest_copy.copy_from_slice(rest);
        // SAFETY: the processor has both extensions.
        let folded = unsafe { copy_and_fold(!crc32c([before]), blocks, copies) };
        return crc32c([&folded, rest]);
    }
    let checksum = crc32c([before, bytes]);
    copy.copy_from_slice(bytes);
    checksum
}

#[cfg(target_arch = "x86_64")]
const FOLD: usize = 256;

/// Copies `blocks`, and folds them into one block. The CRC of that block equals the CRC of all the blocks, computed
/// with `register` as the initial state.
///
/// This is written by hand because no library copies the data while it checksums. The method is from Intel's "Fast CRC
/// Computation Using PCLMULQDQ" (2009): multiplying the running sum by a power of x, modulo the polynomial, shifts it
/// forward to the next block.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,vpclmulqdq")]
fn copy_and_fold(register: u32, blocks: &[[u8; FOLD]], copies: &mut [[u8; FOLD]]) -> [u8; FOLD] {
    use std::arch::x86_64::{__m256i, _mm256_clmulepi64_epi128, _mm256_set_epi64x, _mm256_xor_si256};
    use std::mem::transmute;

    /// Returns x to the power of `exponent`, modulo the polynomial, in the bit-reflected form that CRC-32C uses.
    const fn power_of_x(exponent: usize) -> i64 {
        let (mut power, mut left) = (1_u32 << 31, exponent);
        while left > 0 {
            (power, left) = ((power >> 1) ^ ((power & 1) * 0x82f6_3b78), left - 1);
        }
        power as i64
    }
    let [low, high] = const { [power_of_x(8 * FOLD + 31), power_of_x(8 * FOLD - 33)] };
    let factors = _mm256_set_epi64x(high, low, high, low);
    // SAFETY: the types have one size, and any bytes are valid in both.
    let vectors = |block| unsafe { transmute::<[u8; FOLD], [__m256i; 8]>(block) };
    // SAFETY: as above.
    let bytes = |vectors| unsafe { transmute::<[__m256i; 8], [u8; FOLD]>(vectors) };
    let mix_in = |mut block: [u8; FOLD], word: u32| {
        block.iter_mut().zip(word.to_le_bytes()).for_each(|(byte, other)| *byte ^= other);
        block
    };
    assert_eq!(blocks.len(), copies.len());
    copies[0] = blocks[0];
    let mut sums = vectors(mix_in(blocks[0], register));
    for (block, copy) in blocks[1..].iter().zip(&mut copies[1..]) {
        (8 * FOLD..9 * FOLD).step_by(64).for_each(|ahead| super::cpu::prefetch(block.as_ptr().wrapping_add(ahead)));
        let loaded = vectors(*block);
        *copy = bytes(loaded);
        for (sum, next) in sums.iter_mut().zip(loaded) {
            let halves =
                [_mm256_clmulepi64_epi128::<0>(*sum, factors), _mm256_clmulepi64_epi128::<0x11>(*sum, factors)];
            *sum = _mm256_xor_si256(_mm256_xor_si256(halves[0], next), halves[1]);
        }
    }
    // The caller's CRC of this block starts from a state of all ones. Cancel that here.
    mix_in(bytes(sums), u32::MAX)
}

/// Triggers the one-time initialisation of `crc-fast`. It takes a lock, which must not be held during a fork.
pub fn prepare_crc32c() {
    std::hint::black_box(long_crc32c(&[b"any bytes"]));
}

fn long_crc32c(parts: &[&[u8]]) -> u32 {
    if let [whole] = parts {
        return crc_fast::crc32_iscsi(whole);
    }
    let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc32Iscsi);
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize() as u32
}

/// Uses the CRC instruction directly. For a small record, the set-up of `crc-fast` costs as much as the checksum.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[cfg_attr(target_arch = "x86_64", target_feature(enable = "sse4.2"))]
#[cfg_attr(target_arch = "aarch64", target_feature(enable = "crc"))]
fn short_crc32c<const N: usize>(parts: [&[u8]; N]) -> u32 {
    #[cfg(target_arch = "aarch64")]
    use std::arch::aarch64::{__crc32cb as add_8, __crc32cd as add_64, __crc32ch as add_16, __crc32cw as add_32};
    #[cfg(target_arch = "x86_64")]
    use std::arch::x86_64::{
        _mm_crc32_u8 as add_8, _mm_crc32_u16 as add_16, _mm_crc32_u32 as add_32, _mm_crc32_u64 as add_64,
    };

    let mut crc = u32::MAX;
    for part in &parts {
        let add = |crc: u32, bytes: &[u8]| -> u32 {
            bytes.as_chunks().0.iter().fold(crc as _, |crc, word| add_64(crc, u64::from_le_bytes(*word))) as _
        };
        // Pieces of a fixed size are unrolled, which halves the instructions.
        let (blocks, mut rest) = part.as_chunks::<32>();
        crc = blocks.iter().fold(crc, |crc, block| add(crc, block));
        if let Some((bytes, after)) = rest.split_first_chunk::<16>() {
            (crc, rest) = (add(crc, bytes), after);
        }
        if let Some((bytes, after)) = rest.split_first_chunk::<8>() {
            (crc, rest) = (add(crc, bytes), after);
        }
        if let Some((bytes, after)) = rest.split_first_chunk() {
            (crc, rest) = (add_32(crc, u32::from_le_bytes(*bytes)), after);
        }
        if let Some((bytes, after)) = rest.split_first_chunk() {
            (crc, rest) = (add_16(crc, u16::from_le_bytes(*bytes)), after);
        }
        if let Some(&byte) = rest.first() {
            crc = add_8(crc, byte);
        }
    }
    !crc
}

#[test]
fn every_path_gives_the_standard_checksum() {
    assert_eq!(crc32c([b"123456789"]), 0xe306_9283);
    let bytes: Vec<u8> = (0..=250).cycle().take(1_500).collect();
    for len in 0..bytes.len() {
        let (first, second) = bytes[..len].split_at(len / 3);
        assert_eq!(crc32c([first, second]), long_crc32c(&[&bytes[..len]]), "{len} bytes");
        let mut copy = vec![0; second.len()];
        assert_eq!((copy_with_crc32c(first, second, &mut copy), &*copy), (long_crc32c(&[&bytes[..len]]), second));
    }
}
