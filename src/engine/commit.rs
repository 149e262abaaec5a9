//! The serial part of a write: place the records in the log, then apply them to the state.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, MutexGuard};
use std::{mem, ptr, thread};

use super::size_limit::Admission;
use super::{Engine, Writing};
use crate::base::{Error, Result, SyncMode};
use crate::concurrency::{self, Guard};
use crate::log::{Append, Appender, Draft, KeyHash, Kind, Room, Segment, Summary, Word, read_ahead, reserve};
use crate::state::{Change, DEFERRED_BATCH, Keyspace, State, Stored, View};

/// After writing this much, a writer looks at how maintenance is keeping up.
const REVIEW_BYTES: u64 = 64 << 10;

/// What every put changes comes first, and so shares the lock's cache line.
#[repr(C)]
pub struct AppendState {
    /// How many puts have been deferred.
    deferred: usize,
    unreviewed_bytes: u64,
    writes_since_sync: u64,
    admission: Admission,
    pub(super) appender: Appender,
}

impl AppendState {
    pub fn new(appender: Appender) -> Self {
        Self { deferred: 0, unreviewed_bytes: 0, writes_since_sync: 0, admission: Admission::default(), appender }
    }
}

/// A record on its way into the log.
pub struct Write<'a> {
    pub draft: Draft<'a>,
    /// `None` for a record that is not about a key.
    pub(super) keyspace: Option<&'a Keyspace>,
    pub(super) hash: KeyHash,
    /// The key's record when last looked at.
    pub(super) replaces: Option<Stored>,
    position: u64,
}

/// The right to append, among all threads and processes. While it is held, no key changes.
pub struct WriteLock<'a> {
    engine: &'a Engine,
    writing: &'a Writing,
    tail: MutexGuard<'a, AppendState>,
    guard: &'a Guard<'a>,
    pub view: &'a View,
    /// A destructor may write while its thread unwinds from somebody else's panic.
    began_in_panic: bool,
}

/// What is left to do for a commit once the write lock is released.
#[must_use]
pub struct Receipt {
    /// The position to sync to, or zero.
    sync_to: u64,
    /// The bytes written since the last review, if it is time for another.
    to_review: u64,
    ends_batch: bool,
}

impl<'a> Write<'a> {
    #[inline(always)]
    pub fn to_key(draft: Draft<'a>, keyspace: &'a Keyspace, hash: KeyHash, replaces: Option<Stored>) -> Self {
        Self { draft, keyspace: Some(keyspace), hash, replaces, position: 0 }
    }

    pub fn other(draft: Draft<'a>) -> Self {
        Self { draft, keyspace: None, hash: KeyHash::default(), replaces: None, position: 0 }
    }

    /// For a committed copy of a record: the original's position, and its own.
    pub fn moved(&self) -> Option<(u64, u64)> {
        Some((self.replaces?.position, self.position))
    }

    pub fn keyspace(&self) -> Option<&'a Keyspace> {
        self.keyspace
    }

    /// `replaces`, if the index still has it.
    #[inline(always)]
    pub fn unchanged_original(&self, guard: &Guard<'_>) -> Result<Option<Stored>> {
        Ok(match (self.keyspace, self.replaces) {
            (Some(keyspace), Some(old)) if keyspace.index.holds(self.hash, old.location, guard)? => Some(old),
            _ => None,
        })
    }

    /// The key's current record. If that is still `replaces`, the log is not read.
    #[inline(always)]
    pub fn find_replaced(&self, view: &View, guard: &Guard<'_>) -> Result<Option<Stored>> {
        match (self.unchanged_original(guard)?, self.keyspace) {
            (None, Some(keyspace)) => view.stored(keyspace, self.hash, self.draft.key, guard),
            (original, _) => Ok(original),
        }
    }
}

