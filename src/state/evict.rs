//! Applying an eviction, which removes every key whose current record is before a position.
//!
//! All older values of such a key are before that position too, so none can reappear and no tombstones are needed.

use std::ops::Range;

use super::{Pipeline, Prefetch, State, Stored};
use crate::base::Result;
use crate::concurrency::Guard;
use crate::log::{KeyHash, Kind, Manifest, RecordHeader, Segment, Summaries, Summary};

impl State {
    /// Removes the keys that a manifest says are evicted. Every record before its position must have been applied.
    pub fn apply_evictions_of(&mut self, manifest: &Manifest) -> Result<()> {
        let cause = Summary::new(&RecordHeader::new(Kind::EVICT, 0, 0), KeyHash::default(), manifest.position(), 0);
        self.evict_before(manifest.extensions.evicted_before, &cause, &self.context.rcu.clone().pin())
    }

    /// Evicts the keys whose current record is before position `before`. `cause` is the eviction record.
    pub(super) fn evict_before(&mut self, before: u64, cause: &Summary, guard: &Guard<'_>) -> Result<()> {
        let segments = self.view.segments.clone();
        for segment in segments.from(self.evicted_before).iter().take_while(|segment| segment.start() < before) {
            let positions = self.evicted_before.max(segment.start())..before.min(segment.end());
            match self.evict_by_reading(segment, positions.clone(), cause, guard) {
                Err(error) if error.damage().is_some() && error.missing_file().is_none() => {
                    self.evict_by_searching_index(segment, positions, cause, guard)?
                }
                outcome => outcome?,
            }
        }
        self.evicted_before = self.evicted_before.max(before);
        Ok(())
    }

    fn evict_by_reading(
        &mut self,
        segment: &Segment,
        positions: Range<u64>,
        cause: &Summary,
        guard: &Guard<'_>,
    ) -> Result<()> {
        let mut summaries = Summaries::from_records(positions, self.context.hasher);
        let mut block = Vec::new();
        while summaries.next_block(segment, &mut block)? {
            self.evict_records(segment, &block, cause, guard)?;
        }
        Ok(())
    }

    /// Finds the records to evict by scanning the index. This is for a damaged segment, which cannot be read to its
    /// end.
    fn evict_by_searching_index(
        &mut self,
        segment: &Segment,
        positions: Range<u64>,
        cause: &Summary,
        guard: &Guard<'_>,
    ) -> Result<()> {
        let view = self.view.clone();
        let mut records = Vec::new();
        for keyspace in view.catalog.all() {
            let header = RecordHeader::new(Kind::PUT, keyspace.id, 0);
            keyspace.index.for_each_entry(guard, |hash, location| {
                if let Some((_, position)) = view.segments.resolve(location)
                    && positions.contains(&position)
                {
                    records.push(Summary::new(&header, hash, position, 0));
                }
            })?;
            // The damage may be in a key, so the next sorted scan has to build the order again.
            keyspace.order.set_maintained(false);
        }
        self.evict_records(segment, &records, cause, guard)
    }

    /// Removes the keys for which one of these records is the current one.
    pub fn evict_records(
        &mut self,
        segment: &Segment,
        records: &[Summary],
        cause: &Summary,
        guard: &Guard<'_>,
    ) -> Result<()> {
        let view = self.view.clone();
        let mut pipeline = Pipeline::new(records.len());
        while let Some(record) = pipeline.next_record(&view, Prefetch::Bucket, records, guard) {
            let Some(keyspace) = view.catalog.by_id(record.keyspace) else { continue };
            let old = Stored::new(segment, record.position, record.len, record.expires_at);
            if !record.kind.is_put() || !keyspace.index.holds(record.hash, old.location, guard)? {
                continue;
            }
            self.account_replaced(keyspace, &Summary { hash: record.hash, ..*cause }, old, None);
            keyspace.index.remove(record.hash, old.location, guard)?;
            if keyspace.order.is_maintained() {
                self.note_for_order(keyspace, segment, record.position, cause);
            }
            self.usage.note_change(keyspace, cause.end());
            self.evicted_keys += 1;
        }
        Ok(())
    }
}
