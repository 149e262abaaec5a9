//! The serial part of a write: place the records in the log, then apply them to the state.

use std::{mem, ptr, slice};

use super::Committer;
use super::acknowledge::Receipt;
use crate::base::error::Shortage;
use crate::base::{Result, SyncMode};
use crate::concurrency::Guard;
use crate::log::{
    Appender, Destination, Draft, Event, Eviction, KeyHash, Kind, RecordHeader, Room, Segment, Summary, Word,
};
use crate::state::{Candidate, Change, DEFERRED_BATCH, Keyspace, Lookup, Pipeline, Prefetch, State, Stored, View};

/// Each time this many bytes have been written, a writer checks whether maintenance is keeping up.
const CHECK_INTERVAL_BYTES: u64 = 64 << 10;

/// The data that the write lock guards. The fields that every put changes come first, to share the lock's cache line.
#[repr(C)]
pub struct AppendState {
    /// How many puts have been deferred.
    pub(super) deferred_count: usize,
    bytes_since_check: u64,
    pub(super) appender: Appender,
    writes_since_sync: u64,
}

impl AppendState {
    pub fn new(appender: Appender) -> Self {
        Self { deferred_count: 0, bytes_since_check: 0, appender, writes_since_sync: 0 }
    }
}

/// A record on its way into the log.
pub struct Write<'a> {
    pub draft: Draft<'a>,
    /// `None` for a record that is not about a key.
    pub(super) keyspace: Option<&'a Keyspace>,
    pub(super) hash: KeyHash,
    /// The key's record at the time of the last lookup. It may have been replaced since.
    pub(super) replaces: Option<Stored>,
    position: u64,
}

impl<'a> Write<'a> {
    #[inline]
    pub fn to_key(draft: Draft<'a>, keyspace: &'a Keyspace, hash: KeyHash, replaces: Option<Stored>) -> Self {
        Self { draft, keyspace: Some(keyspace), hash, replaces, position: 0 }
    }

    pub fn other(draft: Draft<'a>) -> Self {
        Self { draft, keyspace: None, hash: KeyHash::default(), replaces: None, position: 0 }
    }

    /// For a record that has been copied and committed, returns the old position and the new one.
    pub fn moved(&self) -> Option<(u64, u64)> {
        Some((self.replaces?.position, self.position))
    }

    pub fn keyspace(&self) -> Option<&'a Keyspace> {
        self.keyspace
    }

    /// Returns `replaces` if it is still the key's current record.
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
            (None, Some(keyspace)) => Lookup::new(keyspace, self.hash, Candidate::Unknown).find_replaced(
                &view.segments,
                self.draft.stored_key_and_value().0,
                guard,
            ),
            (original, _) => Ok(original),
        }
    }
}