impl Engine {
    #[inline(always)]
    pub fn lock_writes<'a>(&'a self, guard: &'a Guard<'a>) -> Result<WriteLock<'a>> {
        self.lock_writes_while(guard, || self.check_open()).and_then(|lock| self.with_index_complete(lock))
    }

    /// As [`Engine::lock_writes`], for the last writes of a store that is closing.
    pub fn lock_writes_for_close<'a>(&'a self, guard: &'a Guard<'a>) -> Result<WriteLock<'a>> {
        self.lock_writes_while(guard, || Ok(())).and_then(|lock| self.with_index_complete(lock))
    }

    #[inline(always)]
    fn with_index_complete<'a>(&self, lock: WriteLock<'a>) -> Result<WriteLock<'a>> {
        if self.state.is_behind(lock.tail.deferred) {
            drop(self.state.lock());
        }
        self.check_sound().map(|()| lock)
    }

    /// Unlike [`Engine::lock_writes`], this leaves deferred puts out of the index.
    #[inline(always)]
    pub(super) fn lock_writes_while<'a>(
        &'a self,
        guard: &'a Guard<'a>,
        go_on: impl Fn() -> Result<()>,
    ) -> Result<WriteLock<'a>> {
        let writing = self.writing()?;
        self.catch_up()?;
        let (tail, view) = loop {
            let tail = if self.options.shared {
                writing.write_lock.lock_for_a_while()
            } else {
                Some(writing.write_lock.lock())
            };
            go_on()?;
            if let Some(tail) = tail {
                let view = self.view(guard)?;
                self.check_writable()?;
                let is_locked = match self.options.shared {
                    true => writing.control.lock_writes_for_a_while(writing.member)?,
                    false => writing.control.prepare().map(|()| true)?,
                };
                if is_locked {
                    break (tail, view);
                }
            }
            Error::if_interrupted()?;
        };
        let mut lock = WriteLock { engine: self, writing, tail, guard, view, began_in_panic: thread::panicking() };
        if self.options.shared {
            self.catch_up()?;
            lock.view = self.view(guard)?;
        }
        Ok(lock)
    }

    #[cold]
    fn note_panic(&self, writing: &Writing, guard: &Guard<'_>) {
        writing.control.set(Word::Unsettled, 1);
        self.state.fail(&mut self.state.lock(), &"a write panicked", guard);
    }

    /// Does what must precede telling the caller that a commit is done.
    #[inline(always)]
    pub fn acknowledge(&self, receipt: Receipt) -> Result<()> {
        if receipt.ends_batch {
            self.state.apply_deferred(self.is_cold());
            self.check_sound()?;
        }
        if receipt.sync_to > 0 {
            self.sync_to(receipt.sync_to)?;
        }
        if receipt.to_review > 0 {
            self.review(receipt.to_review);
        }
        Ok(())
    }

    /// Whether writers have lately waited for the disk to read what they replace.
    #[inline(always)]
    pub(super) fn is_cold(&self) -> bool {
        self.writing.as_ref().is_some_and(|writing| writing.is_cold.load(Relaxed))
    }

    #[cold]
    fn review(&self, bytes: u64) {
        let is_cold = read_ahead::check_cold();
        if let Some(writing) = self.writing.as_ref().filter(|_| self.is_cold() != is_cold) {
            writing.is_cold.store(is_cold, Relaxed);
        }
        let delay = self.delay_after(&self.state.lock(), bytes);
        if self.options.ordered {
            self.update_orders();
        }
        if !delay.is_zero() {
            concurrency::sleep(delay);
        }
    }
}

