//! How many bytes of each segment are live.
//!
//! The live byte counts may be too low after a recovery or damage, but never too high. So when they show that a segment
//! has no dead values, that is reliable. They cannot prove that a record is dead, so compaction checks each one in the
//! index.

use std::collections::HashMap;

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
    /// Every put has expired by this time. It is `u64::MAX` if a put has no TTL or the time is unknown.
    pub latest_expiry: u64,
}

impl Default for SegmentUsage {
    fn default() -> Self {
        Self { values: 0, tombstones: 0, earliest_expiry: u64::MAX, latest_expiry: 0 }
    }
}

/// Describes what remains in a segment after an expiry sweep.
#[derive(Clone, Copy)]
pub struct SweepResult {
    /// The earliest deadline of the records that stay.
    pub earliest_expiry: u64,
    /// When enough of them will have expired for another sweep to free a good part of the segment.
    pub worthwhile_at: u64,
    /// Whether there is nothing but garbage and tombstones.
    pub is_clean: bool,
}

#[derive(Clone, Default)]
struct KeyspaceUsage {
    /// Live bytes per slot. It starts at `first_slot`, so that a small keyspace in a long log needs little memory.
    live_by_slot: Vec<u64>,
    first_slot: usize,
    changed_at: u64,
}

/// The byte counts of a store. Segments are indexed by their first slot, and keyspaces by their number.
#[derive(Clone, Default)]
pub struct Usage {
    /// For each segment, what has been written to it and how many bytes are live.
    segments: Vec<(SegmentUsage, u64)>,
    keyspaces: Vec<KeyspaceUsage>,
    written_bytes: u64,
    live_bytes: u64,
    throttle_exempt_bytes: u64,
    expiring_bytes: u64,
    /// The earliest deadline that has been written since a sweep last began.
    earliest_unswept: u64,
    /// What the last sweep of each sealed segment left.
    sweeps: HashMap<FileId, SweepResult>,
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

    /// Garbage that is exempt from backpressure, because it was not caused by writers outrunning compaction.
    pub fn throttle_exempt_bytes(&self) -> u64 {
        self.throttle_exempt_bytes
    }

    /// The total bytes ever written with a TTL.
    pub fn expiring_bytes(&self) -> u64 {
        self.expiring_bytes
    }

    /// Whether a namespace has been cleared or dropped with keys in it, and no segment removed since.
    pub fn has_emptied_keyspace(&self) -> bool {
        self.has_emptied_keyspace
    }

    /// Exempts `bytes` more of the current garbage from backpressure.
    pub fn exempt_from_throttle(&mut self, bytes: u64) {
        self.throttle_exempt_bytes = self.throttle_exempt_bytes.saturating_add(bytes).min(self.garbage_bytes());
    }

    pub fn of(&self, segment: &Segment) -> SegmentUsage {
        self.segments.get(segment.slots().start).copied().unwrap_or_default().0
    }

    pub fn live_in(&self, segment: &Segment) -> u64 {
        self.segments.get(segment.slots().start).map_or(0, |&(_, live)| live)
    }

    /// The keyspace's live bytes in each slot, starting at slot 0.
    pub fn live_of(&self, keyspace: &Keyspace) -> impl Iterator<Item = u64> {
        let by_slot =
            |usage: &'_ KeyspaceUsage| std::iter::repeat_n(0, usage.first_slot).chain(usage.live_by_slot.clone());
        self.keyspaces.get(keyspace.number).map(by_slot).into_iter().flatten()
    }

    /// The position after the last record that changed what the keyspace holds.
    pub fn changed_at(&self, keyspace: &Keyspace) -> u64 {
        self.keyspaces.get(keyspace.number).map_or(0, |keyspace| keyspace.changed_at)
    }

    #[inline]
    pub fn note_change(&mut self, keyspace: &Keyspace, position: u64) {
        entry(&mut self.keyspaces, keyspace.number).changed_at = position;
    }

    #[inline]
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

    /// Starts tracking the deadlines that are written during a sweep. Only one sweep runs at a time.
    pub fn begin_sweep(&mut self) {
        self.earliest_unswept = u64::MAX;
    }

    /// Records the result of a sweep. If the segment was active, records with earlier deadlines may have been appended
    /// meanwhile.
    pub fn end_sweep(&mut self, segment: &Segment, result: SweepResult, was_active: bool) {
        let unswept = if was_active { self.earliest_unswept } else { u64::MAX };
        entry(&mut self.segments, segment.slots().start).0.earliest_expiry = result.earliest_expiry.min(unswept);
        if !was_active {
            self.sweeps.insert(segment.id, result);
        }
    }

    /// Whether a sweep has left nothing in the segment but garbage and tombstones.
    pub fn is_swept_clean(&self, segment: &Segment) -> bool {
        self.sweeps.get(&segment.id).is_some_and(|result| result.is_clean)
    }

    /// The earliest time at which a sweep may free a significant part of the segment.
    pub fn sweep_worthwhile_at(&self, segment: &Segment) -> u64 {
        let after_last_sweep = self.sweeps.get(&segment.id).map_or(0, |result| result.worthwhile_at);
        self.of(segment).earliest_expiry.max(after_last_sweep)
    }

    #[inline(always)]
    pub fn add_live(&mut self, keyspace: &Keyspace, slot: usize, bytes: u64) {
        *entry(&mut self.keyspaces, keyspace.number).live_in(slot) += bytes;
        entry(&mut self.segments, slot).1 += bytes;
        self.live_bytes += bytes;
    }

    /// Counts a record as garbage. A length of zero means a damaged record of unknown size: all of the keyspace's bytes
    /// in that segment then count as garbage.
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
        // The garbage allowance shrinks with the live bytes, so also exempt the keyspace's share of the existing
        // garbage.
        let share = (live_before - self.live_bytes) as f64 / live_before.max(1) as f64;
        self.exempt_from_throttle((self.written_bytes as f64 * share).ceil() as u64);
    }

    pub fn remove_segment(&mut self, segment: &Segment) {
        let slot = segment.slots().start;
        let (usage, live) = std::mem::take(entry(&mut self.segments, slot));
        self.written_bytes -= usage.values + usage.tombstones;
        self.live_bytes -= live;
        self.has_emptied_keyspace = false;
        self.sweeps.remove(&segment.id);
        self.throttle_exempt_bytes = self.throttle_exempt_bytes.saturating_sub(usage.values + usage.tombstones);
        if live > 0 {
            for keyspace in &mut self.keyspaces {
                if let Some(bytes) = keyspace.live_by_slot.get_mut(slot.wrapping_sub(keyspace.first_slot)) {
                    *bytes = 0;
                }
            }
        }
    }
}
