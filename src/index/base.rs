//! A read-only table that processes share. Each process keeps its own changes in a small overlay table.
//!
//! Writing to the shared table would make the kernel copy a whole page for each changed entry (copy-on-write), and soon
//! no page would be shared.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicUsize};

use super::table::{LANES, Table};
use crate::log::Location;

pub struct Base {
    pub(super) table: Arc<Table>,
    /// For each bucket, one bit per lane. A set bit hides an entry that this process has replaced or removed.
    hidden: Box<[AtomicU8]>,
    len: AtomicUsize,
}

impl Base {
    pub fn new(table: Arc<Table>, len: usize) -> Self {
        Self { hidden: (0..table.buckets()).map(|_| AtomicU8::new(0)).collect(), table, len: len.into() }
    }

    /// The number of entries that are not hidden.
    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    /// Whether the entry in `lane` is not hidden. Lanes are numbered across all buckets.
    fn shows(&self, lane: usize) -> bool {
        self.hidden[lane / LANES].load(Acquire) >> (lane % LANES) & 1 == 0
    }

    /// Visits the entries that are not hidden and whose tag is in `tags`.
    pub fn for_each_with(&self, tags: RangeInclusive<u32>, mut visit: impl FnMut(u32, Location)) {
        self.table.for_each_own_with(tags, |lane, tag, location| {
            if self.shows(lane) {
                visit(tag, location);
            }
        });
    }

    /// The next entry with this tag, after the one in lane `last`.
    #[inline(never)]
    pub fn next(&self, tag: u32, last: &mut Option<usize>) -> Option<Location> {
        let mut probe = self.table.probe(tag);
        let mut is_new = last.is_none();
        while let Some(location) = probe.next() {
            if is_new && self.shows(probe.lane()) {
                *last = Some(probe.lane());
                return Some(location);
            }
            is_new |= *last == Some(probe.lane());
        }
        None
    }

    /// Returns whether the entry was there.
    pub fn hide(&self, tag: u32, location: Location) -> bool {
        let Some(lane) = self.table.lane_of(tag, location).filter(|&lane| self.shows(lane)) else { return false };
        self.hidden[lane / LANES].fetch_or(1 << (lane % LANES), Release);
        self.len.fetch_sub(1, Relaxed);
        true
    }

    pub fn memory_bytes(&self) -> usize {
        self.table.memory_bytes() + self.hidden.len()
    }
}
