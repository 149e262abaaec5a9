//! A file mapped into memory.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::{ptr, slice};

use super::{Advice, Permit};
use crate::sys::cpu;
use crate::sys::disk::Region;

pub struct Mapping {
    start: *mut u8,
    len: usize,
    region: Box<dyn Region>,
    pub(super) permits: Option<[Permit; 2]>,
}

// SAFETY: the pointer only caches the region's, and a region is `Send` and `Sync`.
unsafe impl Send for Mapping {}
// SAFETY: as above. The methods that touch the memory leave races to their callers.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub(super) fn new(region: Box<dyn Region>, len: usize) -> Self {
        Self { start: region.start(), len, region, permits: None }
    }

    pub fn start(&self) -> *mut u8 {
        self.start
    }

    /// # Safety
    /// The file must cover the range, and nobody may write to the range while it is borrowed.
    #[inline]
    pub unsafe fn bytes(&self, range: Range<usize>) -> &[u8] {
        assert!(range.start <= range.end && range.end <= self.len);
        // SAFETY: the range lies within the mapping; the rest is the caller's promise.
        unsafe { slice::from_raw_parts(self.start.add(range.start), range.end - range.start) }
    }

    /// # Safety
    /// The mapping must be writable, the file must have blocks for the range, and nobody else may use the range.
    #[inline]
    pub unsafe fn write(&self, bytes: &[u8], offset: usize) {
        assert!(offset <= self.len && bytes.len() <= self.len - offset);
        // SAFETY: the range lies within the mapping, and nobody borrows it, so `bytes` cannot overlap it.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), self.start.add(offset), bytes.len()) };
    }

    #[inline]
    pub fn prefetch(&self, offset: usize) {
        cpu::prefetch(self.start.wrapping_add(offset));
    }

    #[inline]
    pub fn prefetch_for_writing(&self, offset: usize) {
        cpu::prefetch_for_writing(self.start.wrapping_add(offset));
    }

    /// See [`Region::prepare_for_writing`].
    pub fn prepare_for_writing(&self, range: Range<usize>) -> std::io::Result<()> {
        self.region.prepare_for_writing(range)
    }

    /// Makes forked children inherit the mapping until [`Mapping::end_loan`], because a caller holds a pointer into it.
    pub fn begin_loan(&self) {
        if let Some(loans) = self.region.loans() {
            loans.fetch_add(1, Relaxed);
        }
    }

    pub fn end_loan(&self) {
        if let Some(loans) = self.region.loans() {
            loans.fetch_sub(1, Relaxed);
        }
    }

    pub fn advise(&self, advice: Advice, range: Range<u64>) {
        let range = range.start as usize..self.len.min(range.end as usize);
        if !range.is_empty() {
            self.region.advise(advice, range);
        }
    }
}
