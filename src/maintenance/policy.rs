//! When to compact, and which segments.

use std::collections::HashSet;
use std::sync::Arc;

use crate::base::units::MIB;
use crate::engine::NEGLIGIBLE_GARBAGE;
use crate::log::{FileId, Segment};
use crate::state::State;

/// Small segments are compacted together up to this size, since each round costs three syncs.
const ROUND_BYTES: u64 = 32 * MIB;
const ROUND_SEGMENTS: usize = 1_024;
/// A segment counts as dead if at most this fraction of it has to be copied.
const DEAD_FRACTION: u64 = 64;

#[derive(Clone)]
pub struct Candidate {
    pub segment: Arc<Segment>,
    live: u64,
    /// Bytes of replaced values.
    pub dead: u64,
    pub tombstones: u64,
    pub is_empty: bool,
}

impl Candidate {
    /// Every segment, oldest first.
    pub fn all(state: &State) -> impl Iterator<Item = Self> + '_ {
        state.view.segments.all().iter().map(|segment| {
            let usage = state.usage.of(segment);
            let live = state.usage.live_in(segment);
            Self {
                segment: segment.clone(),
                live,
                dead: usage.values.saturating_sub(live),
                tombstones: usage.tombstones,
                is_empty: usage.values + usage.tombstones == 0,
            }
        })
    }

    pub fn garbage(&self) -> u64 {
        self.dead + self.tombstones
    }
}

/// The first candidates, as many as make one round or hold `enough` garbage.
pub fn one_round(candidates: impl Iterator<Item = Candidate>, enough: u64) -> Vec<Arc<Segment>> {
    let (mut round, mut bytes, mut garbage) = (Vec::new(), 0, 0);
    for candidate in candidates.take(ROUND_SEGMENTS) {
        bytes += candidate.segment.len();
        if !round.is_empty() && (bytes > ROUND_BYTES || garbage >= enough) {
            break;
        }
        garbage += candidate.garbage();
        round.push(candidate.segment);
    }
    round.sort_by_key(|segment| segment.id);
    round
}

/// The segments that can go with next to no copying, however many bytes that is. The active one counts if it holds
/// `active_garbage` or more.
pub fn dead_segments(state: &State, active_garbage: u64, damaged: &HashSet<FileId>) -> Vec<Arc<Segment>> {
    let (active, mut keeps_tombstones) = (state.view.segments.active().id, false);
    let dead = Candidate::all(state).filter(|candidate| {
        let Candidate { segment, live, dead, tombstones, .. } = candidate;
        let copied = live + if keeps_tombstones { *tombstones } else { 0 };
        let is_dead = copied * DEAD_FRACTION <= candidate.garbage()
            && candidate.garbage() >= if segment.id == active { active_garbage.max(NEGLIGIBLE_GARBAGE) } else { 1 }
            && !damaged.contains(&segment.id);
        keeps_tombstones |= !is_dead && *dead > 0;
        is_dead
    });
    dead.take(ROUND_SEGMENTS).map(|candidate| candidate.segment).collect()
}

/// The segments that the sweep has emptied, once they are worth a round. They need not wait for more garbage, and
/// freeing them steadily lets the log grow into the same memory, which is far quicker than memory that has lain free.
fn expired_segments(state: &State, damaged: &HashSet<FileId>) -> Option<Vec<Arc<Segment>>> {
    let mut dead = dead_segments(state, u64::MAX, damaged);
    let expired = dead.iter().rposition(|segment| state.usage.is_swept_clean(segment))?;
    dead.truncate(expired + 1);
    (dead.iter().map(|segment| segment.len()).sum::<u64>() >= ROUND_BYTES / 2).then_some(dead)
}

/// The segments to compact now. `None` if there is little garbage, and empty if none of it can be reached.
pub fn choose_victims(state: &State, allowance: u64, damaged: &HashSet<FileId>) -> Option<Vec<Arc<Segment>>> {
    let garbage = state.usage.garbage_bytes();
    if garbage <= allowance {
        return expired_segments(state, damaged);
    }
    // Sealing the active segment early pays only if it holds most of the garbage.
    let dead = dead_segments(state, garbage / 2, damaged);
    if !dead.is_empty() {
        return Some(dead);
    }
    let mut candidates: Vec<Candidate> = Candidate::all(state).collect();
    candidates.pop_if(|active| active.garbage() < garbage / 2);
    let is_damaged = |candidate: &Candidate| damaged.contains(&candidate.segment.id);
    // A tombstone can go only when no older segment has dead values, so they go by compacting the oldest first.
    let reachable = candidates.iter().position(is_damaged).unwrap_or(candidates.len());
    if candidates[..reachable].iter().map(|candidate| candidate.tombstones).sum::<u64>() > garbage / 3 {
        candidates.truncate(reachable);
        candidates.retain(|candidate| candidate.garbage() > 0);
    } else {
        candidates.retain(|candidate| candidate.dead > 0 && !is_damaged(candidate));
        let dead_share = |candidate: &Candidate| candidate.dead as f64 / candidate.segment.len() as f64;
        candidates.sort_by(|a, b| dead_share(b).total_cmp(&dead_share(a)));
    }
    Some(one_round(candidates.into_iter(), garbage - allowance + allowance / 8))
}
