//! File work that runs in the background to keep it off the write path: preparing pages, trimming them, and writeback.

use super::{Engine, Writing};
use crate::base::Result;
use crate::base::units::{KIB, MIB};
use crate::fs::{Access, Advice};
use crate::log::{Preparer, Word};

/// Prepared pages up to this size are kept however slowly the log grows.
const NEGLIGIBLE_PREPARED_BYTES: u64 = 256 * KIB;

/// Writeback is started for this much at a time. It is a multiple of the huge page, so no page is written half full.
const WRITEBACK_STEP: u64 = 4 * MIB;

impl Engine {
    pub fn preparer(&self) -> Result<&Preparer> {
        Ok(&self.writing()?.preparer)
    }

    /// Gets the pages ready that the next commits will need. The write lock must not be held.
    pub fn prepare_log(&self) {
        if let Ok(preparer) = self.preparer()
            && let Ok(view) = self.view(&self.pin()).map(|view| view.segments.clone())
        {
            preparer.work_ahead(&view);
        }
    }

    /// Frees the prepared pages if they would last for more than four seconds at the current write rate.
    ///
    /// Keeping them would waste disk space, and each fsync would write a whole huge page for a few records.
    pub fn trim_if_slowed_down(&self, bytes_in_last_second: u64) {
        let prepared_bytes = self.preparer().map_or(0, Preparer::prepared_bytes);
        if prepared_bytes > NEGLIGIBLE_PREPARED_BYTES.max(bytes_in_last_second.saturating_mul(4)) {
            // Ignore errors: a failed trim only wastes space.
            let _ = self.begin_commit(&self.pin()).and_then(|mut committer| committer.trim());
        }
    }

    /// Starts writing the full pages of the log from this position on, so that the next sync has less to wait for.
    ///
    /// Returns the position to start from next time.
    pub fn start_writeback(&self, from: u64) -> u64 {
        let Ok(Writing { control, preparer, .. }) = self.writing() else { return from };
        let Ok(segments) = self.view(&self.pin()).map(|view| view.segments.clone()) else { return from };
        let from = from.max(control.get(Word::Synced));
        let active = segments.active();
        let until = active.id.position + active.len() / WRITEBACK_STEP * WRITEBACK_STEP;
        for segment in segments.from(from) {
            let start = from.saturating_sub(segment.id.position);
            let end = until.min(segment.end()) - segment.id.position;
            if start < end
                && let Ok(file) = self.context.folder.file(&segment.id.segment_name(), Access::Read)
            {
                preparer.unmap_full_pages(segment, start..end);
                file.advise(Advice::WriteBack, start..end);
            }
        }
        from.max(until)
    }
}
