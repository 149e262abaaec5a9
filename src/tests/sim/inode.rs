//! One simulated file: what the page cache holds, what the disk holds, and every version in between.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use super::memory::Memory;

/// The unit that reaches the disk whole or not at all.
pub const SECTOR: usize = 512;
/// The unit of disk space.
const BLOCK: usize = 4_096;

type Sector = [u8; SECTOR];

pub struct Inode {
    /// The contents, as reads see them.
    cache: Vec<u8>,
    /// The contents on the device. Bytes past the end of this vector count as zeros.
    device: Vec<u8>,
    /// What each dirty sector has held since the last sync. The kernel may have written out any of these.
    versions: BTreeMap<usize, Vec<Sector>>,
    /// The synced length, and each one since.
    lengths: Vec<usize>,
    /// The blocks that have disk space.
    blocks: BTreeSet<usize>,
    /// The memory behind all mappings of the file: the cache, plus mapped writes that are not yet copied to the cache.
    mapped: Option<Arc<Memory>>,
}

fn units(bytes: Range<usize>, unit: usize) -> Range<usize> {
    if bytes.is_empty() { 0..0 } else { bytes.start / unit..bytes.end.div_ceil(unit) }
}

fn sector_of(bytes: &[u8], number: usize) -> Sector {
    let mut sector = [0; SECTOR];
    let rest = bytes.get(number * SECTOR..).unwrap_or_default();
    let len = rest.len().min(SECTOR);
    sector[..len].copy_from_slice(&rest[..len]);
    sector
}

fn overwrite(bytes: &mut Vec<u8>, offset: usize, new: &[u8]) {
    bytes.resize(bytes.len().max(offset + new.len()), 0);
    bytes[offset..offset + new.len()].copy_from_slice(new);
}

/// Picks the version that reached the disk, with probability `odds`. At least half of the picks are the latest.
fn survivor<'a, T>(versions: &'a [T], odds: f64, rng: &mut Rng) -> Option<&'a T> {
    let version = if rng.bool() { versions.last() } else { rng.choice(versions) };
    if version.is_some() && rng.f64() < odds { version } else { None }
}

impl Inode {
    /// A file that is wholly on the disk. A block of zeros is a hole.
    pub fn synced(bytes: Vec<u8>) -> Self {
        let written = bytes.chunks(BLOCK).enumerate().filter(|(_, block)| **block != [0; BLOCK][..block.len()]);
        let blocks = written.map(|(number, _)| number).collect();
        let device = bytes.clone();
        let lengths = vec![bytes.len()];
        Self { cache: bytes, device, versions: BTreeMap::new(), lengths, blocks, mapped: None }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.cache
    }

    pub fn write(&mut self, bytes: &[u8], offset: usize) {
        let range = offset..offset + bytes.len();
        self.allocate(range.clone());
        self.cache[range.clone()].copy_from_slice(bytes);
        if let Some(memory) = &self.mapped {
            memory.write(bytes, offset);
        }
        self.dirty(range);
    }

    pub fn allocate(&mut self, range: Range<usize>) {
        if range.end > self.cache.len() {
            self.set_len(range.end);
        }
        self.blocks.extend(units(range, BLOCK));
    }

    pub fn set_len(&mut self, len: usize) {
        let old_len = self.cache.len();
        self.cache.resize(len, 0);
        self.lengths.push(len);
        if len <= old_len {
            if let Some(memory) = &self.mapped {
                memory.write(&vec![0; old_len - len], len);
            }
            self.blocks.retain(|&block| block * BLOCK < len);
            // The rest of the last sector is zeroed even if the length stays as it is.
            self.dirty(len..old_len.next_multiple_of(SECTOR));
        }
    }

    fn dirty(&mut self, range: Range<usize>) {
        for number in units(range, SECTOR) {
            self.versions.entry(number).or_default().push(sector_of(&self.cache, number));
        }
    }

