//! Changing how values are stored, by compacting the segments that hold them.
//!
//! A value that is compressed already is compressed again only where a trial on values like it shows a large gain.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::encoding::{Encoding, shrink, uses_withdrawn_dictionary};
use crate::base::progress::Meter;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Guard;
use crate::log::compression::{BLOCK_LEN, Compressed, CompressionStats, MIN_LEN};
use crate::log::{FileId, Kind, Record, Scanner, Segment, Summary, Word};
use crate::maintenance::compaction::{KeepAll, compact};
use crate::maintenance::rewrite::{Policy, Verdict, for_each_value};
use crate::maintenance::turn::Turn;
use crate::maintenance::{Job, eviction};
use crate::state::{Keyspace, View};

/// A segment is converted if that saves at least 1/N of its size. Background and requested work use different N.
const BACKGROUND_GAIN: u64 = 5;
const REQUESTED_GAIN: u64 = 64;
/// A class of values is converted if that saves at least 1/N of its size. `FIRST_GAIN` applies to uncompressed values,
/// and `FURTHER_GAIN` to values that are already compressed.
const FIRST_GAIN: u64 = 32;
const FURTHER_GAIN: u64 = 8;
/// Limits on the number of values and of bytes in the trial compression of one class.
const TRIED_VALUES: usize = 64;
const TRIED_BYTES: u64 = 256 << 10;

/// A group of values with the same keyspace, dictionary and size class. They are likely to compress equally well.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Class {
    pub keyspace: u64,
    /// `None` if the values are not compressed, and zero if they are compressed without a dictionary.
    pub dictionary: Option<u32>,
    size: usize,
}

/// A segment's values of one class.
#[derive(Default)]
struct Members {
    count: usize,
    stored_bytes: u64,
    /// An evenly spaced sample: the position of every `2^thinned`-th value.
    positions: Vec<u64>,
    thinned: u32,
}

impl Class {
    /// Returns `None` if the value is too short to compress, or is already encoded as a new write would encode it.
    pub fn of(view: &View, record: &Record<'_>, guard: &Guard<'_>) -> Option<Self> {
        let (header, stored) = (record.header(), record.value());
        let compressed = if header.compressed { Some(Compressed::parse(stored)?) } else { None };
        let (dictionary, len) = compressed.map_or((None, stored.len()), |it| (Some(it.dictionary), it.len as usize));
        let current = view.files.dictionaries.current(header.keyspace, guard).filter(|_| len <= BLOCK_LEN);
        let may_gain = len >= MIN_LEN && dictionary != Some(current.map_or(0, |current| current.number()));
        may_gain.then(|| Self { keyspace: header.keyspace, dictionary, size: CompressionStats::size_class(len) })
    }
}

impl Members {
    fn add(&mut self, record: &Record<'_>) {
        if self.count.trailing_zeros() >= self.thinned {
            self.positions.push(record.position);
        }
        if self.positions.len() > TRIED_VALUES {
            self.positions = self.positions.iter().copied().step_by(2).collect();
            self.thinned += 1;
        }
        self.count += 1;
        self.stored_bytes += record.value().len() as u64;
    }
}

/// The policy that compresses the values of some classes with the newest dictionary.
struct CompressClasses<'a> {
    job: &'a Job<'a>,
    segment: &'a Segment,
    classes: HashSet<Class>,
}

impl Policy for CompressClasses<'_> {
    fn decide(&mut self, put: &Summary) -> Verdict {
        let guard = self.job.engine.pin();
        // Copying the record reports whatever keeps it from being read.
        let class = match (self.job.engine.view(&guard), self.segment.peek_record(put.position)) {
            (Ok(view), Ok(record)) if put.kind == Kind::PUT => Class::of(view, &record, &guard),
            _ => None,
        };
        if class.is_some_and(|class| self.classes.contains(&class)) {
            Verdict::Reencode(Encoding::Compress)
        } else {
            Verdict::Keep
        }
    }
}

/// The policy that decompresses every value.
struct ExpandAll;

impl Policy for ExpandAll {
    fn decide(&mut self, _: &Summary) -> Verdict {
        Verdict::Reencode(Encoding::Expand)
    }
}

#[derive(Default)]
pub struct Converter {
    /// The segments that a new dictionary may shrink.
    unconverted: BTreeSet<FileId>,
}

impl Converter {
    /// Queues for background conversion the segments from position `since` on that hold values of the keyspace.
    pub fn convert_later(&mut self, job: &Job<'_>, keyspace: &Keyspace, since: u64) -> Result<()> {
        // With a size limit, the values will soon be evicted anyway, and copying them would delay their eviction.
        if job.engine.size_limit().is_some() {
            return Ok(());
        }
        let state = job.state()?;
        let live: Vec<u64> = state.usage.live_of(keyspace).collect();
        let has_values = |segment: &&Arc<Segment>| live.get(segment.slots().start).is_some_and(|&bytes| bytes > 0);
        self.unconverted.extend(state.view.segments.from(since).iter().filter(has_values).map(|segment| segment.id));
        Ok(())
    }

