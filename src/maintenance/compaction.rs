//! Compaction: copy a segment's live records to the end of the log, sync, drop it from the manifest, remove its file.

use std::sync::Arc;

use super::Job;
use super::compression::Encoding;
use super::files::StoreFiles;
use super::rewrite::{Fate, Policy, Verdict, must_keep_tombstones, rewrite};
use super::schedule::TICK;
use super::victims::{RoomForCopies, choose_victims, dead_segments};
use crate::base::progress::Meter;
use crate::base::{ErrorKind, Result};
use crate::log::{Segment, Summary, reserve};

/// The compaction policy, which copies every live record.
pub struct KeepAll(Verdict);

impl KeepAll {
    pub fn new(job: &Job<'_>) -> Self {
        Self(Encoding::verdict_for_copies(job))
    }
}

impl Policy for KeepAll {
    fn decide(&mut self, _: &Summary) -> Verdict {
        self.0
    }
}

/// Copies the live records of `victims` and removes those segments from the store. They must be in log order.
///
/// Returns how many were removed, which is at least one. The round ends early if the disk has no room for the rest.
pub fn compact(
    job: &Job<'_>,
    files: &mut StoreFiles,
    mut victims: Vec<Arc<Segment>>,
    policy: &mut dyn Policy,
    meter: &mut Meter<'_>,
) -> Result<usize> {
    // Compaction may take long, and keys with a TTL may be written meanwhile, so schedule a sweep.
    if let Some(sweeper) = job.maintenance.sweeper.get() {
        sweeper.wake_after(TICK);
    }
    let active = job.state()?.view.segments.active().id;
    if victims.last().is_some_and(|last| last.id == active) {
        job.seal_active_segment()?;
    }
    let mut finished = 0;
    for victim in &victims {
        if finished > 0 && !has_room_for(job, victim, &victims, policy)? {
            break;
        }
        match job.mark_if_damaged(victim, rewrite(job, victim, Fate::LeavesWith(&victims), policy, meter)) {
            Ok(_) => finished += 1,
            Err(error) if finished > 0 && error.kind() == ErrorKind::DiskFull => break,
            Err(error) => return Err(error),
        }
    }
    // A segment's tombstones matter only to older segments, so the first victims may leave without the rest.
    victims.truncate(finished);
    files.drop_segments(job, victims).map(|()| finished)
}

/// Whether the copies from one of the `victims` still fit on the disk. The round's plan may be outdated: another program
/// may have taken the space, or a delete in an older segment may mean that the tombstones have to be kept after all.
fn has_room_for(job: &Job<'_>, victim: &Segment, victims: &[Arc<Segment>], policy: &dyn Policy) -> Result<bool> {
    let room = room_for_copies(job)?.on_disk;
    // This is the usual case, and it avoids looking at every older segment.
    if victim.len() <= room {
        return Ok(true);
    }
    let state = job.state()?;
    let keeps_tombstones = must_keep_tombstones(&state, victim, victims, policy);
    let tombstones = if keeps_tombstones { state.usage.of(victim).tombstones } else { 0 };
    Ok(state.usage.live_in(victim) + tombstones <= room)
}

pub fn room_for_copies(job: &Job<'_>) -> Result<RoomForCopies> {
    let log = job.state()?.view.segments.clone();
    let on_disk = reserve::room_for_copies(&job.files.folder, &log)?;
    Ok(RoomForCopies { on_disk, within_limit: job.room_within_limit()? })
}

/// The result of an attempt to run a round of compaction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Round {
    NotNeeded,
    Done,
    /// There is too much garbage, but it is in damaged segments, or there is no room to compact them.
    Impossible,
}

/// Makes one round of compaction if there is more garbage than the allowance.
pub fn compact_if_over_allowance(job: &Job<'_>, files: &mut StoreFiles, allowance: u64) -> Result<Round> {
    let room = room_for_copies(job)?;
    let damaged = job.damaged();
    let chosen = choose_victims(&*job.state()?, allowance, room, &damaged);
    match chosen {
        None => Ok(Round::NotNeeded),
        Some(victims) if victims.is_empty() => Ok(Round::Impossible),
        Some(victims) => {
            compact(job, files, victims, &mut KeepAll::new(job), &mut Meter::default()).map(|_| Round::Done)
        }
    }
}

/// Runs one round of background compaction if one is due, and returns whether it did. Reports the result to the write
/// throttle, which applies backpressure.
pub fn compact_some(job: &Job<'_>, files: &mut StoreFiles, is_idle: bool) -> Result<bool> {
    let state = job.state()?;
    // After a namespace is emptied, use the lower allowance of an idle store. A small store that regularly drops its
    // old data may never be idle, and would otherwise keep a whole segment of garbage.
    let allowance = job.engine.garbage_allowance(&state, is_idle || state.usage.has_emptied_keyspace());
    drop(state);
    let outcome = compact_if_over_allowance(job, files, allowance);
    let throttle = job.engine.throttle();
    match &outcome {
        Ok(Round::NotNeeded) => throttle.note_little_garbage(),
        Ok(round) => throttle.set_stuck(*round == Round::Impossible),
        Err(error) => throttle.set_stuck(!error.is_interruption()),
    }
    Ok(outcome? == Round::Done)
}

/// Removes the segments that have almost no live data, and returns whether there were any.
///
/// The active segment is included only if it has at least `active_garbage` bytes of garbage.
pub fn remove_dead_segments(job: &Job<'_>, files: &mut StoreFiles, active_garbage: u64) -> Result<bool> {
    let damaged = job.damaged();
    let dead = dead_segments(&*job.state()?, active_garbage, &damaged);
    if dead.is_empty() {
        return Ok(false);
    }
    compact(job, files, dead, &mut KeepAll::new(job), &mut Meter::default())?;
    Ok(true)
}
