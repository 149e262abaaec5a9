//! Which segments to compact.

use std::collections::HashSet;
use std::sync::Arc;

use crate::base::units::MIB;
use crate::engine::NEGLIGIBLE_GARBAGE;
use crate::log::{FileId, Segment};
use crate::state::State;

/// Small segments are compacted together up to this size, since each round costs three syncs.
pub const ROUND_BYTES: u64 = 32 * MIB;
const ROUND_SEGMENTS: usize = 1_024;
/// A segment counts as dead if the bytes to copy are at most its garbage divided by this.
const DEAD_FRACTION: u64 = 64;

#[derive(Clone)]
pub struct Candidate {
    pub segment: Arc<Segment>,
    live: u64,
    /// Bytes of replaced values.
    pub dead: u64,
    tombstones: u64,
    /// An upper bound on the bytes that compacting the segment would copy.
    pub copy_bytes: u64,
    pub is_empty: bool,
}

/// How many bytes a round of compaction may copy. A round frees no space until it ends.
#[derive(Clone, Copy)]
pub struct RoomForCopies {
    /// The free disk space, including the reserve. No round may exceed it.
    pub on_disk: u64,
    /// The room within the size limit. Only a round with a single segment may exceed it.
    pub within_limit: u64,
}

impl Candidate {
    /// Every segment, oldest first.
    pub fn all(state: &State) -> impl Iterator<Item = Self> + '_ {
        let mut keeps_tombstones = false;
        state.view.segments.all().iter().map(move |segment| {
            let usage = state.usage.of(segment);
            let live = state.usage.live_in(segment);
            let dead = usage.values.saturating_sub(live);
            let copy_bytes = live + if keeps_tombstones { usage.tombstones } else { 0 };
            keeps_tombstones |= dead > 0;
            let is_empty = usage.values + usage.tombstones == 0;
            Self { segment: segment.clone(), live, dead, tombstones: usage.tombstones, copy_bytes, is_empty }
        })
    }

    /// The segments before this one that have dead values.
    pub fn with_dead_values_before(state: &State, segment: FileId) -> impl Iterator<Item = FileId> + '_ {
        let older = Self::all(state).take_while(move |candidate| candidate.segment.id < segment);
        older.filter(|candidate| candidate.dead > 0).map(|candidate| candidate.segment.id)
    }

    pub fn garbage(&self) -> u64 {
        self.dead + self.tombstones
    }
}

/// Takes candidates from the front until the round is full, they hold `enough` garbage, or their copies would not fit
/// in `room`. Returns their segments in log order.
pub fn one_round(candidates: impl Iterator<Item = Candidate>, enough: u64, room: RoomForCopies) -> Vec<Arc<Segment>> {
    let mut round = Vec::new();
    let (mut bytes, mut copy_bytes, mut garbage) = (0, 0, 0);
    for candidate in candidates.take(ROUND_SEGMENTS) {
        bytes += candidate.segment.len();
        copy_bytes += candidate.copy_bytes;
        let is_full = bytes > ROUND_BYTES || garbage >= enough || copy_bytes > room.within_limit.min(room.on_disk / 2);
        if copy_bytes > room.on_disk || is_full && !round.is_empty() {
            break;
        }
        garbage += candidate.garbage();
        round.push(candidate.segment);
    }
    round.sort_by_key(|segment| segment.id);
    round
}

/// The segments that can be removed with almost no copying, whatever their size.
///
/// The active segment is included only if it has at least `active_garbage` bytes of garbage.
pub fn dead_segments(state: &State, active_garbage: u64, damaged: &HashSet<FileId>) -> Vec<Arc<Segment>> {
    let active = state.view.segments.active().id;
    let mut keeps_tombstones = false;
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

/// The segments that the expiry sweep has emptied, if they are large enough to be worth a round. They are removed even
/// while garbage is within the allowance. Removing them steadily lets the log reuse pages of memory that were just
/// freed, which is much faster than using pages that have been free for a long time.
fn expired_segments(state: &State, damaged: &HashSet<FileId>) -> Option<Vec<Arc<Segment>>> {
    let mut dead = dead_segments(state, u64::MAX, damaged);
    let expired = dead.iter().rposition(|segment| state.usage.is_swept_clean(segment))?;
    dead.truncate(expired + 1);
    (dead.iter().map(|segment| segment.len()).sum::<u64>() >= ROUND_BYTES / 2).then_some(dead)
}

/// Chooses the segments to compact now. Returns `None` if no compaction is needed. Returns an empty list if there is
/// too much garbage, but damage or a lack of space prevents compacting it.
pub fn choose_victims(
    state: &State,
    allowance: u64,
    room: RoomForCopies,
    damaged: &HashSet<FileId>,
) -> Option<Vec<Arc<Segment>>> {
    let garbage = state.usage.garbage_bytes();
    if garbage <= allowance {
        return expired_segments(state, damaged);
    }
    // Sealing the active segment early is worthwhile only if it holds at least half of the garbage.
    let dead = dead_segments(state, garbage / 2, damaged);
    if !dead.is_empty() {
        return Some(dead);
    }
    let mut candidates: Vec<Candidate> = Candidate::all(state).collect();
    candidates.pop_if(|active| active.garbage() < garbage / 2);
    let is_damaged = |candidate: &Candidate| damaged.contains(&candidate.segment.id);
    let enough = garbage - allowance + allowance / 8;

    // A tombstone can be dropped only when no older segment has dead values. So if much of the garbage is tombstones,
    // compact the oldest segments first.
    let reachable = candidates.iter().take_while(|candidate| !is_damaged(candidate));
    if reachable.clone().map(|candidate| candidate.tombstones).sum::<u64>() > garbage / 3 {
        let oldest = one_round(reachable.filter(|candidate| candidate.garbage() > 0).cloned(), enough, room);
        if !oldest.is_empty() {
            return Some(oldest);
        }
    }
    candidates.retain(|candidate| candidate.dead > 0 && candidate.copy_bytes <= room.on_disk && !is_damaged(candidate));
    let dead_share = |candidate: &Candidate| candidate.dead as f64 / candidate.segment.len() as f64;
    candidates.sort_by(|a, b| dead_share(b).total_cmp(&dead_share(a)));
    Some(one_round(candidates.into_iter(), enough, room))
}
