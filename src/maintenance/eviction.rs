//! Eviction: freeing space when the folder has reached `max_size`.
//!
//! Expired keys and garbage go first. After them the log is the queue: the oldest segment's records are moved to the
//! end if they have been read lately, and deleted if not. This is CLOCK, with a count in place of its bit.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::policy::Candidate;
use super::{Maintenance, Purpose, Run};
use crate::base::progress::Meter;
use crate::base::units::format_size;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency;
use crate::engine::SizeLimit;
use crate::log::{Kind, ReadCounts, Segment, Summary, Word, names};

/// How long a writer waits for space that other unfinished writes have taken.
const PATIENCE: Duration = Duration::from_secs(10);
const LEAST_ROUND: u64 = 512 << 10;
/// What a record's head and its tombstone come to, about.
const OVERHEAD_BYTES: u64 = 64;

/// How many bytes may still be moved. Records earn them as they leave, which keeps write amplification under 2.
pub struct MoveBudget {
    bytes: u64,
    most: u64,
}

impl MoveBudget {
    pub fn new(limit: Option<SizeLimit>) -> Self {
        let most = limit.map_or(0, |limit| limit.0);
        Self { bytes: most, most }
    }

    fn earn(&mut self, bytes: u64) {
        self.bytes = (self.bytes + (bytes * 8 / 10).saturating_sub(OVERHEAD_BYTES).max(bytes / 4)).min(self.most);
    }

    /// Pays for a move, if that leaves `floor`.
    fn spend(&mut self, bytes: u64, floor: u64) -> bool {
        self.bytes.checked_sub(bytes).filter(|&left| left >= floor).map(|left| self.bytes = left).is_some()
    }

    /// The count with which a record that was read this often is kept, if it is.
    fn keep(&mut self, reads: u8, bytes: u64) -> Option<u8> {
        let floor = *[self.most / 4, self.most / 8, 0].get(usize::from(reads).checked_sub(1)?)?;
        // While few records are worth keeping, those do not age. So no run of cold keys, however long, displaces them.
        let is_ample = reads > 1 && self.bytes > self.most / 2;
        self.spend(bytes.min(self.most / 8), floor).then_some(reads - u8::from(!is_ample))
    }
}

impl Maintenance {
    /// Returns once a write of `bytes` would be admitted.
    pub fn make_room(&self, bytes: u64) -> Result<()> {
        let (engine, mut last_progress) = (&self.engine, Instant::now());
        let Some(limit) = engine.size_limit() else { return Ok(()) };
        let control = engine.control()?;
        loop {
            let memory = self.wait_for_memory()?;
            engine.check_open()?;
            Error::if_interrupted()?;
            if engine.folder_bytes()? + control.get(Word::Wanted) + bytes <= limit.for_writers() {
                return Ok(());
            }
            let Some(mut run) = Run::try_new(self, memory, Purpose::Requested)? else {
                concurrency::sleep(Duration::from_micros(500));
                continue;
            };
            // This also replaces what a holder that was killed has left there.
            control.prepare()?;
            control.set(Word::Wanted, bytes);
            let evicted = run.evict_until_room_for(bytes);
            control.prepare()?;
            control.set(Word::Wanted, 0);
            drop(run);
            match evicted {
                Ok(true) => last_progress = Instant::now(),
                // The index was reloaded.
                Err(error) if error.kind() == ErrorKind::Cancelled => {}
                Err(error) => return Err(error),
                Ok(false) if last_progress.elapsed() < PATIENCE => concurrency::sleep(Duration::from_millis(2)),
                Ok(false) => {
                    let message = format!(
                        "store {:?} has no room for {bytes} bytes within max_size={}, and no key left to evict: unfinished values, namespaces or damaged files fill it",
                        engine.context().folder.path(),
                        format_size(limit.0)
                    );
                    return Err(Error::new(ErrorKind::DiskFull, message));
                }
            }
        }
    }
}

