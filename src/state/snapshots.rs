//! The positions of the snapshots that are open.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

/// A multiset of positions. Opening or closing a snapshot takes logarithmic time, in any order.
#[derive(Default)]
pub struct OpenSnapshots {
    /// The number of open snapshots at each position.
    counts: BTreeMap<u64, usize>,
    closed: u64,
}

impl OpenSnapshots {
    pub fn open(&mut self, position: u64) {
        *self.counts.entry(position).or_default() += 1;
    }

    pub fn close(&mut self, position: u64) {
        if let Entry::Occupied(mut count) = self.counts.entry(position) {
            self.closed += 1;
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    /// The total number of snapshots that have been closed.
    pub fn closed(&self) -> u64 {
        self.closed
    }

    pub fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }

    pub fn contains(&self, position: u64) -> bool {
        self.counts.contains_key(&position)
    }

    /// The position of the newest open snapshot.
    #[inline]
    pub fn last(&self) -> Option<&u64> {
        self.counts.last_key_value().map(|(position, _)| position)
    }

    /// The distinct positions, in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = &u64> {
        self.counts.keys()
    }

    /// The distinct positions at or after `first`, in ascending order.
    pub fn from(&self, first: u64) -> impl Iterator<Item = u64> {
        self.counts.range(first..).map(|(&position, _)| position)
    }

    /// A sorted list with one position for each snapshot, for use after the state lock is released.
    pub fn to_vec(&self) -> Vec<u64> {
        self.counts.iter().flat_map(|(&position, &count)| std::iter::repeat_n(position, count)).collect()
    }
}