    /// Takes one queued segment and converts it if that is worthwhile. Returns whether it took one.
    pub fn convert_some(&mut self, turn: &mut Turn<'_>, may_seal: bool) -> Result<bool> {
        let segments = turn.job.state()?.view.segments.clone();
        let Some(&id) = self.unconverted.first() else { return Ok(false) };
        if id == segments.active().id && !may_seal {
            return Ok(false);
        }
        let outcome = match segments.covering(id.position) {
            Some(segment) if !turn.job.damaged().contains(&id) => {
                compress_segment(turn, segment, &HashSet::new(), BACKGROUND_GAIN, &mut Meter::default())
            }
            _ => Ok(()),
        };
        if !outcome.as_ref().is_err_and(Error::is_interruption) {
            self.unconverted.remove(&id);
        }
        outcome.map(|()| true)
    }

    pub fn compress_segments(
        &mut self,
        turn: &mut Turn<'_>,
        incompressible: &HashSet<u64>,
        meter: &mut Meter<'_>,
    ) -> Result<()> {
        let catalog = turn.job.state()?.view.catalog.clone();
        if catalog.all().any(|keyspace| !incompressible.contains(&keyspace.id)) {
            for_each_segment(turn, |turn, segment| {
                compress_segment(turn, segment, incompressible, REQUESTED_GAIN, meter)?;
                meter.advance(0)
            })?;
        }
        self.unconverted.clear();
        Ok(())
    }
}

