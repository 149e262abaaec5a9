//! The 48-bit locations that the index holds.
//!
//! Positions only grow, so they cannot be packed. Instead each open segment rents slots of 64 MiB in a small address
//! space, private to the process. A slot is let again only once nothing refers to its segment, so locations neither
//! run out nor collide however long a store lives.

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

/// Which slots are let.
#[derive(Default)]
pub struct Slots(Lock<Vec<bool>>);

/// Neighbouring slots, let until this is dropped.
pub struct Lease {
    slots: Range<usize>,
    owner: Arc<Slots>,
    generation: u32,
}

impl Slots {
    /// Lets enough slots for `bytes`: starting at `first` if that is given, and else the lowest free ones.
    pub fn lease(self: &Arc<Self>, bytes: u64, first: Option<usize>) -> Result<Lease> {
        let count = bytes.div_ceil(1 << OFFSET_BITS) as usize;
        let mut taken = self.0.lock();
        let is_free = |&first: &usize| {
            first <= SLOTS - count && (first..first + count).all(|slot| taken.get(slot) != Some(&true))
        };
        let first = first.map_or_else(|| (0..=taken.len()).find(is_free), |first| Some(first).filter(is_free));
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
        // In a forked child, the lock may be held by a thread that is not there.
        if self.generation == fork::generation() {
            self.owner.0.lock()[self.slots()].fill(false);
        }
    }
}

#[test]
fn slots_are_let_again_only_after_their_lease_ends() {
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
