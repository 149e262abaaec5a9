//! One hash table: linear probing over buckets of one cache line.
//!
//! A bucket has six lanes, each with room for one entry. Words 0 to 5 each hold one lane's location and the upper half
//! of its 32-bit tag. Words 6 and 7 hold the six lower halves (the *filters*, zero for a free lane) and the bucket's
//! [`Overflow`]. A lookup stops at the first bucket whose `Overflow` rules out its tag. So a delete can simply free its
//! lane, and no entry ever moves. That is why readers need no lock. There is one writer at a time.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::base::Base;
use super::bloom::BloomFilter;
use super::overflow::Overflow;
use crate::log::Location;
use crate::sys::cpu;
use crate::sys::memory::{Block, Line};

pub const LANES: usize = 6;
/// A mask of all six lanes in the format of [`cpu::equal_lanes`], which uses two bits for each lane.
const ALL_LANES: u32 = 0x555;

/// Tables are at most four fifths full, which keeps most probes within one bucket.
#[inline]
pub const fn capacity(buckets: usize) -> usize {
    buckets * LANES * 4 / 5
}

pub struct Table {
    buckets: Block,
    /// The shared table that this table overlays. Reads also return its entries. Writes change only this table.
    base: Option<Arc<Base>>,
    /// Whether the table is neither shared with other processes nor an overlay on a shared table.
    is_private: bool,
    bloom: BloomFilter,
}

/// The lanes of one bucket that passed a test.
#[derive(Clone, Copy)]
struct Lanes(u32);

impl Lanes {
    #[inline]
    fn with_filter(filters: [u64; 2], filter: u16) -> Self {
        Self(cpu::equal_lanes(filters, filter) & ALL_LANES)
    }

    #[inline]
    fn in_use(filters: [u64; 2]) -> Self {
        Self(Self::with_filter(filters, 0).0 ^ ALL_LANES)
    }
}

impl Iterator for Lanes {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let lane = (self.0 != 0).then(|| self.0.trailing_zeros() as usize / 2 % 8)?;
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

/// The locations of the entries that have one tag.
pub struct Probe<'a> {
    buckets: &'a [Line],
    tag: u32,
    /// The bucket being searched, and the lane of the entry last returned.
    place: (usize, usize),
    lanes: Lanes,
    /// How many more buckets may hold such an entry.
    buckets_left: usize,
    /// The base table to search after this one, and the lane last returned from it.
    base: Option<(&'a Base, Option<usize>)>,
}

impl Probe<'_> {
    pub const EMPTY: Self = Self { buckets: &[], tag: 0, place: (0, 0), lanes: Lanes(0), buckets_left: 0, base: None };

    /// The lane of the entry last returned, numbered across all buckets.
    #[inline]
    pub(super) fn lane(&self) -> usize {
        self.place.0 * LANES + self.place.1
    }

    #[inline]
    fn enter(&mut self, bucket: usize) {
        let filters = filters(&self.buckets[bucket]);
        (self.place.0, self.lanes) = (bucket, Lanes::with_filter(filters, self.tag as u16));
        self.buckets_left = if Overflow::of(filters[1]).may_include(self.tag) { self.buckets_left - 1 } else { 0 };
    }
}

impl Iterator for Probe<'_> {
    type Item = Location;

    #[inline(always)]
    fn next(&mut self) -> Option<Location> {
        loop {
            match self.lanes.next() {
                Some(lane) => {
                    let entry = self.buckets[self.place.0].0[lane].load(Acquire);
                    if entry as u16 == (self.tag >> 16) as u16 && entry != 0 {
                        self.place.1 = lane;
                        return Some(Location(entry >> 16));
                    }
                }
                None if self.buckets_left == 0 => {
                    let (base, mut last) = self.base?;
                    let next = base.next(self.tag, &mut last);
                    self.base = Some((base, last));
                    return next;
                }
                None => self.enter(after(self.place.0, self.buckets.len())),
            }
        }
    }
}

/// The first bucket to probe for a tag. The mapping preserves the order of tags at every table size, so a resize reads
/// and writes memory sequentially.
#[inline]
pub(super) fn home(tag: u32, buckets: usize) -> usize {
    ((u64::from(tag) * buckets as u64) >> 32) as usize
}

#[inline]
fn after(bucket: usize, buckets: usize) -> usize {
    if bucket + 1 == buckets { 0 } else { bucket + 1 }
}

#[inline]
fn filters(bucket: &Line) -> [u64; 2] {
    [bucket.0[6].load(Acquire), bucket.0[7].load(Acquire)]
}

#[inline(always)]
fn set_filter(bucket: &Line, lane: usize, filter: u16) {
    let (word, shift) = (&bucket.0[LANES + lane / 4], lane % 4 * 16);
    word.store(word.load(Relaxed) & !(0xffff << shift) | u64::from(filter) << shift, Release);
}

