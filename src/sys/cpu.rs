//! Processor instructions that the hot paths rely on.

/// How many random addresses to prefetch back to back. A prefetch that misses the TLB stalls the processor, and
/// adjacent prefetches overlap their stalls. Groups of six or eight were measured to be much slower.
pub const PREFETCH_GROUP: usize = 4;

/// Starts loading the cache line at `address`, which need not be valid.
#[inline]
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

/// Like [`prefetch`], but requests exclusive ownership of the cache line, so that a later store does not stall.
#[inline]
pub fn prefetch_for_writing<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as for `prefetch`. A processor that lacks the instruction ignores it.
    unsafe {
        std::arch::asm!("prefetchw [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as for `prefetch`.
    unsafe {
        std::arch::asm!("prfm pstl1keep, [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Compares `wanted` with the eight 16-bit numbers in `words`. Bit `2 * i` of the result is set if number `i` matches.
#[inline]
pub fn equal_lanes(words: [u64; 2], wanted: u16) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE 2.
    unsafe {
        use std::arch::x86_64::{_mm_cmpeq_epi16, _mm_movemask_epi8, _mm_set_epi64x, _mm_set1_epi16};
        let equal = _mm_cmpeq_epi16(_mm_set_epi64x(words[1] as i64, words[0] as i64), _mm_set1_epi16(wanted as i16));
        _mm_movemask_epi8(equal) as u32 & 0x5555
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: every arm64 processor that runs Linux or macOS has NEON, and each load reads its whole array.
    unsafe {
        use std::arch::aarch64::{vaddvq_u16, vandq_u16, vceqq_u16, vdupq_n_u16, vld1q_u16};
        let equal = vceqq_u16(vld1q_u16(words.as_ptr().cast()), vdupq_n_u16(wanted));
        let bits: [u16; 8] = std::array::from_fn(|lane| 1 << (2 * lane));
        vaddvq_u16(vandq_u16(equal, vld1q_u16(bits.as_ptr()))).into()
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    (0..8).map(|lane| u32::from((words[lane / 4] >> (lane % 4 * 16)) as u16 == wanted) << (2 * lane)).sum()
}

#[test]
fn each_equal_lane_sets_its_own_bit() {
    for lanes in 0..256 {
        let is_equal = |lane: &u32| lanes >> lane & 1 == 1;
        let all: u128 = (0..8).map(|lane| if is_equal(&lane) { 0x8001 } else { 0x8000 } << (16 * lane)).sum();
        let expected: u32 = (0..8).filter(is_equal).map(|lane| 1 << (2 * lane)).sum();
        assert_eq!(equal_lanes([all as u64, (all >> 64) as u64], 0x8001), expected);
    }
}
