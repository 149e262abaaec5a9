//! Writes a hint file for each sealed and synced segment, so that opening the store need not read its records.

use super::turn::Turn;
use super::{Job, compression};
use crate::base::Result;
use crate::log::{Segment, hint};
use crate::state::State;

/// If all keys of a segment expire within this time, the segment will be removed before a hint or a checkpoint for it
/// is useful.
const SHORT_LIFE_MS: u64 = 10_000;
/// A store whose size limit is below this gets no hints, because replaying its log is fast enough.
const MIN_SIZE_LIMIT_FOR_HINTS: u64 = 256 << 20;

#[derive(Default)]
pub struct HintWriter {
    /// No sealed segment before this position needs a hint.
    done_through: u64,
}

impl HintWriter {
    pub fn write_hints(&mut self, turn: &Turn<'_>) -> Result<()> {
        let job = &turn.job;
        let (engine, folder) = (job.engine, &job.files.folder);
        if engine.throttle().is_short_of_space()
            || engine.size_limit().is_some_and(|limit| limit.0 < MIN_SIZE_LIMIT_FOR_HINTS)
            || compression::skips_hints_and_checkpoint(job)?
        {
            return Ok(());
        }
        let segments = job.state()?.view.segments.clone();
        for segment in segments.from(self.done_through) {
            if segment.limit() > turn.files.recorded_position() {
                break;
            }
            let is_wanted = !is_short_lived(job, &*job.state()?, segment) && !job.damaged().contains(&segment.id);
            if is_wanted && folder.file_len(&segment.id.hint_name())?.is_none() {
                // A hint is at most half as long as its segment.
                if !has_room_for_optional_file(job, segment.len() / 2)? {
                    break;
                }
                let written = hint::write(&job.files, segment, engine.context().hasher, || job.check_cancelled());
                let len = job.mark_if_damaged(segment, written)?;
                engine.counters()?.add_auxiliary(len);
                engine.space()?.note_resize(0, len)?;
            }
            self.done_through = segment.limit();
        }
        Ok(())
    }

    /// Writes the missing hints if there are only a few. A busy store is usually a few hints behind, and the next open
    /// would have to read those segments in full.
    pub fn write_hints_for_close(&mut self, turn: &Turn<'_>) -> Result<()> {
        let missing = turn.job.state()?.view.segments.from(self.done_through).len() - 1;
        if missing <= turn.job.engine.context().tuning.hints_at_close { self.write_hints(turn) } else { Ok(()) }
    }
}

pub fn is_short_lived(job: &Job<'_>, state: &State, segment: &Segment) -> bool {
    let expired_by = state.usage.of(segment).latest_expiry;
    job.maintenance.is_enabled() && (1..job.engine.clock().now() + SHORT_LIFE_MS).contains(&expired_by)
}

/// Whether there is disk space for a hint or a checkpoint. These files are optional, so one may take only a quarter of
/// the free space. The rest is left for concurrent writes.
pub fn has_room_for_optional_file(job: &Job<'_>, len: u64) -> Result<bool> {
    Ok(job.files.folder.free_bytes()? / 4 > len)
}
