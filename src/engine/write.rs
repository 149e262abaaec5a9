//! Preparing writes. Hashing, checksums and cache misses all happen here, before the write lock is taken.

use super::commit::Receipt;
use super::compression::Encoded;
use super::{Engine, PendingBlob, Write, WriteLock};
use crate::base::Result;
use crate::base::error::MissingFiles;
use crate::concurrency::Guard;
use crate::log::record::MAX_HEAD_LEN;
use crate::log::{BlobRef, Draft, KeyHash, Kind, Label, Room};
use crate::state::{Keyspace, Stored, View};

/// How many writes of a batch have their cache misses overlapped.
const PIPELINE: usize = 32;
/// Beside the copying of a longer value, the cache misses that deferring would hide count for nothing.
const DEFERRED_VALUE_BYTES: usize = 16 << 10;

/// Says whether a write may replace this record, or none.
type Allows<'a> = &'a mut dyn FnMut(Option<Stored>) -> bool;

/// A put or a delete that a caller asks for.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    pub namespace: &'a str,
    pub key: &'a [u8],
    pub kind: Kind,
    pub value: &'a [u8],
    pub expires_at: u64,
    /// `None` for now.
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

    /// The same put, of a value that lies in a blob.
    fn of_blob(self, reference: &'a [u8]) -> Self {
        Self { kind: Kind::PUT_BLOB, value: reference, ..self }
    }
}

impl Engine {
    /// Commits a put, whatever the key holds.
    #[inline(always)]
    pub fn put(&self, edit: Edit<'_>, guard: &Guard<'_>) -> Result<()> {
        let is_small = edit.value.len() <= DEFERRED_VALUE_BYTES && !self.needs_blob(&edit);
        // Other processes' commits must be applied in order with ours.
        if is_small && !self.options.shared && self.writing.is_some() {
            let view = self.view(guard)?;
            // `pread` has no misses to overlap, and may fail.
            if let Some(keyspace) = view.catalog.get(edit.namespace).filter(|_| view.segments.are_mapped())
                && self.stores_as_is(keyspace, edit.value.len())
            {
                let hash = self.context.hasher.hash(edit.key);
                self.state.prefetch_for_deferring(hash);
                self.request_replaced(view, keyspace, hash, guard);
                let mut draft = Self::draft(keyspace, &edit, None, self.clock.write_time(), false);
                let mut lock = self.lock_writes_while(guard, || self.check_open())?;
                lock.admit(draft.len())?;
                if lock.still_has(view, [&**keyspace])
                    && let Some(receipt) = lock.commit_deferred(&mut draft, hash)?
                {
                    drop(lock);
                    return self.acknowledge(receipt);
                }
            }
        }
        self.write_one(edit, guard, &mut |_| true).map(drop)
    }

    /// Commits one edit if `allows` accepts the record that it would replace, and returns whether it did.
    pub fn write_one(&self, edit: Edit<'_>, guard: &Guard<'_>, allows: Allows<'_>) -> Result<bool> {
        self.writing()?;
        if self.needs_blob(&edit) {
            return self.write_blob(edit, self.spill(edit.value)?, guard, allows);
        }
        self.commit_edit(edit, false, guard, allows)?
            .map_or(Ok(false), |receipt| self.acknowledge(receipt).map(|()| true))
    }

