//! The serial part of a write: place the records in the log, then apply them to the ledger.

use std::sync::MutexGuard;
use std::time::Duration;
use std::{ptr, slice, thread};

use super::{Engine, Writing};
use crate::concurrency::{self, Guard};
use crate::index::KeyHash;
use crate::log::{Append, Appender, Draft, Kind, Room, Summary, Word, reserve};
use crate::state::{Change, Keyspace, Ledger, Stored, View};
use crate::{Result, SyncMode};

/// Each time the log crosses a multiple of 2 to this power, the writer looks at how maintenance is keeping up.
const REVIEW_SHIFT: u32 = 16;

pub struct WriteState {
    pub(super) appender: Appender,
    pub(super) writes_since_sync: u64,
}

/// A record on its way into the log.
pub struct Write<'a> {
    draft: Draft<'a>,
    /// `None` for a record that is not about a key.
    pub(super) keyspace: Option<&'a Keyspace>,
    pub(super) hash: KeyHash,
    /// The key's record when last looked at.
    pub(super) replaces: Option<Stored>,
    position: u64,
}

/// The right to append, among all threads and processes. While it is held, no key changes.
pub struct Turn<'a> {
    engine: &'a Engine,
    writing: &'a Writing,
    state: MutexGuard<'a, WriteState>,
    guard: &'a Guard<'a>,
    pub view: &'a View,
    /// A destructor may write while its thread unwinds from somebody else's panic.
    began_in_panic: bool,
}

/// What is left to do for a commit once the turn is over.
#[must_use]
pub struct Receipt {
    end: u64,
    must_sync: bool,
    delay: Duration,
}

impl<'a> Write<'a> {
    #[inline(always)]
    pub fn to_key(draft: Draft<'a>, keyspace: &'a Keyspace, hash: KeyHash, replaces: Option<Stored>) -> Self {
        Self { draft, keyspace: Some(keyspace), hash, replaces, position: 0 }
    }

    pub fn other(draft: Draft<'a>) -> Self {
        Self { draft, keyspace: None, hash: KeyHash::default(), replaces: None, position: 0 }
    }

    pub fn keyspace(&self) -> Option<&'a Keyspace> {
        self.keyspace
    }

    /// The key's current record. If that is still `replaces`, the log is not read.
    #[inline(always)]
    pub fn find_replaced(&self, view: &View, guard: &Guard<'_>) -> Result<Option<Stored>> {
        match (self.keyspace, self.replaces) {
            (Some(keyspace), Some(old)) if keyspace.index.holds(self.hash, old.location, guard)? => Ok(Some(old)),
            (Some(keyspace), _) => view.stored(keyspace, self.hash, self.draft.key, guard),
            (None, _) => Ok(None),
        }
    }
}

impl Engine {
    #[inline(always)]
    pub fn take_turn<'a>(&'a self, guard: &'a Guard<'a>) -> Result<Turn<'a>> {
        self.take_turn_while(guard, || self.check_open())
    }

    #[inline(always)]
    pub(super) fn take_turn_while<'a>(
        &'a self,
        guard: &'a Guard<'a>,
        go_on: impl Fn() -> Result<()>,
    ) -> Result<Turn<'a>> {
        let writing = self.writing()?;
        let state = writing.turn.lock();
        go_on()?;
        let view = self.view(guard)?;
        self.check_syncs_work(writing)?;
        if self.options.shared {
            writing.control.lock_writes(writing.member, go_on)?;
        }
        let mut turn = Turn { engine: self, writing, state, guard, view, began_in_panic: thread::panicking() };
        if self.options.shared {
            self.catch_up()?;
            turn.view = self.view(guard)?;
        }
        Ok(turn)
    }

    /// Does what must precede telling the caller that a commit is done.
    #[inline]
    pub fn acknowledge(&self, receipt: Receipt) -> Result<()> {
        if receipt.must_sync {
            self.sync_to(receipt.end)?;
        }
        if !receipt.delay.is_zero() {
            concurrency::sleep(receipt.delay);
        }
        Ok(())
    }
}

