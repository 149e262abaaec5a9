//! How many bytes of each segment are live.
//!
//! The live figures may come out low after a recovery or damage, but never high. So "no dead values here" can be
//! trusted, while compaction asks the index about each record.

use std::collections::HashSet;

use super::Keyspace;
use crate::log::{FileId, Segment};

/// What has been written to one segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentUsage {
    /// Bytes of puts and namespace bindings, live or not.
    pub values: u64,
    /// Bytes of deletes and namespace drops.
    pub tombstones: u64,
    /// No live record expires before this.
    pub earliest_expiry: u64,
    /// Every put has expired by this time, if that is known.
    pub latest_expiry: u64,
}

impl Default for SegmentUsage {
    fn default() -> Self {
        Self { values: 0, tombstones: 0, earliest_expiry: u64::MAX, latest_expiry: 0 }
    }
}

#[derive(Clone, Default)]
struct KeyspaceUsage {
    /// From `first_slot` on, so that a small keyspace in a long log stays small.
    live_by_slot: Vec<u64>,
    first_slot: usize,
    changed_at: u64,
}

/// Segments go by their first slot, and keyspaces by their number.
#[derive(Clone, Default)]
pub struct Usage {
    /// Each with its live bytes.
    segments: Vec<(SegmentUsage, u64)>,
    keyspaces: Vec<KeyspaceUsage>,
    written_bytes: u64,
    live_bytes: u64,
    excused_bytes: u64,
    expiring_bytes: u64,
    /// The earliest deadline that has been written since a sweep last began.
    earliest_unswept: u64,
    swept_clean: HashSet<FileId>,
    has_emptied_keyspace: bool,
}

impl KeyspaceUsage {
    #[inline(always)]
    fn live_in(&mut self, slot: usize) -> &mut u64 {
        if slot.wrapping_sub(self.first_slot) >= self.live_by_slot.len() {
            self.widen(slot);
        }
        &mut self.live_by_slot[slot - self.first_slot]
    }

    #[cold]
    fn widen(&mut self, slot: usize) {
        if self.live_by_slot.iter().all(|&live| live == 0) {
            (self.live_by_slot, self.first_slot) = (vec![0], slot);
        } else if slot < self.first_slot {
            self.live_by_slot.splice(..0, std::iter::repeat_n(0, self.first_slot - slot));
            self.first_slot = slot;
        } else {
            lengthen(&mut self.live_by_slot, slot - self.first_slot + 1);
        }
    }
}

#[inline(always)]
fn entry<T: Default>(list: &mut Vec<T>, index: usize) -> &mut T {
    if index >= list.len() {
        lengthen(list, index + 1);
    }
    &mut list[index]
}

#[cold]
fn lengthen<T: Default>(list: &mut Vec<T>, len: usize) {
    list.resize_with(len, T::default);
}

impl Usage {
    pub fn live_bytes(&self) -> u64 {
        self.live_bytes
    }

    pub fn garbage_bytes(&self) -> u64 {
        self.written_bytes.saturating_sub(self.live_bytes)
    }

    /// Garbage that did not come from outrunning compaction, and for which writers are not slowed.
    pub fn excused_bytes(&self) -> u64 {
        self.excused_bytes
    }

    /// How much has ever been written with a deadline.
    pub fn expiring_bytes(&self) -> u64 {
        self.expiring_bytes
    }

    /// Whether a namespace has been cleared or dropped with keys in it, and no segment removed since.
    pub fn has_emptied_keyspace(&self) -> bool {
        self.has_emptied_keyspace
    }

    pub fn excuse(&mut self, bytes: u64) {
        self.excused_bytes = self.excused_bytes.saturating_add(bytes).min(self.garbage_bytes());
    }

    pub fn of(&self, segment: &Segment) -> SegmentUsage {
        self.segments.get(segment.slots().start).copied().unwrap_or_default().0
    }

    pub fn live_in(&self, segment: &Segment) -> u64 {
        self.segments.get(segment.slots().start).map_or(0, |&(_, live)| live)
    }

    /// The keyspace's live bytes in each slot, from the first.
    pub fn live_of(&self, keyspace: &Keyspace) -> impl Iterator<Item = u64> {
        let by_slot =
            |usage: &'_ KeyspaceUsage| std::iter::repeat_n(0, usage.first_slot).chain(usage.live_by_slot.clone());
        self.keyspaces.get(keyspace.number).map(by_slot).into_iter().flatten()
    }

