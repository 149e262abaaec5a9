//! Writing the files that make the next open quick: hints and the checkpoint.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use super::Run;
use crate::base::Result;
use crate::fs::File;
use crate::index::SHARDS;
use crate::log::{Word, header, hint, names};
use crate::state::checkpoint::{Directory, SavedShard};
use crate::sys::cpu::crc32c;

/// While writes go on, the log grows by this many times the index's size between checkpoints.
const GAP_IN_INDEXES: u64 = 2;
/// The same, where compaction is adding its own writes.
const GAP_BESIDE_COMPACTION: u64 = 4;
/// At close, having written this fraction of the index's size pays for a checkpoint.
const CLOSING_FRACTION: u64 = 16;
const HINTS_AT_CLOSE: usize = 3;
const WRITE_BYTES: usize = 1 << 20;

/// The sizes that decide whether a checkpoint is due.
struct Sizes {
    log: u64,
    tail: u64,
    index: u64,
}

impl Run<'_> {
    /// Gives each sealed, synced segment a hint.
    pub fn write_hints(&mut self) -> Result<()> {
        self.write_hints_while(Self::go_on)
    }

    /// Catches up on the few hints that a busy store is behind by, or the next open would read those segments whole.
    pub fn write_last_hints(&mut self) -> Result<()> {
        let segments = self.state()?.view.segments.from(self.chores.hinted_through).len();
        if segments - 1 <= HINTS_AT_CLOSE { self.write_hints_while(|_| Ok(())) } else { Ok(()) }
    }

    fn write_hints_while(&mut self, go_on: fn(&Self) -> Result<()>) -> Result<()> {
        if self.engine.maintenance.is_short_of_space.load(Relaxed) {
            return Ok(());
        }
        let segments = self.state()?.view.segments.clone();
        for segment in segments.from(self.chores.hinted_through) {
            if segment.limit() > self.recorded_position() {
                break;
            }
            if self.files.folder.file_len(&segment.id.hint_name())?.is_none()
                && !self.chores.damaged.contains(&segment.id)
            {
                let written = hint::write(&self.files, segment, self.engine.context().hasher, || go_on(self));
                self.writing.counters.add_upkeep(self.blame(segment, written)?);
            }
            self.chores.hinted_through = segment.limit();
        }
        Ok(())
    }

    pub fn checkpoint_if_due(&mut self, is_idle: bool) -> Result<()> {
        let Sizes { tail, index, .. } = self.sizes()?;
        let gap = if self.chores.is_checkpoint_outdated { GAP_BESIDE_COMPACTION } else { GAP_IN_INDEXES };
        let is_due = tail >= self.engine.context().tuning.checkpoint_gap.max(index * gap)
            || is_idle
                && self.chores.is_checkpoint_outdated
                && self.files.folder.file_len(names::CHECKPOINT)?.is_some();
        if is_due { self.write_checkpoint(|run| run.go_on()) } else { Ok(()) }
    }

    pub fn checkpoint_for_quick_open(&mut self) -> Result<()> {
        let Sizes { tail, index, .. } = self.sizes()?;
        // Even a short tail has the next open read every shard.
        let is_affordable = tail.max(self.writing.counters.log_bytes()) >= index / CLOSING_FRACTION;
        let is_due = is_affordable && tail >= self.engine.context().tuning.checkpoint_from;
        if is_due || self.chores.is_checkpoint_outdated { self.write_checkpoint(|_| Ok(())) } else { Ok(()) }
    }

    fn sizes(&self) -> Result<Sizes> {
        let view = self.state()?.view.clone();
        let checkpointed = self.writing.control.get(Word::Checkpointed);
        let tail = view
            .segments
            .from(checkpointed)
            .iter()
            .map(|segment| segment.end().saturating_sub(checkpointed.max(segment.start())));
        // By the number of keys, since the tables may not have been loaded.
        let index = view.catalog.all().map(|keyspace| keyspace.index.len() * 16).sum();
        Ok(Sizes { log: view.segments.bytes(), tail: tail.sum(), index })
    }

    fn write_checkpoint(&mut self, go_on: impl Fn(&Self) -> Result<()>) -> Result<()> {
        let (folder, sizes) = (self.files.folder.clone(), self.sizes()?);
        let has_room = folder.free_bytes()? > 4 * sizes.index;
        if sizes.log < self.engine.context().tuning.checkpoint_from || !has_room {
            if self.chores.is_checkpoint_outdated {
                folder.remove(names::CHECKPOINT)?;
                self.writing.control.set(Word::Checkpointed, 0);
            }
        } else {
            self.engine.load_index(|| go_on(self))?;
            let start = folder.replace(names::CHECKPOINT, |file| self.fill_checkpoint(file, &go_on))?;
            self.writing.control.set(Word::Checkpointed, start);
        }
        self.chores.is_checkpoint_outdated = false;
        Ok(())
    }

    /// Writers wait only while one shard is copied. Returns the position from which an open will replay.
    fn fill_checkpoint(&mut self, file: &File, go_on: &impl Fn(&Self) -> Result<()>) -> Result<u64> {
        let (start, view) = self.state().map(|state| (state.position, state.view.clone()))?;
        let mut saved: HashMap<u64, Vec<SavedShard>> = HashMap::new();
        let (mut buffer, mut offset) = (Vec::new(), header::LEN);
        for keyspace in view.catalog.all() {
            for shard in 0..SHARDS {
                go_on(self)?;
                let (guard, at) = (self.engine.pin(), buffer.len());
                let state = self.state()?;
                let keys = keyspace.index.shard_len(shard);
                let Some(table) = keyspace.index.table(shard, &guard)?.filter(|_| keys > 0) else { continue };
                table.copy_into(&mut buffer);
                drop(state);
                let (bytes, checksum) = ((buffer.len() - at) as u64, crc32c([&buffer[at..]]));
                saved.entry(keyspace.id).or_default().push(SavedShard {
                    shard,
                    keys,
                    offset: offset + at as u64,
                    bytes,
                    checksum,
                });
                if buffer.len() >= WRITE_BYTES {
                    drop(guard);
                    file.write(&buffer, offset)?;
                    offset += buffer.len() as u64;
                    buffer.clear();
                }
            }
        }
        file.write(&buffer, offset)?;
        let (end, directory) = self
            .state()
            .map(|state| (state.position, Directory::of(&state, |id| saved.remove(&id).unwrap_or_default())))?;
        // The tables point at records up to `end`, which must not be lost while the checkpoint survives.
        if self.recorded_position() < end {
            self.write_manifest(&[])?;
        }
        let size = directory.write(file, self.files.store_id, start..end, offset + buffer.len() as u64)?;
        self.writing.counters.add_upkeep(size);
        Ok(start)
    }
}
