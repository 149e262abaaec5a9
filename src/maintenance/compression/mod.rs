//! The upkeep of compression: beginning and ending it, and a dictionary's life from training to dropping.

mod blobs;
mod conversion;
mod dropping;
mod sample;
mod training;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::{Duration, Instant};

pub use self::conversion::Conversion;
use self::training::Review;
use super::{Maintenance, Run};
use crate::base::progress::Meter;
use crate::base::{Compression, ErrorKind, Result};
use crate::concurrency;
use crate::log::compression::DictionaryChange;
use crate::log::{FileId, Kind, Manifest, Record, Segment, Summaries, Word};

/// How long an open waits for another process's maintenance, so that its first writes are compressed too.
const PATIENCE: Duration = Duration::from_millis(200);
/// How many segments a close looks at, of those that were written before their dictionary was ready.
const SEGMENTS_AT_CLOSE: usize = 3;
/// A shorter log is replayed in moments, and beside small compressed values its index would be a fifth of the folder.
const SHORTCUTS_FROM: u64 = 64 << 20;

/// What is remembered from one run to the next.
#[derive(Default)]
pub struct CompressionMemory {
    /// By keyspace.
    reviews: HashMap<u64, Review>,
    /// The segments that a new dictionary may shrink.
    unconverted: BTreeSet<FileId>,
}

impl Maintenance {
    pub(super) fn begin_compression_at_open(&self) -> Result<()> {
        let (options, began) = (self.engine.options(), Instant::now());
        while options.compression == Compression::Zstd && !options.read_only && began.elapsed() < PATIENCE {
            match self.try_run()? {
                Some(mut run) => return run.begin_compression(),
                None => concurrency::sleep(Duration::from_millis(1)),
            }
        }
        Ok(())
    }
}

impl Run<'_> {
    /// Makes the store one of format 2, if the option asks for that.
    ///
    /// An earlier release that has the store open is in no maintenance of its own meanwhile, and meets the record
    /// before it reads or writes anything more.
    fn begin_compression(&mut self) -> Result<()> {
        if self.engine.options().compression == Compression::Off || self.engine.compresses() {
            return Ok(());
        }
        if Manifest::read(&self.files.folder)?.dictionaries.is_none() {
            if !self.is_compressed() {
                self.change_dictionaries(0, DictionaryChange::Begin)?;
            }
            self.announce_format()?;
        }
        self.engine.start_compressing();
        Ok(())
    }

    fn announce_format(&mut self) -> Result<()> {
        self.write_manifest(&[])?;
        self.control.prepare()?;
        self.control.bump(Word::ManifestVersion);
        Ok(())
    }

    /// One round of background work. Returns whether more is due at once.
    pub fn tend_compression(&mut self, may_compact: bool, is_idle: bool) -> Result<bool> {
        self.begin_compression()?;
        if !self.is_compressed() {
            return Ok(false);
        }
        let reviewed = self.review_some();
        // A segment is best converted once every keyspace in it has its dictionary.
        let may_convert = may_compact && !matches!(reviewed, Ok(true));
        let converted = if may_convert { self.convert_some(is_idle) } else { Ok(false) };
        let dropped = if may_compact { self.drop_some_dictionaries() } else { Ok(false) };
        Ok(reviewed? | converted? | dropped?)
    }

    /// A program that closes as soon as it has written still leaves its values compressed.
    pub fn compress_for_close(&mut self) -> Result<()> {
        if self.engine.compresses() {
            self.review_some()?;
            for _ in 0..SEGMENTS_AT_CLOSE {
                self.convert_some(true)?;
            }
        }
        Ok(())
    }

    /// What a requested compaction starts with. Returns the keyspaces whose values do not shrink.
    pub fn prepare_conversion(&mut self, meter: &mut Meter<'_>) -> Result<HashSet<u64>> {
        let prepared = self.begin_compression().and_then(|()| match self.engine.compresses() {
            // Blobs come now, since their old records become garbage.
            true => self.convert_blobs(meter).and_then(|()| self.train_all()),
            false => Ok(HashSet::new()),
        });
        match prepared {
            // The compaction may be what frees the space.
            Err(error) if error.kind() == ErrorKind::DiskFull => Ok(HashSet::new()),
            outcome => outcome,
        }
    }

    /// What a requested compaction ends with: storing every value as the option says.
    pub fn convert_store(&mut self, incompressible: &HashSet<u64>, meter: &mut Meter<'_>) -> Result<()> {
        if !self.is_compressed() {
            return Ok(());
        }
        // A writer that comes later cannot begin to compress until this run is over.
        let is_alone = self.engine.is_only_writer();
        if self.engine.compresses() {
            self.compress_segments(incompressible, meter)?;
        } else if self.engine.options().compression == Compression::Off {
            self.convert_blobs(meter)?;
            self.expand_segments(meter)?;
        }
        let ends = is_alone && self.engine.options().compression == Compression::Off;
        if ends {
            // The records that drop the dictionaries have to go too, so they get a segment of their own.
            self.seal_active_segment()?;
        }
        self.drop_unused_dictionaries()?;
        self.mend_dictionaries()?;
        if ends && self.expand_segments(meter)? && self.files.dictionaries.all(&self.engine.pin()).next().is_none() {
            self.end_compression()?;
        }
        self.remove_obsolete_files()
    }

    /// No segment may hold a compressed record.
    fn end_compression(&mut self) -> Result<()> {
        let (engine, dictionaries) = (self.engine, self.files.dictionaries.clone());
        self.state().map(|state| dictionaries.end_at(state.position, &engine.pin()))?;
        // A writer that finds the old manifest compresses without announcing it.
        self.announce_format().inspect_err(|_| {
            let state = engine.state();
            dictionaries.add(&[], state.position - 1, &engine.pin());
        })
    }

    /// Whether the store does without hints and a checkpoint, for the space that they take.
    pub fn spares_shortcuts(&self) -> Result<bool> {
        let is_short =
            self.state()?.view.segments.bytes() < SHORTCUTS_FROM.min(self.engine.context().tuning.checkpoint_gap);
        Ok(is_short && self.files.dictionaries.all(&self.engine.pin()).next().is_some())
    }

    fn is_compressed(&self) -> bool {
        self.files.dictionaries.have_begun(&self.engine.pin())
    }

    fn change_dictionaries(&self, keyspace: u64, change: DictionaryChange) -> Result<()> {
        let guard = self.engine.pin();
        self.engine.change_dictionaries(&mut self.lock_writes(&guard)?, keyspace, change)
    }

    /// Visits the segment's live values that have no blob, in the keyspaces that are `wanted`, until `visit` says false.
    fn for_each_value(
        &self,
        segment: &Segment,
        wanted: impl Fn(u64) -> bool,
        mut visit: impl FnMut(&Record<'_>) -> Result<bool>,
    ) -> Result<()> {
        let (positions, mut block) = (segment.start()..segment.end(), Vec::new());
        let mut summaries = Summaries::new(&self.files, segment, positions, self.engine.context().hasher);
        while summaries.next_block(segment, &mut block)? {
            self.go_on_compacting()?;
            block.retain(|summary| summary.kind == Kind::PUT && wanted(summary.keyspace));
            self.keep_live(segment, &mut block, |_, _| false)?;
            for summary in &block {
                if !visit(&segment.record(summary.position)?)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}
