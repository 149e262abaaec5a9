//! Manual compaction, which a user requests by calling `compact`.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::compaction::{KeepAll, Round, compact, compact_if_over_allowance, room_for_copies};
use super::rewrite::{Policy, Verdict};
use super::turn::Turn;
use super::victims::{Candidate, one_round};
use super::{Maintenance, checkpoints, eviction, expiry, room, sorting};
use crate::base::progress::Meter;
use crate::base::{Error, Result};
use crate::log::{FileId, Summary};

/// Eviction and a full disk compact segments out of order, which copies tombstones past the end of a pass. A tombstone
/// holds its key, so another pass follows. A busy cache could cause that forever, hence the limit.
const MAX_PASSES: usize = 4;

/// The policy of one pass over all segments, from the oldest to the newest.
struct FullPass {
    keep_all: KeepAll,
    /// The segments that had dead values when the pass began. Its tombstones cannot have deleted any later ones.
    with_dead_values: HashSet<FileId>,
}

impl Policy for FullPass {
    fn decide(&mut self, put: &Summary) -> Verdict {
        self.keep_all.decide(put)
    }

    fn may_hold_deleted_values(&self, older: FileId) -> bool {
        self.with_dead_values.contains(&older)
    }
}

impl Maintenance {
    /// Removes all the garbage that there is when it starts. A store with a size limit goes on evicting meanwhile.
    pub fn compact(&self, meter: &mut Meter<'_>) -> Result<()> {
        let mut turn = self.wait_for_turn(meter)?;
        let mut compressor = self.compressor.lock();
        self.engine.load_index(|| turn.job.check_cancelled())?;
        sweep_every_segment(&mut turn, meter)?;
        // A crash may have left files that hold deleted data.
        turn.files.survey(&turn.job, true)?;
        turn.files.remove_obsolete(&turn.job)?;
        let incompressible = compressor.prepare_conversion(&mut turn, meter)?;
        sorting::sort_keyspaces(&turn.job, meter)?;
        for _ in 0..MAX_PASSES {
            self.has_copied_tombstones.store(false, Relaxed);
            compact_every_segment(&mut turn, meter)?;
            if !self.has_copied_tombstones.load(Relaxed) {
                break;
            }
        }
        compressor.convert_store(&mut turn, &incompressible, meter)?;
        turn.job.begin_commit(&self.engine.pin())?.trim()?;
        checkpoints::replace_checkpoint_with_deleted_keys(&mut turn)?;
        // The next put reports it if there is still no room for the reserve.
        let _ = self.engine.keep_reserve();
        meter.finish()
    }
}

fn sweep_every_segment(turn: &mut Turn<'_>, meter: &mut Meter<'_>) -> Result<()> {
    let job = turn.job.clone();
    for segment in expiry::segments_with_expired_keys(&job)? {
        eviction::evict_between_steps(turn)?;
        while let Err(error) = expiry::sweep_now(&job, &segment, meter) {
            match error.shortage() {
                Some(shortage) if room::free_disk_space(turn, shortage)? => {}
                _ => return Err(error),
            }
        }
    }
    Ok(())
}

/// Compacts from the oldest segment to the newest, so that no tombstone has to be kept. Garbage that is written in the
/// meantime is left for a later compaction.
fn compact_every_segment(turn: &mut Turn<'_>, meter: &mut Meter<'_>) -> Result<()> {
    let job = turn.job.clone();
    let has_garbage_in_active = Candidate::all(&*job.state()?).last().is_some_and(|active| active.garbage() > 0);
    if has_garbage_in_active {
        job.seal_active_segment()?;
    }
    let first_new = job.state()?.view.segments.active().id;
    let is_due =
        |candidate: &Candidate| candidate.segment.id < first_new && (candidate.garbage() > 0 || candidate.is_empty);
    meter.expect(Candidate::all(&*job.state()?).filter(is_due).map(|candidate| candidate.segment.len()).sum());

    let with_dead_values = Candidate::with_dead_values_before(&*job.state()?, first_new).collect();
    let mut policy = FullPass { keep_all: KeepAll::new(&job), with_dead_values };
    let mut done_through = None;
    let mut waited_for_space = Duration::ZERO;
    loop {
        eviction::evict_between_steps(turn)?;
        let is_ahead = |candidate: &Candidate| Some(candidate.segment.id) > done_through;
        let due: Vec<Candidate> = Candidate::all(&*job.state()?).filter(is_ahead).filter(is_due).collect();
        if due.is_empty() {
            return Ok(());
        }
        let victims = one_round(due.into_iter(), u64::MAX, room_for_copies(&job)?);
        if !victims.is_empty() {
            let ids: Vec<FileId> = victims.iter().map(|victim| victim.id).collect();
            let removed = compact(&job, &mut turn.files, victims, &mut policy, meter)?;
            done_through = Some(ids[removed - 1]);
            waited_for_space = Duration::ZERO;
        } else if !turn.files.discard_kept_changes(&job)?
            && compact_if_over_allowance(&job, &mut turn.files, 0)? != Round::Done
            && !job.maintenance.wait_for_removed_segments(&mut waited_for_space)?
        {
            // There is no room to compact the oldest segment, and no later segment could be compacted to make room.
            return Err(Error::io("compact", job.files.folder.path(), &io::ErrorKind::StorageFull.into()));
        }
    }
}
