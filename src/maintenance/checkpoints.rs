//! Writing the files that make the next open quick: hints and the checkpoint.

use std::collections::HashMap;
use std::ops::Range;

use super::{Purpose, Run};
use crate::base::{Error, Result};
use crate::fs::File;
use crate::index::{Index, SHARDS, Table};
use crate::log::{KeyHash, Segment, Word, header, hint, names};
use crate::state::State;
use crate::state::checkpoint::{Directory, SavedShard};
use crate::sys::checksum::crc32c;

/// While writes go on, the log grows by this many times the index's size between checkpoints.
const GAP_IN_INDEXES: u64 = 2;
/// The same, where compaction is adding its own writes.
const GAP_BESIDE_COMPACTION: u64 = 4;
/// At close, having written this fraction of the index's size pays for a checkpoint.
const CLOSING_FRACTION: u64 = 16;
/// A segment whose every key expires this soon will be gone before a hint or a checkpoint pays.
const SHORT_LIFE_MS: u64 = 10_000;
/// A store with a smaller size limit is replayed quickly enough without hints.
const HINTS_FROM_LIMIT: u64 = 256 << 20;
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
        self.write_hints_while(|run| run.go_on())
    }

    /// Catches up on the few hints that a busy store is behind by, or the next open would read those segments whole.
    pub fn write_last_hints(&mut self) -> Result<()> {
        let segments = self.state()?.view.segments.from(self.memory.hinted_through).len();
        let are_few = segments - 1 <= self.engine.context().tuning.hints_at_close;
        if are_few { self.write_hints_while(|_| Ok(())) } else { Ok(()) }
    }

    fn write_hints_while(&mut self, go_on: fn(&Self) -> Result<()>) -> Result<()> {
        if self.engine.throttle().is_short_of_space()
            || self.engine.size_limit().is_some_and(|limit| limit.0 < HINTS_FROM_LIMIT)
            || self.spares_shortcuts()?
        {
            return Ok(());
        }
        let segments = self.state()?.view.segments.clone();
        for segment in segments.from(self.memory.hinted_through) {
            if segment.limit() > self.recorded_position() {
                break;
            }
            if !self.is_short_lived(&*self.state()?, segment)
                && self.files.folder.file_len(&segment.id.hint_name())?.is_none()
                && !self.damaged().contains(&segment.id)
            {
                let written = hint::write(&self.files, segment, self.engine.context().hasher, || go_on(self));
                self.engine.counters()?.add_upkeep(self.blame(segment, written)?);
            }
            self.memory.hinted_through = segment.limit();
        }
        Ok(())
    }

    fn is_short_lived(&self, state: &State, segment: &Segment) -> bool {
        let expired_by = state.usage.of(segment).latest_expiry;
        self.maintenance.is_enabled() && (1..self.engine.clock().now() + SHORT_LIFE_MS).contains(&expired_by)
    }

    pub fn checkpoint_if_due(&mut self, is_idle: bool) -> Result<()> {
        let Sizes { tail, index, .. } = self.sizes()?;
        let gap = if self.memory.is_checkpoint_outdated { GAP_BESIDE_COMPACTION } else { GAP_IN_INDEXES };
        let is_due = tail >= self.engine.context().tuning.checkpoint_gap.max(index * gap)
            || is_idle
                && self.memory.is_checkpoint_outdated
                && self.files.folder.file_len(names::CHECKPOINT)?.is_some();
        if is_due { self.write_checkpoint(|run| run.go_on()) } else { Ok(()) }
    }

    pub fn checkpoint_for_quick_open(&mut self) -> Result<()> {
        let Sizes { tail, index, .. } = self.sizes()?;
        // Even a short tail has the next open read every shard.
        let is_affordable = tail.max(self.engine.counters()?.log_bytes()) >= index / CLOSING_FRACTION;
        let is_due = is_affordable && tail >= self.engine.context().tuning.checkpoint_from;
        if is_due || self.memory.is_checkpoint_outdated || self.engine.has_unsaved_order() {
            self.write_checkpoint(|_| Ok(()))
        } else {
            Ok(())
        }
    }

    fn sizes(&self) -> Result<Sizes> {
        let (state, checkpointed) = (self.state()?, self.control.get(Word::Checkpointed));
        let view = state.view.clone();
        let is_lasting = |segment: &Segment| self.purpose == Purpose::Closing || !self.is_short_lived(&state, segment);
        let lasting = view.segments.from(checkpointed).iter().filter(|segment| is_lasting(segment));
        let tail = lasting.map(|segment| segment.end().saturating_sub(checkpointed.max(segment.start()))).sum();
        drop(state);
        // By the number of keys, since the tables may not have been loaded. A shard takes a bucket at least.
        let index = view
            .catalog
            .all()
            .map(|keyspace| keyspace.index.len())
            .map(|keys| (keys * 16).max(keys.min(SHARDS as u64) * 64))
            .sum();
        Ok(Sizes { log: view.segments.bytes(), tail, index })
    }

    fn write_checkpoint(&mut self, go_on: impl Fn(&Self) -> Result<()>) -> Result<()> {
        let (folder, sizes) = (self.files.folder.clone(), self.sizes()?);
        let largest = 2 * sizes.index + if self.engine.options().ordered { sizes.log } else { 0 };
        let spare =
            self.engine.size_limit().map(|limit| Ok::<_, Error>(limit.0.saturating_sub(self.engine.folder_bytes()?)));
        // Under a size limit, writers may fill up to half of what is spare meanwhile.
        let has_room =
            folder.free_bytes()? > 4 * sizes.index && spare.transpose()?.is_none_or(|spare| largest < spare / 2);
        if sizes.log < self.engine.context().tuning.checkpoint_from || !has_room || self.spares_shortcuts()? {
            if self.memory.is_checkpoint_outdated {
                folder.remove(names::CHECKPOINT)?;
                self.control.prepare()?;
                self.control.set(Word::Checkpointed, 0);
            }
        } else {
            self.engine.load_index(|| go_on(self))?;
            let start = folder.replace(names::CHECKPOINT, |file| self.fill_checkpoint(file, &go_on))?;
            self.control.prepare()?;
            self.control.set(Word::Checkpointed, start);
        }
        self.memory.is_checkpoint_outdated = false;
        Ok(())
    }

    /// Writers wait only while one shard is copied. Returns the position from which an open will replay.
    fn fill_checkpoint(&mut self, file: &File, go_on: &impl Fn(&Self) -> Result<()>) -> Result<u64> {
        let (start, view) = self.state().map(|state| (state.position, state.view.clone()))?;
        let mut saved: HashMap<u64, Vec<SavedShard>> = HashMap::new();
        let (mut buffer, mut offset) = (Vec::new(), header::LEN);
        for keyspace in view.catalog.all() {
            for hashes in keyspace.index.parts() {
                go_on(self)?;
                let mut shards = self.copy_tables(&keyspace.index, hashes, &mut buffer)?;
                for shard in &mut shards {
                    shard.checksum = crc32c([&buffer[shard.offset as usize..][..shard.bytes as usize]]);
                    shard.offset += offset;
                }
                saved.entry(keyspace.id).or_default().extend(shards);
                if buffer.len() >= WRITE_BYTES {
                    file.write(&buffer, offset)?;
                    offset += buffer.len() as u64;
                    buffer.clear();
                }
            }
        }
        file.write(&buffer, offset)?;
        let orders = self.engine.orders_to_save();
        let (end, directory) = self
            .state()
            .map(|state| (state.position, Directory::of(&state, |id| saved.remove(&id).unwrap_or_default())))?;
        // The tables point at records up to `end`, which must not be lost while the checkpoint survives.
        if self.recorded_position() < end {
            self.write_manifest(&[])?;
        }
        let size = directory.write(file, self.files.store_id, start..end, offset + buffer.len() as u64, &orders)?;
        self.engine.counters()?.add_upkeep(size);
        Ok(start)
    }

    /// Appends the tables for a range of hashes. The offsets returned are in `buffer`, and there is no checksum yet.
    fn copy_tables(&self, index: &Index, hashes: Range<u64>, buffer: &mut Vec<u8>) -> Result<Vec<SavedShard>> {
        let mut copy = |shard, keys, table: &Table| {
            let offset = buffer.len() as u64;
            table.copy_into(buffer);
            SavedShard { shard, keys, offset, bytes: buffer.len() as u64 - offset, checksum: 0 }
        };
        let (guard, _state) = (self.engine.pin(), self.state()?);
        let Some(shards) = index.shards() else {
            return Ok(index
                .split_copy(&guard)
                .iter()
                .map(|(shard, table)| copy(*shard, table.count(), table))
                .collect());
        };
        let mut saved = Vec::new();
        for shard in (hashes.start / KeyHash::IN_SHARD..hashes.end / KeyHash::IN_SHARD).map(|shard| shard as usize) {
            let keys = shards.shard_len(shard);
            saved.extend(shards.table(shard, &guard)?.filter(|_| keys > 0).map(|table| copy(shard, keys, table)));
        }
        Ok(saved)
    }
}