    /// As [`Engine::write_one`], with the blob in place of the edit's value.
    pub fn write_blob(
        &self,
        edit: Edit<'_>,
        mut blob: PendingBlob<'_>,
        guard: &Guard<'_>,
        allows: Allows<'_>,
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
        allows: Allows<'_>,
    ) -> Result<Option<Receipt>> {
        let room = if edit.kind == Kind::DELETE { Room::Reserve } else { Room::Ordinary };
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
            let hash = self.context.hasher.hash(edit.key);
            keyspace.index.prefetch(hash, guard);
            let encoded = self.compress_edit(view, keyspace, &edit, guard);
            let draft = Self::draft(keyspace, &edit, encoded.as_ref(), self.clock.write_time(), false);
            let mut write = Write::to_key(draft, keyspace, hash, None);
            write.replaces = Self::guess(view, &write, guard)?;

            let mut lock = self.lock_writes(guard)?;
            if !lock.still_has(view, [&**keyspace]) || !Self::may_commit(&lock, &encoded, guard) {
                continue;
            }
            write.replaces = write.find_replaced(lock.view, guard)?;
            if !allows(write.replaces) {
                return Ok(None);
            }
            if !is_admitted {
                lock.admit(write.draft.len())?;
            }
            self.count_saved(&encoded);
            return lock.commit_one(&mut write, room).map(Some);
        }
    }

    /// Commits all the edits or none. `validate` runs with the write lock held, and can refuse them.
    pub fn write_all<'a>(
        &self,
        edits: impl Iterator<Item = Edit<'a>> + Clone,
        guard: &Guard<'_>,
        validate: impl FnOnce(&WriteLock<'_>) -> Result<()>,
    ) -> Result<()> {
        self.writing()?;
        if self.size_limit().is_some() {
            let in_log = |edit: Edit<'_>| if self.needs_blob(&edit) { BlobRef::ENCODED_LEN } else { edit.value.len() };
            let log_bytes = edits.clone().map(|edit| (edit.key.len() + in_log(edit) + MAX_HEAD_LEN / 2) as u64).sum();
            let blobs = edits.clone().filter(|edit| self.needs_blob(edit));
            self.check_room(log_bytes, blobs.map(|edit| edit.value.len() as u64))?;
        }
        let (mut count, mut room, mut blobs) = (0, Room::Reserve, Vec::new());
        for edit in edits.clone() {
            count += 1;
            if edit.kind != Kind::DELETE {
                room = Room::Ordinary;
            }
            if self.needs_blob(&edit) {
                blobs.push(self.spill(edit.value)?);
            }
        }
        if count == 0 {
            return Ok(());
        }
        let receipt = loop {
            self.catch_up()?;
            let view = self.view(guard)?;
            let compress = |edit: Edit<'_>| self.compress_edit(view, view.catalog.get(edit.namespace)?, &edit, guard);
            let encoded: Vec<_> = if self.compresses() { edits.clone().map(compress).collect() } else { Vec::new() };
            let Some(mut writes) = self.prepare_all(view, edits.clone(), count, (&blobs, &encoded), guard)? else {
                continue;
            };
            let mut lock = self.lock_writes(guard)?;
            if lock.still_has(view, writes.iter().filter_map(|write| write.keyspace))
                && Self::may_commit(&lock, encoded.iter().flatten(), guard)
            {
                lock.admit(writes.iter().map(|write| write.draft.len()).sum())?;
                validate(&lock)?;
                self.count_saved(encoded.iter().flatten());
                break lock.commit(&mut writes, room)?;
            }
        };
        blobs.iter_mut().for_each(PendingBlob::keep);
        self.acknowledge(receipt)
    }

    /// `None` if namespaces had to be created first, which outdates the view.
    fn prepare_all<'a, 'b: 'a>(
        &self,
        view: &'a View,
        edits: impl Iterator<Item = Edit<'b>> + Clone,
        count: usize,
        (blobs, encoded): (&'a [PendingBlob<'_>], &'a [Option<Encoded>]),
        guard: &Guard<'_>,
    ) -> Result<Option<Vec<Write<'a>>>> {
        let (mut writes, mut blobs, now) = (Vec::with_capacity(count), blobs.iter(), self.clock.write_time());
        for (at, edit) in edits.clone().enumerate() {
            let Some(keyspace) = view.catalog.get(edit.namespace) else {
                edits.skip(at).try_for_each(|edit| self.create_namespace(edit.namespace, guard))?;
                return Ok(None);
            };
            let blob = if self.needs_blob(&edit) { blobs.next() } else { None };
            let edit = blob.map_or(edit, |blob| edit.of_blob(blob.reference()));
            let hash = self.context.hasher.hash(edit.key);
            keyspace.index.prefetch(hash, guard);
            self.request_replaced(view, keyspace, hash, guard);
            let draft = Self::draft(keyspace, &edit, encoded.get(at).and_then(Option::as_ref), now, at + 1 < count);
            writes.push(Write::to_key(draft, keyspace, hash, None));
            if writes.len().is_multiple_of(PIPELINE) || writes.len() == count {
                let recent = &mut writes[at - at % PIPELINE..];
                for write in &*recent {
                    write.keyspace.inspect(|keyspace| _ = view.prefetch_for_write(keyspace, write.hash, guard));
                }
                for write in recent {
                    write.replaces = Self::guess(view, write, guard)?;
                }
            }
        }
        Ok(Some(writes))
    }

    #[inline(always)]
    fn compress_edit(&self, view: &View, keyspace: &Keyspace, edit: &Edit<'_>, guard: &Guard<'_>) -> Option<Encoded> {
        let is_inline = || edit.kind == Kind::PUT && !self.needs_blob(edit);
        let is_tried = self.compresses() && is_inline() && !keyspace.intake.skips(edit.value.len());
        if is_tried { self.compress(view, keyspace, edit.value, guard) } else { None }
    }

    #[inline(always)]
    fn draft<'a>(
        keyspace: &Keyspace,
        edit: &Edit<'a>,
        encoded: Option<&'a Encoded>,
        now: u64,
        continues: bool,
    ) -> Draft<'a> {
        let label = Label::new(edit.kind, keyspace.id, edit.written_at.unwrap_or(now));
        // Only the reference to a compressed blob also has the value's length.
        let compressed = encoded.is_some() || edit.kind == Kind::PUT_BLOB && edit.value.len() > BlobRef::ENCODED_LEN;
        let value = encoded.map_or(edit.value, |encoded| &encoded.bytes);
        Draft::new(Label { expires_at: edit.expires_at, continues, compressed, ..label }, edit.key, value)
    }

    /// In a store larger than memory, has the disk read the old record while the next writes are made.
    #[inline(always)]
    fn request_replaced(&self, view: &View, keyspace: &Keyspace, hash: KeyHash, guard: &Guard<'_>) {
        if self.is_cold() {
            view.request(keyspace, hash, 0, guard);
        }
    }

    /// What the write will replace, unless somebody gets there first. Looking now leaves it in the cache.
    #[inline(always)]
    fn guess(view: &View, write: &Write<'_>, guard: &Guard<'_>) -> Result<Option<Stored>> {
        write.find_replaced(view, guard).or_else(|error| MissingFiles::default().forgive(error).map(|()| None))
    }

    #[inline]
    fn needs_blob(&self, edit: &Edit<'_>) -> bool {
        edit.value.len() as u64 > self.options.blob_threshold && edit.kind == Kind::PUT
    }
}
