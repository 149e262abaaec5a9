//! The memory behind a simulated mapping.

use std::{ptr, slice};

const ALIGNMENT: usize = 64;

/// Zeroed bytes that never move. The engine writes to them through a pointer, as it does to a real mapping.
pub struct Memory {
    start: *mut u8,
    len: usize,
    _allocation: Vec<u8>,
}

// SAFETY: the pointer leads into the allocation, which belongs to no thread.
unsafe impl Send for Memory {}
// SAFETY: a simulated store has no background threads, so no two accesses overlap in time.
unsafe impl Sync for Memory {}

impl Memory {
    pub fn new(len: usize) -> Self {
        let mut allocation = vec![0; len + ALIGNMENT];
        let start = allocation.as_mut_ptr();
        Self { start: start.wrapping_add(start.align_offset(ALIGNMENT)), len, _allocation: allocation }
    }

    pub fn start(&self) -> *mut u8 {
        self.start
    }

    /// The caller must drop the slice before the engine runs again.
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the bytes are initialised, and the engine does not write while a call to the disk is under way.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }

    /// Ignores the bytes that would lie past the end.
    pub fn write(&self, bytes: &[u8], offset: usize) {
        let len = bytes.len().min(self.len.saturating_sub(offset));
        // SAFETY: the range is within the allocation, and the engine never writes a file where it is reading it.
        unsafe { ptr::copy(bytes.as_ptr(), self.start.add(offset.min(self.len)), len) };
    }
}
