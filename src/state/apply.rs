//! Applying one record to everything that a process keeps in memory.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use super::usage::Usage;
use super::{Catalog, Context, History, Keyspace, OpenSnapshots, SegmentUsage, Stored, View};
use crate::base::{Error, Result};
use crate::concurrency::{Guard, RcuCell};
use crate::log::codec::Decoder;
use crate::log::{BlobRef, Extensions, Kind, Manifest, NamespaceName, Segment, SegmentSet, Summary};

/// A record to apply.
pub struct Change<'a> {
    pub segment: &'a Segment,
    pub summary: Summary,
    /// The key as the log has it.
    pub key: &'a [u8],
    pub value: &'a [u8],
}

/// A blob that a live record refers to.
#[derive(Clone, Copy)]
pub struct LiveBlob {
    pub keyspace: u64,
    pub blob: BlobRef,
}

/// A file that the store no longer needs, though a snapshot may.
#[derive(Clone)]
pub struct Retired {
    pub name: String,
    /// A snapshot needs the file if the snapshot's position is in this range.
    pub needed: Range<u64>,
    /// No record at or after this position refers to the file.
    pub referenced_before: u64,
    pub bytes: u64,
}

impl Retired {
    pub fn new(name: String, needed: Range<u64>, bytes: u64) -> Self {
        Self { name, referenced_before: needed.end, needed, bytes }
    }

    /// `snapshots` are sorted positions.
    pub fn is_needed_by(&self, snapshots: &[u64]) -> bool {
        let first = snapshots.get(snapshots.partition_point(|&position| position < self.needed.start));
        first.is_some_and(|position| self.needed.contains(position))
    }
}

/// The work that applied records have left for a writer: files to remove, and blobs to sync.
#[derive(Default)]
pub struct Backlog {
    pub retired: Vec<Retired>,
    pub retired_bytes: u64,
    /// The blobs that are not synced yet, each with the position of its record, in log order.
    pub unsynced_blobs: VecDeque<(u64, BlobRef)>,
    /// Whether maintenance knows of every obsolete file other than those in `retired`. It is false after a load.
    pub is_complete: bool,
}

impl Backlog {
    pub fn forget_retired(&mut self) {
        self.retired = Vec::new();
        self.retired_bytes = 0;
        self.is_complete = false;
    }
}

pub struct State {
    pub(super) context: Context,
    pub view: Arc<View>,
    /// Every commit before this position has been applied, and none after it.
    pub position: u64,
    /// Where the last applied record that is not a copy starts, for bookmarks. Zero after a load that applied none.
    pub last_change: u64,
    pub usage: Usage,
    /// The live blobs, keyed by the position of the record that refers to each.
    pub blobs: BTreeMap<u64, LiveBlob>,
    /// The keyspace id and position of each record in `blobs`, so that a clear or a drop finds its blobs without a full
    /// scan.
    pub(super) blobs_by_keyspace: BTreeSet<(u64, u64)>,
    pub blob_bytes: u64,
    pub next_keyspace: u64,
    pub id_ceiling: u64,
    /// The keys whose records were before this position have been evicted.
    pub evicted_before: u64,
    /// How many keys evictions have removed from this state.
    pub evicted_keys: u64,
    /// When segments last left this state. Their disk space becomes free a little later.
    pub segments_dropped_at: Option<Instant>,
    /// Namespace, dictionary and eviction records before this position are already reflected in the manifest, so replay
    /// does not repeat their effect.
    catalog_position: u64,
    /// `None` in a process that does not write.
    pub backlog: Option<Backlog>,
    /// Where readers find `view`. `None` while the state is being loaded.
    published: Option<Arc<RcuCell<View>>>,
    pub snapshots: OpenSnapshots,
    pub history: Arc<History>,
    /// The keyspaces whose ordered index may have queued changes.
    pub orders_with_changes: BTreeSet<u64>,
    /// The keyspaces whose ordered index may have older versions that are kept for snapshots.
    pub with_earlier_orders: BTreeSet<u64>,
    /// The keyspaces whose ordered index should be loaded in the background, because a scan has read their keys from
    /// the checkpoint.
    pub orders_to_load: BTreeSet<u64>,
    /// The error that stopped the previous state from following the log, and so caused a reload.
    pub reload_cause: Option<Error>,
    /// A buffer that is reused, so that a follower does not allocate each time it catches up.
    pub(super) block: Vec<Summary>,
    /// How many deferred puts have been applied.
    pub(super) deferred_applied: usize,
}

