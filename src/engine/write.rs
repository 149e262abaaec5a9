//! Preparing writes. Hashing, checksums and cache misses all happen here, before the write lock is taken.

use std::slice;

use super::acknowledge::Receipt;
use super::compression::Encoded;
use super::{Committer, Engine, PendingBlob, Role, Write, Writing};
use crate::base::Result;
use crate::base::error::MissingFiles;
use crate::concurrency::Guard;
use crate::log::encryption::StoredKey;
use crate::log::record::MIN_HEADER_LEN;
use crate::log::{Draft, KeyHash, Kind, LargeValue, RecordHeader, Room};
use crate::state::{Keyspace, Pipeline, Prefetch, Stored, View};

/// Puts of longer values are not deferred: copying the value takes far longer than the cache misses that deferring
/// hides.
const DEFERRED_VALUE_BYTES: usize = 16 << 10;

/// The condition of a conditional write. It gets the key's current record, if any, and returns whether to write.
type WriteCondition<'a> = &'a mut dyn FnMut(Option<Stored>) -> bool;

/// A put or a delete that a caller asks for.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    pub namespace: &'a str,
    pub key: &'a [u8],
    pub kind: Kind,
    pub value: &'a [u8],
    pub expires_at: u64,
    /// The write time to record. `None` means the current time.
    pub written_at: Option<u64>,
}

impl<'a> Edit<'a> {
    #[inline]
    pub fn put(namespace: &'a str, key: &'a [u8], value: &'a [u8], expires_at: u64) -> Self {
        Self { namespace, key, kind: Kind::PUT, value, expires_at, written_at: None }
    }

    #[inline]
    pub fn delete(namespace: &'a str, key: &'a [u8]) -> Self {
        Self { kind: Kind::DELETE, ..Self::put(namespace, key, &[], 0) }
    }

    /// Returns the same put, with a reference to a blob in place of the value.
    fn of_blob(self, reference: &'a [u8]) -> Self {
        Self { kind: Kind::PUT_BLOB, value: reference, ..self }
    }
}

impl Engine {
    /// Commits an unconditional put.
    #[inline]
    pub fn put(&self, edit: Edit<'_>, guard: &Guard<'_>) -> Result<()> {
        // A shared writer cannot defer: it must apply its commits in order with those of the other processes.
        if let Role::SoleWriter(writing) = &self.role
            && let Some(receipt) = self.put_deferred(writing, &edit, guard)?
        {
            return self.acknowledge(receipt);
        }
        self.write_one(edit, guard, &mut |_| true).map(drop)
    }

    /// The fast path of a put: appends the record and defers the index update. Returns `None`, with nothing written,
    /// when the caller must take the general path.
    #[inline(always)]
    fn put_deferred(&self, writing: &Writing, edit: &Edit<'_>, guard: &Guard<'_>) -> Result<Option<Receipt>> {
        let view = self.view(guard)?;
        let is_small = edit.value.len() <= DEFERRED_VALUE_BYTES && !self.needs_blob(edit);
        let Some(keyspace) = view.catalog.get(edit.namespace) else { return Ok(None) };
        // Defer only if the segments are mapped. Otherwise the replaced record is read with `pread`, which has no cache
        // misses to overlap and may fail.
        if !is_small || !view.segments.are_mapped() || !self.stores_as_is(keyspace, edit.value.len()) {
            return Ok(None);
        }
        let key = self.context.encryption.stored_key(edit.key);
        let hash = key.hash(&self.context.hasher);
        self.state.prefetch_for_deferring(hash);
        self.read_ahead_replaced(view, keyspace, hash, guard);
        let draft = self.draft(keyspace, key, edit, None, self.clock.write_time(), false)?;
        let mut write = Write::to_key(draft, keyspace, hash, None);

        let mut committer = self.begin_as_sole_writer(writing, guard, || self.check_open())?;
        if !committer.keyspaces_are_current(view, [&**keyspace]) {
            return Ok(None);
        }
        committer.admit(write.draft.len())?;
        committer.commit_deferred(&mut write).map(Some)
    }

    /// Commits one edit if `allows` accepts the record that it would replace, and returns whether it did.
    pub fn write_one(&self, edit: Edit<'_>, guard: &Guard<'_>, allows: WriteCondition<'_>) -> Result<bool> {
        self.writing()?;
        if self.needs_blob(&edit) {
            let mut blob = self.spill_to_blob(edit.value)?;
            return self
                .write_blob(edit, &mut blob, guard, allows)
                .map_err(|error| error.add_to_shortage(blob.disk_bytes()));
        }
        let Some(receipt) = self.commit_edit(edit, false, guard, allows)? else { return Ok(false) };
        self.acknowledge(receipt).map(|()| true)
    }