    /// The position after the last record that changed what the keyspace holds.
    pub fn changed_at(&self, keyspace: &Keyspace) -> u64 {
        self.keyspaces.get(keyspace.number).map_or(0, |keyspace| keyspace.changed_at)
    }

    #[inline(always)]
    pub fn note_change(&mut self, keyspace: &Keyspace, position: u64) {
        entry(&mut self.keyspaces, keyspace.number).changed_at = position;
    }

    #[inline(always)]
    pub fn add_written(&mut self, segment: &Segment, added: SegmentUsage) {
        let (usage, _) = entry(&mut self.segments, segment.slots().start);
        usage.values += added.values;
        usage.tombstones += added.tombstones;
        usage.latest_expiry = usage.latest_expiry.max(added.latest_expiry);
        self.written_bytes += added.values + added.tombstones;
        if added.earliest_expiry != u64::MAX {
            usage.earliest_expiry = usage.earliest_expiry.min(added.earliest_expiry);
            self.earliest_unswept = self.earliest_unswept.min(added.earliest_expiry);
            self.expiring_bytes += added.values;
        }
    }

    /// There is one sweep at a time.
    pub fn begin_sweep(&mut self) {
        self.earliest_unswept = u64::MAX;
    }

    /// Takes the earliest deadline that the sweep has left. A segment that was active may have got others meanwhile.
    pub fn end_sweep(&mut self, segment: &Segment, earliest_expiry: u64, was_active: bool) {
        let unswept = if was_active { self.earliest_unswept } else { u64::MAX };
        entry(&mut self.segments, segment.slots().start).0.earliest_expiry = earliest_expiry.min(unswept);
    }

    pub fn note_swept_clean(&mut self, segment: &Segment) {
        self.swept_clean.insert(segment.id);
    }

    /// Whether a sweep has left nothing in the segment but garbage and tombstones.
    pub fn is_swept_clean(&self, segment: &Segment) -> bool {
        self.swept_clean.contains(&segment.id)
    }

    #[inline(always)]
    pub fn add_live(&mut self, keyspace: &Keyspace, slot: usize, bytes: u64) {
        *entry(&mut self.keyspaces, keyspace.number).live_in(slot) += bytes;
        entry(&mut self.segments, slot).1 += bytes;
        self.live_bytes += bytes;
    }

    /// A length of zero stands for a damaged record of unknown size: its whole segment then counts as garbage.
    #[inline(always)]
    pub fn remove_live(&mut self, keyspace: &Keyspace, slot: usize, bytes: u64) {
        let live = entry(&mut self.keyspaces, keyspace.number).live_in(slot);
        let removed = if bytes == 0 { *live } else { bytes.min(*live) };
        *live -= removed;
        entry(&mut self.segments, slot).1 -= removed;
        self.live_bytes -= removed;
    }

    pub fn remove_keyspace(&mut self, keyspace: &Keyspace) {
        let removed = std::mem::take(entry(&mut self.keyspaces, keyspace.number));
        let live_before = self.live_bytes;
        for (slot, live) in (removed.first_slot..).zip(removed.live_by_slot) {
            entry(&mut self.segments, slot).1 -= live;
            self.live_bytes -= live;
        }
        self.has_emptied_keyspace |= self.live_bytes < live_before;
        // The allowance shrinks with the live bytes, so the keyspace's share of the earlier garbage is excused too.
        let share = (live_before - self.live_bytes) as f64 / live_before.max(1) as f64;
        self.excuse((self.written_bytes as f64 * share).ceil() as u64);
    }

    pub fn remove_segment(&mut self, segment: &Segment) {
        let slot = segment.slots().start;
        let (usage, live) = std::mem::take(entry(&mut self.segments, slot));
        self.written_bytes -= usage.values + usage.tombstones;
        self.live_bytes -= live;
        self.has_emptied_keyspace = false;
        self.swept_clean.remove(&segment.id);
        self.excused_bytes = self.excused_bytes.saturating_sub(usage.values + usage.tombstones);
        for keyspace in self.keyspaces.iter_mut().filter(|_| live > 0) {
            keyspace.live_by_slot.get_mut(slot.wrapping_sub(keyspace.first_slot)).map(std::mem::take);
        }
    }
}
