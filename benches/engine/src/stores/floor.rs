//! The "floor": a lower bound on the cost of a checksummed hash log. It is only a mapped log and a preallocated table.
//!
//! Every page is faulted in before the clock starts. There is no recovery, growth, deletion,
//! compaction or sync, no order between threads, and only one thread at a time may add new keys.

use std::fs::File;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use anyhow::{Result, ensure};
use memmap2::{Advice, MmapMut, MmapRaw};
use rustix::fs::{FallocateFlags, fallocate};
use xxhash_rust::xxh3::xxh3_64;

use super::{Session, Setup, Store, Visit, VisitEach};

pub const SETTINGS: &str = "Not a store: a mapped log and a half-empty table on huge pages, all \
    faulted in beforehand, with hardware CRC-32C. No locks, recovery, growth, compaction or sync.";

/// A record is a CRC, then the key and the value. Their lengths are fixed, so they are not stored.
const CRC_LEN: usize = 4;
/// A slot holds hash bits above a log offset. Zero is an empty slot, so no record is at offset 0.
const OFFSET_MASK: u64 = (1 << 40) - 1;
const CACHE_LINE: usize = 64;
const HUGE_PAGE: usize = 2 << 20;

pub struct Floor {
    log: MmapRaw,
    table: MmapRaw,
    slot_count: usize,
    key_len: usize,
    record_len: usize,
    /// Sessions claim this much of the log at a time, so that a put needs no atomic update.
    claim_len: usize,
    claimed: AtomicUsize,
}

impl Floor {
    pub fn create(setup: &Setup) -> Result<Self> {
        let record_len = CRC_LEN + setup.data.pair_len();
        let claim_len = record_len * (64_usize << 10).div_ceil(record_len);
        let records = (setup.data.keys + setup.overwrites) as usize;
        let log_len = (records * record_len + 64 * claim_len).next_multiple_of(HUGE_PAGE);
        let file = File::create_new(setup.dir.join("log"))?;
        fallocate(&file, FallocateFlags::empty(), 0, log_len as u64)?;

        let slot_count = setup.data.keys as usize * 2;
        let table = MmapMut::map_anon((slot_count * 8).next_multiple_of(HUGE_PAGE))?;
        let log = MmapRaw::map_raw(&file)?;
        let table = MmapRaw::from(table);
        for map in [&log, &table] {
            // A kernel without huge pages refuses the advice, and hashkv then lacks them too.
            map.advise(Advice::HugePage).ok();
            map.advise(Advice::PopulateWrite)?;
        }
        let key_len = setup.data.key_len;
        let claimed = AtomicUsize::new(CACHE_LINE);
        Ok(Self { log, table, slot_count, key_len, record_len, claim_len, claimed })
    }

    #[inline(always)]
    fn slots(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned, zeroed, long enough, and only ever accessed atomically.
        unsafe { std::slice::from_raw_parts(self.table.as_ptr().cast(), self.slot_count) }
    }

    /// Where probing starts, and the hash bits that a slot for this key holds.
    #[inline(always)]
    fn locate(&self, key: &[u8]) -> (usize, u64) {
        let hash = xxh3_64(key);
        (((u128::from(hash) * self.slot_count as u128) >> 64) as usize, hash << 40)
    }

    /// Returns the first slot from `index` on that is empty or has these hash bits, and its record. Prefetches the
    /// record.
    #[inline(always)]
    fn candidate(&self, mut index: usize, tag: u64) -> (usize, Option<&[u8]>) {
        loop {
            if index == self.slot_count {
                index = 0;
            }
            let slot = self.slots()[index].load(Ordering::Acquire);
            if slot == 0 {
                return (index, None);
            }
            if slot & !OFFSET_MASK == tag {
                // SAFETY: a slot is published after its record is written, which never changes.
                let record = unsafe {
                    let start = self.log.as_ptr().add((slot & OFFSET_MASK) as usize);
                    std::slice::from_raw_parts(start, self.record_len)
                };
                let last = record.len() - 1;
                for at in [0, CACHE_LINE.min(last), last] {
                    prefetch(&record[at]);
                }
                return (index, Some(record));
            }
            index += 1;
        }
    }

