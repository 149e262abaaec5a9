//! Changing how values are stored, by compacting the segments that hold them.
//!
//! Any move compresses a value that was written without the dictionary that there is now. One that has an older
//! dictionary is copied as it is, which is quick, and after a drift that dictionary suits it better. It is compressed
//! again only where a trial on values like it shows a large gain.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::base::progress::Meter;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Guard;
use crate::engine::Engine;
use crate::log::compression::{BLOCK_LEN, Compressed, Intake, MIN_LEN};
use crate::log::{Kind, Record, Scanner, Segment, Summary, Word};
use crate::maintenance::Run;
use crate::state::{Keyspace, View};

/// A segment is converted if that saves one byte in so many: in the background, and on request.
const BACKGROUND_GAIN: u64 = 5;
const REQUESTED_GAIN: u64 = 64;
/// The same for values that are not compressed, and for those that are.
const FIRST_GAIN: u64 = 32;
const FURTHER_GAIN: u64 = 8;
/// How many values of a class are tried at most, and after how many bytes no more are.
const TRIED_VALUES: usize = 64;
const TRIED_BYTES: u64 = 256 << 10;

pub enum Conversion {
    Compress(HashSet<Class>),
    Expand,
}

/// Values that are likely to gain alike.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Class {
    keyspace: u64,
    /// `None` if they are not compressed, and zero if that is without a dictionary.
    dictionary: Option<u32>,
    size: usize,
}

/// A segment's values of one class.
#[derive(Default)]
struct Members {
    count: usize,
    stored_bytes: u64,
    /// The position of every one whose number is a multiple of two to the power of `thinned`.
    positions: Vec<u64>,
    thinned: u32,
}

/// A value as it is to be stored from now on, and whether that is compressed.
pub type Recoded = (Vec<u8>, bool);

impl Class {
    /// `None` for a value that is stored as it would be now.
    fn of(view: &View, record: &Record<'_>, guard: &Guard<'_>) -> Option<Self> {
        let (label, stored) = (record.label(), record.value());
        let compressed = if label.compressed { Some(Compressed::parse(stored)?) } else { None };
        let (dictionary, len) = compressed.map_or((None, stored.len()), |it| (Some(it.dictionary), it.len as usize));
        let current = view.files.dictionaries.current(label.keyspace, guard).filter(|_| len <= BLOCK_LEN);
        let may_gain = len >= MIN_LEN && dictionary != Some(current.map_or(0, |current| current.number()));
        may_gain.then(|| Self { keyspace: label.keyspace, dictionary, size: Intake::size_class(len) })
    }
}

impl Members {
    fn add(&mut self, record: &Record<'_>) {
        if self.count.trailing_zeros() >= self.thinned {
            self.positions.push(record.position);
        }
        if self.positions.len() > TRIED_VALUES {
            (self.positions, self.thinned) = (self.positions.iter().copied().step_by(2).collect(), self.thinned + 1);
        }
        (self.count, self.stored_bytes) = (self.count + 1, self.stored_bytes + record.value().len() as u64);
    }
}

