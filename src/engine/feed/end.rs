//! How far a feed may read: to the last commit, or to the last synced one.

use std::ptr;

use crate::base::Result;
use crate::engine::Engine;
use crate::log::{Manifest, Word, watermark};

/// Reads the log's end from the control page. That is much quicker than bringing the index up to date.
pub struct ReadableEnd {
    stamp: Stamp,
    /// What the files say is synced. The control page may not know it, if no writer has the store open.
    synced_on_disk: u64,
}

/// Changes whenever the log's files may have been replaced.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Stamp {
    /// The address of the control page's object, and its [`Word::LogEpoch`]. A restore changes one of them.
    history: (usize, u64),
    /// A writer that opens the store may replace a segment by a copy.
    generation: u64,
}

impl Stamp {
    fn of(engine: &Engine) -> Self {
        engine.any_control().map_or(Self::default(), |control| Self {
            history: (ptr::from_ref(control).addr(), control.get(Word::LogEpoch)),
            generation: control.get(Word::Generation),
        })
    }
}

impl ReadableEnd {
    /// Call this before opening the log's files.
    pub fn new(engine: &Engine) -> Result<Self> {
        let stamp = Stamp::of(engine);
        let mut synced_on_disk = 0;
        if engine.options.read_only {
            let (folder, store_id) = (&engine.context.folder, engine.context.store_id);
            synced_on_disk = watermark::read_or_zero(folder, store_id)?.max(Manifest::read(folder)?.position());
        }
        Ok(Self { stamp, synced_on_disk })
    }

    pub fn has_history_of(&self, earlier: &Self) -> bool {
        self.stamp.history == earlier.stamp.history
    }

    pub fn are_files_current(&self, engine: &Engine) -> bool {
        Stamp::of(engine) == self.stamp
    }

    /// Returns `None` if the caller must open the log's files again.
    pub fn get(&self, engine: &Engine, only_synced: bool) -> Result<Option<u64>> {
        let is_page_valid = engine.role.follower().is_none_or(|follower| follower.is_verified());
        let (visible, synced) = match engine.any_control() {
            Some(control) if is_page_valid => (control.get(Word::Tail), control.get(Word::Synced)),
            _ => (engine.state_for_reading(&engine.pin())?.position, 0),
        };
        let end = if only_synced { visible.min(synced.max(self.synced_on_disk)) } else { visible };
        // Check afterwards, because the stamp changes before the words do.
        Ok(self.are_files_current(engine).then_some(end))
    }
}
