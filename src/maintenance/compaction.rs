//! Compaction: move a segment's live records to the end of the log, sync, drop it from the manifest, remove its file.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::policy::{Candidate, choose_victims, dead_segments, one_round};
use super::schedule::TICK;
use super::{Maintenance, Purpose, Run};
use crate::base::Result;
use crate::base::progress::Meter;
use crate::concurrency;
use crate::log::{Kind, Segment, Summaries, Summary, reserve};

/// A close does a round of work if the log has crossed a multiple of this since the open.
const CLOSING_ROUND_BYTES: u64 = 1 << 20;
/// How soon compaction that is keeping to its rate notices a close or a pause.
const REST_STEP: Duration = Duration::from_millis(10);

/// The records of a segment that have to be written again before it can go.
pub struct RecordsToKeep<'a> {
    victim: &'a Segment,
    summaries: Summaries,
    keeps_tombstones: bool,
}

impl Maintenance {
    /// Removes all the garbage that there is when it starts.
    pub fn compact(&self, meter: &mut Meter<'_>) -> Result<()> {
        let mut run = self.wait_for_run(meter)?;
        self.engine.load_index(|| run.go_on())?;
        run.sweep_all(meter)?;
        run.remove_obsolete_files()?;
        let incompressible = run.prepare_conversion(meter)?;
        if Candidate::all(&*run.state()?).last().is_some_and(|active| active.garbage() > 0) {
            run.seal_active_segment()?;
        }
        let limit = run.state()?.view.segments.active().id;
        let is_due =
            |candidate: &Candidate| candidate.segment.id < limit && (candidate.garbage() > 0 || candidate.is_empty);
        meter.expect(Candidate::all(&*run.state()?).filter(is_due).map(|candidate| candidate.segment.len()).sum());
        // Oldest first, so that no tombstone has to be kept. New garbage behind us is left for another time.
        let mut done_through = None;
        loop {
            let is_ahead = |candidate: &Candidate| Some(candidate.segment.id) > done_through;
            let victims = one_round(Candidate::all(&*run.state()?).filter(is_ahead).filter(is_due), u64::MAX);
            let victims = run.as_many_as_fit(victims)?;
            let Some(last) = victims.last() else { break };
            done_through = Some(last.id);
            run.compact(victims, meter)?;
        }
        run.convert_store(&incompressible, meter)?;
        run.lock_writes(&self.engine.pin())?.trim()?;
        run.checkpoint_if_due(true)?;
        // The next put reports it if there is still no room for the reserve.
        let _ = self.engine.keep_reserve();
        meter.finish()
    }
}