impl WriteLock<'_> {
    /// Whether none of these keyspaces, taken from an earlier view, has been cleared or dropped since.
    #[inline(always)]
    pub fn still_has<'k>(&self, earlier: &View, keyspaces: impl IntoIterator<Item = &'k Keyspace>) -> bool {
        let is_current =
            |keyspace: &Keyspace| self.view.catalog.by_id(keyspace.id).is_some_and(|now| ptr::eq(&**now, keyspace));
        ptr::eq(&*self.view.catalog, &*earlier.catalog) || keyspaces.into_iter().all(is_current)
    }

    /// Fails unless `bytes` more stay within the size limit, if there is one.
    #[inline(always)]
    pub(super) fn admit(&mut self, bytes: u64) -> Result<()> {
        self.engine.size_limit().map_or(Ok(()), |limit| self.engine.admit(limit, &mut self.tail.admission, bytes))
    }

    /// Commits a user's write whose `replaces` was looked up under the write lock.
    #[inline(always)]
    pub fn commit_one(&mut self, write: &mut Write<'_>, room: Room) -> Result<Receipt> {
        let end = match self.tail.appender.copy_if_ready(self.view.segments.active(), &mut write.draft) {
            Some(position) => {
                write.position = position;
                position + write.draft.len()
            }
            None => self.append(room, |append| write.place(append))?,
        };
        self.publish(end, write.draft.len(), |state, view, guard| write.apply(state, view, write.replaces, guard))?;
        Ok(self.receipt(end, [&write.draft].into_iter()))
    }

    /// Commits a put without looking at what it replaces, if the log's pages are ready for it.
    #[inline(always)]
    pub(super) fn commit_deferred(&mut self, draft: &mut Draft<'_>, hash: KeyHash) -> Result<Option<Receipt>> {
        let (state, active, number) = (&self.engine.state, self.view.segments.active(), self.tail.deferred);
        let place = state.place_for(number, hash)?;
        let Some(position) = self.tail.appender.copy_if_ready(active, draft) else { return Ok(None) };
        let put = Summary::new(&draft.label, hash, position, draft.len());
        active.commit_to(put.end());
        self.writing.control.set(Word::Tail, put.end());
        state.defer(number, place, &put, active.location_of(position));
        self.tail.deferred = number.wrapping_add(1);
        self.note_published(draft.len());
        let ends_batch = self.tail.deferred.is_multiple_of(DEFERRED_BATCH);
        Ok(Some(Receipt { ends_batch, ..self.receipt(put.end(), [&*draft].into_iter()) }))
    }

    /// Commits a user's writes. Readers see all of them or none.
    pub fn commit(&mut self, writes: &mut [Write<'_>], room: Room) -> Result<Receipt> {
        self.commit_unacknowledged(writes, room)?;
        Ok(self.receipt(self.view.segments.active().end(), writes.iter().map(|write| &write.draft)))
    }

    /// Commits the engine's own writes, which nobody waits for.
    pub fn commit_unacknowledged(&mut self, writes: &mut [Write<'_>], room: Room) -> Result<()> {
        let end = self.append(room, |append| writes.iter_mut().try_for_each(|write| write.place(append)))?;
        let engine = self.engine;
        self.publish(end, writes.iter().map(|write| write.draft.len()).sum(), |state, view, guard| {
            if writes.first().is_some_and(|first| first.draft.label.continues) {
                let has_deletes = writes.iter().any(|write| write.draft.label.kind == Kind::DELETE);
                engine.visibility.begin(writes[0].position, has_deletes);
            }
            for (at, write) in writes.iter().enumerate() {
                if let Some(Write { keyspace: Some(keyspace), hash, .. }) = writes.get(at + 8) {
                    keyspace.index.prefetch(*hash, guard);
                }
                write.apply(state, view, write.find_replaced(view, guard)?, guard)?;
            }
            engine.visibility.end();
            Ok(())
        })
    }

    /// Seals the active segment, so that it can be compacted.
    pub fn rotate(&mut self) -> Result<()> {
        let end = self.append(Room::Reserve, |append| append.rotate())?;
        self.publish(end, 0, |_, _, _| Ok(()))
    }

    /// Gives back the blocks past the end of the log.
    pub fn trim(&mut self) -> Result<()> {
        self.tail.appender.close(&self.view.files, &self.view.segments)
    }

    #[inline(never)]
    fn append(&mut self, room: Room, mut place: impl FnMut(&mut Append<'_>) -> Result<()>) -> Result<u64> {
        let (appender, View { files, segments, .. }) = (&mut self.tail.appender, self.view);
        if appender.is_released() {
            self.engine.signals.maintenance.raise();
        }
        loop {
            let outcome = appender.begin(files, segments, room).and_then(|mut append| {
                place(&mut append)?;
                append.finish()
            });
            let Err(error) = outcome else { return outcome };
            appender.abandon(files, segments);
            if room == Room::Ordinary || !reserve::release_for(&files.folder, &error)? {
                return Err(self.engine.note_write_failure(error));
            }
        }
    }

    /// From here on the commit has happened, for other processes too.
    #[inline(always)]
    fn publish(
        &mut self,
        end: u64,
        bytes: u64,
        apply: impl FnOnce(&mut State, &View, &Guard<'_>) -> Result<()>,
    ) -> Result<()> {
        let (engine, guard) = (self.engine, self.guard);
        let mut state = engine.state.lock();
        if let Some(begun) = self.tail.appender.take_begun() {
            self.add_segments(&mut state, begun)?;
        }
        self.view.segments.active().commit_to(end);
        self.writing.control.set(Word::Tail, end);
        if let Err(error) = apply(&mut state, self.view, guard) {
            return Err(engine.state.fail(&mut state, &error, guard));
        }
        state.position = end;
        if let Some(follower) = &engine.follower {
            follower.note_applied(end);
        }
        drop(state);
        self.note_published(bytes);
        Ok(())
    }

    #[inline(always)]
    fn note_published(&self, bytes: u64) {
        self.writing.counters.add_log(bytes);
        self.engine.signals.unsynced.raise();
    }

    #[cold]
    fn add_segments(&mut self, state: &mut State, begun: Vec<(u64, Arc<Segment>)>) -> Result<()> {
        let mut sealed = self.view.segments.active();
        for (sealed_at, next) in &begun {
            sealed.commit_to(*sealed_at);
            sealed = next;
        }
        state.add_segments(begun.into_iter().map(|(_, segment)| segment), self.guard);
        self.view = self.engine.view(self.guard)?;
        self.engine.signals.maintenance.raise();
        Ok(())
    }

    #[inline(always)]
    fn receipt<'d>(&mut self, end: u64, drafts: impl ExactSizeIterator<Item = &'d Draft<'d>> + Clone) -> Receipt {
        let (engine, tail) = (self.engine, &mut *self.tail);
        let user_bytes = drafts.clone().map(|draft| draft.key.len() + draft.value.len()).sum::<usize>();
        self.writing.counters.add_user(user_bytes as u64);
        tail.unreviewed_bytes += drafts.clone().map(Draft::len).sum::<u64>();
        let to_review = if tail.unreviewed_bytes >= REVIEW_BYTES { mem::take(&mut tail.unreviewed_bytes) } else { 0 };
        let mut must_sync = engine.options.sync == SyncMode::Always;
        if let Some(every) = engine.options.sync_every {
            tail.writes_since_sync += drafts.len() as u64;
            if tail.writes_since_sync >= every.get() {
                (tail.writes_since_sync, must_sync) = (0, true);
            }
        }
        Receipt { sync_to: if must_sync { end } else { 0 }, to_review, ends_batch: false }
    }
}

impl Write<'_> {
    #[inline(always)]
    fn summary(&self) -> Summary {
        Summary::new(&self.draft.label, self.hash, self.position, self.draft.len())
    }

    #[inline(always)]
    fn place(&mut self, append: &mut Append<'_>) -> Result<()> {
        self.position = append.record(&mut self.draft)?;
        Ok(())
    }

    #[inline(always)]
    fn apply(&self, state: &mut State, view: &View, old: Option<Stored>, guard: &Guard<'_>) -> Result<()> {
        let segment = view.segments.covering(self.position).unwrap_or(view.segments.active());
        let change = Change { segment, summary: self.summary(), key: self.draft.key, value: self.draft.value };
        match self.keyspace {
            Some(keyspace) => state.apply_to_key(keyspace, &change, old, guard),
            None => state.apply_other(&change, guard),
        }
    }
}

impl Drop for WriteLock<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if thread::panicking() && !self.began_in_panic {
            self.engine.note_panic(self.writing, self.guard);
        }
        if self.engine.options.shared {
            self.writing.control.unlock_writes();
        }
    }
}