impl State {
    /// A state that knows the manifest's namespaces, and no record yet.
    pub fn new(context: &Context, view: View, manifest: &Manifest) -> Self {
        Self {
            context: context.clone(),
            view: Arc::new(view),
            position: 0,
            last_change: 0,
            usage: Usage::default(),
            blobs: BTreeMap::new(),
            blobs_by_keyspace: BTreeSet::new(),
            blob_bytes: 0,
            next_keyspace: manifest.next_keyspace,
            id_ceiling: manifest.id_ceiling,
            evicted_before: 0,
            evicted_keys: 0,
            segments_dropped_at: None,
            catalog_position: manifest.position(),
            backlog: None,
            published: None,
            snapshots: OpenSnapshots::default(),
            history: Arc::default(),
            orders_with_changes: BTreeSet::new(),
            with_earlier_orders: BTreeSet::new(),
            orders_to_load: BTreeSet::new(),
            reload_cause: None,
            block: Vec::new(),
            deferred_applied: 0,
        }
    }

    /// Publishes this state's view to readers, now and after each change.
    pub fn publish_to(&mut self, published: Arc<RcuCell<View>>, guard: &Guard<'_>) {
        published.set(Some(self.view.clone()), guard);
        self.published = Some(published);
    }

    /// Unpublishes the view permanently, so that reads fail.
    pub fn withdraw(&mut self, guard: &Guard<'_>) {
        if let Some(published) = self.published.take() {
            published.set(None, guard);
        }
    }

    /// Unpublishes the view until another state replaces this one.
    pub fn hide(&self, guard: &Guard<'_>) {
        if let Some(published) = &self.published {
            published.set(None, guard);
        }
    }

    /// Replaces this state with a newly loaded one. Open snapshots keep using the old indexes and the old history.
    ///
    /// The new state does not inherit the history, because after a restore the same positions refer to different
    /// records.
    pub fn replace_with(&mut self, mut fresh: Self, guard: &Guard<'_>) {
        fresh.snapshots = std::mem::take(&mut self.snapshots);
        if let Some(published) = self.published.take() {
            fresh.publish_to(published, guard);
        }
        *self = fresh;
    }

    fn change_view(&mut self, guard: &Guard<'_>, change: impl FnOnce(&mut View)) {
        let mut view = View::clone(&self.view);
        change(&mut view);
        self.view = Arc::new(view);
        if let Some(published) = &self.published {
            published.set(Some(self.view.clone()), guard);
        }
    }

    /// Returns the manifest that describes this state, without the expiry marks.
    pub fn manifest(&self) -> Manifest {
        let segments = self.view.segments.all().iter();
        Manifest {
            store_id: self.context.store_id,
            hash_seed: self.context.hasher.seed,
            id_ceiling: self.id_ceiling,
            next_keyspace: self.next_keyspace,
            expired_through: 0,
            expired_early: Default::default(),
            namespaces: self
                .view
                .catalog
                .all()
                .map(|keyspace| (keyspace.stored_name.to_string(), keyspace.id))
                .collect(),
            segments: segments.map(|segment| (segment.id, self.end_of(segment) - segment.id.position)).collect(),
            dictionaries: self.view.files.dictionaries.listed(&self.context.rcu.pin()),
            extensions: Extensions {
                evicted_before: self.evicted_before,
                is_encrypted: self.context.encryption.is_on(),
            },
        }
    }

    /// Where the segment ends as of this state. Deferred puts may have made the active one longer since.
    pub fn end_of(&self, segment: &Segment) -> u64 {
        segment.end().min(self.position)
    }

    pub fn add_segments(&mut self, added: impl IntoIterator<Item = Arc<Segment>>, guard: &Guard<'_>) {
        let segments = self.view.segments.all().iter().cloned().chain(added).collect();
        self.change_view(guard, |view| view.segments = Arc::new(SegmentSet::new(segments)));
    }

