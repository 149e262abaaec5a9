//! `keep_changes`: delaying the removal of obsolete files, so that the change feed can still read them.
//!
//! Compaction and eviction work as they always do. Only the last step, removing the file, waits.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::Job;
use crate::base::{ErrorKind, Result, unless_damaged};
use crate::log::names::{self, Role};
use crate::log::record::SEAL_LEN;
use crate::log::{Bookmark, EarlySeal, KeptChanges, KeptFile, Kind, Segment, Word, header};
use crate::state::Retired;

/// The log's position is recorded this many times in each period of `keep_changes`.
const SAMPLES: u64 = 64;
/// A small cache has tiny segments, and each round of eviction rewrites the list while writers may be waiting.
const MAX_FILES_IN_CACHE: usize = 4_096;

/// Guarded by the maintenance lock.
#[derive(Default)]
pub struct Retention {
    kept: KeptChanges,
    /// What the file holds. `None` until it has been read.
    saved: Option<KeptChanges>,
    /// Files that are no longer kept and await removal. After a restart, only the list knew how old they are.
    given_up: HashSet<String>,
}

impl Retention {
    /// Records where the log ends now, which later tells how old its commits are.
    pub fn note_time(&mut self, job: &Job<'_>) -> Result<()> {
        let Some(period) = period_ms(job) else { return Ok(()) };
        let position = job.state()?.position;
        if position > self.kept.times.values().copied().max().unwrap_or(self.kept.horizon) {
            let time = job.engine.clock().now().next_multiple_of(period.div_ceil(SAMPLES));
            self.kept.times.insert(time, position);
        }
        self.advance_horizon(job, period);
        Ok(())
    }

    /// Lists segments that are about to leave the store. The log must be synced up to `position`.
    pub fn add_segments(&mut self, job: &Job<'_>, leaving: &[Arc<Segment>], position: u64) -> Result<()> {
        if period_ms(job).is_none() || leaving.is_empty() {
            return Ok(());
        }
        self.load(job)?;
        for segment in leaving {
            let early_seal = unless_damaged(early_seal_of(job, segment))?.flatten();
            let needed_before = match early_seal {
                // The feed reads evicted keys from their segment.
                _ if job.engine.size_limit().is_some() => position,
                Some(seal) => seal.last_bookmark.position,
                None => segment.end(),
            };
            self.kept.files.insert(segment.id.segment_name(), KeptFile { needed_before, bytes: segment.len() });
            self.kept.early_seals.extend(early_seal);
        }
        self.apply_limits(job);
        self.save(job)
    }