impl Run<'_> {
    /// Gives a store with a limit its file of read counts, and takes it from one that no longer has a limit.
    pub fn fit_read_counts(&self) -> Result<()> {
        let (engine, folder) = (self.engine, &self.files.folder);
        let wanted = engine.size_limit().map(|limit| ReadCounts::len_for(limit.0));
        let present = folder.status(names::READS)?;
        let is_too_long =
            present.is_some_and(|status| status.has_other_names || Some(status.len) > wanted && wanted.is_some());
        if present.map(|status| status.len) != wanted && (present.is_none() || engine.is_only_writer()) || is_too_long {
            match wanted {
                Some(len) => ReadCounts::create(folder, len)?,
                None => drop(folder.remove(names::READS)?),
            }
        }
        engine.find_read_counts()
    }

    /// Returns whether it got there.
    pub fn evict_until_room_for(&mut self, bytes: u64) -> Result<bool> {
        while self.evict_some(bytes)? {}
        Ok(self
            .engine
            .size_limit()
            .is_none_or(|limit| self.engine.folder_bytes().is_ok_and(|used| used + bytes <= limit.for_writers())))
    }

    /// One round, if `wanted` more bytes would pass the limit. Returns whether it did anything.
    pub fn evict_some(&mut self, wanted: u64) -> Result<bool> {
        let Some(limit) = self.engine.size_limit() else { return Ok(false) };
        // The limit holds while compaction is paused, and whoever waits for this run wants what it is doing.
        let purpose = std::mem::replace(&mut self.pass.purpose, Purpose::Requested);
        let outcome = self.free_space(limit, wanted);
        self.pass.purpose = purpose;
        outcome
    }

    fn free_space(&mut self, limit: SizeLimit, wanted: u64) -> Result<bool> {
        let engine = self.engine;
        let is_over = || Ok::<_, Error>(engine.folder_bytes()? + wanted > limit.0);
        if !is_over()? {
            return Ok(false);
        }
        self.remove_obsolete_files()?;
        if self.files.folder.remove(names::CHECKPOINT)? {
            self.control.prepare()?;
            self.control.set(Word::Checkpointed, 0);
        }
        // A damaged segment must not keep the others from being evicted.
        self.sweep_all(&mut Meter::default()).or_else(|error| error.damage().map(drop).ok_or(error))?;
        self.remove_obsolete_files()?;
        let Some(excess @ 1..) = (engine.folder_bytes()? + wanted).checked_sub(limit.0) else { return Ok(false) };

        // A round costs three syncs and several pages of writing, so it frees a little more than it must.
        let spare = (limit.step() * 3 / 2).max(LEAST_ROUND.min(limit.0 / 12));
        let (mut lacking, mut victims, mut has_met_keys) = (excess + spare, Vec::new(), false);
        while let Some((victim, is_mostly_garbage)) = self.next_victim(&victims, limit)? {
            has_met_keys |= self.state()?.view.catalog.all().any(|keyspace| keyspace.index.len() > 0);
            let cleared = self.clear_out(&victim, is_mostly_garbage, &victims, &mut lacking);
            let is_empty =
                self.blame(&victim.segment, cleared).or_else(|error| error.damage().map(|_| false).ok_or(error))?;
            victims.extend(is_empty.then_some(victim.segment));
            if lacking == 0 || self.is_out_of_room()? {
                break;
            }
        }
        if !victims.is_empty() {
            self.drop_segments(victims)?;
        }
        self.drop_some_dictionaries().map(drop).or_else(|error| error.damage().map(drop).ok_or(error))?;
        self.remove_obsolete_files()?;
        // A round that only moved keys has aged them. Without keys, one that frees nothing would repeat for ever.
        Ok(has_met_keys && self.damaged().is_empty() || engine.folder_bytes()? + wanted < limit.0 + excess)
    }

    /// The next segment to empty, and whether its garbage pays for keeping all its keys.
    fn next_victim(&mut self, victims: &[Arc<Segment>], limit: SizeLimit) -> Result<Option<(Candidate, bool)>> {
        let state = self.state()?;
        let (active, is_left) = (state.view.segments.active().id, |segment: &Segment| {
            !self.damaged().contains(&segment.id) && victims.iter().all(|victim| victim.id != segment.id)
        });
        let candidates: Vec<_> = Candidate::all(&state).filter(|candidate| is_left(&candidate.segment)).collect();
        drop(state);
        let dead_share = |candidate: &&Candidate| candidate.dead * 1_024 / candidate.segment.len();
        let sealed = candidates.iter().filter(|candidate| candidate.segment.id != active);
        if let Some(best) = sealed.rev().max_by_key(dead_share).filter(|best| dead_share(best) >= 1_024 / 8) {
            let copied = best.segment.len() - best.dead;
            if copied <= best.dead || self.memory.move_budget.spend(copied, limit.0 / 4) {
                self.memory.move_budget.earn(if copied <= best.dead { best.dead - copied } else { best.dead });
                return Ok(Some((best.clone(), true)));
            }
        }
        // What this round has written to the active segment is for the next round.
        let is_worthwhile = |oldest: &Candidate| oldest.segment.id != active || victims.is_empty() && !oldest.is_empty;
        let Some(oldest) = candidates.into_iter().next().filter(is_worthwhile) else { return Ok(None) };
        if oldest.segment.id == active {
            self.seal_active_segment()?;
        }
        self.memory.move_budget.earn(oldest.dead);
        Ok(Some((oldest, false)))
    }

    /// Moves or evicts a segment's keys. Returns false if its blobs made up what was `lacking` before it was empty.
    fn clear_out(
        &mut self,
        candidate: &Candidate,
        keeps_all: bool,
        victims: &[Arc<Segment>],
        lacking: &mut u64,
    ) -> Result<bool> {
        let victim = &candidate.segment;
        let (mut records, mut moved, mut block) = (self.records_to_keep(victim, victims)?, 0, Vec::new());
        // A segment from before the limit was set may hold all the store. Its newest records go only if they must.
        let is_oversized = self.engine.size_limit().is_some_and(|limit| victim.len() > 2 * limit.step());
        let mut still_to_free = if is_oversized { lacking.saturating_sub(candidate.dead) } else { u64::MAX };
        let mut is_enough = false;
        while !is_enough && self.next_to_keep(&mut records, &mut block)?.is_some() {
            let (mut kept, mut evicted) = (Vec::new(), Vec::new());
            for &summary in &block {
                let blob_bytes = if keeps_all { 0 } else { self.blob_bytes(&summary)? };
                is_enough = blob_bytes > 0 && *lacking == 0;
                if is_enough {
                    break;
                } else if keeps_all
                    || still_to_free == 0
                    || !summary.kind.is_put()
                    || self.is_worth_keeping(&summary, blob_bytes)
                {
                    moved += u64::from(summary.len);
                    kept.push(summary);
                } else {
                    *lacking = lacking.saturating_sub(blob_bytes);
                    still_to_free = still_to_free.saturating_sub(u64::from(summary.len) + blob_bytes);
                    evicted.push(summary);
                }
            }
            self.maintenance.evictions.fetch_add(self.delete(victim, &evicted)?, Relaxed);
            self.move_records(victim, &kept)?;
        }
        *lacking = lacking.saturating_sub(victim.len().saturating_sub(moved));
        Ok(!is_enough)
    }

    fn blob_bytes(&self, summary: &Summary) -> Result<u64> {
        if summary.kind != Kind::PUT_BLOB {
            return Ok(0);
        }
        Ok(self.state()?.blobs.get(&summary.position).map_or(0, |held| held.blob.file_len()))
    }

    fn is_worth_keeping(&mut self, summary: &Summary, blob_bytes: u64) -> bool {
        let (counts, bytes) = (self.engine.cache().read_counts(), u64::from(summary.len) + blob_bytes);
        let budget = &mut self.memory.move_budget;
        let aged = counts.and_then(|counts| Some(counts).zip(budget.keep(counts.get(summary.position), bytes)));
        match aged {
            Some((counts, reads)) => counts.set(summary.position, reads),
            None => budget.earn(bytes),
        }
        aged.is_some()
    }
}