impl Run<'_> {
    /// One round of background compaction, if there is too much garbage. Returns whether there was.
    pub fn compact_some(&mut self, is_idle: bool) -> Result<bool> {
        let (throttle, state) = (self.engine.throttle(), self.state()?);
        // A small store that drops its old data as it goes may never be idle, and would hold a segment of garbage.
        let allowance = self.engine.garbage_allowance(&state, is_idle || state.usage.has_emptied_keyspace());
        let chosen = choose_victims(&state, allowance, &self.damaged());
        drop(state);
        let Some(victims) = chosen else {
            throttle.note_little_garbage();
            return Ok(false);
        };
        let outcome = match victims.is_empty() {
            true => Ok(false),
            false => self.compact(self.as_many_as_fit(victims)?, &mut Meter::default()).map(|()| true),
        };
        let is_stuck = outcome.as_ref().map_or_else(|error| !error.is_interruption(), |&worked| !worked);
        throttle.set_stuck(is_stuck);
        outcome
    }

    /// Removes the dead segments. Programs that close as soon as they have written also do their share of the rest.
    pub fn reclaim_for_close(&mut self) -> Result<()> {
        let position = self.state()?.position;
        if position == self.memory.opened_at {
            return Ok(());
        }
        let has_written_much = position / CLOSING_ROUND_BYTES > self.memory.opened_at / CLOSING_ROUND_BYTES;
        if has_written_much {
            self.sweep_some()?;
        }
        loop {
            let dead = dead_segments(&*self.state()?, 0, &self.damaged());
            if dead.is_empty() {
                break;
            }
            self.compact(self.as_many_as_fit(dead)?, &mut Meter::default())?;
        }
        if has_written_much && self.engine.options().compaction_rate.is_none() {
            self.compact_some(false)?;
        }
        self.compress_for_close()
    }

    /// A round frees nothing until it ends, so all that it moves must fit on the disk and within the size limit.
    fn as_many_as_fit(&self, mut victims: Vec<Arc<Segment>>) -> Result<Vec<Arc<Segment>>> {
        let (room, mut bytes) = ((reserve::room(&self.files.folder)? / 2).min(self.room_within_limit()?), 0);
        let fitting = victims.iter().take_while(|victim| {
            bytes += victim.len();
            bytes <= room
        });
        victims.truncate(fitting.count().max(1));
        Ok(victims)
    }

    pub fn seal_active_segment(&self) -> Result<()> {
        self.lock_writes(&self.engine.pin())?.rotate()
    }

    /// `victims` are in order.
    pub fn compact(&mut self, victims: Vec<Arc<Segment>>, meter: &mut Meter<'_>) -> Result<()> {
        // This may take long, and keys that expire may be written meanwhile.
        self.maintenance.sweeper.get().inspect(|sweeper| sweeper.wake_after(TICK));
        let active = self.state()?.view.segments.active().id;
        if victims.last().is_some_and(|last| last.id == active) {
            self.seal_active_segment()?;
        }
        let mut block = Vec::new();
        for victim in &victims {
            let moved = self.move_live_records(self.records_to_keep(victim, &victims)?, &mut block, meter);
            self.blame(victim, moved)?;
        }
        self.drop_segments(victims)?;
        self.remove_obsolete_files()
    }

    /// Takes segments that hold nothing live out of the store.
    pub fn drop_segments(&mut self, victims: Vec<Arc<Segment>>) -> Result<()> {
        self.write_manifest(&victims)?;
        self.maintenance.compactions.fetch_add(victims.len() as u64, Relaxed);
        if let Some(counts) = self.engine.cache().read_counts() {
            victims.iter().for_each(|victim| counts.clear(victim.id.position..victim.end()));
        }
        Ok(())
    }

    fn move_live_records(
        &self,
        mut records: RecordsToKeep<'_>,
        block: &mut Vec<Summary>,
        meter: &mut Meter<'_>,
    ) -> Result<()> {
        let mut began = Instant::now();
        while let Some(bytes) = self.next_to_keep(&mut records, block)? {
            self.move_records(records.victim, block)?;
            meter.advance(bytes)?;
            if !block.is_empty() {
                self.keep_to_rate(began, bytes)?;
            }
            began = Instant::now();
        }
        Ok(())
    }

    /// `leaving` are the segments that will go together with the victim.
    pub fn records_to_keep<'v>(&self, victim: &'v Segment, leaving: &[Arc<Segment>]) -> Result<RecordsToKeep<'v>> {
        // A key is absent for good once it has no dead value in any segment older than its tombstone.
        let (state, leaving) = (self.state()?, leaving.iter().map(|segment| segment.id).collect::<HashSet<_>>());
        let mut older = Candidate::all(&state).take_while(|candidate| candidate.segment.id < victim.id);
        let keeps_tombstones = older.any(|candidate| candidate.dead > 0 && !leaving.contains(&candidate.segment.id));
        drop(older);
        let is_empty = !keeps_tombstones && state.usage.is_swept_clean(victim);
        drop(state);
        let positions = if is_empty { victim.end() } else { victim.start() }..victim.end();
        let summaries = Summaries::new(&self.files, victim, positions, self.engine.context().hasher);
        Ok(RecordsToKeep { victim, summaries, keeps_tombstones })
    }

    /// Replaces `block` with some more of them, perhaps none. Returns how many bytes of the victim that covered.
    pub fn next_to_keep(&self, records: &mut RecordsToKeep<'_>, block: &mut Vec<Summary>) -> Result<Option<u64>> {
        let RecordsToKeep { victim, keeps_tombstones, .. } = *records;
        if !records.summaries.next_block(victim, block)? {
            return Ok(None);
        }
        let span = block[0].position..block[block.len() - 1].end();
        self.go_on_compacting()?;
        self.keep_live(victim, block, |view, summary| match summary.kind {
            Kind::DELETE => keeps_tombstones && view.catalog.by_id(summary.keyspace).is_some(),
            Kind::DROP_NAMESPACE => keeps_tombstones,
            kind => kind != Kind::SEAL && kind != Kind::DICTIONARY,
        })?;
        if block.len() > 8 {
            victim.read_ahead(span.clone());
        }
        Ok(Some(span.end - span.start))
    }

    fn keep_to_rate(&self, began: Instant, bytes: u64) -> Result<()> {
        let rate = self.engine.options().compaction_rate.filter(|_| self.purpose == Purpose::Background);
        let until =
            began + rate.map_or(Duration::ZERO, |rate| Duration::from_secs_f64(bytes as f64 / rate.get() as f64));
        while let Some(rest) = until.checked_duration_since(Instant::now()) {
            self.go_on_compacting()?;
            concurrency::sleep(rest.min(REST_STEP));
        }
        Ok(())
    }
}
