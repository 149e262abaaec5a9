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
use crate::state::Keyspace;

/// A keyspace that fills this fraction of the log is read in the log's order, which a cold disk does far faster.
const LOG_ORDER_FROM: u64 = 8;
/// Below this size the order does not matter.
const SMALL_LOG: u64 = 4 << 20;
/// How many records are found in small steps, and about how many in each.
const FIRST_RECORDS: usize = 64;
const RECORDS_A_STEP: u64 = 8;
const HASHES: u64 = KeyHash::ALL.end;

pub struct Walk {
    keyspace: Arc<Keyspace>,
    plan: WalkPlan,
    /// How many hashes from the plan's start, going round, have been covered through the index.
    covered: u64,
    route: Route,
}

enum Route {
    First { found: usize },
    Index,
    Log { segment: usize, summaries: Option<Box<Summaries>>, block: Vec<Summary> },
}

impl Walk {
    pub fn new(snapshot: &OpenSnapshot, keyspace: &Arc<Keyspace>) -> Self {
        let plan = snapshot.plan_for(keyspace, |plan| {
            *plan.get_or_insert_with(|| match keyspace.index.shards() {
                Some(shards) => {
                    let step =
                        (HASHES * RECORDS_A_STEP / shards.len().max(1)).next_power_of_two().min(KeyHash::IN_SHARD);
                    WalkPlan { start: shards.scan_start() / step * step, step, goes_by_log: None }
                }
                None => WalkPlan { start: 0, step: HASHES, goes_by_log: None },
            })
        });
        Self { keyspace: keyspace.clone(), plan, covered: 0, route: Route::First { found: 0 } }
    }

    /// Replaces `positions` with those of some more records, perhaps none. Returns false at the end.
    pub fn step(
        &mut self,
        engine: &Engine,
        snapshot: &OpenSnapshot,
        positions: &mut Vec<u64>,
        guard: &Guard<'_>,
    ) -> Result<bool> {
        positions.clear();
        let (keyspace, view, WalkPlan { start, step, .. }) = (&*self.keyspace, &snapshot.view, self.plan);
        let next = (start + self.covered) % HASHES;
        match &mut self.route {
            _ if self.covered == HASHES => return Ok(false),
            Route::First { found: FIRST_RECORDS.. } => {
                self.route = match self.goes_by_log(engine, snapshot) {
                    true => Route::Log { segment: 0, summaries: None, block: Vec::new() },
                    false => Route::Index,
                };
            }
            Route::First { found } => {
                snapshot.positions_in(engine, keyspace, next..next + step, positions, guard)?;
                if let Some(shards) = keyspace.index.shards().filter(|_| *found == 0 && self.covered > 0) {
                    shards.set_scan_start(next);
                }
                (*found, self.covered) = (*found + positions.len(), self.covered + step);
            }
            Route::Index => {
                let step = (KeyHash::IN_SHARD - next % KeyHash::IN_SHARD).min(HASHES - self.covered);
                snapshot.positions_in(engine, keyspace, next..next + step, positions, guard)?;
                self.covered += step;
            }
            Route::Log { segment: number, summaries, block } => {
                let Some(segment) = view.segments.all().get(*number) else { return Ok(false) };
                let range = segment.start()..segment.end().min(snapshot.position);
                let open = || Box::new(Summaries::new(&view.files, segment, range, engine.context().hasher));
                let has_more = match summaries.get_or_insert_with(open).next_block(segment, block) {
                    // A segment with nothing live in it may be removed even under a snapshot.
                    Err(error) if error.missing_file().is_some() && engine.was_compacted(segment)? => false,
                    outcome => outcome?,
                };
                if !has_more {
                    (*number, *summaries) = (*number + 1, None);
                    return Ok(true);
                }
                let is_ahead = |hash: KeyHash| hash.bits().wrapping_sub(start) % HASHES >= self.covered;
                block.retain(|summary| {
                    summary.kind.is_put() && summary.keyspace == keyspace.id && is_ahead(summary.hash)
                });
                let mut replaced = Vec::new();
                for (at, &Summary { hash, position, .. }) in block.iter().enumerate() {
                    block.get(at + 16).inspect(|ahead| keyspace.index.prefetch(ahead.hash, guard));
                    replaced.clear();
                    if keyspace.index.holds(hash, segment.location_of(position), guard)? {
                        replaced.push(position);
                    } else {
                        engine.history().seen_by(snapshot.position, keyspace.id, hash.alone(), &mut replaced);
                    }
                    positions.extend(replaced.contains(&position).then_some(position));
                }
                if let [first, .., last] = positions[..] {
                    segment.read_ahead(first..last);
                }
            }
        }
        Ok(true)
    }

    fn goes_by_log(&self, engine: &Engine, snapshot: &OpenSnapshot) -> bool {
        let (live_bytes, log_bytes) =
            (engine.state().usage.live_of(&self.keyspace).sum::<u64>(), snapshot.view.segments.bytes());
        let is_better = log_bytes >= SMALL_LOG.min(engine.context().tuning.checkpoint_gap)
            && live_bytes * LOG_ORDER_FROM >= log_bytes;
        snapshot.plan_for(&self.keyspace, |plan| *plan.get_or_insert(self.plan).goes_by_log.get_or_insert(is_better))
    }
}