    /// Like [`Engine::write_one`], but stores the blob instead of the edit's value.
    pub fn write_blob(
        &self,
        edit: Edit<'_>,
        blob: &mut PendingBlob<'_>,
        guard: &Guard<'_>,
        allows: WriteCondition<'_>,
    ) -> Result<bool> {
        let Some(receipt) = self.commit_edit(edit.of_blob(blob.reference()), true, guard, allows)? else {
            return Ok(false);
        };
        blob.keep();
        self.acknowledge(receipt).map(|()| true)
    }

    fn commit_edit(
        &self,
        edit: Edit<'_>,
        is_admitted: bool,
        guard: &Guard<'_>,
        allows: WriteCondition<'_>,
    ) -> Result<Option<Receipt>> {
        let room = if edit.kind == Kind::DELETE { Room::Deletes } else { Room::Ordinary };
        loop {
            self.catch_up()?;
            let view = self.view(guard)?;
            let Some(keyspace) = view.catalog.get(edit.namespace) else {
                if !allows(None) {
                    return Ok(None);
                }
                self.create_namespace(edit.namespace, guard)?;
                continue;
            };
            let key = self.context.encryption.stored_key(edit.key);
            let hash = key.hash(&self.context.hasher);
            keyspace.index.prefetch(hash, guard);
            let encoded = self.compress_edit(view, keyspace, &edit, guard);
            let draft = self.draft(keyspace, key, &edit, encoded.as_ref(), self.clock.write_time(), false)?;
            let mut write = Write::to_key(draft, keyspace, hash, None);
            write.replaces = Self::guess_replaced(view, &write, guard)?;

            let mut committer = self.begin_commit(guard)?;
            if !committer.keyspaces_are_current(view, [&**keyspace])
                || !Self::dictionaries_are_current(&committer, &encoded, guard)
            {
                continue;
            }
            write.replaces = write.find_replaced(committer.view, guard)?;
            if !allows(write.replaces) {
                return Ok(None);
            }
            if !is_admitted {
                committer.admit(write.draft.len())?;
            }
            self.count_saved(&encoded);
            return committer.commit(slice::from_mut(&mut write), room).map(Some);
        }
    }

    /// Commits all the edits or none. `validate` runs with the write lock held, and can refuse them.
    pub fn write_all<'a>(
        &self,
        edits: impl Iterator<Item = Edit<'a>> + Clone,
        guard: &Guard<'_>,
        validate: impl FnOnce(&Committer<'_>) -> Result<()>,
    ) -> Result<()> {
        self.writing()?;
        if self.size_limit().is_some() {
            self.check_fits(
                edits.clone().map(|edit| (MIN_HEADER_LEN + edit.key.len() + edit.value.len()) as u64).sum(),
            )?;
        }
        let mut blobs = Vec::new();
        let receipt = self.commit_all(edits, &mut blobs, guard, validate);
        let blob_bytes = || blobs.iter().map(PendingBlob::disk_bytes).sum();
        let Some(receipt) = receipt.map_err(|error| error.add_to_shortage(blob_bytes()))? else { return Ok(()) };
        blobs.iter_mut().for_each(PendingBlob::keep);
        self.acknowledge(receipt)
    }