#[inline(always)]
fn change_overflow(bucket: &Line, change: impl FnOnce(Overflow) -> Overflow) {
    let word = bucket.0[7].load(Relaxed);
    bucket.0[7].store(change(Overflow::of(word)).placed_in(word), Release);
}

#[inline]
fn entry(tag: u32, location: Location) -> u64 {
    location.0 << 16 | u64::from(tag >> 16)
}

impl Table {
    pub fn new(buckets: Block) -> Self {
        Self { bloom: BloomFilter::new(buckets.len()), buckets, base: None, is_private: true }
    }

    /// A table in pages that other processes map too.
    pub fn shared(buckets: Block) -> Self {
        Self { is_private: false, ..Self::new(buckets) }
    }

    /// Makes this table the overlay that holds the changes to `base`.
    pub(super) fn over(self, base: Arc<Base>) -> Self {
        Self { base: Some(base), is_private: false, bloom: BloomFilter::new(0), ..self }
    }

    #[inline]
    pub(super) fn is_private(&self) -> bool {
        self.is_private
    }

    pub(super) fn base(&self) -> Option<&Arc<Base>> {
        self.base.as_ref()
    }

    /// Builds a table with the entries of `old`, and with those of its base if `with_base` is set. `buckets` must be
    /// zeroed and large enough.
    ///
    /// No reader can see the new table yet, so a counter for each bucket assigns the lanes. That is twice as fast as
    /// searching for a free lane.
    pub fn refilled(mut buckets: Block, old: &Self, with_base: bool) -> Self {
        let (lines, _) = buckets.as_bytes_mut().as_chunks_mut::<{ size_of::<Line>() }>();
        let (mut lanes_used, mut overflow) = (vec![0u8; lines.len()], Vec::new());
        old.for_each_in(0..old.buckets(), |_, tag, location| {
            let at = home(tag, lines.len());
            let lane = usize::from(lanes_used[at]);
            if lane >= LANES {
                return overflow.push((tag, location));
            }
            lanes_used[at] += 1;
            lines[at].as_chunks_mut().0[lane] = entry(tag, location).to_le_bytes();
            lines[at].as_chunks_mut().0[4 * LANES + lane] = (tag as u16).to_le_bytes();
        });
        if with_base && let Some(base) = &old.base {
            base.for_each_with(0..=u32::MAX, |tag, location| overflow.push((tag, location)));
        }
        let table = Self::new(buckets);
        for (tag, location) in overflow {
            table.insert(tag, location);
        }
        table
    }

    pub fn buckets(&self) -> usize {
        self.buckets.len()
    }

    #[inline]
    fn home(&self, tag: u32) -> usize {
        home(tag, self.buckets.len())
    }

    #[inline]
    pub fn prefetch(&self, tag: u32) {
        self.prefetch_own(tag);
        if let Some(base) = &self.base {
            base.table.prefetch_own(tag);
        }
    }

    #[inline]
    fn prefetch_own(&self, tag: u32) {
        let home = self.buckets.as_ptr().wrapping_add(self.home(tag));
        cpu::prefetch(home);
        cpu::prefetch(home.wrapping_add(1));
    }

    /// Call after [`Table::prefetch`] for a new tag. If both prefetched buckets are full, prefetches the next two.
    #[inline]
    pub fn prefetch_room(&self, tag: u32) {
        let home = self.home(tag);
        let free_lanes = |at: usize| Lanes::with_filter(filters(&self.buckets[at]), 0).0;
        // This is branchless, because a branch would often be mispredicted.
        let are_full = usize::from(free_lanes(home) | free_lanes(after(home, self.buckets.len())) == 0);
        cpu::prefetch(self.buckets.as_ptr().wrapping_add(home + 2 * are_full));
        cpu::prefetch(self.buckets.as_ptr().wrapping_add(home + 3 * are_full));
    }