    /// Decides which of the obsolete files to keep. [`Retention::is_kept`] then gives the answer for each.
    pub fn review<'f>(&mut self, job: &Job<'_>, obsolete: impl Iterator<Item = &'f Retired>) -> Result<()> {
        if period_ms(job).is_none() {
            return job.engine.space()?.remove_file(names::CHANGES, None);
        }
        self.load(job)?;
        let mut names = HashSet::new();
        for file in obsolete {
            names.insert(file.name.as_str());
            // A segment is kept only if `add_segments` has listed it. Any other may be from another history.
            if matches!(Role::of(&file.name), Role::Blob(_) | Role::Dictionary(_))
                && file.referenced_before > self.kept.horizon
                && !self.given_up.contains(&file.name)
                && !self.is_kept(&file.name)
                && job.files.folder.status(&file.name)?.is_some()
            {
                let kept = KeptFile { needed_before: file.referenced_before, bytes: file.bytes };
                self.kept.files.insert(file.name.clone(), kept);
            }
        }
        self.kept.files.retain(|name, _| names.contains(name.as_str()));
        self.given_up.retain(|name| names.contains(name.as_str()));
        self.apply_limits(job);
        if self.saved.as_ref().is_some_and(|saved| saved.files == self.kept.files) { Ok(()) } else { self.save(job) }
    }

    pub fn is_kept(&self, name: &str) -> bool {
        self.kept.files.contains_key(name)
    }

    /// How long it is until a kept file may have become too old.
    pub fn next_review(&self, job: &Job<'_>) -> Duration {
        match (period_ms(job), self.kept.times.first_key_value()) {
            (Some(period), Some((time, _))) if !self.kept.files.is_empty() => {
                Duration::from_millis(time.saturating_add(period).saturating_sub(job.engine.clock().now()))
            }
            _ => Duration::MAX,
        }
    }

    /// Gives up all the kept files, because the disk is full. Returns whether there were any.
    pub fn discard(&mut self) -> bool {
        let newest = self.kept.files.values().map(|file| file.needed_before).max();
        self.kept.horizon = self.kept.horizon.max(newest.unwrap_or(0));
        newest.is_some()
    }

    /// Saves the recorded times. Without them, the next writer would keep these commits for a whole period more.
    pub fn save_for_close(&mut self, job: &Job<'_>) -> Result<()> {
        if period_ms(job).is_none() {
            return Ok(());
        }
        self.load(job)?;
        let newest = |kept: &KeptChanges| kept.times.values().copied().fold(kept.horizon, u64::max);
        if self.saved.as_ref().map(newest) == Some(newest(&self.kept)) { Ok(()) } else { self.save(job) }
    }

    fn advance_horizon(&mut self, job: &Job<'_>, period: u64) {
        let KeptChanges { horizon, times, .. } = &mut self.kept;
        let old_positions =
            times.range(..=job.engine.clock().now().saturating_sub(period)).map(|(_, position)| *position);
        *horizon = old_positions.fold(*horizon, u64::max);
        times.retain(|_, position| *position > *horizon);
    }

    fn apply_limits(&mut self, job: &Job<'_>) {
        let mut newest_first: Vec<KeptFile> = self.kept.files.values().copied().collect();
        newest_first.sort_by_key(|file| Reverse(file.needed_before));
        let mut room = job.engine.options().keep_changes_size.map_or(u64::MAX, |size| size.get());
        let max_files = if job.engine.size_limit().is_some() { MAX_FILES_IN_CACHE } else { usize::MAX };
        for (index, file) in newest_first.into_iter().enumerate() {
            let Some(rest) = room.checked_sub(file.bytes).filter(|_| index < max_files) else {
                self.kept.horizon = self.kept.horizon.max(file.needed_before);
                break;
            };
            room = rest;
        }
        self.advance_horizon(job, period_ms(job).unwrap_or(0));
        let KeptChanges { horizon, files, early_seals, .. } = &mut self.kept;
        self.given_up
            .extend(files.iter().filter(|(_, file)| file.needed_before <= *horizon).map(|(name, _)| name.clone()));
        files.retain(|_, file| file.needed_before > *horizon);
        early_seals.retain(|seal| seal.next_start > *horizon);
    }

    /// Merges in what earlier writers have saved, and what other shared writers have saved since the last call.
    fn load(&mut self, job: &Job<'_>) -> Result<()> {
        if self.saved.is_some() && !job.engine.options().shared {
            return Ok(());
        }
        let saved = KeptChanges::read_or_empty(&job.files.folder, job.files.store_id)?;
        self.kept.horizon = self.kept.horizon.max(saved.horizon);
        for (&time, &position) in &saved.times {
            self.kept.times.entry(time).and_modify(|known| *known = position.max(*known)).or_insert(position);
        }
        self.kept.files = saved.files.clone();
        self.kept.early_seals = saved.early_seals.clone();
        self.saved = Some(saved);
        Ok(())
    }

    fn save(&mut self, job: &Job<'_>) -> Result<()> {
        let folder = &job.files.folder;
        // A power cut can take back the positions that are not synced, and new commits would then seem old.
        let synced = job.engine.control()?.get(Word::Synced);
        let mut saved = self.kept.clone();
        for position in saved.times.values_mut().chain([&mut saved.horizon]) {
            *position = synced.min(*position);
        }
        let old_len = folder.file_len(names::CHANGES)?.unwrap_or(0);
        match saved.write(folder, job.files.store_id) {
            Ok(new_len) => {
                self.saved = Some(saved);
                job.engine.space()?.note_resize(old_len, new_len)
            }
            // Freeing space matters more than the feed, which then reports `ChangesLost`.
            Err(error) if error.kind() == ErrorKind::DiskFull => {
                self.discard();
                self.apply_limits(job);
                Ok(())
            }
            Err(error) => Err(error),
        }
    }
}

fn period_ms(job: &Job<'_>) -> Option<u64> {
    job.engine.options().keep_changes.map(|period| period.as_millis() as u64)
}

/// Returns `None` if the segment was sealed because it was full. Its seal is then part of a commit.
fn early_seal_of(job: &Job<'_>, segment: &Segment) -> Result<Option<EarlySeal>> {
    let position = segment.end().saturating_sub(SEAL_LEN).max(segment.start());
    let seal = *segment.record(position)?.header();
    if seal.kind != Kind::SEAL || seal.continues {
        return Ok(None);
    }
    let last_bookmark = Bookmark::at(&job.files, segment, position, 0, job.engine.context().hasher)?;
    Ok(Some(EarlySeal { last_bookmark, next_start: segment.limit() + header::LEN }))
}