impl Run<'_> {
    /// For each of these records that is being moved, its new value if it gets one. Empty if none can.
    pub fn recode(&self, segment: &Segment, records: &[Record<'_>]) -> Result<Vec<Option<Recoded>>> {
        let (conversion, engine) = (&self.conversion, self.engine);
        if conversion.is_none() && !engine.compresses() {
            return Ok(Vec::new());
        }
        let guard = engine.pin();
        let view = engine.view(&guard)?;
        let compress = |record: &Record<'_>| {
            let (class, value) = (Class::of(view, record, &guard)?, record.value());
            let keyspace = view.catalog.by_id(class.keyspace)?;
            match (conversion, class.dictionary) {
                (Some(Conversion::Compress(chosen)), _) if chosen.contains(&class) => {
                    shrink(view, segment, record, &guard)
                }
                (None, Some(0)) => shrink(view, segment, record, &guard),
                (None, None) if !engine.stores_as_is(keyspace, value.len()) => {
                    engine.compress(view, keyspace, value, &guard).map(|encoded| encoded.bytes)
                }
                _ => None,
            }
        };
        let recode = |record: &Record<'_>| match conversion {
            _ if record.label().kind != Kind::PUT => Ok(None),
            Some(Conversion::Expand) => Ok(Engine::decode(segment, record, &guard)?.map(|value| (value, false))),
            _ => Ok(compress(record).map(|stored| (stored, true))),
        };
        records.iter().map(recode).collect()
    }

    /// About how long the copy of a record will be.
    pub fn len_when_moved(&self, segment: &Segment, summary: &Summary) -> u64 {
        let expanded = || {
            let record = segment.record(summary.position).ok().filter(|record| record.label().compressed)?;
            Compressed::parse(record.value()).map(|value| value.len)
        };
        let is_expanded = matches!(self.conversion, Some(Conversion::Expand)) && summary.kind == Kind::PUT;
        is_expanded.then(expanded).flatten().unwrap_or(summary.len).into()
    }

    /// Has background work look at the segments that hold the keyspace's values, from a position on.
    ///
    /// Under a size limit they will soon have gone, and moving them would keep them from that.
    pub(super) fn convert_later(&mut self, keyspace: &Keyspace, since: u64) -> Result<()> {
        let state = self.state()?;
        let live: Vec<u64> = state.usage.live_of(keyspace).collect();
        let has_values = |segment: &&Arc<Segment>| live.get(segment.slots().start).is_some_and(|&bytes| bytes > 0);
        let segments = state.view.segments.from(since).iter().filter(|_| self.pass.engine.size_limit().is_none());
        self.memory.compression.unconverted.extend(segments.filter(has_values).map(|segment| segment.id));
        Ok(())
    }

    /// Looks at one such segment, and returns whether there was one.
    pub(super) fn convert_some(&mut self, may_seal: bool) -> Result<bool> {
        let segments = self.state()?.view.segments.clone();
        let Some(&id) = self.memory.compression.unconverted.first() else { return Ok(false) };
        if id == segments.active().id && !may_seal {
            return Ok(false);
        }
        let outcome = match segments.covering(id.position).filter(|_| !self.damaged().contains(&id)) {
            Some(segment) => self.compress_segment(segment, &HashSet::new(), BACKGROUND_GAIN, &mut Meter::default()),
            None => Ok(()),
        };
        if !outcome.as_ref().is_err_and(Error::is_interruption) {
            self.memory.compression.unconverted.remove(&id);
        }
        outcome.map(|()| true)
    }

    pub(super) fn compress_segments(&mut self, incompressible: &HashSet<u64>, meter: &mut Meter<'_>) -> Result<()> {
        let view = self.state()?.view.clone();
        if view.catalog.all().any(|keyspace| !incompressible.contains(&keyspace.id)) {
            for segment in view.segments.all() {
                self.compress_segment(segment, incompressible, REQUESTED_GAIN, meter)?;
                meter.advance(0)?;
            }
        }
        self.memory.compression.unconverted.clear();
        Ok(())
    }

    fn compress_segment(
        &mut self,
        segment: &Arc<Segment>,
        passed_over: &HashSet<u64>,
        gain: u64,
        meter: &mut Meter<'_>,
    ) -> Result<()> {
        let gains = self.estimate_gains(segment, passed_over);
        let gains = self.blame(segment, gains)?;
        // Changing one dictionary for another takes the most work for each byte that it saves.
        let weighed = gains.iter().map(|(class, &saved)| if class.dictionary > Some(0) { saved / 4 } else { saved });
        let is_worthwhile = weighed.sum::<u64>() * REQUESTED_GAIN >= segment.len();
        if !is_worthwhile || gains.values().sum::<u64>() * gain < segment.len() || !self.has_room_for(segment.len())? {
            return Ok(());
        }
        self.convert(segment, Conversion::Compress(gains.into_keys().collect()), meter)
    }

    /// The classes of the segment's values that are worth compressing, each with the bytes that it would save.
    fn estimate_gains(&self, segment: &Segment, passed_over: &HashSet<u64>) -> Result<HashMap<Class, u64>> {
        let (view, mut classes) = (self.state()?.view.clone(), HashMap::<Class, Members>::new());
        self.for_each_value(
            segment,
            |keyspace| !passed_over.contains(&keyspace),
            |record| {
                Class::of(&view, record, &self.engine.pin())
                    .inspect(|&class| classes.entry(class).or_default().add(record));
                Ok(true)
            },
        )?;
        let mut gains = HashMap::new();
        for (class, Members { stored_bytes, positions, .. }) in classes {
            self.go_on_compacting()?;
            let (mut tried, mut saved) = (0, 0);
            for position in positions {
                let record = segment.record(position)?;
                let (len, shrunk) = (record.value().len(), shrink(&view, segment, &record, &self.engine.pin()));
                (tried, saved) = (tried + len as u64, saved + shrunk.map_or(0, |new| len - new.len()) as u64);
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

    /// Compacts each segment that has a compressed record, live or not. Returns whether none is left.
    pub(super) fn expand_segments(&mut self, meter: &mut Meter<'_>) -> Result<bool> {
        let (segments, mut is_complete) = (self.state()?.view.segments.clone(), true);
        for segment in segments.all() {
            let Some(growth) = self.growth_of(segment, meter)? else { continue };
            if growth > 0 && self.files.folder.free_bytes()? < segment.len() + growth {
                let path = self.files.folder.path();
                let message =
                    format!("there is no room to decompress store {path:?}; compact it with compression=zstd");
                return Err(Error::new(ErrorKind::DiskFull, message));
            }
            is_complete &= self.expand_within_limit(segment, segment.len() + growth, meter)?;
        }
        // Eviction moves records as they are, and a compressed blob may have had no room.
        let later = self.state()?.view.segments.clone();
        for segment in later.from(segments.active().id.position) {
            if self.growth_of(segment, meter)?.is_some() {
                return Ok(false);
            }
        }
        Ok(is_complete)
    }

    /// Returns false if the size limit cannot spare so many bytes. Writers leave them to us meanwhile.
    fn expand_within_limit(&mut self, segment: &Arc<Segment>, bytes: u64, meter: &mut Meter<'_>) -> Result<bool> {
        if self.engine.size_limit().is_some_and(|limit| bytes > limit.0 / 2) {
            return Ok(false);
        }
        self.control.prepare()?;
        self.control.set(Word::Wanted, bytes);
        let outcome = self.evict_until_room_for(bytes).and_then(|has_room| {
            if has_room && self.is_listed(segment)? {
                self.convert(segment, Conversion::Expand, meter)?;
            }
            Ok(has_room)
        });
        self.control.prepare()?;
        self.control.set(Word::Wanted, 0);
        outcome
    }

    /// For work that is not needed, and so must take neither the reserve nor more than the limit allows.
    fn has_room_for(&self, bytes: u64) -> Result<bool> {
        Ok(self.files.folder.free_bytes()?.min(self.room_within_limit()?) >= bytes)
    }

    /// By how much the segment's values would grow at most. `None` if it has no compressed record, or is gone.
    fn growth_of(&self, segment: &Segment, meter: &mut Meter<'_>) -> Result<Option<u64>> {
        if !self.is_listed(segment)? {
            return Ok(None);
        }
        let (mut scanner, mut growth) = (Scanner::new(segment.start()..segment.end()), None);
        while let Some(record) = scanner.next(segment)? {
            if record.label().compressed {
                let value = Compressed::parse(record.value()).filter(|_| record.label().kind == Kind::PUT);
                let added = value.map_or(0, |value| (value.len as usize).saturating_sub(record.value().len()));
                *growth.get_or_insert(0) += added as u64;
            }
        }
        self.go_on().and_then(|()| meter.advance(0)).map(|()| growth)
    }

    fn is_listed(&self, segment: &Segment) -> Result<bool> {
        Ok(self.state()?.view.segments.covering(segment.id.position).is_some())
    }

    fn convert(&mut self, segment: &Arc<Segment>, conversion: Conversion, meter: &mut Meter<'_>) -> Result<()> {
        meter.expect(segment.len());
        self.conversion = Some(conversion);
        let outcome = self.compact(vec![segment.clone()], meter);
        self.conversion = None;
        outcome
    }
}

/// A record's value as it would be stored now, if that is shorter. One that cannot be decoded stays as it is.
fn shrink(view: &View, segment: &Segment, record: &Record<'_>, guard: &Guard<'_>) -> Option<Vec<u8>> {
    let decoded = Engine::decode(segment, record, guard).ok()?;
    let encoded = Engine::encode(view, record.label().keyspace, decoded.as_deref().unwrap_or(record.value()), guard)?;
    Some(encoded.bytes).filter(|stored| stored.len() < record.value().len())
}
