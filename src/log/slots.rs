//! The 48-bit locations that the index holds.
//!
//! Log positions grow without limit, so they do not fit in 48 bits. Instead, each open segment is allocated 64 MiB
//! slots in a 48-bit address space that is private to the process. A slot is reused only when nothing refers to its
//! segment any more, so locations never run out or collide, however long a store lives.

use std::ops::Range;
use std::sync::Arc;

use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Lock;
use crate::sys::fork;

const OFFSET_BITS: u32 = 26;
const SLOTS: usize = 1 << (48 - OFFSET_BITS);

/// A slot number and an offset. Never zero, since a segment starts with its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location(pub u64);

impl Location {
    #[inline]
    pub fn slot(self) -> usize {
        (self.0 >> OFFSET_BITS) as usize
    }
}

/// Which slots are allocated.
#[derive(Default)]
pub struct Slots(Lock<Vec<bool>>);

/// A range of consecutive slots, which stay allocated until this is dropped.
pub struct Lease {
    slots: Range<usize>,
    owner: Arc<Slots>,
    generation: u32,
}

impl Slots {
    /// Allocates enough consecutive slots for `bytes`. They start at `first` if it is given, or else at the lowest free
    /// range.
    pub fn lease(self: &Arc<Self>, bytes: u64, first: Option<usize>) -> Result<Lease> {
        let count = bytes.div_ceil(1 << OFFSET_BITS) as usize;
        let mut taken = self.0.lock();
        let is_free = |&first: &usize| {
            first <= SLOTS - count && (first..first + count).all(|slot| taken.get(slot) != Some(&true))
        };
        let first = match first {
            Some(first) => is_free(&first).then_some(first),
            None => (0..=taken.len()).find(is_free),
        };
        let first = first.ok_or_else(|| {
            Error::new(ErrorKind::TooLarge, format!("a store has at most {SLOTS} segments; raise segment_size"))
        })?;
        let len = taken.len().max(first + count);
        taken.resize(len, false);
        taken[first..first + count].fill(true);
        Ok(Lease { slots: first..first + count, owner: self.clone(), generation: fork::generation() })
    }
}

impl Lease {
    #[inline]
    pub fn slots(&self) -> Range<usize> {
        self.slots.clone()
    }

    #[inline]
    pub fn start(&self) -> u64 {
        (self.slots.start as u64) << OFFSET_BITS
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // Skip this in a forked child, where the lock may be held by a thread that exists only in the parent.
        if self.generation == fork::generation() {
            self.owner.0.lock()[self.slots()].fill(false);
        }
    }
}

#[test]
fn slots_are_reused_only_after_their_lease_ends() {
    let slots = Arc::new(Slots::default());
    let (first, wide) = (slots.lease(4_096, None).unwrap(), slots.lease(200 << 20, None).unwrap());
    assert_eq!((first.slots(), wide.slots()), (0..1, 1..5));
    assert!(slots.lease(1, Some(4)).is_err());
    drop(first);
    assert_eq!(slots.lease(65 << 20, None).unwrap().slots(), 5..7);
    assert_eq!(slots.lease(1, None).unwrap().slots(), 0..1);
    assert_eq!(slots.lease(1, Some(SLOTS - 1)).unwrap().start() >> 48, 0);
    assert!(slots.lease(1, Some(SLOTS)).is_err());
}
