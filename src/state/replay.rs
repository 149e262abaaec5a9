//! Applying records that are already in the log: at open, and when following another process.

use std::ops::Range;
use std::sync::Arc;

use super::{Candidate, Change, Lookup, Pipeline, Prefetch, State, View};
use crate::base::Result;
use crate::base::progress::Meter;
use crate::concurrency::Guard;
use crate::log::{Kind, Segment, Summaries, Summary};

impl State {
    /// Replays this range of positions from the segments in the view, using hint files where they exist.
    pub(super) fn replay(&mut self, positions: Range<u64>, meter: &mut Meter<'_>) -> Result<()> {
        let view = self.view.clone();
        let mut block = Vec::new();
        for segment in view.segments.from(positions.start) {
            let range = positions.start.max(segment.start())..positions.end.min(segment.end());
            if range.is_empty() {
                continue;
            }
            let mut summaries = Summaries::new(&view.files, segment, range, self.context.hasher);
            while summaries.next_block(segment, &mut block)? {
                self.apply_block(segment, &block, meter)?;
            }
        }
        Ok(())
    }

    /// Applies the commits from the state's position up to `end`. At each seal, it opens the next segment.
    pub fn follow(&mut self, end: u64, meter: &mut Meter<'_>) -> Result<()> {
        let mut block = std::mem::take(&mut self.block);
        while self.position < end {
            let segment = self.view.segments.active().clone();
            let mut summaries =
                Summaries::from_records(self.position..segment.published_end(end)?, self.context.hasher);
            while summaries.next_block(&segment, &mut block)? {
                let Some(&last) = block.last() else { break };
                segment.commit_to(last.end());
                let next = match last.kind {
                    Kind::SEAL => Some(self.open_successor(&segment, last.position)?),
                    _ => None,
                };
                self.apply_block(&segment, &block, meter)?;
                self.count_towards_dictionaries(&block);
                self.position = next.as_ref().map_or(last.end(), |next| next.start());
                if let Some(next) = next {
                    self.add_segments([next], &self.context.rcu.clone().pin());
                }
            }
            if self.position < end && Arc::ptr_eq(&segment, self.view.segments.active()) {
                return Err(segment.damaged(self.position, "the file is cut short"));
            }
        }
        self.block = block;
        Ok(())
    }

    fn open_successor(&self, segment: &Segment, seal: u64) -> Result<Arc<Segment>> {
        self.view.files.open(segment.successor(&segment.record(seal)?)?, None)
    }

    fn apply_block(&mut self, segment: &Segment, block: &[Summary], meter: &mut Meter<'_>) -> Result<()> {
        let rcu = self.context.rcu.clone();
        let guard = rcu.pin();
        let mut view = self.view.clone();
        let mut pipeline = Pipeline::new(block.len());
        while let Some(summary) = pipeline.next_record(&view, Prefetch::ForWrite, block, &guard) {
            self.apply_summary(&view, segment, summary, &guard)?;
            if !Arc::ptr_eq(&view, &self.view) {
                view = self.view.clone();
            }
        }
        meter.advance(block.last().map_or(0, |last| last.end() - block[0].position))
    }

    /// Applies one record, and reads it from the segment only if its summary is not enough.
    #[inline]
    fn apply_summary(&mut self, view: &View, segment: &Segment, summary: Summary, guard: &Guard<'_>) -> Result<()> {
        let bare = Change { segment, summary, key: &[], value: &[] };
        if matches!(summary.kind, Kind::PUT | Kind::DELETE) {
            let Some(keyspace) = view.catalog.by_id(summary.keyspace) else { return self.apply_other(&bare, guard) };
            if keyspace.index.candidates(summary.hash, guard)?.next().is_none() {
                return self.apply_to_key(keyspace, &bare, None, guard);
            }
        }
        let record = segment.stored_record(summary.position)?;
        self.apply(view, &Change { key: record.key(), value: record.value(), ..bare }, guard)
    }

    /// Applies any record. `view` must be the state's own.
    pub fn apply(&mut self, view: &View, change: &Change<'_>, guard: &Guard<'_>) -> Result<()> {
        let Summary { kind, keyspace, hash, .. } = change.summary;
        match view.catalog.by_id(keyspace) {
            Some(keyspace) if kind.is_put() || kind == Kind::DELETE => {
                let lookup = Lookup::new(keyspace, hash, Candidate::Unknown);
                self.apply_to_key(keyspace, change, lookup.find_replaced(&view.segments, change.key, guard)?, guard)
            }
            _ => self.apply_other(change, guard),
        }
    }
}