    /// The key's slot and record, or the empty slot where it belongs.
    #[inline(always)]
    fn find(&self, key: &[u8], (mut index, tag): (usize, u64)) -> (usize, Option<&[u8]>) {
        loop {
            match self.candidate(index, tag) {
                (other, Some(record)) if record[CRC_LEN..][..self.key_len] != *key => {
                    index = other + 1;
                }
                found => return found,
            }
        }
    }

    #[inline(always)]
    fn read(&self, key: &[u8], place: (usize, u64)) -> Result<Option<&[u8]>> {
        let Some(record) = self.find(key, place).1 else { return Ok(None) };
        let (crc, pair) = record.split_at(CRC_LEN);
        let (key, value) = pair.split_at(self.key_len);
        ensure!(crc == checksum(key, value).to_le_bytes(), "the floor's log is damaged");
        Ok(Some(value))
    }
}

impl Store for Floor {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(FloorSession { floor: self, claim: 0..0 }))
    }
}

struct FloorSession<'a> {
    floor: &'a Floor,
    claim: Range<usize>,
}

impl Session for FloorSession<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let floor = self.floor;
        ensure!(CRC_LEN + key.len() + value.len() == floor.record_len, "records have one length");
        let place = floor.locate(key);
        prefetch(&floor.slots()[place.0]);
        if self.claim.is_empty() {
            let start = floor.claimed.fetch_add(floor.claim_len, Ordering::Relaxed);
            ensure!(start + floor.claim_len <= floor.log.len(), "the floor's log is full");
            self.claim = start..start + floor.claim_len;
        }
        let offset = self.claim.start;
        self.claim.start += floor.record_len;

        // SAFETY: the claim lies within the mapping, and no slot points into it yet.
        let record = unsafe { std::slice::from_raw_parts_mut(floor.log.as_mut_ptr().add(offset), floor.record_len) };
        record[..CRC_LEN].copy_from_slice(&checksum(key, value).to_le_bytes());
        record[CRC_LEN..][..key.len()].copy_from_slice(key);
        record[CRC_LEN + key.len()..].copy_from_slice(value);
        floor.slots()[floor.find(key, place).0].store(place.1 | offset as u64, Ordering::Release);
        Ok(())
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        let Some(value) = self.floor.read(key, self.floor.locate(key))? else { return Ok(false) };
        visit(value);
        Ok(true)
    }

    /// Three stages, each `LEAD` keys ahead of the next: fetch the slot, fetch the record, read it.
    fn get_many(&mut self, keys: &[&[u8]], visit: VisitEach) -> Result<()> {
        const LEAD: usize = 12;
        let floor = self.floor;
        let mut places = [(0, 0); 32];
        for step in 0..keys.len() + 2 * LEAD {
            let stage = |lag| step.checked_sub(lag).filter(|&index| index < keys.len());
            if let Some(index) = stage(0) {
                places[index % 32] = floor.locate(keys[index]);
                prefetch(&floor.slots()[places[index % 32].0]);
            }
            if let Some((start, tag)) = stage(LEAD).map(|index| places[index % 32]) {
                floor.candidate(start, tag);
            }
            if let Some(index) = stage(2 * LEAD)
                && let Some(value) = floor.read(keys[index], places[index % 32])?
            {
                visit(index, value);
            }
        }
        Ok(())
    }
}

#[inline(always)]
fn prefetch<T>(_place: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it cannot fault.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(_place).cast());
    }
}

#[inline(always)]
fn checksum(key: &[u8], value: &[u8]) -> u32 {
    // The CRC instruction is faster on short input, and the library's vector code is faster on long input.
    #[cfg(target_arch = "x86_64")]
    if value.len() < 256 && is_x86_feature_detected!("sse4.2") {
        // SAFETY: the processor has SSE 4.2.
        return unsafe { short_checksum(key, value) };
    }
    crc_fast::crc32_iscsi(key) ^ crc_fast::crc32_iscsi(value)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn short_checksum(key: &[u8], value: &[u8]) -> u32 {
    use std::arch::x86_64::{_mm_crc32_u8, _mm_crc32_u64};
    let crc32c = |bytes: &[u8]| {
        let (words, tail) = bytes.as_chunks();
        let add_word = |crc, word: &[u8; 8]| _mm_crc32_u64(crc, u64::from_le_bytes(*word));
        let crc = words.iter().fold(u32::MAX.into(), add_word) as u32;
        !tail.iter().fold(crc, |crc, &byte| _mm_crc32_u8(crc, byte))
    };
    crc32c(key) ^ crc32c(value)
}
