//! The eviction policy: CLOCK, with a read count in place of the reference bit, and a budget that limits copying.

use std::collections::HashMap;

use crate::engine::SizeLimit;
use crate::log::{ReadCounts, Summary};
use crate::maintenance::rewrite::{Policy, Verdict};

/// The approximate size of a record's header plus its entries in the hint and the checkpoint.
const OVERHEAD_BYTES: u64 = 48;

/// How many bytes eviction may still copy. Each byte that is freed adds less than one byte to the budget, which keeps
/// write amplification under 2.
pub struct CopyBudget {
    bytes: u64,
    max_bytes: u64,
}

impl CopyBudget {
    pub fn new(limit: Option<SizeLimit>) -> Self {
        let max_bytes = limit.map_or(0, |limit| limit.0);
        Self { bytes: max_bytes, max_bytes }
    }

    fn earn(&mut self, freed_bytes: u64) {
        let earned = (freed_bytes * 86 / 100).saturating_sub(OVERHEAD_BYTES).max(freed_bytes / 4);
        self.bytes = (self.bytes + earned).min(self.max_bytes);
    }

    /// Charges the budget for copying a record that was read `reads` times. Returns the read count for the copy, or
    /// `None` if the record should be evicted.
    fn pay_for_copy(&mut self, reads: u8, bytes: u64) -> Option<u8> {
        // When the budget is low, only the most frequently read records may use it.
        let floor = match reads {
            0 => return None,
            1 => self.max_bytes / 4,
            2 => self.max_bytes / 8,
            _ => 0,
        };
        // While more than half of the budget is left, there are few hot records, and counts above 1 are not
        // decremented. This makes the cache scan-resistant: no number of cold keys can push those records out.
        let ages = reads == 1 || self.bytes <= self.max_bytes / 2;
        self.bytes = self.bytes.checked_sub(bytes.min(self.max_bytes / 8)).filter(|&left| left >= floor)?;
        Some(reads - u8::from(ages))
    }
}

/// What the policy needs to know about the segment that is being evicted.
#[derive(Default)]
pub struct Victim {
    pub dead_bytes: u64,
    /// The length of each blob, by the position of its record.
    pub blob_lens: HashMap<u64, u64>,
    pub has_room_for_copies: bool,
    /// A segment written before the size limit was set may hold the whole store. Its records are evicted only until
    /// enough space is freed, so that the newest ones stay.
    pub is_oversized: bool,
}

pub struct Clock<'a> {
    budget: &'a mut CopyBudget,
    counts: Option<&'a ReadCounts>,
    /// The verdict for a record that stays.
    keep: Verdict,
    victim: Victim,
    /// The bytes that the round still has to free, before subtracting `freed_in_victim`.
    lacking: u64,
    /// The bytes of this segment's records that are dead or have been evicted.
    freed_in_victim: u64,
}

impl<'a> Clock<'a> {
    pub fn new(budget: &'a mut CopyBudget, counts: Option<&'a ReadCounts>, keep: Verdict, lacking: u64) -> Self {
        Self { budget, counts, keep, victim: Victim::default(), lacking, freed_in_victim: 0 }
    }

    pub fn begin_segment(&mut self, victim: Victim) {
        self.budget.earn(victim.dead_bytes);
        self.freed_in_victim = victim.dead_bytes;
        self.victim = victim;
    }

    pub fn note_freed(&mut self, bytes: u64) {
        self.lacking = self.lacking.saturating_sub(bytes);
    }

    pub fn is_satisfied(&self) -> bool {
        self.lacking == 0
    }

    /// Whether to keep the record. If so, charges the budget and ages the record's read count.
    fn is_worth_keeping(&mut self, put: &Summary, bytes: u64) -> bool {
        let Some(counts) = self.counts else { return false };
        let Some(reads) = self.budget.pay_for_copy(counts.get(put.position), bytes) else { return false };
        counts.set(put.position, reads);
        true
    }
}

impl Policy for Clock<'_> {
    fn decide(&mut self, put: &Summary) -> Verdict {
        let blob_len = self.victim.blob_lens.get(&put.position).copied().unwrap_or(0);
        // One segment may refer to all the blobs of the store, so stop inside the segment once enough is freed.
        if blob_len > 0 && self.is_satisfied() {
            return Verdict::Stop;
        }
        let bytes = u64::from(put.len) + blob_len;
        let has_freed_enough = self.victim.is_oversized && self.freed_in_victim >= self.lacking;
        if self.victim.has_room_for_copies && (has_freed_enough || self.is_worth_keeping(put, bytes)) {
            return self.keep;
        }
        self.budget.earn(bytes);
        self.note_freed(blob_len);
        self.freed_in_victim += u64::from(put.len);
        Verdict::Evict
    }

    fn drops_empty_namespaces(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::{KeyHash, Kind, RecordHeader};

    fn verdicts(victim: Victim, lacking: u64) -> Vec<Verdict> {
        let mut budget = CopyBudget::new(Some(SizeLimit(1 << 20)));
        let mut clock = Clock::new(&mut budget, None, Verdict::Keep, lacking);
        clock.begin_segment(victim);
        let put =
            |number: u64| Summary::new(&RecordHeader::new(Kind::PUT, 0, 0), KeyHash::default(), number * 100, 100);
        (0..3).map(|number| clock.decide(&put(number))).collect()
    }

    #[test]
    fn eviction_stops_amid_a_segment_once_blobs_have_freed_enough() {
        let victim = Victim { blob_lens: [(0, 5_000), (100, 5_000), (200, 5_000)].into(), ..Victim::default() };
        assert_eq!(verdicts(victim, 6_000), [Verdict::Evict, Verdict::Evict, Verdict::Stop]);
    }

    #[test]
    fn the_newest_records_of_an_oversized_segment_stay_if_there_is_room_for_them() {
        let victim = |has_room_for_copies| Victim { has_room_for_copies, is_oversized: true, ..Victim::default() };
        assert_eq!(verdicts(victim(true), 100), [Verdict::Evict, Verdict::Keep, Verdict::Keep]);
        assert_eq!(verdicts(victim(false), 100), [Verdict::Evict; 3]);
    }

    #[test]
    fn the_last_of_the_budget_goes_to_the_records_that_are_read_most() {
        let mut budget = CopyBudget::new(Some(SizeLimit(8_000)));
        assert_eq!([0, 1, 3].map(|reads| budget.pay_for_copy(reads, 1_000)), [None, Some(0), Some(3)]);
        while budget.pay_for_copy(1, 1_000).is_some() {}
        assert_eq!([2, 2, 3, 3].map(|reads| budget.pay_for_copy(reads, 1_000)), [Some(1), None, Some(2), None]);
    }
}
