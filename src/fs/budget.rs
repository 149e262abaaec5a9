//! Limits on the file descriptors, mappings and address space that all the stores of a process may use together.
//!
//! A store may have more segments than these limits allow. It then uses `pread` and `pwrite` instead of mappings, and
//! opens a file for each read.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::sys;

/// A quarter of what Linux allows a process by default.
const MAX_MAPPINGS: u64 = 16_384;

static DESCRIPTORS: AtomicU64 = AtomicU64::new(0);
static MAPPINGS: AtomicU64 = AtomicU64::new(0);
static MAPPED_BYTES: AtomicU64 = AtomicU64::new(0);

/// An amount that counts against one of the limits until this is dropped.
pub struct Permit(&'static AtomicU64, u64);

impl Permit {
    pub fn for_descriptor() -> Option<Self> {
        Self::take(&DESCRIPTORS, 1, sys::descriptor_limit() as u64 / 4)
    }

    /// Writable mappings have a slightly higher limit, so that old segments cannot use up the space for the active one.
    pub(super) fn for_mapping(len: u64, writable: bool) -> Option<[Self; 2]> {
        let bytes = sys::address_space_limit() / if writable { 6 } else { 8 };
        Some([Self::take(&MAPPINGS, 1, MAX_MAPPINGS)?, Self::take(&MAPPED_BYTES, len, bytes)?])
    }

    fn take(in_use: &'static AtomicU64, amount: u64, limit: u64) -> Option<Self> {
        let taken = in_use.fetch_update(Relaxed, Relaxed, |used| used.checked_add(amount).filter(|&sum| sum <= limit));
        taken.ok().map(|_| Self(in_use, amount))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

/// The largest file size at which many files can still be mapped at once.
pub fn mappable_len() -> u64 {
    sys::address_space_limit() / 256
}