/// Visits each segment that exists now, unless it is removed before its turn. Only positions are kept in between, so
/// that removed segments can be freed.
fn for_each_segment(
    turn: &mut Turn<'_>,
    mut visit: impl FnMut(&mut Turn<'_>, &Arc<Segment>) -> Result<()>,
) -> Result<()> {
    let positions: Vec<u64> = turn.job.state()?.view.segments.all().iter().map(|segment| segment.id.position).collect();
    for position in positions {
        eviction::evict_between_steps(turn)?;
        let segment = turn.job.state()?.view.segments.covering(position).cloned();
        if let Some(segment) = segment {
            visit(turn, &segment)?;
        }
    }
    Ok(())
}

fn compress_segment(
    turn: &mut Turn<'_>,
    segment: &Arc<Segment>,
    skipped_keyspaces: &HashSet<u64>,
    gain: u64,
    meter: &mut Meter<'_>,
) -> Result<()> {
    let job = &turn.job;
    let gains = job.mark_if_damaged(segment, estimate_gains(job, segment, skipped_keyspaces))?;
    // Switching from one dictionary to another costs the most work per byte saved, so those savings count less.
    let weighted = gains.iter().map(|(class, &saved)| if class.dictionary > Some(0) { saved / 4 } else { saved });
    let is_worthwhile =
        weighted.sum::<u64>() * REQUESTED_GAIN >= segment.len() && gains.values().sum::<u64>() * gain >= segment.len();
    // This work is optional, so it takes neither the reserve nor more than the limit allows.
    if !is_worthwhile || job.files.folder.free_bytes()?.min(job.room_within_limit()?) < segment.len() {
        return Ok(());
    }
    meter.expect(segment.len());
    let mut policy = CompressClasses { job, segment, classes: gains.into_keys().collect() };
    compact(job, &mut turn.files, vec![segment.clone()], &mut policy, meter).map(drop)
}

/// The classes of the segment's values that are worth compressing, each with the bytes that it would save.
fn estimate_gains(job: &Job<'_>, segment: &Segment, skipped_keyspaces: &HashSet<u64>) -> Result<HashMap<Class, u64>> {
    let view = job.state()?.view.clone();
    let mut classes = HashMap::<Class, Members>::new();
    for_each_value(
        job,
        segment,
        |keyspace| !skipped_keyspaces.contains(&keyspace),
        |record| {
            if let Some(class) = Class::of(&view, record, &job.engine.pin()) {
                classes.entry(class).or_default().add(record);
            }
            Ok(true)
        },
    )?;
    let mut gains = HashMap::new();
    for (class, Members { stored_bytes, positions, .. }) in classes {
        job.check_cancelled_or_paused()?;
        let (mut tried, mut saved) = (0, 0);
        for position in positions {
            let record = segment.record(position)?;
            let len = record.value().len();
            let shrunk = shrink(&view, segment, &record, &job.engine.pin());
            tried += len as u64;
            saved += shrunk.map_or(0, |new| len - new.len()) as u64;
            if tried > TRIED_BYTES {
                break;
            }
        }
        if saved * if class.dictionary.is_some() { FURTHER_GAIN } else { FIRST_GAIN } >= tried {
            gains.insert(class, stored_bytes * saved / tried);
        }
    }
    Ok(gains)
}

/// Compacts each segment in which a live record uses a withdrawn dictionary. The copies are re-encoded without it.
pub fn stop_using_withdrawn_dictionaries(turn: &mut Turn<'_>, meter: &mut Meter<'_>) -> Result<()> {
    let job = &turn.job.clone();
    let guard = job.engine.pin();
    let withdrawn = job.files.dictionaries.all(&guard).filter(|dictionary| dictionary.is_withdrawn);
    let keyspaces: HashSet<u64> = withdrawn.map(|dictionary| dictionary.keyspace).collect();
    drop(guard);
    if keyspaces.is_empty() {
        return Ok(());
    }
    // Seal first. Otherwise the copies would go to the active segment, and be copied again when it is compacted.
    job.seal_active_segment()?;
    for_each_segment(turn, |turn, segment| {
        let view = job.state()?.view.clone();
        let mut is_used = false;
        let searched = for_each_value(
            job,
            segment,
            |keyspace| keyspaces.contains(&keyspace),
            |record| {
                is_used = uses_withdrawn_dictionary(&view, record, &job.engine.pin());
                Ok(!is_used)
            },
        );
        drop(view);
        job.mark_if_damaged(segment, searched)?;
        if is_used {
            evict_for(turn, segment.len())?;
        }
        if is_used && job.has_segment(segment)? {
            meter.expect(segment.len());
            compact(job, &mut turn.files, vec![segment.clone()], &mut KeepAll::new(job), meter)?;
        }
        Ok(())
    })
}

/// Compacts each segment that has a compressed record, live or not. Returns whether none is left.
pub fn expand_segments(turn: &mut Turn<'_>, meter: &mut Meter<'_>) -> Result<bool> {
    let job = &turn.job.clone();
    let first_new = job.state()?.view.segments.active().id.position;
    let mut is_complete = true;
    for_each_segment(turn, |turn, segment| {
        let Some(growth) = growth_of(job, segment, meter)? else { return Ok(()) };
        if growth > 0 && job.files.folder.free_bytes()? < segment.len() + growth {
            let path = job.files.folder.path();
            let message = format!("there is no room to decompress store {path:?}; compact it with compression=zstd");
            return Err(Error::new(ErrorKind::DiskFull, message));
        }
        if !evict_for(turn, segment.len() + growth)? {
            is_complete = false;
        } else if job.has_segment(segment)? {
            meter.expect(segment.len());
            compact(job, &mut turn.files, vec![segment.clone()], &mut ExpandAll, meter)?;
        }
        Ok(())
    })?;
    // Check the new segments too. Eviction copies compressed records unchanged, and there may have been no room to
    // decompress a blob.
    let later = job.state()?.view.segments.clone();
    for segment in later.from(first_new) {
        is_complete = is_complete && growth_of(job, segment, meter)?.is_none();
    }
    Ok(is_complete)
}

/// Evicts to make room for `bytes` within the size limit, if there is one. Returns whether there is room now.
fn evict_for(turn: &mut Turn<'_>, bytes: u64) -> Result<bool> {
    let engine = turn.job.engine;
    let Some(limit) = engine.size_limit() else { return Ok(true) };
    if bytes > limit.0 / 2 {
        return Ok(false);
    }
    let control = engine.control()?;
    control.writable()?.raise(Word::ReservedBytes, bytes);
    while control.get(Word::ReservedBytes) != 0 && eviction::evict_some(turn)? {}
    Ok(engine.used_bytes(limit)? + bytes <= limit.for_maintenance())
}

/// An upper bound on the bytes that decompressing the segment's values would add. Returns `None` if the segment has no
/// compressed record, or has been removed.
fn growth_of(job: &Job<'_>, segment: &Segment, meter: &mut Meter<'_>) -> Result<Option<u64>> {
    if !job.has_segment(segment)? {
        return Ok(None);
    }
    let mut scanner = Scanner::new(segment.start()..segment.end());
    let mut growth = None;
    while let Some(record) = scanner.next(segment)? {
        if record.header().compressed {
            let value = Compressed::parse(record.value()).filter(|_| record.header().kind == Kind::PUT);
            let added = value.map_or(0, |value| (value.len as usize).saturating_sub(record.value().len()));
            *growth.get_or_insert(0) += added as u64;
        }
    }
    job.check_cancelled()?;
    meter.advance(0)?;
    Ok(growth)
}
