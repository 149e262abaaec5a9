//! Point reads: finding the current value of a key.

use std::ops::Range;
use std::ptr;
use std::sync::Arc;

use super::Engine;
use super::visibility::Stamp;
use crate::base::error::MissingFiles;
use crate::base::{Result, limits};
use crate::concurrency::Guard;
use crate::index::{SHARDS, Table};
use crate::log::blob::{BlobReader, MappedBlob};
use crate::log::compression::Compressed;
use crate::log::large_value::LargeValueReader;
use crate::log::{KeyHash, Kind, LargeValue, Location, RecordHeader, Segment, Word, names};
use crate::state::{Candidate, Found, Lookup, View};

/// A value that is present and has not expired.
#[derive(Clone, Copy)]
pub struct Hit<'a> {
    pub payload: Payload<'a>,
    pub written_at: u64,
    pub expires_at: u64,
    /// The segment and position of its record. `None` for a write that a transaction has not yet committed.
    pub record: Option<(&'a Arc<Segment>, u64)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Payload<'a> {
    Inline(&'a [u8]),
    Compressed(Compressed<'a>),
    Blob(LargeValue),
}

/// What the fast path of a read has found out.
pub(super) enum FastRead<'a> {
    /// A plain put of the key, which has not expired.
    Found(Found<'a>),
    Absent,
    /// The caller must take the slow path.
    Undecided,
}

impl<'a> Hit<'a> {
    #[inline]
    pub fn of_plain_put(Found { segment, record }: &'a Found<'_>) -> Self {
        let RecordHeader { written_at, expires_at, .. } = *record.header();
        Self {
            payload: Payload::Inline(record.value()),
            written_at,
            expires_at,
            record: Some((segment, record.position)),
        }
    }

    #[inline]
    pub fn len(&self) -> u64 {
        match self.payload {
            Payload::Inline(bytes) => bytes.len() as u64,
            Payload::Compressed(value) => value.len.into(),
            Payload::Blob(value) => value.len,
        }
    }

    pub fn position(&self) -> Option<u64> {
        self.record.map(|(_, position)| position)
    }
}

impl Engine {
    /// Calls `visit` with the key's value. If `visit` fails because the value's blob has just been replaced, the read
    /// is retried and `visit` runs again.
    ///
    /// If the value is mapped and its length is in `unverified_lens`, its checksum may not have been verified yet.
    /// `visit` must then read it with [`Segment::copy_value`], which verifies it while copying.
    #[inline]
    pub fn read<T>(
        &self,
        namespace: &str,
        (key, hash): (&[u8], KeyHash),
        unverified_lens: Range<usize>,
        guard: &Guard<'_>,
        mut visit: impl FnMut(Option<Hit<'_>>) -> Result<T>,
    ) -> Result<T> {
        self.catch_up()?;
        let stamp = self.visibility.stamp();
        let Some(view) = self.view.get(guard) else { return self.read_cold(namespace, (key, hash), guard, visit) };
        let candidate = self.probe_for_get(view, namespace, hash, guard);
        match self.read_fast(view, stamp, candidate, key, unverified_lens) {
            FastRead::Found(found) => visit(Some(Hit::of_plain_put(&found))),
            FastRead::Absent => visit(None),
            FastRead::Undecided => match self.read_decrypted(view, stamp, candidate, key) {
                Some(found) => visit(Some(Hit::of_plain_put(&found))),
                None => self.read_cold(namespace, (key, hash), guard, visit),
            },
        }
    }

    /// Calls the slow path. It is cold and takes `visit` by value, so that the fast path can keep its values in
    /// registers.
    #[cold]
    #[inline(never)]
    pub(super) fn read_cold<T>(
        &self,
        namespace: &str,
        key: (&[u8], KeyHash),
        guard: &Guard<'_>,
        mut visit: impl FnMut(Option<Hit<'_>>) -> Result<T>,
    ) -> Result<T> {
        self.read_slow(namespace, key, guard, &mut visit)
    }

    /// Reads the index for a single get, and starts to load the record. A Bloom filter answers for most absent keys.
    #[inline(always)]
    fn probe_for_get(&self, view: &View, namespace: &str, hash: KeyHash, guard: &Guard<'_>) -> Candidate {
        let Some(keyspace) = view.catalog.get(namespace) else { return Candidate::Unknown };
        if self.state.deferred(hash).is_some() {
            return Candidate::Unknown;
        }
        let table = match keyspace.index.table(hash, guard) {
            Ok(Some(table)) if !table.bloom().rules_out(hash.tag()) => table,
            Ok(_) => return Candidate::Absent,
            Err(_) => return Candidate::Unknown,
        };
        table.prefetch(hash.tag());
        let Some(location) = table.probe(hash.tag()).next() else {
            if table.bloom().note_miss() {
                self.fill_bloom(table);
            }
            return Candidate::Absent;
        };
        if let Some((segment, position)) = view.segments.resolve(location) {
            segment.prefetch(position);
            self.cache.prefetch(position);
        }
        Candidate::At(location)
    }

    /// Builds the table's Bloom filter if the state lock is free. A reader must not wait for a writer, so otherwise a
    /// later reader builds it.
    #[cold]
    fn fill_bloom(&self, table: &Table) {
        if let Some(_no_index_changes) = self.state.try_lock() {
            table.fill_bloom();
        }
    }

    /// The fast path of a read, which tries only the first candidate. `stamp` must be older than `view` and `candidate`.
    ///
    /// It is undecided if the record is not mapped, is not a valid plain put of this key or has expired, or if a
    /// concurrent commit may have been seen in part.
    #[inline(always)]
    pub(super) fn read_fast<'a>(
        &self,
        view: &'a View,
        stamp: Stamp,
        candidate: Candidate,
        key: &[u8],
        unverified_lens: Range<usize>,
    ) -> FastRead<'a> {
        if let Candidate::Absent = candidate {
            return if self.visibility.confirms(stamp, None) { FastRead::Absent } else { FastRead::Undecided };
        }
        if let Some(found) = candidate.plain_put(&view.segments, key, unverified_lens)
            && self.is_current(stamp, &found)
        {
            return FastRead::Found(found);
        }
        FastRead::Undecided
    }

    /// The fast path of a read in an encrypted store, where [`Engine::read_fast`] finds nothing.
    #[inline(always)]
    pub(super) fn read_decrypted<'a>(
        &self,
        view: &'a View,
        stamp: Stamp,
        candidate: Candidate,
        key: &[u8],
    ) -> Option<Found<'a>> {
        candidate.decrypted_put(&view.segments, key).filter(|found| self.is_current(stamp, found))
    }

    /// Whether the record has not expired, and no concurrent commit can have been seen in part.
    #[inline(always)]
    fn is_current(&self, stamp: Stamp, found: &Found<'_>) -> bool {
        self.visibility.confirms(stamp, Some(found.record.position)) && !self.is_expired(found)
    }

    #[inline]
    pub fn is_expired(&self, Found { record, .. }: &Found<'_>) -> bool {
        self.has_expired(record.header().expires_at, record.position)
    }

    /// The slow path of [`Engine::read`]. It handles every case, and is not inlined, to keep the code small.
    ///
    /// Only this path may report a key as expired. An expired record may have been replaced after the lookup but before
    /// its deadline, so the key is looked up again until the same record is found twice.
    #[inline(never)]
    pub fn read_slow<T>(
        &self,
        namespace: &str,
        (key, hash): (&[u8], KeyHash),
        guard: &Guard<'_>,
        mut visit: &mut dyn FnMut(Option<Hit<'_>>) -> Result<T>,
    ) -> Result<T> {
        let mut missing = MissingFiles::default();
        let mut expired = None;
        loop {
            self.catch_up()?;
            let outcome = match self.find(namespace, hash, key, guard) {
                Ok(Some(found)) => match self.hit(&found) {
                    Ok(None) if expired != Some(found.record.position) => {
                        expired = Some(found.record.position);
                        continue;
                    }
                    hit => hit.and_then(&mut visit),
                },
                Ok(None) => visit(None),
                Err(error) => Err(error),
            };
            match outcome {
                Ok(result) => return Ok(result),
                Err(error) => self.check_open().and_then(|()| missing.retry_if_missing(error))?,
            }
        }
    }

    /// Returns the key's current record, even if it has expired.
    pub fn find<'a>(
        &'a self,
        namespace: &str,
        hash: KeyHash,
        key: &[u8],
        guard: &'a Guard<'_>,
    ) -> Result<Option<Found<'a>>> {
        loop {
            let stamp = self.visibility.stamp();
            let view = self.view(guard)?;
            let mut found = None;
            let mut is_stale = false;
            if let Some(keyspace) = view.catalog.get(namespace) {
                let deferred = self.state.deferred(hash).filter(|&location| self.is_published(view, location));
                let mut lookup = Lookup::new(keyspace, hash, deferred.map_or(Candidate::Unknown, Candidate::At));
                found = lookup.find(&view.segments, guard, |segment, position| {
                    // The table of deferred puts is shared by all keyspaces.
                    Ok(Found::read(segment, position, key)?
                        .filter(|found| found.record.header().keyspace == keyspace.id))
                })?;
                is_stale = lookup.has_missed_segment;
            }
            if is_stale {
                self.check_replaced(view, guard)?;
            } else if self.visibility.confirms(stamp, found.as_ref().map(|found| found.record.position)) {
                return Ok(found);
            } else if self.visibility.is_in_progress() {
                drop(self.state.lock());
            }
        }
    }

    /// Whether other handles can see the deferred put at this location. Also returns true if its segment is newer than
    /// the view; the caller then retries with a newer view.
    fn is_published(&self, view: &View, location: Location) -> bool {
        let (Some((_, position)), Some(writing)) = (view.segments.resolve(location), self.role.writing()) else {
            return true;
        };
        position < writing.control.get(Word::Tail)
    }

    /// Called when an index entry points to a segment that the view lacks. That is normal if the view has been replaced
    /// since. Otherwise the checkpoint is damaged.
    #[cold]
    fn check_replaced(&self, view: &View, guard: &Guard<'_>) -> Result<()> {
        match ptr::eq(view, self.view(guard)?) {
            true => Err(self.context.folder.damaged(names::CHECKPOINT, 0, "it points into no segment; remove it")),
            false => Ok(()),
        }
    }

    /// Returns the record's value, or `None` if it has expired.
    #[inline(always)]
    pub fn hit<'a>(&self, Found { segment, record }: &'a Found<'_>) -> Result<Option<Hit<'a>>> {
        let header = record.header();
        if self.has_expired(header.expires_at, record.position) {
            return Ok(None);
        }
        let payload = match header.kind {
            Kind::PUT_BLOB => Payload::Blob(LargeValue::of_record(segment, record.position, record.value())?),
            _ if header.compressed => {
                Payload::Compressed(Compressed::of_record(segment, record.position, record.value())?)
            }
            _ => Payload::Inline(record.value()),
        };
        let record = Some((*segment, record.position));
        Ok(Some(Hit { payload, written_at: header.written_at, expires_at: header.expires_at, record }))
    }

    pub fn open_blob(&self, value: LargeValue) -> Result<LargeValueReader> {
        LargeValueReader::open(&self.context.folder, self.context.store_id, &self.context.encryption, value)
    }

    /// Maps a blob into memory. Returns `None` if it cannot be mapped and must be read instead.
    pub fn map_blob(&self, value: LargeValue) -> Result<Option<MappedBlob>> {
        match self.options.mmap && !value.has_pieces() {
            true => BlobReader::open(&self.context.folder, self.context.store_id, value.blob)?.map(),
            false => Ok(None),
        }
    }

    /// Calls `visit` with the whole value, without copying it if possible.
    #[inline(always)]
    pub fn with_value<T>(&self, hit: &Hit<'_>, visit: impl FnOnce(&[u8]) -> T) -> Result<T> {
        match hit.payload {
            Payload::Inline(bytes) => Ok(visit(bytes)),
            Payload::Compressed(_) => Ok(visit(&self.copy_value(hit)?)),
            Payload::Blob(blob) => Ok(match self.map_blob(blob)? {
                Some(mapped) => visit(mapped.value()),
                None => visit(&self.copy_value(hit)?),
            }),
        }
    }

    #[inline(always)]
    pub fn copy_value(&self, hit: &Hit<'_>) -> Result<Vec<u8>> {
        match hit.payload {
            Payload::Inline(bytes) => limits::copy_of(bytes),
            Payload::Compressed(value) => {
                let mut bytes = limits::zeros(value.len as usize)?;
                self.decode_into(hit, value, &mut bytes).map(|()| bytes)
            }
            Payload::Blob(blob) => self.open_blob(blob)?.read_all(),
        }
    }

    /// Copies the value into a buffer of exactly its length.
    pub fn copy_value_into(&self, hit: &Hit<'_>, buffer: &mut [u8]) -> Result<()> {
        match hit.payload {
            Payload::Inline(bytes) => buffer.copy_from_slice(bytes),
            Payload::Compressed(value) => self.decode_into(hit, value, buffer)?,
            Payload::Blob(blob) => _ = self.open_blob(blob)?.read_at(0, buffer)?,
        }
        Ok(())
    }

    /// Loads the index shards that the open left in the checkpoint to be loaded lazily.
    pub fn load_index(&self, check_cancelled: impl Fn() -> Result<()>) -> Result<()> {
        let view = self.state.lock().view.clone();
        for shards in
            view.catalog.all().filter_map(|keyspace| keyspace.index.shards()).filter(|shards| !shards.is_loaded())
        {
            for shard in 0..SHARDS {
                check_cancelled()?;
                shards.table(shard, &self.pin())?;
            }
        }
        Ok(())
    }

    pub fn namespace_names(&self, guard: &Guard<'_>) -> Result<Vec<String>> {
        let catalog = self.state_for_reading(guard)?.view.catalog.clone();
        Ok(catalog.names())
    }

    /// Counts the keys of a namespace, including expired keys that the sweep has not removed yet.
    pub fn count(&self, namespace: &str, guard: &Guard<'_>) -> Result<u64> {
        let _between_commits = self.state_for_reading(guard)?;
        Ok(self.view(guard)?.catalog.get(namespace).map_or(0, |keyspace| keyspace.index.len()))
    }
}
