//! The segments of a store at one moment.

use std::ops::Range;
use std::sync::Arc;

use super::{Location, Record, Scanner, Segment};
use crate::base::Result;

/// An immutable list of segments, which is never empty. To change it, a new set replaces it.
pub struct SegmentSet {
    /// Oldest first. All but the last are sealed.
    in_order: Vec<Arc<Segment>>,
    by_slot: Vec<Option<Arc<Segment>>>,
    are_mapped: bool,
}

impl SegmentSet {
    pub fn new(in_order: Vec<Arc<Segment>>) -> Self {
        let mut by_slot = vec![None; in_order.iter().map(|segment| segment.slots().end).max().unwrap_or(0)];
        for segment in &in_order {
            by_slot[segment.slots()].fill(Some(segment.clone()));
        }
        Self { are_mapped: in_order.iter().all(|segment| segment.is_mapped()), in_order, by_slot }
    }

    #[inline]
    pub fn are_mapped(&self) -> bool {
        self.are_mapped
    }

    pub fn all(&self) -> &[Arc<Segment>] {
        &self.in_order
    }

    pub fn sealed(&self) -> &[Arc<Segment>] {
        &self.in_order[..self.in_order.len() - 1]
    }

    #[inline]
    pub fn active(&self) -> &Arc<Segment> {
        &self.in_order[self.in_order.len() - 1]
    }

    /// The segments that cover `position` or anything after it.
    pub fn from(&self, position: u64) -> &[Arc<Segment>] {
        &self.in_order[self.in_order.partition_point(|segment| segment.limit() <= position)..]
    }

    #[inline]
    pub fn covering(&self, position: u64) -> Option<&Arc<Segment>> {
        if position >= self.active().id.position {
            return Some(self.active());
        }
        self.from(position).first().filter(|segment| segment.id.position <= position)
    }

    /// The segment and position that a location stands for. `None` if the segment is newer than this set.
    #[inline]
    pub fn resolve(&self, location: Location) -> Option<(&Arc<Segment>, u64)> {
        let segment = self.by_slot.get(location.slot())?.as_ref()?;
        Some((segment, segment.position_of(location)))
    }

    /// Visits the committed records at these positions. Returns false if compaction has removed some of them.
    pub fn for_each_record(
        &self,
        positions: Range<u64>,
        mut visit: impl FnMut(&Record<'_>) -> Result<()>,
    ) -> Result<bool> {
        let mut is_complete = true;
        let mut expected = positions.start;
        for segment in self.from(positions.start).iter().take_while(|segment| segment.id.position < positions.end) {
            is_complete &= segment.id.position <= expected;
            expected = segment.limit();
            let mut scanner = Scanner::new(positions.start.max(segment.start())..positions.end.min(segment.end()));
            loop {
                match scanner.next(segment) {
                    Ok(Some(record)) => visit(&record)?,
                    Ok(None) => break,
                    Err(error) if error.missing_file().is_some() => {
                        is_complete = false;
                        break;
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(is_complete && expected >= positions.end)
    }

    pub fn bytes(&self) -> u64 {
        self.in_order.iter().map(|segment| segment.len()).sum()
    }
}
