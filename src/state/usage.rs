//! How many bytes of each segment are live.
//!
//! The live figures may come out low after a recovery or damage, but never high. So "no dead values here" can be
//! trusted, while compaction asks the index about each record.

use super::Keyspace;
use crate::log::Segment;

/// What has been written to one segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentUsage {
    /// Bytes of puts and namespace bindings, live or not.
    pub values: u64,
    /// Bytes of deletes and namespace drops.
    pub tombstones: u64,
    /// No live record expires before this.
    pub earliest_expiry: u64,
}

impl Default for SegmentUsage {
    fn default() -> Self {
        Self { values: 0, tombstones: 0, earliest_expiry: u64::MAX }
    }
}

#[derive(Clone, Default)]
struct KeyspaceUsage {
    live_by_slot: Vec<u64>,
    changed_at: u64,
}

/// Segments go by their first slot, and keyspaces by their number.
#[derive(Clone, Default)]
pub struct Usage {
    segments: Vec<SegmentUsage>,
    keyspaces: Vec<KeyspaceUsage>,
    written_bytes: u64,
    live_bytes: u64,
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

    pub fn of(&self, segment: &Segment) -> SegmentUsage {
        self.segments.get(segment.slots().start).copied().unwrap_or_default()
    }

    pub fn live_in(&self, segment: &Segment) -> u64 {
        self.keyspaces.iter().filter_map(|keyspace| keyspace.live_by_slot.get(segment.slots().start)).sum()
    }

    pub fn live_of(&self, keyspace: &Keyspace) -> &[u64] {
        self.keyspaces.get(keyspace.number).map_or(&[], |keyspace| &keyspace.live_by_slot)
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
        let usage = entry(&mut self.segments, segment.slots().start);
        usage.values += added.values;
        usage.tombstones += added.tombstones;
        usage.earliest_expiry = usage.earliest_expiry.min(added.earliest_expiry);
        self.written_bytes += added.values + added.tombstones;
    }

    pub fn forget_expiry(&mut self, segment: &Segment) {
        entry(&mut self.segments, segment.slots().start).earliest_expiry = u64::MAX;
    }

    #[inline(always)]
    pub fn add_live(&mut self, keyspace: &Keyspace, slot: usize, bytes: u64) {
        *entry(&mut entry(&mut self.keyspaces, keyspace.number).live_by_slot, slot) += bytes;
        self.live_bytes += bytes;
    }

    /// A length of zero stands for a damaged record of unknown size: its whole segment then counts as garbage.
    #[inline(always)]
    pub fn remove_live(&mut self, keyspace: &Keyspace, slot: usize, bytes: u64) {
        let live = entry(&mut entry(&mut self.keyspaces, keyspace.number).live_by_slot, slot);
        let removed = if bytes == 0 { *live } else { bytes.min(*live) };
        *live -= removed;
        self.live_bytes -= removed;
    }

    pub fn remove_keyspace(&mut self, keyspace: &Keyspace) {
        self.live_bytes -= std::mem::take(entry(&mut self.keyspaces, keyspace.number)).live_by_slot.iter().sum::<u64>();
    }

    pub fn remove_segment(&mut self, segment: &Segment) {
        let slot = segment.slots().start;
        let usage = std::mem::take(entry(&mut self.segments, slot));
        self.written_bytes -= usage.values + usage.tombstones;
        for live in self.keyspaces.iter_mut().filter_map(|keyspace| keyspace.live_by_slot.get_mut(slot)) {
            self.live_bytes -= std::mem::take(live);
        }
    }
}
