//! Keeping most of a reader's index in checkpoint pages that all readers share, while a writer changes the keys.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::{Engine, LoadedAt, UNVERIFIED};
use crate::base::progress::Meter;
use crate::base::{Error, Result};
use crate::index::Shards;
use crate::log::Word;
use crate::state::checkpoint::Checkpoint;

/// A special manifest version that makes the next refresh read the manifest. It is needed because a load records the
/// version that it read, even if its state is then discarded.
const UNREAD: u64 = u64::MAX;

impl Engine {
    /// Reloads a reader from a newer checkpoint once more than an eighth of its index is in private memory. Reads
    /// continue meanwhile.
    ///
    /// This is skipped under `ordered=true`, because the next sorted scan would have to wait for the order to be
    /// rebuilt.
    pub fn share_newer_checkpoint(&self) -> Result<()> {
        let Some(follower) = self.role.follower().filter(|follower| follower.is_verified()) else { return Ok(()) };
        let Some(control) = follower.control() else { return Ok(()) };
        let checkpointed = control.get(Word::CheckpointPosition);
        let is_new = checkpointed > follower.checkpointed.swap(checkpointed, Relaxed);
        let is_due = is_new && self.context.shares_tables && !self.options.ordered && self.has_large_private_index()?;
        if !is_due || !matches!(Checkpoint::open(&self.context), Ok(Some(_))) {
            return Ok(());
        }
        let mut until_closed = |_| if self.is_closing() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
        let loaded = control
            .while_loading(|| follower.load_once(&self.context, control, false, &mut Meter::new(&mut until_closed)));
        let mut state = self.state.lock();
        follower.manifest_version.store(UNREAD, Relaxed);
        // Ignore a failure: it only costs memory, and we try again at the next checkpoint.
        let Ok(Some((mut loaded, loaded_at))) = loaded else { return Ok(()) };
        let is_same_log = loaded_at.generation == follower.generation.load(Acquire)
            && loaded_at.applied != UNVERIFIED
            && follower.is_verified()
            && follower.control().is_some_and(|current| std::ptr::eq(current, control));
        if is_same_log
            && self.view(&self.pin()).is_ok()
            && loaded.state.follow(state.position, &mut Meter::default()).is_ok()
        {
            let applied = loaded.state.position;
            self.replace_state(follower, &mut state, loaded, LoadedAt { applied, ..loaded_at });
        }
        Ok(())
    }

    fn has_large_private_index(&self) -> Result<bool> {
        let guard = self.pin();
        let indexes =
            || Ok::<_, Error>(self.view(&guard)?.catalog.all().filter_map(|keyspace| keyspace.index.shards()));
        let unshared: u64 =
            indexes()?.filter(|shards| shards.can_be_shared()).map(|shards| shards.unshared_len(&guard)).sum();
        Ok(unshared * 8 > indexes()?.map(Shards::len).sum())
    }
}