    #[inline]
    pub fn probe(&self, tag: u32) -> Probe<'_> {
        Probe { base: self.base.as_deref().map(|base| (base, None)), ..self.probe_own(tag) }
    }

    #[inline]
    fn probe_own(&self, tag: u32) -> Probe<'_> {
        let mut probe = Probe { buckets: &self.buckets, tag, buckets_left: self.buckets.len(), ..Probe::EMPTY };
        probe.enter(self.home(tag));
        probe
    }

    /// Probes until it finds the entry, and returns the probe at that position.
    #[inline(always)]
    fn probe_to(&self, tag: u32, wanted: Location) -> Option<Probe<'_>> {
        let mut probe = self.probe_own(tag);
        while probe.next()? != wanted {}
        Some(probe)
    }

    pub(super) fn lane_of(&self, tag: u32, location: Location) -> Option<usize> {
        self.probe_to(tag, location).map(|probe| probe.lane())
    }

    /// Inserts an entry and returns its lane, numbered across all buckets. The table must have a free lane.
    #[inline(always)]
    pub fn insert(&self, tag: u32, location: Location) -> usize {
        self.bloom.add(tag);
        let mut at = self.home(tag);
        loop {
            let bucket = &self.buckets[at];
            if let Some(lane) = Lanes::with_filter(filters(bucket), 0).next() {
                bucket.0[lane].store(entry(tag, location), Release);
                set_filter(bucket, lane, tag as u16);
                return at * LANES + lane;
            }
            change_overflow(bucket, |overflow| overflow.with(tag));
            at = after(at, self.buckets.len());
        }
    }

    /// Returns whether the entry was there.
    #[inline(always)]
    pub fn replace(&self, tag: u32, old: Location, new: Location) -> bool {
        let Some(Probe { place: (bucket, lane), .. }) = self.probe_to(tag, old) else { return false };
        self.buckets[bucket].0[lane].store(entry(tag, new), Release);
        true
    }

    /// Returns whether the entry was there.
    pub fn remove(&self, tag: u32, location: Location) -> bool {
        let Some(Probe { place: (bucket, lane), .. }) = self.probe_to(tag, location) else { return false };
        set_filter(&self.buckets[bucket], lane, 0);
        self.buckets[bucket].0[lane].store(0, Release);
        self.bloom.note_removal();
        let mut at = self.home(tag);
        while at != bucket {
            change_overflow(&self.buckets[at], Overflow::with_one_fewer);
            at = after(at, self.buckets.len());
        }
        true
    }

    #[inline]
    pub fn bloom(&self) -> &BloomFilter {
        &self.bloom
    }

    /// Builds the Bloom filter. The caller must hold the state's lock.
    pub fn fill_bloom(&self) {
        self.bloom.fill(|add| self.for_each(|tag, _| add(tag)));
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.buckets) + self.bloom.memory_bytes() + self.base.as_deref().map_or(0, Base::memory_bytes)
    }

    /// Visits every entry. With a concurrent writer, every entry that is present for the whole scan is visited. An
    /// entry that is added or removed during the scan may be visited with a wrong tag.
    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(u32, Location)) {
        self.for_each_in(0..self.buckets.len(), |_, tag, location| visit(tag, location));
        if let Some(base) = &self.base {
            base.for_each_with(0..=u32::MAX, visit);
        }
    }

    /// Like [`Table::for_each`], for the entries whose tag is in a range.
    pub fn for_each_with(&self, tags: RangeInclusive<u32>, mut visit: impl FnMut(Location)) {
        self.for_each_own_with(tags.clone(), |_, _, location| visit(location));
        if let Some(base) = &self.base {
            base.for_each_with(tags, |_, location| visit(location));
        }
    }

    pub(super) fn for_each_own_with(&self, tags: RangeInclusive<u32>, mut visit: impl FnMut(usize, u32, Location)) {
        let (first, mut end, len) = (self.home(*tags.start()), self.home(*tags.end()) + 1, self.buckets.len());
        while end - first < len && Overflow::of(filters(&self.buckets[(end - 1) % len])[1]).is_any() {
            end += 1;
        }
        for buckets in [first..end.min(len), 0..end.saturating_sub(len)] {
            self.for_each_in(buckets, |lane, tag, location| {
                if tags.contains(&tag) {
                    visit(lane, tag, location);
                }
            });
        }
    }

    /// Like [`Table::for_each`], but visits only the given buckets and not the base. Also passes each entry's lane,
    /// numbered across all buckets.
    #[inline]
    pub(super) fn for_each_in(&self, buckets: Range<usize>, mut visit: impl FnMut(usize, u32, Location)) {
        for (at, bucket) in buckets.clone().zip(&self.buckets[buckets]) {
            let filters = filters(bucket);
            for lane in Lanes::in_use(filters) {
                let entry = bucket.0[lane].load(Acquire);
                if entry != 0 {
                    let tag = (entry as u32) << 16 | u32::from((filters[lane / 4] >> (lane % 4 * 16)) as u16);
                    visit(at * LANES + lane, tag, Location(entry >> 16));
                }
            }
        }
    }

    pub fn count(&self) -> usize {
        self.buckets.iter().map(|bucket| Lanes::in_use(filters(bucket)).0.count_ones() as usize).sum()
    }

    /// Appends the table's memory, as a checkpoint stores it.
    pub fn copy_into(&self, bytes: &mut Vec<u8>) {
        let start = bytes.len();
        bytes.resize(start + self.buckets.len() * size_of::<Line>(), 0);
        let words = self.buckets.iter().flat_map(|bucket| &bucket.0);
        for (copy, word) in bytes[start..].as_chunks_mut().0.iter_mut().zip(words) {
            *copy = word.load(Relaxed).to_le_bytes();
        }
    }
}
