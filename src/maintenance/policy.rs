//! When to compact, which segments, and how hard to slow writers that outrun it.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::base::units::{KIB, MIB};
use crate::engine::Engine;
use crate::log::{FileId, Segment};
use crate::state::State;

/// Small segments are compacted together up to this size, since each round costs three syncs.
const ROUND_BYTES: u64 = 32 * MIB;
const ROUND_SEGMENTS: usize = 1_024;
/// Less garbage than this is left alone even in an idle store.
const NEGLIGIBLE: u64 = 32 * KIB;
const RATIO_WHEN_FULL: f64 = 0.05;
const MAX_DELAY: Duration = Duration::from_secs(1);

pub struct Candidate {
    pub segment: Arc<Segment>,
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
            let dead = usage.values.saturating_sub(state.usage.live_in(segment));
            Self {
                segment: segment.clone(),
                dead,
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

impl Engine {
    /// How much garbage the log may hold.
    fn allowance(&self, state: &State, is_idle: bool) -> u64 {
        let is_full = self.maintenance.is_short_of_space.load(Relaxed);
        let ratio =
            if is_full { self.options().garbage_ratio.min(RATIO_WHEN_FULL) } else { self.options().garbage_ratio };
        let least = if is_idle || is_full { busy_minimum(state).min(NEGLIGIBLE) } else { busy_minimum(state) };
        least.max((state.usage.live_bytes() as f64 * ratio / (1.0 - ratio)) as u64)
    }

    /// The segments to compact now. `None` if there is little garbage, and empty if none of it can be reached.
    pub(super) fn choose_victims(
        &self,
        state: &State,
        is_idle: bool,
        damaged: &HashSet<FileId>,
    ) -> Option<Vec<Arc<Segment>>> {
        let (garbage, allowance) = (state.usage.garbage_bytes(), self.allowance(state, is_idle));
        if garbage <= allowance {
            return None;
        }
        let mut candidates: Vec<Candidate> = Candidate::all(state).collect();
        // Sealing the active segment early pays only if it holds most of the garbage.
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

    /// Wakes maintenance if it has work, and says how long the writer of `bytes` should pause to let it keep up.
    ///
    /// The pause grows with the square of the excess, so writers settle at the speed that compaction can sustain.
    #[cold]
    pub fn review(&self, state: &State, bytes: u64) -> Duration {
        let maintenance = &self.maintenance;
        let can_compact =
            self.options().auto_compact && !maintenance.is_paused.load(Relaxed) && !maintenance.is_stuck.load(Relaxed);
        let allowance = self.allowance(state, false);
        let garbage = if can_compact { state.usage.garbage_bytes().saturating_sub(allowance) } else { 0 };
        let retired = state.backlog.as_ref().map_or(0, |backlog| backlog.retired_bytes);
        if garbage > 0 || retired > ROUND_BYTES {
            maintenance.wake();
        }
        let excess = |bytes: u64, slack: u64| bytes.saturating_sub(slack) as f64 / slack as f64;
        let log_excess = excess(garbage, (allowance / 8).max(busy_minimum(state) * 3 / 2).max(512 * KIB));
        let blob_excess = if maintenance.is_stuck.load(Relaxed) {
            0.0
        } else {
            excess(retired, (state.blob_bytes / 4).max(256 * MIB))
        };
        Duration::from_nanos((bytes as f64 * 20.0 * log_excess.max(blob_excess).powi(2)) as u64).min(MAX_DELAY)
    }
}

/// While writes go on, a segment's worth of garbage is always allowed.
fn busy_minimum(state: &State) -> u64 {
    state.view.segments.active().capacity.min(ROUND_BYTES)
}
