//! MVCC snapshots: the store as of one log position. Snapshots, transactions, cursors and backups are built on this.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::{Guard, about_to_wait};
use crate::log::{Bookmark, Control, KeyHash, Word, names};
use crate::state::{Candidate, Found, History, Keyspace, Lookup, State, View};

/// From [`Engine::open_snapshot`] until [`Engine::close_snapshot`], replaced records stay findable and their files stay
/// on disk.
pub struct SnapshotView {
    pub view: Arc<View>,
    /// The history of the state that the view came from. Changed under the state lock, and read under its own locks.
    pub history: Arc<History>,
    pub position: u64,
    /// See [`State::last_change`].
    last_change: u64,
    /// The reload count at which the snapshot's files were last verified to be the right ones.
    checked_at_reload: AtomicU64,
}

impl SnapshotView {
    /// Returns the key's record as of the snapshot, even if it has expired.
    pub fn find(&self, engine: &Engine, namespace: &str, key: &[u8], guard: &Guard<'_>) -> Result<Option<Found<'_>>> {
        let Some(keyspace) = self.view.catalog.get(namespace) else { return Ok(None) };
        self.find_in(keyspace, key, engine.context.hash(key), Candidate::Unknown, guard)
    }

    /// Like [`SnapshotView::find`]. `first` must have been read from the index after the snapshot began.
    pub fn find_in(
        &self,
        keyspace: &Keyspace,
        key: &[u8],
        hash: KeyHash,
        first: Candidate,
        guard: &Guard<'_>,
    ) -> Result<Option<Found<'_>>> {
        let found = Lookup::new(keyspace, hash, first).find(&self.view.segments, guard, |segment, position| {
            let found = if position < self.position { Found::read(segment, position, key)? } else { None };
            Ok(found.filter(|found| found.record.header().keyspace == keyspace.id))
        })?;
        if found.is_some() {
            return Ok(found);
        }
        let mut replaced = Vec::new();
        self.history.seen_by(self.position, keyspace.id, hash.alone(), &mut replaced);
        for position in replaced {
            let found = self.record(position)?;
            if found.record.key() == key {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    pub fn record(&self, position: u64) -> Result<Found<'_>> {
        let lost =
            || self.view.files.folder.damaged(names::MANIFEST, 0, "a segment that a snapshot needs is not listed");
        let segment = self.view.segments.covering(position).ok_or_else(lost)?;
        Ok(Found { segment, record: segment.record(position)? })
    }

    /// Fills `positions` with the sorted positions of the snapshot's records in a range of hashes. A small index has
    /// only one range.
    pub fn positions_in(
        &self,
        keyspace: &Keyspace,
        hashes: Range<u64>,
        positions: &mut Vec<u64>,
        guard: &Guard<'_>,
    ) -> Result<()> {
        positions.clear();
        keyspace.index.for_each(hashes.clone(), guard, |location| {
            let position = self.view.segments.resolve(location).map(|(_, position)| position);
            positions.extend(position.filter(|&position| position < self.position));
        })?;
        self.history.seen_by(self.position, keyspace.id, hashes, positions);
        // A record that was replaced between reading the index and reading the history appears in both.
        positions.sort_unstable();
        positions.dedup();
        Ok(())
    }

    /// Whether the namespace is unchanged since the snapshot began.
    pub fn is_unchanged(&self, state: &State, namespace: &str) -> bool {
        match (self.view.catalog.get(namespace), state.view.catalog.get(namespace)) {
            (Some(then), Some(now)) => Arc::ptr_eq(then, now) && state.usage.changed_at(now) <= self.position,
            (None, Some(now)) => now.index.len() == 0,
            (then, None) => then.is_none(),
        }
    }

    pub fn count(&self, engine: &Engine, namespace: &str, guard: &Guard<'_>) -> Result<u64> {
        let Some(keyspace) = self.view.catalog.get(namespace) else { return Ok(0) };
        let state = engine.state.lock();
        if self.is_unchanged(&state, namespace) {
            return Ok(keyspace.index.len());
        }
        drop(state);
        about_to_wait();
        let mut positions = Vec::new();
        keyspace.index.parts().try_fold(0, |count, hashes| {
            self.positions_in(keyspace, hashes, &mut positions, guard)?;
            Ok(count + positions.len() as u64)
        })
    }
}

impl Engine {
    /// Opens a snapshot. `capture` runs under the state lock, and sees the state at the snapshot's position.
    pub fn open_snapshot<T>(&self, guard: &Guard<'_>, capture: impl FnOnce(&State) -> T) -> Result<(SnapshotView, T)> {
        let mut state = loop {
            let state = self.state_for_reading(guard)?;
            if self.pin_for_other_processes(&state)? {
                break state;
            }
        };
        let position = state.position;
        state.snapshots.open(position);
        let (view, history) = (state.view.clone(), state.history.clone());
        let last_change = state.last_change;
        Ok((
            SnapshotView { view, history, position, last_change, checked_at_reload: self.reloads().into() },
            capture(&state),
        ))
    }

    pub fn bookmark_of(&self, snapshot: &SnapshotView) -> Result<Bookmark> {
        let SnapshotView { view, position, last_change, .. } = snapshot;
        let bookmark = Bookmark::at(&view.files, view.segments.active(), *position, *last_change, self.context.hasher)?;
        if *last_change == 0 {
            // Remember the result, so that the next call need not search the segment again.
            let mut state = self.state.lock();
            if state.position == *position {
                state.last_change =
                    if bookmark.record_len == 0 { bookmark.position - 1 } else { bookmark.record_position() };
            }
        }
        Ok(bookmark)
    }

    fn reloads(&self) -> u64 {
        self.role.follower().map_or(0, |follower| follower.reloads())
    }

    /// Fails if a segment file of the snapshot has been replaced by another file of the same name. This matters only
    /// for segments that are not mapped, because they are reopened by name.
    #[inline]
    pub fn check_snapshot(&self, snapshot: &SnapshotView) -> Result<()> {
        if snapshot.view.segments.are_mapped() {
            return Ok(());
        }
        // If this fails, the snapshot can still be read, but the store's other calls report it.
        let _ = self.catch_up();
        let reloads = self.reloads();
        if reloads != snapshot.checked_at_reload.load(Relaxed) {
            for segment in snapshot.view.segments.all().iter().filter(|segment| !segment.is_mapped()) {
                if !segment.is_in_folder()? && self.context.folder.status(&segment.id.segment_name())?.is_some() {
                    return Err(self.snapshot_ended());
                }
            }
            snapshot.checked_at_reload.store(reloads, Relaxed);
        }
        Ok(())
    }

    /// Converts an error from reading a snapshot. If a file is missing because the store closed or a restore replaced
    /// its log, reports that cause instead of damage.
    #[cold]
    pub fn explain_snapshot_error(&self, snapshot: &SnapshotView, error: Error) -> Error {
        if let Err(closed) = self.check_open() {
            return closed;
        }
        if error.missing_file().is_none() {
            return error;
        }
        let _ = self.catch_up();
        if Arc::ptr_eq(&snapshot.history, &self.state.lock().history) { error } else { self.snapshot_ended() }
    }

    fn snapshot_ended(&self) -> Error {
        let message = format!(
            "the files of store {:?} were replaced, as by a restore, after this snapshot began; begin another",
            self.context.folder.path()
        );
        Error::new(ErrorKind::Closed, message)
    }

    pub fn close_snapshot(&self, snapshot: &SnapshotView) {
        let mut state = self.state.lock();
        state.snapshots.close(snapshot.position);
        self.unpin_if_unused(&state, snapshot.position);
        let history = state.snapshots.is_empty().then(|| state.history.take_all());
        drop(state);
        drop(history);
    }

    /// The control page, if other processes may remove files.
    fn pins(&self) -> Option<&Control> {
        self.role.follower()?.control()
    }

    /// Stops other processes from removing the files that the state's position needs. Returns false if they may have
    /// removed some already; the caller then catches up and retries.
    fn pin_for_other_processes(&self, state: &State) -> Result<bool> {
        let Some(control) = self.pins() else { return Ok(true) };
        if state.snapshots.last() == Some(&state.position) {
            return Ok(true);
        }
        control.pin(state.position)?;
        // A process that removes files raises `Word::RemovableBelow` and then checks for pins. We pin and then read that word,
        // so at least one side sees the other. A value past the tail is stale.
        let retired = control.get(Word::RemovableBelow);
        let is_verified = self.role.follower().is_some_and(|follower| follower.is_verified());
        let is_too_late = is_verified && retired > state.position && retired <= control.get(Word::Tail);
        if is_too_late {
            self.unpin_if_unused(state, state.position);
        }
        Ok(!is_too_late)
    }

    fn unpin_if_unused(&self, state: &State, position: u64) {
        if let Some(control) = self.pins()
            && !state.snapshots.contains(position)
        {
            control.unpin(position);
        }
    }
}