    /// Forgets the segments that a manifest has left out. Every commit before the manifest's position must have been
    /// applied.
    pub fn drop_segments_missing_from(&mut self, manifest: &Manifest, guard: &Guard<'_>) {
        let segments = self.view.segments.all().iter().cloned();
        let (kept, dropped): (Vec<_>, Vec<_>) = segments.partition(|segment| manifest.includes(segment));
        if dropped.is_empty() {
            return;
        }
        for segment in dropped {
            self.usage.remove_segment(&segment);
            let needed = segment.id.position..manifest.position();
            self.retire(Retired::new(segment.id.segment_name(), needed, segment.len()));
            self.retire(Retired::new(segment.id.hint_name(), 0..0, 0));
        }
        self.segments_dropped_at = Some(Instant::now());
        self.change_view(guard, |view| view.segments = Arc::new(SegmentSet::new(kept)));
    }

    /// Applies a put or a delete. `old` is the record that it replaces.
    #[inline(always)]
    pub fn apply_to_key(
        &mut self,
        keyspace: &Keyspace,
        change: &Change<'_>,
        old: Option<Stored>,
        guard: &Guard<'_>,
    ) -> Result<()> {
        let Change { segment, summary, .. } = change;
        let blob = if summary.kind == Kind::PUT_BLOB { Some(change.blob()?) } else { None };
        if let Some(old) = old {
            self.account_replaced(keyspace, summary, old, blob);
        }
        let location = segment.location_of(summary.position);
        match (old, summary.kind.is_put()) {
            (Some(old), true) => keyspace.index.replace(summary.hash, old.location, location, guard)?,
            (None, true) => keyspace.index.insert(summary.hash, location, guard)?,
            (Some(old), false) => keyspace.index.remove(summary.hash, old.location, guard)?,
            (None, false) => {}
        }
        if old.is_none() == summary.kind.is_put() && keyspace.order.is_maintained() {
            self.note_for_order(keyspace, segment, summary.position, summary);
        }
        self.count_written(change);
        if summary.kind.is_put() {
            self.usage.add_live(keyspace, segment.slots().start, summary.len.into());
        }
        if !summary.moved {
            self.usage.note_change(keyspace, summary.end());
        }
        if let Some(blob) = blob {
            self.add_live_blob(summary.position, LiveBlob { keyspace: keyspace.id, blob });
            // A record that compaction moved keeps its blob, unless the blob was compressed or decompressed into a new
            // file.
            let is_new = !summary.moved || old.is_some_and(|old| old.position < blob.id.position);
            if is_new && let Some(backlog) = &mut self.backlog {
                backlog.unsynced_blobs.push_back((summary.position, blob));
            }
        }
        Ok(())
    }

    /// Queues a change to the keyspace's order: the record `cause` has inserted or removed the key of the record at
    /// `position`.
    #[inline(never)]
    pub(super) fn note_for_order(&mut self, keyspace: &Keyspace, segment: &Segment, position: u64, cause: &Summary) {
        match segment.peek_record(position) {
            Ok(record) if keyspace.order.note(cause.position, record.key(), cause.kind.is_put()) => {
                self.orders_with_changes.insert(keyspace.id);
            }
            Ok(_) => {}
            // The next sorted scan builds the order again.
            Err(_) => keyspace.order.set_maintained(false),
        }
    }

    /// Applies a record that is not a put or a delete, or whose keyspace no longer exists.
    pub fn apply_other(&mut self, change: &Change<'_>, guard: &Guard<'_>) -> Result<()> {
        let Change { segment, summary, .. } = change;
        let malformed = || segment.damaged(summary.position, "the record is malformed");
        self.count_written(change);
        match summary.kind {
            Kind::BIND_NAMESPACE | Kind::DROP_NAMESPACE => {
                let name =
                    NamespaceName::of_record(segment, summary.position, summary.kind, summary.keyspace, change.key)?;
                let id = (summary.kind == Kind::BIND_NAMESPACE).then_some(summary.keyspace);
                if summary.position >= self.catalog_position {
                    self.rebind(name, id, summary.end(), guard);
                }
                if let Some(keyspace) = id.and_then(|id| self.view.catalog.by_id(id)) {
                    self.usage.add_live(keyspace, segment.slots().start, summary.len.into());
                }
            }
            Kind::DICTIONARY if summary.position >= self.catalog_position => {
                self.apply_to_dictionaries(change, guard)?
            }
            Kind::EVICT if summary.position >= self.catalog_position => {
                let before = Decoder(change.value).u64().filter(|&before| before <= summary.position);
                self.evict_before(before.ok_or_else(malformed)?, summary, guard)?
            }
            Kind::RESERVE_IDS => {
                self.id_ceiling = self.id_ceiling.max(Decoder(change.value).u64().ok_or_else(malformed)?)
            }
            _ => {}
        }
        Ok(())
    }

