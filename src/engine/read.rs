//! From a key to its current value.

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
use crate::log::{KeyHash, Kind, Label, LargeValue, Segment, names};
use crate::state::{Found, View};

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pattern {
    OneByOne,
    /// The buckets have been prefetched, so a table's Bloom filter would only add a cache miss.
    Pipelined,
}

/// Where a key's record was when the index was read, if it had one.
#[derive(Clone, Copy)]
pub(super) struct Lookup<'a> {
    stamp: Stamp,
    record: Option<(&'a Arc<Segment>, u64)>,
}

impl<'a> Lookup<'a> {
    #[inline(always)]
    pub(super) fn record_of(lookup: Option<Self>) -> Option<(&'a Arc<Segment>, u64)> {
        lookup?.record
    }
}

impl<'a> Hit<'a> {
    #[inline(always)]
    pub(super) fn of_plain_put(Found { segment, record }: &'a Found<'_>) -> Self {
        let Label { written_at, expires_at, .. } = *record.label();
        Self {
            payload: Payload::Inline(record.value()),
            written_at,
            expires_at,
            record: Some((segment, record.position)),
        }
    }

    #[inline(always)]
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
    /// Hands `visit` the key's value. `visit` runs again if it finds that a blob has just been replaced.
    ///
    /// A mapped value whose length is in `copied` may be unchecked: `visit` must take it with [`Segment::copy_value`].
    #[inline(always)]
    pub fn read<T>(
        &self,
        namespace: &str,
        (key, hash): (&[u8], KeyHash),
        copied: Range<usize>,
        guard: &Guard<'_>,
        mut visit: impl FnMut(Option<Hit<'_>>) -> Result<T>,
    ) -> Result<T> {
        self.catch_up()?;
        let lookup = self.look_up(namespace, hash, Pattern::OneByOne, guard);
        if let Some((segment, position)) = Lookup::record_of(lookup) {
            segment.prefetch(position);
            self.cache.prefetch(position);
        }
        match self.find_quickly(lookup, key, copied) {
            Some(Some(found)) if !self.is_expired(&found) => visit(Some(Hit::of_plain_put(&found))),
            Some(None) => visit(None),
            _ => self.read_after_all(namespace, (key, hash), guard, visit),
        }
    }

    /// Cold, and given `visit` by value, so that the quick way has the registers to itself.
    #[cold]
    #[inline(never)]
    pub(super) fn read_after_all<T>(
        &self,
        namespace: &str,
        key: (&[u8], KeyHash),
        guard: &Guard<'_>,
        mut visit: impl FnMut(Option<Hit<'_>>) -> Result<T>,
    ) -> Result<T> {
        self.read_carefully(namespace, key, guard, &mut visit)
    }

    #[inline(always)]
    pub(super) fn is_expired(&self, Found { record, .. }: &Found<'_>) -> bool {
        self.has_expired(record.label().expires_at, record.position)
    }

    /// The first half of nearly every lookup: reading the index. `None` if that will not do.
    #[inline(always)]
    pub(super) fn look_up<'a>(
        &'a self,
        namespace: &str,
        hash: KeyHash,
        pattern: Pattern,
        guard: &'a Guard<'_>,
    ) -> Option<Lookup<'a>> {
        let stamp = self.visibility.stamp();
        let view = self.view.get(guard)?;
        let index = &view.catalog.get(namespace)?.index;
        if self.state.deferred(hash).is_some() {
            return None;
        }
        let (absent, uses_bloom) = (Lookup { stamp, record: None }, pattern == Pattern::OneByOne);
        let Some(table) = index.table(hash, guard).ok()? else { return Some(absent) };
        if uses_bloom {
            if table.bloom().rules_out(hash.tag()) {
                return Some(absent);
            }
            table.prefetch(hash.tag());
        }
        let Some(location) = table.probe(hash.tag()).next() else {
            if uses_bloom && table.bloom().note_miss() {
                self.fill_bloom(table);
            }
            return Some(absent);
        };
        let (segment, position) = view.segments.resolve(location)?;
        Some(Lookup { stamp, record: Some((segment, position)) })
    }

    /// A reader never waits for a writer, so this may be left to a later one.
    #[cold]
    fn fill_bloom(&self, table: &Table) {
        self.state.if_unlocked(|| table.fill_bloom());
    }

