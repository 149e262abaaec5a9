//! Filling a state from a checkpoint.

use std::sync::Arc;

use super::checkpoint::{Checkpoint, SavedShard};
use super::usage::Usage;
use super::{Catalog, Context, Keyspace, State, View};
use crate::base::Result;
use crate::base::progress::Meter;
use crate::fs::File;
use crate::index::{MAX_SMALL_KEYS, ShardSource, Table};
use crate::log::{KeyHash, Location, Manifest, SegmentFiles, SegmentSet};

/// How many unused slots, left by removed segments, are accepted below the slots that a checkpoint uses.
const SPARE_SLOTS: usize = 1 << 15;

impl Checkpoint {
    /// Whether the checkpoint was made from this store's log, and is not newer than the manifest.
    pub fn fits(&self, manifest: &Manifest) -> bool {
        let mut earlier = manifest.segments.iter().filter(|(id, _)| id.position < self.stretch.end);
        // Memory use grows with the highest slot number, so reject a number that is implausibly large.
        let slots = SPARE_SLOTS + 64 * self.directory.segments.len();
        self.stretch.end <= manifest.position()
            && self.directory.segments.iter().all(|saved| saved.slot < slots)
            && earlier.all(|(id, _)| self.segment(*id).is_some())
    }
}

impl State {
    /// Brings a new state to the checkpoint's end.
    pub(super) fn restore(
        &mut self,
        checkpoint: &Checkpoint,
        manifest: &Manifest,
        meter: &mut Meter<'_>,
    ) -> Result<()> {
        let (context, view) = (self.context.clone(), self.view.clone());
        let survivors = view.segments.all().iter().filter(|segment| checkpoint.segment(segment.id).is_some());
        let all_survive = survivors.count() == checkpoint.directory.segments.len();
        let is_large = checkpoint.shards().map(|saved| saved.bytes).sum::<u64>() >= context.tuning.min_lazy_index_bytes;

        for saved in &checkpoint.directory.keyspaces {
            let Some(keyspace) = view.catalog.by_id(saved.id).filter(|_| !saved.shards.is_empty()) else { continue };
            let is_small = saved.shards.iter().map(|saved| saved.keys).sum::<usize>() <= MAX_SMALL_KEYS;
            let guard = context.rcu.pin();
            if all_survive && is_large && !(is_small && context.tuning.min_lazy_index_bytes > 0) {
                let source = LazyShards {
                    context: context.clone(),
                    file: checkpoint.file.clone(),
                    shards: saved.shards.clone(),
                    log: (view.files.clone(), view.segments.clone()),
                    manifest: Manifest {
                        namespaces: vec![],
                        dictionaries: None,
                        extensions: Default::default(),
                        expired_early: Default::default(),
                        segments: manifest.segments.last().copied().into_iter().collect(),
                        ..*manifest
                    },
                    keyspace: saved.id,
                    position: checkpoint.stretch.start,
                    rebuilt: None,
                };
                keyspace
                    .index
                    .split(&guard)
                    .defer(saved.shards.iter().map(|saved| (saved.shard, saved.keys)), Box::new(source));
                continue;
            }
            for saved in &saved.shards {
                let table = saved.read(&context, &checkpoint.file)?;
                let is_stale =
                    |location| !all_survive && is_compacted(location, &view.segments, checkpoint.stretch.end);
                let entries = |table: &Table, stale: bool| {
                    let mut entries = Vec::new();
                    table.for_each(|tag, at| {
                        if is_stale(at) == stale {
                            entries.push((KeyHash::new(saved.shard, tag), at));
                        }
                    });
                    entries.into_iter()
                };
                if is_small {
                    entries(&table, false).try_for_each(|(hash, at)| keyspace.index.insert(hash, at, &guard))?;
                } else {
                    let (shards, table) = (keyspace.index.split(&guard), Arc::new(table));
                    shards.install(saved.shard, Some(table.clone()), &guard);
                    if !all_survive {
                        entries(&table, true).try_for_each(|(hash, at)| shards.remove(hash, at, &guard))?;
                    }
                }
                meter.advance(0)?;
            }
        }
        self.replay(checkpoint.stretch.clone(), meter)?;
        self.restore_usage(checkpoint);
        Ok(())
    }

    /// Takes the checkpoint's byte counts and blobs, for the segments and keyspaces that are still there.
    fn restore_usage(&mut self, checkpoint: &Checkpoint) {
        let view = self.view.clone();
        self.usage = Usage::default();
        self.blob_bytes = 0;
        self.blobs.clear();
        self.blobs_by_keyspace.clear();
        for segment in view.segments.all() {
            let Some(saved) = checkpoint.segment(segment.id) else { continue };
            self.usage.add_written(segment, saved.usage);
            for keyspace in &checkpoint.directory.keyspaces {
                if let Some(current) = view.catalog.by_id(keyspace.id)
                    && let Some(&live) = keyspace.live_by_slot.get(saved.slot)
                    && live > 0
                {
                    self.usage.add_live(current, saved.slot, live);
                }
            }
        }
        for &(holder, held) in &checkpoint.directory.blobs {
            if view.segments.covering(holder).is_some() && view.catalog.by_id(held.keyspace).is_some() {
                self.add_live_blob(holder, held);
            }
        }
    }
}

/// Whether an index entry's segment has been compacted since the checkpoint. If the key is still live, replay finds a
/// later record for it.
fn is_compacted(location: Location, segments: &SegmentSet, checkpoint_end: u64) -> bool {
    // The slot may have been reused for a newer segment.
    segments.resolve(location).is_none_or(|(segment, _)| segment.id.position >= checkpoint_end)
}

/// Loads each shard of a keyspace on first use, so that a large store opens quickly.
struct LazyShards {
    context: Context,
    file: Arc<File>,
    shards: Vec<SavedShard>,
    log: (SegmentFiles, Arc<SegmentSet>),
    manifest: Manifest,
    keyspace: u64,
    position: u64,
    /// The keyspace as of `position`. It is rebuilt from the log if a shard in the checkpoint turns out to be damaged.
    rebuilt: Option<Arc<Keyspace>>,
}

impl ShardSource for LazyShards {
    fn load(&mut self, shard: usize) -> Result<Option<Arc<Table>>> {
        let saved = self.shards.iter().find(|saved| saved.shard == shard);
        if let Some(Ok(table)) = saved.map(|saved| saved.read(&self.context, &self.file)) {
            return Ok(Some(Arc::new(table)));
        }
        if self.rebuilt.is_none() {
            let catalog = Arc::new(Catalog::new(&self.context, self.keyspace));
            let view = View { files: self.log.0.clone(), segments: self.log.1.clone(), catalog: catalog.clone() };
            State::new(&self.context, view, &self.manifest).replay(0..self.position, &mut Meter::default())?;
            self.rebuilt = catalog.get("").cloned();
        }
        let guard = self.context.rcu.pin();
        Ok(self.rebuilt.as_ref().and_then(|keyspace| keyspace.index.split(&guard).table_owned(shard, &guard)))
    }
}
