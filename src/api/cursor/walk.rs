//! Finding the records of one keyspace in one snapshot, each once, a few at a time.
//!
//! The first few come from the index in small steps, so that a scan which stops early costs little however much has
//! been deleted. The rest come from the index too, or from the log.

use std::sync::Arc;

use crate::api::snapshot::{OpenSnapshot, WalkPlan};
use crate::base::Result;
use crate::concurrency::Guard;
use crate::engine::Engine;
use crate::log::{KeyHash, Summaries, Summary};
use crate::state::{Keyspace, Pipeline, Prefetch};

/// A keyspace that fills at least one eighth of the log is scanned in log order, which is much faster on a cold cache.
const LOG_ORDER_FROM: u64 = 8;
/// A log smaller than this is scanned through the index, since the order of the reads does not matter.
const SMALL_LOG: u64 = 4 << 20;
/// The first `FIRST_RECORDS` records are found in small steps, of about `RECORDS_A_STEP` records each.
const FIRST_RECORDS: usize = 64;
const RECORDS_A_STEP: u64 = 8;
const HASHES: u64 = KeyHash::ALL.end;

pub struct Walk {
    keyspace: Arc<Keyspace>,
    plan: WalkPlan,
    /// How many hashes have been covered through the index, counted from `plan.start` and wrapping around.
    covered: u64,
    route: Route,
}

enum Route {
    First { found: usize },
    Index,
    Log { segment: usize, summaries: Option<Box<Summaries>>, block: Vec<Summary> },
}

impl Walk {
    /// Leaves out the first `skipped` hashes. That is zero, or what [`Walk::skip_covered`] returned for this snapshot.
    pub fn new(snapshot: &OpenSnapshot, keyspace: &Arc<Keyspace>, skipped: u64) -> Self {
        let plan = snapshot.plan_for(keyspace, |plan| {
            *plan.get_or_insert_with(|| match keyspace.index.shards() {
                Some(shards) => {
                    let step =
                        (HASHES * RECORDS_A_STEP / shards.len().max(1)).next_power_of_two().min(KeyHash::IN_SHARD);
                    WalkPlan { start: shards.scan_start() / step * step, step, uses_log_order: None }
                }
                None => WalkPlan { start: 0, step: HASHES, uses_log_order: None },
            })
        });
        Self { keyspace: keyspace.clone(), plan, covered: skipped, route: Route::First { found: 0 } }
    }

    /// Restarts the walk at its current position, and returns the number of hashes before that position.
    ///
    /// A walk that skips those hashes from the start then finds the remaining records in the same order as this one.
    pub fn skip_covered(&mut self) -> u64 {
        self.route = Route::First { found: 0 };
        self.covered
    }

    /// Replaces `positions` with the positions of the next records, which may be none. Returns false at the end.
    pub fn step(
        &mut self,
        engine: &Engine,
        snapshot: &OpenSnapshot,
        positions: &mut Vec<u64>,
        guard: &Guard<'_>,
    ) -> Result<bool> {
        positions.clear();
        let keyspace = &*self.keyspace;
        let view = &snapshot.view;
        let WalkPlan { start, step, .. } = self.plan;
        let next = (start + self.covered) % HASHES;
        match &mut self.route {
            _ if self.covered == HASHES => return Ok(false),
            Route::First { found: FIRST_RECORDS.. } => {
                self.route = match self.uses_log_order(engine, snapshot) {
                    true => Route::Log { segment: 0, summaries: None, block: Vec::new() },
                    false => Route::Index,
                };
            }
            Route::First { found } => {
                snapshot.positions_in(keyspace, next..next + step, positions, guard)?;
                if let Some(shards) = keyspace.index.shards()
                    && *found == 0
                    && self.covered > 0
                {
                    shards.set_scan_start(next);
                }
                *found += positions.len();
                self.covered += step;
            }
            Route::Index => {
                let step = (KeyHash::IN_SHARD - next % KeyHash::IN_SHARD).min(HASHES - self.covered);
                snapshot.positions_in(keyspace, next..next + step, positions, guard)?;
                self.covered += step;
            }
            Route::Log { segment: number, summaries, block } => {
                let Some(segment) = view.segments.all().get(*number) else { return Ok(false) };
                let range = segment.start()..segment.end().min(snapshot.position);
                let open = || Box::new(Summaries::new(&view.files, segment, range, engine.context().hasher));
                let has_more = match summaries.get_or_insert_with(open).next_block(segment, block) {
                    // A segment with no live records may be removed even while a snapshot is open.
                    Err(error) if error.missing_file().is_some() && engine.was_compacted(segment)? => false,
                    outcome => outcome?,
                };
                if !has_more {
                    *number += 1;
                    *summaries = None;
                    return Ok(true);
                }
                let is_ahead = |hash: KeyHash| hash.bits().wrapping_sub(start) % HASHES >= self.covered;
                block.retain(|summary| {
                    summary.kind.is_put() && summary.keyspace == keyspace.id && is_ahead(summary.hash)
                });
                let mut replaced = Vec::new();
                let mut pipeline = Pipeline::new(block.len());
                while let Some(Summary { hash, position, .. }) =
                    pipeline.next_record(view, Prefetch::Bucket, block, guard)
                {
                    replaced.clear();
                    if keyspace.index.holds(hash, segment.location_of(position), guard)? {
                        replaced.push(position);
                    } else {
                        snapshot.history.seen_by(snapshot.position, keyspace.id, hash.alone(), &mut replaced);
                    }
                    if replaced.contains(&position) {
                        positions.push(position);
                    }
                }
                if let [first, .., last] = positions[..] {
                    segment.read_ahead(first..last);
                }
            }
        }
        Ok(true)
    }

    fn uses_log_order(&self, engine: &Engine, snapshot: &OpenSnapshot) -> bool {
        let live_bytes: u64 = engine.current_state().usage.live_of(&self.keyspace).sum();
        let log_bytes = snapshot.view.segments.bytes();
        let is_better = log_bytes >= SMALL_LOG.min(engine.context().tuning.checkpoint_gap)
            && live_bytes * LOG_ORDER_FROM >= log_bytes;
        snapshot.plan_for(&self.keyspace, |plan| *plan.get_or_insert(self.plan).uses_log_order.get_or_insert(is_better))
    }
}