    /// Adds the blobs that it writes to `blobs`. Returns `None` if there are no edits.
    fn commit_all<'a, 'e>(
        &'e self,
        edits: impl Iterator<Item = Edit<'a>> + Clone,
        blobs: &mut Vec<PendingBlob<'e>>,
        guard: &Guard<'_>,
        validate: impl FnOnce(&Committer<'_>) -> Result<()>,
    ) -> Result<Option<Receipt>> {
        let (mut count, mut room) = (0, Room::Deletes);
        for edit in edits.clone() {
            count += 1;
            if edit.kind != Kind::DELETE {
                room = Room::Ordinary;
            }
            if self.needs_blob(&edit) {
                blobs.push(self.spill_to_blob(edit.value)?);
            }
        }
        if count == 0 {
            return Ok(None);
        }
        loop {
            self.catch_up()?;
            let view = self.view(guard)?;
            let compress = |edit: Edit<'_>| self.compress_edit(view, view.catalog.get(edit.namespace)?, &edit, guard);
            let encoded: Vec<_> = if self.compresses() { edits.clone().map(compress).collect() } else { Vec::new() };
            let Some(mut writes) = self.prepare_all(view, edits.clone(), count, (blobs, &encoded), guard)? else {
                continue;
            };
            let mut committer = self.begin_commit(guard)?;
            if committer.keyspaces_are_current(view, writes.iter().filter_map(|write| write.keyspace))
                && Self::dictionaries_are_current(&committer, encoded.iter().flatten(), guard)
            {
                committer.admit(writes.iter().map(|write| write.draft.len()).sum())?;
                validate(&committer)?;
                self.count_saved(encoded.iter().flatten());
                return committer.commit(&mut writes, room).map(Some);
            }
        }
    }

    /// Builds the records of a batch. Returns `None` if it had to create namespaces; the caller then retries with a new
    /// view.
    pub(super) fn prepare_all<'a, 'b: 'a>(
        &self,
        view: &'a View,
        edits: impl Iterator<Item = Edit<'b>> + Clone,
        count: usize,
        (blobs, encoded): (&'a [PendingBlob<'_>], &'a [Option<Encoded>]),
        guard: &Guard<'_>,
    ) -> Result<Option<Vec<Write<'a>>>> {
        let mut writes = Vec::with_capacity(count);
        let mut blobs = blobs.iter();
        let now = self.clock.write_time();
        for (at, edit) in edits.clone().enumerate() {
            let Some(keyspace) = view.catalog.get(edit.namespace) else {
                edits.skip(at).try_for_each(|edit| self.create_namespace(edit.namespace, guard))?;
                return Ok(None);
            };
            let blob = if self.needs_blob(&edit) { blobs.next() } else { None };
            let edit = blob.map_or(edit, |blob| edit.of_blob(blob.reference()));
            let key = self.context.encryption.stored_key(edit.key);
            let hash = key.hash(&self.context.hasher);
            self.read_ahead_replaced(view, keyspace, hash, guard);
            let draft =
                self.draft(keyspace, key, &edit, encoded.get(at).and_then(Option::as_ref), now, at + 1 < count)?;
            writes.push(Write::to_key(draft, keyspace, hash, None));
        }
        let mut pipeline = Pipeline::new(count);
        while let Some(key) =
            pipeline.next(view, Prefetch::ForWrite, guard, |at| writes[at].hash, |at, _| writes[at].keyspace)
        {
            writes[key.at].replaces = Self::guess_replaced(view, &writes[key.at], guard)?;
        }
        Ok(Some(writes))
    }

    #[inline]
    fn compress_edit(&self, view: &View, keyspace: &Keyspace, edit: &Edit<'_>, guard: &Guard<'_>) -> Option<Encoded> {
        let is_inline = || edit.kind == Kind::PUT && !self.needs_blob(edit);
        let is_tried = self.compresses() && is_inline() && !keyspace.compression_stats.skips(edit.value.len());
        if is_tried { self.compress(view, keyspace, edit.value, guard) } else { None }
    }

    #[inline(always)]
    fn draft<'a>(
        &self,
        keyspace: &Keyspace,
        key: StoredKey<'a>,
        edit: &Edit<'a>,
        encoded: Option<&'a Encoded>,
        now: u64,
        continues: bool,
    ) -> Result<Draft<'a>> {
        let header = RecordHeader::new(edit.kind, keyspace.id, edit.written_at.unwrap_or(now));
        let is_compressed_blob = || LargeValue::decode(edit.value).is_some_and(|value| value.is_compressed);
        let compressed = encoded.is_some() || edit.kind == Kind::PUT_BLOB && is_compressed_blob();
        let value = encoded.map_or(edit.value, |encoded| &encoded.bytes);
        let header = RecordHeader { expires_at: edit.expires_at, continues, compressed, ..header };
        self.context.encryption.draft(header, key, value)
    }

    /// If the store is larger than memory, starts reading the old record from disk while the next writes proceed.
    #[inline]
    fn read_ahead_replaced(&self, view: &View, keyspace: &Keyspace, hash: KeyHash, guard: &Guard<'_>) {
        if self.is_cold() {
            view.read_ahead(keyspace, hash, 0, guard);
        }
    }

    /// Looks up the record that the write will replace, before the write lock is taken. Another writer may still
    /// replace it first, so it is checked again under the lock, when it is already in the CPU cache.
    #[inline(always)]
    fn guess_replaced(view: &View, write: &Write<'_>, guard: &Guard<'_>) -> Result<Option<Stored>> {
        write.find_replaced(view, guard).or_else(|error| MissingFiles::default().retry_if_missing(error).map(|()| None))
    }

    #[inline]
    fn needs_blob(&self, edit: &Edit<'_>) -> bool {
        edit.value.len() as u64 > self.options.blob_threshold && edit.kind == Kind::PUT
    }
}
