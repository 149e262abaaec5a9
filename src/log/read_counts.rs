//! How often each record has been read lately, for eviction. Every process that uses the store shares the counts.
//!
//! The file is a ring of 2-bit counters, one for every 32 bytes of the log. The counters only guide eviction, so it is
//! harmless if an update is lost in a race or if two records share a counter.

use std::ops::Range;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use super::names;
use crate::base::Result;
use crate::base::units::{KIB, MIB};
use crate::fs::{Access, Advice, Folder, Identity, Mapping, Reservation};

const MAX_READ_COUNT: u8 = 3;
const POSITIONS_PER_COUNT: u64 = 32;
const POSITIONS_PER_BYTE: u64 = 4 * POSITIONS_PER_COUNT;
const LENS: std::ops::RangeInclusive<u64> = 4 * KIB..=256 * MIB;

pub struct ReadCounts {
    mapping: Mapping,
    /// One less than the file's length, which is a power of two.
    mask: usize,
    /// Whether a write to the mapping may need a new disk block.
    needs_blocks: bool,
    pub identity: Identity,
}

impl ReadCounts {
    /// The file's length for a store of this size.
    pub fn len_for(max_size: u64) -> u64 {
        (max_size / POSITIONS_PER_BYTE * 5 / 4).next_power_of_two().clamp(*LENS.start(), *LENS.end())
    }

    pub fn create(folder: &Folder, len: u64) -> Result<()> {
        folder.replace(names::READS, |file| file.write_zeros(0..len))
    }

    /// `None` if there is no usable file.
    pub fn open(folder: &Folder) -> Result<Option<Self>> {
        let Some(file) = folder.file_if_present(names::READS, Access::Write)? else { return Ok(None) };
        let status = file.status()?;
        if !status.len.is_power_of_two() || !LENS.contains(&status.len) || status.is_hard_linked {
            return Ok(None);
        }
        let needs_blocks = file.allocate(0..status.len)? != Reservation::Firm;
        let Some(mapping) = file.map_within_budget(status.len, true)? else { return Ok(None) };
        mapping.advise(Advice::Random, 0..status.len);
        Ok(Some(Self { mapping, mask: status.len as usize - 1, needs_blocks, identity: status.identity }))
    }

    #[inline]
    fn offset(&self, position: u64) -> usize {
        (position / POSITIONS_PER_BYTE) as usize & self.mask
    }

    /// Returns the byte that holds a position's counter, and the counter's bit offset in that byte.
    #[inline]
    fn cell(&self, position: u64) -> (&AtomicU8, u64) {
        // SAFETY: the mask keeps the byte within the mapping, which every process touches only atomically.
        let byte = unsafe { AtomicU8::from_ptr(self.mapping.start().add(self.offset(position))) };
        (byte, position / POSITIONS_PER_COUNT % 4 * 2)
    }

    #[inline]
    pub fn prefetch(&self, position: u64) {
        self.mapping.prefetch(self.offset(position));
    }

    #[inline]
    pub fn get(&self, position: u64) -> u8 {
        let (byte, shift) = self.cell(position);
        byte.load(Relaxed) >> shift & MAX_READ_COUNT
    }

    /// Increments the record's counter. A saturated counter is not written, so hot records cause no memory writes.
    #[inline]
    pub fn note_read(&self, position: u64) {
        let count = self.get(position);
        if count < MAX_READ_COUNT {
            self.set(position, count + 1);
        }
    }

    #[inline]
    pub fn set(&self, position: u64, count: u8) {
        let (byte, shift) = self.cell(position);
        self.store(position, byte.load(Relaxed) & !(MAX_READ_COUNT << shift) | count << shift);
    }

    /// Resets the counters for a range of the log that has been removed.
    pub fn clear(&self, positions: Range<u64>) {
        for position in positions.step_by(POSITIONS_PER_BYTE as usize).take(self.mask + 1) {
            if self.cell(position).0.load(Relaxed) != 0 {
                self.store(position, 0);
            }
        }
    }

    #[inline]
    fn store(&self, position: u64, counts: u8) {
        let offset = self.offset(position);
        if !self.needs_blocks || self.mapping.prepare_for_writing(offset..offset + 1).is_ok() {
            self.cell(position).0.store(counts, Relaxed);
        }
    }
}
