//! Processor instructions that the hot paths rely on.

/// How many scattered places to prefetch side by side. A prefetch that misses the TLB holds the processor up, and those
/// that stand together share the wait. Groups of six or eight measure far slower.
pub const PREFETCH_GROUP: usize = 4;

/// Starts loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults and has no effect that a program can see.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// As [`prefetch`], and takes the line from other cores, so that a store to it will not wait.
#[inline(always)]
pub fn prefetch_for_writing<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as for `prefetch`. A processor that lacks the instruction ignores it.
    unsafe {
        std::arch::asm!("prefetchw [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(address);
}

/// Compares `wanted` with the eight 16-bit numbers in `words`. Bit `2 * i` of the result says that number `i` equals it.
#[inline(always)]
pub fn equal_lanes(words: [u64; 2], wanted: u16) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE 2.
    unsafe {
        use std::arch::x86_64::{_mm_cmpeq_epi16, _mm_movemask_epi8, _mm_set_epi64x, _mm_set1_epi16};
        let equal = _mm_cmpeq_epi16(_mm_set_epi64x(words[1] as i64, words[0] as i64), _mm_set1_epi16(wanted as i16));
        _mm_movemask_epi8(equal) as u32 & 0x5555
    }
    #[cfg(not(target_arch = "x86_64"))]
    (0..8).map(|lane| u32::from((words[lane / 4] >> (lane % 4 * 16)) as u16 == wanted) << (2 * lane)).sum()
}

/// From this many bytes, the library's vector code beats the bare instruction.
#[cfg(target_arch = "x86_64")]
const LONG_INPUT: usize = 512;

/// The CRC-32C of `parts`, as if they were joined.
#[inline(always)]
pub fn crc32c<const N: usize>(parts: [&[u8]; N]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if parts.iter().map(|part| part.len()).sum::<usize>() < LONG_INPUT && is_x86_feature_detected!("sse4.2") {
        // SAFETY: the processor has SSE 4.2.
        return unsafe { short_crc32c(parts) };
    }
    long_crc32c(&parts)
}

/// Has the library choose its code, which it does once, under a lock that a fork must not catch held.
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

/// The library is built for long input: on a small record, its set-up costs as much as the checksum.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn short_crc32c<const N: usize>(parts: [&[u8]; N]) -> u32 {
    use std::arch::x86_64::{_mm_crc32_u8, _mm_crc32_u16, _mm_crc32_u32, _mm_crc32_u64};

    let mut crc = u32::MAX;
    for part in &parts {
        let add = |crc: u32, bytes: &[u8]| {
            bytes.as_chunks().0.iter().fold(crc.into(), |crc, word| _mm_crc32_u64(crc, u64::from_le_bytes(*word)))
                as u32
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
            (crc, rest) = (_mm_crc32_u32(crc, u32::from_le_bytes(*bytes)), after);
        }
        if let Some((bytes, after)) = rest.split_first_chunk() {
            (crc, rest) = (_mm_crc32_u16(crc, u16::from_le_bytes(*bytes)), after);
        }
        if let Some(&byte) = rest.first() {
            crc = _mm_crc32_u8(crc, byte);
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
    }
}
