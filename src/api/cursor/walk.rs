//! Finding the records of one keyspace at one moment, each once, a few at a time.

use std::sync::Arc;

use crate::api::snapshot::OpenSnapshot;
use crate::base::Result;
use crate::concurrency::Guard;
use crate::engine::Engine;
use crate::index::SHARDS;
use crate::log::{Summaries, Summary};
use crate::state::Keyspace;

/// A keyspace that fills this fraction of the log is read in the log's order, which a cold disk does far faster.
const LOG_ORDER_FROM: u64 = 8;
/// Below this size the order does not matter.
const SMALL_LOG: u64 = 4 << 20;

pub struct Walk {
    keyspace: Arc<Keyspace>,
    route: Route,
}

enum Route {
    Index { next_shard: usize },
    Log { segment: usize, summaries: Option<Box<Summaries>>, block: Vec<Summary> },
}

impl Walk {
    pub fn new(engine: &Engine, snapshot: &OpenSnapshot, keyspace: &Arc<Keyspace>) -> Self {
        let segments = &snapshot.view.segments;
        let live_bytes: u64 = engine.state().usage.live_of(keyspace).iter().sum();
        // A segment with nothing live in it may be removed under a snapshot, so it has to be held open.
        let is_log_better = segments.bytes() >= SMALL_LOG.min(engine.context().tuning.checkpoint_gap)
            && live_bytes * LOG_ORDER_FROM >= segments.bytes()
            && segments.all().iter().all(|segment| segment.is_held_open());
        let route = match is_log_better {
            true => Route::Log { segment: 0, summaries: None, block: Vec::new() },
            false => Route::Index { next_shard: 0 },
        };
        Self { keyspace: keyspace.clone(), route }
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
        let (keyspace, view) = (&*self.keyspace, &snapshot.view);
        match &mut self.route {
            Route::Index { next_shard: SHARDS.. } => return Ok(false),
            Route::Index { next_shard } => {
                snapshot.positions_in(engine, keyspace, *next_shard, positions, guard)?;
                *next_shard += 1;
            }
            Route::Log { segment: number, summaries, block } => {
                let Some(segment) = view.segments.all().get(*number) else { return Ok(false) };
                let range = segment.start()..segment.end().min(snapshot.position);
                let open = || Box::new(Summaries::new(&view.files, segment, range, engine.context().hasher));
                if !summaries.get_or_insert_with(open).next_block(segment, block)? {
                    (*number, *summaries) = (*number + 1, None);
                    return Ok(true);
                }
                block.retain(|summary| summary.kind.is_put() && summary.keyspace == keyspace.id);
                let mut replaced = Vec::new();
                for (at, &Summary { hash, position, .. }) in block.iter().enumerate() {
                    block.get(at + 16).inspect(|ahead| keyspace.index.prefetch(ahead.hash, guard));
                    replaced.clear();
                    if keyspace.index.holds(hash, segment.location_of(position), guard)? {
                        replaced.push(position);
                    } else {
                        engine.history().seen_by(snapshot.position, keyspace.id, hash..=hash, &mut replaced);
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
}