impl Committer<'_> {
    /// Whether none of these keyspaces, taken from an earlier view, has been cleared or dropped since.
    #[inline(always)]
    pub fn keyspaces_are_current<'k>(&self, earlier: &View, keyspaces: impl IntoIterator<Item = &'k Keyspace>) -> bool {
        let is_current =
            |keyspace: &Keyspace| self.view.catalog.by_id(keyspace.id).is_some_and(|now| ptr::eq(&**now, keyspace));
        ptr::eq(&*self.view.catalog, &*earlier.catalog) || keyspaces.into_iter().all(is_current)
    }

    /// Fails unless `bytes` more stay within the size limit, if there is one.
    #[inline]
    pub(super) fn admit(&self, bytes: u64) -> Result<()> {
        self.engine.size_limit().map_or(Ok(()), |limit| self.engine.admit(limit, bytes))
    }

    /// Commits a put without looking up the record that it replaces. The index is updated later, for a batch of such
    /// puts.
    #[inline(always)]
    pub(super) fn commit_deferred(&mut self, write: &mut Write<'_>) -> Result<Receipt> {
        let state = &self.engine.state;
        let number = self.append.deferred_count;
        let place = state.place_for(number, write.hash)?;
        let end = self.write_records(slice::from_mut(write), Room::Ordinary)?;
        if self.append.appender.has_new_segments() {
            // All deferred puts must be in the active segment, so a put that starts a new segment is applied at once.
            self.apply_and_publish(slice::from_ref(write), end)?;
            return Ok(self.receipt(slice::from_ref(write), end));
        }
        let active = self.view.segments.active();
        let page = self.append.appender.page();
        active.commit_to(end);
        state.defer(number, place, &write.summary(), active.location_of(write.position), || page.set(Word::Tail, end));
        self.append.deferred_count = number.wrapping_add(1);
        self.note_published(write.draft.len());
        let completes_batch = self.append.deferred_count.is_multiple_of(DEFERRED_BATCH);
        Ok(Receipt { completes_batch, ..self.receipt(slice::from_ref(write), end) })
    }

    /// Commits a user's writes. Readers see all of them or none.
    #[inline(always)]
    pub fn commit(&mut self, writes: &mut [Write<'_>], room: Room) -> Result<Receipt> {
        self.commit_unacknowledged(writes, room)?;
        Ok(self.receipt(writes, self.view.segments.active().end()))
    }

    /// Commits internal writes. No caller waits for them to be synced, so there is no receipt.
    pub fn commit_unacknowledged(&mut self, writes: &mut [Write<'_>], room: Room) -> Result<()> {
        let end = self.write_records(writes, room)?;
        self.apply_and_publish(writes, end)
    }

    /// Evicts every key whose current record is before a position, and returns how many there were.
    ///
    /// If given, `records` must list all live records between the previous eviction and `before`. Otherwise they are
    /// read from the log.
    pub fn evict(&mut self, before: u64, records: Option<(&Segment, &[Summary])>) -> Result<u64> {
        let header = RecordHeader::new(Kind::EVICT, 0, self.engine.clock.write_time());
        let listed = match records {
            Some((segment, records)) if self.engine.options.keep_changes.is_some() => {
                Some(self.current_positions(segment, records)?)
            }
            _ => None,
        };
        let value = Eviction { before, records: listed }.encode();
        let mut writes = [Write::other(Draft::new(header, &[], &value))];
        let end = self.write_records(&mut writes, Room::Maintenance)?;
        let mut evicted_keys = 0;
        self.publish(&writes, end, |committer, state| {
            let evicted_earlier = state.evicted_keys;
            if let Some((segment, records)) = records {
                state.evict_records(segment, records, &writes[0].summary(), committer.guard)?;
                state.evicted_before = state.evicted_before.max(before);
            }
            committer.apply(state, &writes)?;
            evicted_keys = state.evicted_keys - evicted_earlier;
            Ok(())
        })?;
        Ok(evicted_keys)
    }

    /// The positions of those records that no write has replaced.
    fn current_positions(&self, segment: &Segment, records: &[Summary]) -> Result<Vec<u64>> {
        let mut positions = Vec::new();
        for record in records {
            if let Some(keyspace) = self.view.catalog.by_id(record.keyspace)
                && keyspace.index.holds(record.hash, segment.location_of(record.position), self.guard)?
            {
                positions.push(record.position);
            }
        }
        Ok(positions)
    }

    /// Seals the active segment, so that it can be compacted.
    pub fn rotate(&mut self) -> Result<()> {
        let end = self.write_to_log(Room::Maintenance, |appender, destination| appender.rotate(destination))?;
        self.apply_and_publish(&[], end)
    }

    /// Frees the preallocated disk blocks past the end of the log.
    pub fn trim(&mut self) -> Result<()> {
        self.append.appender.trim(&self.view.files.folder, self.view.segments.active())
    }

    #[inline(always)]
    fn write_records(&mut self, writes: &mut [Write<'_>], room: Room) -> Result<u64> {
        let written = self.write_to_log(
            room,
            #[inline(always)]
            |appender, destination| {
                for write in &mut *writes {
                    write.position = appender.append(&mut write.draft, destination)?;
                }
                Ok(())
            },
        );
        written.map_err(|error| match room {
            Room::Ordinary => error.with_shortage(Shortage::Disk(writes.iter().map(|write| write.draft.len()).sum())),
            Room::Deletes => error.with_shortage(Shortage::DiskForDeletes),
            Room::Copies | Room::Maintenance => error,
        })
    }

    /// Writes one commit, and returns the position after it. If it fails, the log is left as it was.
    #[inline(always)]
    fn write_to_log(
        &mut self,
        room: Room,
        mut write: impl FnMut(&mut Appender, &Destination<'_>) -> Result<()>,
    ) -> Result<u64> {
        let (appender, View { files, segments, .. }) = (&mut self.append.appender, self.view);
        let destination = Destination { files, segments, room };
        appender.watch_space(&files.folder)?;
        if appender.is_released() {
            self.engine.signals.maintenance.raise();
        }
        loop {
            let written = write(appender, &destination).and_then(|()| appender.finish(&destination));
            // A writer that takes the store over after this check will find the commit in the log.
            let error = match written.and_then(|end| self.writing.control.check_owner().map(|()| end)) {
                Ok(end) => return Ok(end),
                Err(error) => error,
            };
            appender.abandon(&destination);
            if !self.writing.preparer.reserve.release_for(&files.folder, segments, room, &error)? {
                return Err(self.engine.note_write_failure(error));
            }
        }
    }

    fn apply_and_publish(&mut self, writes: &[Write<'_>], end: u64) -> Result<()> {
        self.publish(writes, end, |committer, state| committer.apply(state, writes))
    }

    /// Applies records that are already in the log, and then publishes the log's new end, which commits them for every
    /// handle.
    ///
    /// Until then, a reader of this handle that finds one of the records waits. So a reader never sees a change through
    /// one handle and then misses it through another.
    fn publish(
        &mut self,
        writes: &[Write<'_>],
        end: u64,
        apply: impl FnOnce(&Self, &mut State) -> Result<()>,
    ) -> Result<()> {
        let (engine, guard) = (self.engine, self.guard);
        let mut state = engine.current_state();
        if self.append.appender.has_new_segments() {
            self.add_segments(&mut state)?;
        }
        self.view.segments.active().commit_to(end);
        // Compaction's copies change nothing that a reader could see.
        if let Some(first_change) = writes.iter().find(|write| !write.draft.header.moved) {
            let may_remove_keys = writes.iter().any(|write| !write.draft.header.kind.is_put());
            engine.visibility.begin(first_change.position, may_remove_keys);
        }
        let applied = apply(self, &mut state);
        self.append.appender.page().set(Word::Tail, end);
        if let Err(error) = applied {
            return Err(engine.state.fail(&mut state, &error, guard));
        }
        state.position = end;
        if let Some(follower) = engine.role.follower() {
            follower.note_applied(end);
        }
        engine.visibility.end();
        drop(state);
        self.note_published(writes.iter().map(|write| write.draft.len()).sum());
        Ok(())
    }

    #[inline(always)]
    fn apply(&self, state: &mut State, writes: &[Write<'_>]) -> Result<()> {
        let (view, guard) = (self.view, self.guard);
        let mut pipeline = Pipeline::new(writes.len());
        while let Some(key) =
            pipeline.next(view, Prefetch::Bucket, guard, |at| writes[at].hash, |at, _| writes[at].keyspace)
        {
            let write = &writes[key.at];
            let segment = view.segments.covering(write.position).unwrap_or(view.segments.active());
            let (key, value) = write.draft.stored_key_and_value();
            let change = Change { segment, summary: write.summary(), key, value };
            match write.keyspace {
                Some(keyspace) => state.apply_to_key(keyspace, &change, write.find_replaced(view, guard)?, guard)?,
                None => state.apply_other(&change, guard)?,
            }
        }
        Ok(())
    }

    #[inline]
    fn note_published(&self, bytes: u64) {
        self.writing.counters.add_log(bytes);
        if self.writing.control.get(Word::UnsyncedSince) == 0 {
            self.append.appender.page().set(Word::UnsyncedSince, self.engine.clock.write_time());
        }
        self.append.appender.page().announce(Event::Commit);
        self.engine.signals.unsynced.raise();
    }

    #[cold]
    fn add_segments(&mut self, state: &mut State) -> Result<()> {
        let first_sealed = self.view.segments.active();
        state.add_segments(self.append.appender.take_new_segments(first_sealed), self.guard);
        self.view = self.engine.view(self.guard)?;
        let sealed = self.view.segments.sealed().iter().rev().take_while(|segment| segment.id >= first_sealed.id);
        for segment in sealed {
            self.append.appender.page().note_sealed(segment);
        }
        self.engine.signals.maintenance.raise();
        Ok(())
    }

    #[inline(always)]
    fn receipt(&mut self, writes: &[Write<'_>], end: u64) -> Receipt {
        let (options, append) = (&self.engine.options, &mut *self.append);
        self.writing.counters.add_user(writes.iter().map(|write| write.draft.user_len()).sum());
        let bytes = writes.iter().map(|write| write.draft.len()).sum();
        append.bytes_since_check += bytes;
        let is_check_due = append.bytes_since_check >= CHECK_INTERVAL_BYTES;
        let bytes_since_check = if is_check_due { mem::take(&mut append.bytes_since_check) } else { 0 };
        let mut must_sync = options.sync == SyncMode::Always;
        if let Some(every) = options.sync_every {
            append.writes_since_sync += writes.len() as u64;
            if append.writes_since_sync >= every.get() {
                append.writes_since_sync = 0;
                must_sync = true;
            }
        }
        Receipt { sync_to: if must_sync { end } else { 0 }, bytes, bytes_since_check, completes_batch: false }
    }
}

impl Write<'_> {
    #[inline]
    fn summary(&self) -> Summary {
        Summary::new(&self.draft.header, self.hash, self.position, self.draft.len())
    }
}