impl Turn<'_> {
    /// Whether none of these keyspaces, taken from an earlier view, has been cleared or dropped since.
    #[inline(always)]
    pub fn still_has<'k>(&self, earlier: &View, keyspaces: impl IntoIterator<Item = &'k Keyspace>) -> bool {
        let is_current =
            |keyspace: &Keyspace| self.view.catalog.by_id(keyspace.id).is_some_and(|now| ptr::eq(&**now, keyspace));
        ptr::eq(&*self.view.catalog, &*earlier.catalog) || keyspaces.into_iter().all(is_current)
    }

    /// Commits a write whose `replaces` was looked up during this turn.
    #[inline(always)]
    pub fn commit_one(&mut self, write: &mut Write<'_>, room: Room) -> Result<Receipt> {
        let end =
            self.append(room, |append| append.record(&mut write.draft).map(|position| write.position = position))?;
        self.publish(end, slice::from_ref(write), |ledger, view, guard| {
            write.apply(ledger, view, write.replaces, guard)
        })
    }

    /// Commits the writes. Readers see all of them or none.
    pub fn commit(&mut self, writes: &mut [Write<'_>], room: Room) -> Result<Receipt> {
        let end = self.append(room, |append| {
            writes
                .iter_mut()
                .try_for_each(|write| append.record(&mut write.draft).map(|position| write.position = position))
        })?;
        let engine = self.engine;
        self.publish(end, writes, |ledger, view, guard| {
            if writes.first().is_some_and(|first| first.draft.label.continues) {
                let has_deletes = writes.iter().any(|write| write.draft.label.kind == Kind::DELETE);
                engine.visibility.begin(writes[0].position, has_deletes);
            }
            for (at, write) in writes.iter().enumerate() {
                if let Some(Write { keyspace: Some(keyspace), hash, .. }) = writes.get(at + 8) {
                    keyspace.index.prefetch(*hash, guard);
                }
                write.apply(ledger, view, write.find_replaced(view, guard)?, guard)?;
            }
            engine.visibility.end();
            Ok(())
        })
    }

    /// Seals the active segment, so that it can be compacted.
    pub fn rotate(&mut self) -> Result<()> {
        let end = self.append(Room::Reserve, |append| append.rotate())?;
        self.publish(end, &[], |_, _, _| Ok(())).map(drop)
    }

    /// Gives back the blocks past the end of the log.
    pub fn trim(&mut self) -> Result<()> {
        self.state.appender.close(&self.view.files, &self.view.segments)
    }

    #[inline(always)]
    fn append(&mut self, room: Room, mut place: impl FnMut(&mut Append<'_>) -> Result<()>) -> Result<u64> {
        let (appender, View { files, segments, .. }) = (&mut self.state.appender, self.view);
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
        writes: &[Write<'_>],
        apply: impl FnOnce(&mut Ledger, &View, &Guard<'_>) -> Result<()>,
    ) -> Result<Receipt> {
        let (engine, guard) = (self.engine, self.guard);
        let mut ledger = engine.ledger.lock();
        let start = ledger.position;
        let begun = self.state.appender.take_begun();
        let has_rotated = begun.is_some();
        if let Some(begun) = begun {
            let mut sealed = self.view.segments.active();
            for (sealed_at, next) in &begun {
                sealed.commit_to(*sealed_at);
                sealed = next;
            }
            ledger.add_segments(begun.into_iter().map(|(_, segment)| segment), guard);
            self.view = engine.view(guard)?;
        }
        self.view.segments.active().commit_to(end);
        self.writing.control.set(Word::Tail, end);
        if let Err(error) = apply(&mut ledger, self.view, guard) {
            return Err(engine.fail(&mut ledger, &error, guard));
        }
        ledger.position = end;
        if let Some(following) = &engine.following {
            following.note_applied(end);
        }
        let needs_review = has_rotated || (start ^ end) >> REVIEW_SHIFT != 0;
        let delay = if needs_review { engine.review(&ledger, has_rotated, end - start) } else { Duration::ZERO };
        drop(ledger);
        self.writing.syncer.note_unsynced();
        let user_writes = self.count(writes);
        Ok(Receipt { end, must_sync: self.is_sync_due(user_writes), delay })
    }

    /// Adds to the traffic figures, and returns how many of the writes a user asked for.
    #[inline(always)]
    fn count(&self, writes: &[Write<'_>]) -> u64 {
        let (mut user_writes, mut user_bytes, mut log_bytes) = (0, 0, 0);
        for Write { draft, .. } in writes {
            log_bytes += draft.len();
            if !draft.label.moved {
                user_writes += 1;
                user_bytes += (draft.key.len() + draft.value.len()) as u64;
            }
        }
        self.writing.traffic.add_in_turn(user_bytes, log_bytes);
        user_writes
    }

    #[inline(always)]
    fn is_sync_due(&mut self, writes: u64) -> bool {
        let options = &self.engine.options;
        let Some(every) = options.sync_every.filter(|_| options.sync != SyncMode::Always) else {
            return options.sync == SyncMode::Always;
        };
        self.state.writes_since_sync += writes;
        let is_due = self.state.writes_since_sync >= every.get();
        if is_due {
            self.state.writes_since_sync = 0;
        }
        is_due
    }
}

impl Write<'_> {
    #[inline(always)]
    fn apply(&self, ledger: &mut Ledger, view: &View, old: Option<Stored>, guard: &Guard<'_>) -> Result<()> {
        let Self { draft, hash, position, .. } = self;
        let segment = view.segments.covering(*position).unwrap_or(view.segments.active());
        let summary = Summary::new(&draft.label, *hash, *position, draft.len());
        let change = Change { segment, summary, key: draft.key, value: draft.value };
        match self.keyspace {
            Some(keyspace) => ledger.apply_to_key(keyspace, &change, old, guard),
            None => ledger.apply_other(&change, guard),
        }
    }
}

impl Drop for Turn<'_> {
    #[inline]
    fn drop(&mut self) {
        if thread::panicking() && !self.began_in_panic {
            self.writing.control.set(Word::Unsettled, 1);
            self.engine.fail(&mut self.engine.ledger.lock(), &"a write panicked", self.guard);
        }
        if self.engine.options.shared {
            self.writing.control.unlock_writes();
        }
    }
}