    /// Writes the dirty sectors among the first `len` bytes, and no others.
    pub fn sync_prefix(&mut self, len: usize) {
        let later = self.versions.split_off(&len.div_ceil(SECTOR));
        for number in std::mem::replace(&mut self.versions, later).into_keys() {
            overwrite(&mut self.device, number * SECTOR, &sector_of(&self.cache, number));
        }
        self.lengths = vec![self.cache.len()];
    }

    /// Simulates a failed sync. As on Linux, the sectors are marked clean whether or not they were written.
    pub fn fail_to_sync(&mut self, rng: &mut Rng) {
        let cut_off = self.versions.split_off(&self.cache.len().div_ceil(SECTOR));
        for (number, versions) in std::mem::replace(&mut self.versions, cut_off) {
            if let Some(sector) = survivor(&versions, 0.5, rng) {
                overwrite(&mut self.device, number * SECTOR, sector);
            }
        }
    }

    /// Drops the clean sectors from the cache. Returns whether a failed sync had left any of them unwritten.
    pub fn evict(&mut self) -> bool {
        let mut has_changed = false;
        for (number, cached) in self.cache.chunks_mut(SECTOR).enumerate() {
            let stored = &sector_of(&self.device, number)[..cached.len()];
            if !self.versions.contains_key(&number) && cached != stored {
                cached.copy_from_slice(stored);
                has_changed = true;
            }
        }
        has_changed
    }

    pub fn map(&mut self, len: usize) -> Arc<Memory> {
        let memory = self.mapped.get_or_insert_with(|| {
            let memory = Memory::new(len);
            memory.write(&self.cache, 0);
            Arc::new(memory)
        });
        assert!(len <= memory.bytes().len(), "a file is always mapped at the same length");
        memory.clone()
    }

    /// Returns the bytes that were written through a mapping and are not yet in the cache, and their offset.
    pub fn mapped_writes(&self) -> Option<(Vec<u8>, usize)> {
        let mapped = self.mapped.as_ref()?.bytes();
        let differs = |&(number, sector): &(usize, &[u8])| *sector != sector_of(&self.cache, number)[..sector.len()];
        let mut sectors = mapped.chunks(SECTOR).enumerate().filter(differs).map(|(number, _)| number);
        let first = sectors.next()?;
        let around = first * SECTOR..mapped.len().min((sectors.next_back().unwrap_or(first) + 1) * SECTOR);
        let mut changed = around.filter(|&at| mapped[at] != self.cache.get(at).copied().unwrap_or(0));
        let start = changed.next()?;
        Some((mapped[start..=changed.next_back().unwrap_or(start)].to_vec(), start))
    }

    /// Whether this range has disk space, so that a mapped write to it cannot raise `SIGBUS`.
    pub fn has_space_for(&self, range: Range<usize>) -> bool {
        range.end <= self.cache.len() && units(range, BLOCK).all(|block| self.blocks.contains(&block))
    }

    /// The file once every process has died.
    pub fn after_kill(&self) -> Self {
        let Self { cache, device, versions, lengths, blocks, mapped: _ } = self;
        let cache = cache.clone();
        let device = device.clone();
        let versions = versions.clone();
        Self { cache, device, versions, lengths: lengths.clone(), blocks: blocks.clone(), mapped: None }
    }

    /// Returns the file after a power cut. Each unsynced sector, and the length, survives with probability `odds`.
    pub fn after_power_cut(&self, odds: f64, rng: &mut Rng) -> Self {
        let mut bytes = self.device.clone();
        for (number, versions) in &self.versions {
            if let Some(sector) = survivor(versions, odds, rng) {
                overwrite(&mut bytes, number * SECTOR, sector);
            }
        }
        bytes.resize(*survivor(&self.lengths, odds, rng).unwrap_or(&self.lengths[0]), 0);
        Self::synced(bytes)
    }
}