    /// Binds a name to another keyspace, or unbinds it if `id` is `None`. `end` is the end of the record that does so.
    pub fn rebind(&mut self, name: NamespaceName, id: Option<u64>, end: u64, guard: &Guard<'_>) {
        let old = self.view.catalog.get(&name.text).cloned();
        if old.as_ref().map(|old| old.id) == id || (name.text.is_empty() && id.is_none()) {
            return;
        }
        if let Some(old) = old {
            self.usage.remove_keyspace(&old);
            let holders: Vec<u64> =
                self.blobs_by_keyspace.range((old.id, 0)..=(old.id, u64::MAX)).map(|&(_, holder)| holder).collect();
            // These blobs do not count towards backpressure, because removing them needs no copying.
            let retired_bytes = self.backlog.as_ref().map_or(0, |backlog| backlog.retired_bytes);
            for holder in holders {
                self.release_blob(holder, end, None);
            }
            if let Some(backlog) = &mut self.backlog {
                backlog.retired_bytes = retired_bytes;
            }
        }
        let mut catalog = Catalog::clone(&self.view.catalog);
        match id {
            Some(id) => catalog.bind(&self.context, name, id),
            None => catalog.unbind(&name.text),
        }
        self.next_keyspace = self.next_keyspace.max(id.map_or(0, |id| id.saturating_add(1)));
        self.change_view(guard, |view| view.catalog = Arc::new(catalog));
    }

    #[inline]
    fn count_written(&mut self, change: &Change<'_>) {
        let Summary { kind, len, expires_at, position, moved, .. } = change.summary;
        if !moved {
            self.last_change = position;
        }
        let nothing = SegmentUsage::default();
        let added = match kind {
            Kind::PUT | Kind::PUT_BLOB | Kind::BIND_NAMESPACE => {
                let expiry = if expires_at == 0 { u64::MAX } else { expires_at };
                SegmentUsage { values: len.into(), earliest_expiry: expiry, latest_expiry: expiry, ..nothing }
            }
            Kind::DELETE | Kind::DROP_NAMESPACE => SegmentUsage { tombstones: len.into(), ..nothing },
            _ => nothing,
        };
        self.usage.add_written(change.segment, added);
    }

    /// Accounts for a record that is about to leave the index: counts it as garbage, releases its blob, and adds it to
    /// the history if a snapshot may see it.
    #[inline(always)]
    pub(super) fn account_replaced(
        &mut self,
        keyspace: &Keyspace,
        successor: &Summary,
        old: Stored,
        successor_blob: Option<BlobRef>,
    ) {
        self.usage.remove_live(keyspace, old.slot as usize, old.len.into());
        if !self.blobs.is_empty() {
            self.release_blob(old.position, successor.end(), successor_blob);
        }
        if self.snapshots.last().is_some_and(|&newest| old.position < newest) {
            let version = (keyspace.id, successor.hash.bits(), old.position);
            self.history.note(version, successor.position, old.len.into(), &self.snapshots);
        }
    }

    pub(super) fn add_live_blob(&mut self, holder: u64, held: LiveBlob) {
        self.blob_bytes += held.blob.file_len();
        self.blobs.insert(holder, held);
        self.blobs_by_keyspace.insert((held.keyspace, holder));
    }

    /// Retires the blob of the record at position `holder`, if it has one. The blob is kept if the record that replaces
    /// this one refers to the same blob.
    fn release_blob(&mut self, holder: u64, end: u64, successor_blob: Option<BlobRef>) {
        let Some(LiveBlob { keyspace, blob }) = self.blobs.remove(&holder) else { return };
        self.blobs_by_keyspace.remove(&(keyspace, holder));
        self.blob_bytes -= blob.file_len();
        if successor_blob != Some(blob) {
            let file = Retired::new(blob.id.blob_name(), blob.id.position..end, blob.file_len());
            self.retire(Retired { referenced_before: holder + 1, ..file });
        }
    }

    pub fn retire(&mut self, file: Retired) {
        if let Some(backlog) = &mut self.backlog {
            backlog.retired_bytes += file.bytes;
            backlog.retired.push(file);
        }
    }
}

impl Change<'_> {
    fn blob(&self) -> Result<BlobRef> {
        BlobRef::of_record(self.segment, self.summary.position, self.value)
    }
}