    /// The second half: no candidate or a sound record in a mapping, and no commit in the way. Else `None`.
    #[inline(always)]
    pub(super) fn find_quickly<'a>(
        &self,
        lookup: Option<Lookup<'a>>,
        key: &[u8],
        copied: Range<usize>,
    ) -> Option<Option<Found<'a>>> {
        let Lookup { stamp, record } = lookup?;
        let Some((segment, position)) = record else { return self.visibility.confirms(stamp, None).then_some(None) };
        let record = segment.mapped_put(position, copied)?;
        (record.has_key(key) && self.visibility.confirms(stamp, Some(position)))
            .then_some(Some(Found { segment, record }))
    }

    /// As [`Engine::read`], in every case and with little code.
    ///
    /// Only this can tell that a key has expired: a record found before its deadline may have been replaced in time.
    #[inline(never)]
    pub fn read_carefully<T>(
        &self,
        namespace: &str,
        (key, hash): (&[u8], KeyHash),
        guard: &Guard<'_>,
        mut visit: &mut dyn FnMut(Option<Hit<'_>>) -> Result<T>,
    ) -> Result<T> {
        let (mut missing, mut expired) = (MissingFiles::default(), None);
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
                Err(error) => self.check_open().and_then(|()| missing.forgive(error))?,
            }
        }
    }

    /// The key's current record, expired or not.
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
            let Some(keyspace) = view.catalog.get(namespace) else { return Ok(None) };
            let (mut found, mut is_stale) = (None, false);
            let deferred = self.state.deferred(hash);
            for location in deferred.into_iter().chain(keyspace.index.candidates(hash, guard)?) {
                let Some((segment, position)) = view.segments.resolve(location) else {
                    is_stale = true;
                    break;
                };
                found =
                    Found::read(segment, position, key)?.filter(|found| found.record.label().keyspace == keyspace.id);
                if found.is_some() {
                    break;
                }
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

    /// An index entry for a segment that the view lacks is fine, provided that there is a newer view.
    #[cold]
    fn check_replaced(&self, view: &View, guard: &Guard<'_>) -> Result<()> {
        match ptr::eq(view, self.view(guard)?) {
            true => Err(self.context.folder.damaged(names::CHECKPOINT, 0, "it points into no segment; remove it")),
            false => Ok(()),
        }
    }

    /// A record's value, unless it has expired.
    #[inline(always)]
    pub fn hit<'a>(&self, Found { segment, record }: &'a Found<'_>) -> Result<Option<Hit<'a>>> {
        let label = record.label();
        if self.has_expired(label.expires_at, record.position) {
            return Ok(None);
        }
        let payload = match label.kind {
            Kind::PUT_BLOB => Payload::Blob(LargeValue::of_record(segment, record.position, record.value())?),
            _ if label.compressed => {
                Payload::Compressed(Compressed::of_record(segment, record.position, record.value())?)
            }
            _ => Payload::Inline(record.value()),
        };
        let record = Some((*segment, record.position));
        Ok(Some(Hit { payload, written_at: label.written_at, expires_at: label.expires_at, record }))
    }

    pub fn open_blob(&self, value: LargeValue) -> Result<LargeValueReader> {
        LargeValueReader::open(&self.context.folder, self.context.store_id, value)
    }

    /// `None` if it has to be read instead.
    pub fn map_blob(&self, value: LargeValue) -> Result<Option<MappedBlob>> {
        match self.options.mmap && !value.is_compressed {
            true => BlobReader::open(&self.context.folder, self.context.store_id, value.blob)?.map(),
            false => Ok(None),
        }
    }

    /// Lends the whole of a value.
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

    /// Reads the shards that a quick open has left on disk.
    pub fn load_index(&self, go_on: impl Fn() -> Result<()>) -> Result<()> {
        let view = self.state.lock().view.clone();
        for shards in
            view.catalog.all().filter_map(|keyspace| keyspace.index.shards()).filter(|shards| !shards.is_loaded())
        {
            for shard in 0..SHARDS {
                go_on()?;
                shards.table(shard, &self.pin())?;
            }
        }
        Ok(())
    }

    /// The keys of a namespace, those that have expired but are not yet swept included.
    pub fn count(&self, namespace: &str, guard: &Guard<'_>) -> Result<u64> {
        let _between_commits = self.state_for_reading(guard)?;
        Ok(self.view(guard)?.catalog.get(namespace).map_or(0, |keyspace| keyspace.index.len()))
    }
}
