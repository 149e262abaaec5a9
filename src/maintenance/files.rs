//! Changes the set of files that make up the store: writes the manifest and removes obsolete files.
//!
//! A file is removed only when a durable manifest no longer needs it, no snapshot in any process needs it, and
//! `keep_changes` does not keep it.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::retention::Retention;
use super::schedule::TICK;
use super::{Job, Priority, survey};
use crate::base::Result;
use crate::concurrency;
use crate::engine::Engine;
use crate::log::names::{self, Role};
use crate::log::{Control, ExpiryMarks, FileId, Manifest, Segment, Word, reserve, round_up_to_blocks};
use crate::state::Retired;

/// How long the removal of a file may be delayed because another process is loading the store, or has yet to replicate it.
const REMOVAL_GRACE: Duration = Duration::from_secs(30);
/// How long a requested compaction waits for a replicator, since it cannot leave the files for later.
const WAIT_FOR_REPLICATOR: Duration = Duration::from_secs(2);
const SURVEY_PERIOD: Duration = Duration::from_secs(5);

/// Guarded by the maintenance lock.
pub struct StoreFiles {
    /// The position of the last manifest that this process read at open or wrote.
    recorded_position: u64,
    /// The expiry marks at the time of that manifest.
    recorded_marks: ExpiryMarks,
    /// The position of a manifest that is known to be durable, or zero.
    durable_position: u64,
    removals: Vec<Removal>,
    pub retention: Retention,
    next_survey: Instant,
    /// Until this time, a requested compaction does not wait again for a replicator that was too slow.
    next_wait_for_replicator: Instant,
}

struct Removal {
    file: Retired,
    since: Instant,
    /// Whether a manifest that no longer needs the file is known to be durable.
    is_cleared: bool,
}

impl StoreFiles {
    pub fn new(engine: &Engine, manifest: &Manifest) -> Self {
        Self {
            recorded_position: manifest.position(),
            recorded_marks: engine.clock().marks(),
            durable_position: 0,
            removals: Vec::new(),
            retention: Retention::default(),
            next_survey: Instant::now(),
            next_wait_for_replicator: Instant::now(),
        }
    }

    /// The position up to which the log is in a manifest, and so synced.
    pub fn recorded_position(&self) -> u64 {
        self.recorded_position
    }

    pub fn forget_durable_manifest(&mut self) {
        self.durable_position = 0;
    }

    /// How long it is until [`StoreFiles::remove_obsolete`] may be able to remove more.
    pub fn next_removal(&self, job: &Job<'_>) -> Duration {
        if self.due_removals().next().is_some() { TICK } else { self.retention.next_review(job).max(TICK / 10) }
    }

    /// The obsolete files that are not kept for the change feed.
    fn due_removals(&self) -> impl Iterator<Item = &Retired> {
        self.removals.iter().map(|removal| &removal.file).filter(|file| !self.retention.is_kept(&file.name))
    }

    /// Removes the files that are kept for the change feed, because the disk is full. Returns whether there were any.
    pub fn discard_kept_changes(&mut self, job: &Job<'_>) -> Result<bool> {
        if job.engine.options().keep_changes.is_none() {
            return Ok(false);
        }
        self.remove_obsolete(job)?;
        if !self.retention.discard() {
            return Ok(false);
        }
        self.remove_obsolete(job).map(|()| true)
    }

    /// Syncs the log and records it in a manifest.
    pub fn write_manifest(&mut self, job: &Job<'_>) -> Result<()> {
        self.write_manifest_without(job, &[]).map(drop)
    }

    fn write_manifest_without(&mut self, job: &Job<'_>, leaving: &[Arc<Segment>]) -> Result<Manifest> {
        let (engine, folder) = (job.engine, &job.files.folder);
        let marks = engine.clock().marks();
        let mut manifest = engine.manifest(&*job.state()?);
        let leaving_ids: HashSet<FileId> = leaving.iter().map(|segment| segment.id).collect();
        manifest.segments.retain(|(id, _)| !leaving_ids.contains(id));
        engine.sync_to(manifest.position())?;
        self.retention.add_segments(job, leaving, manifest.position())?;
        engine.check_writable()?;
        let old_len = folder.file_len(names::MANIFEST)?.unwrap_or(0);
        let new_len = reserve::spend(folder, || manifest.write(folder))?;
        self.recorded_position = manifest.position();
        self.recorded_marks = marks;
        self.durable_position = manifest.position();
        // Ignore an error here. The new manifest already omits the segments, so the caller must go on to remove them
        // from the in-memory state.
        let _ = engine.space()?.note_resize(old_len, new_len);
        Ok(manifest)
    }

    /// Keeps the manifest near the active segment, so that a recovery has little to scan.
    ///
    /// A busy store may stay one segment behind. A compaction will probably write a manifest soon anyway, and each
    /// extra sync causes the partly filled huge page at the end of the log to be written twice.
    pub fn record_sealed_segments(&mut self, job: &Job<'_>, is_idle: bool) -> Result<()> {
        let state = job.state()?;
        let unrecorded = state.view.segments.from(self.recorded_position).len() - 1;
        // With a size limit, segments are small, so the number of bytes is checked as well as the number of segments.
        let unrecorded_bytes = state.position.saturating_sub(self.recorded_position);
        drop(state);
        let is_far_behind = unrecorded > 1 && unrecorded_bytes >= job.engine.options().segment_size;
        if is_far_behind || is_idle && unrecorded > 0 { self.write_manifest(job) } else { Ok(()) }
    }

    pub fn record_everything(&mut self, job: &Job<'_>) -> Result<()> {
        let position = job.state()?.position;
        if position == self.recorded_position && job.engine.clock().marks() == self.recorded_marks {
            return Ok(());
        }
        self.write_manifest(job)
    }

    /// Takes segments that hold nothing live out of the store, and removes their files if nobody needs them.
    pub fn drop_segments(&mut self, job: &Job<'_>, leaving: Vec<Arc<Segment>>) -> Result<()> {
        let (engine, control) = (job.engine, job.engine.control()?);
        let manifest = self.write_manifest_without(job, &leaving)?;
        engine.current_state().drop_segments_missing_from(&manifest, &engine.pin());
        job.maintenance.compactions.fetch_add(leaving.len() as u64, Relaxed);
        engine.reserve()?.restore_floor();
        let page = control.writable()?;
        page.set(Word::CheckpointOutdated, 1);
        page.bump(Word::ManifestVersion);
        // The loop consumes `leaving`, so that the segments can be unmapped before their files are removed.
        for segment in leaving {
            if let Some(counts) = engine.cache().read_counts() {
                counts.clear(segment.id.position..segment.end());
            }
        }
        self.remove_obsolete(job)
    }

    pub fn remove_obsolete(&mut self, job: &Job<'_>) -> Result<()> {
        if job.state()?.backlog.as_ref().is_some_and(|backlog| !backlog.is_complete) {
            self.survey(job, true)?;
        }
        self.collect_retired(job)?;
        self.retention.note_time(job)?;
        let (engine, control) = (job.engine, job.engine.control()?);
        if self.removals.is_empty() && control.get(Word::HeldBytes) == 0 {
            return Ok(());
        }
        if !self.clear_by_manifest() {
            self.write_manifest(job)?;
            self.clear_by_manifest();
        }
        self.retention.review(job, self.removals.iter().map(|removal| &removal.file))?;
        if let Some(end) = self.due_removals().map(|file| file.needed.end).max() {
            // The thread that drops the last mapping of a removed file blocks while the kernel frees the file. Drop the
            // mappings here, so that this does not happen to a writer.
            engine.context().rcu.collect_within(Duration::from_millis(3));
            control.writable()?.raise(Word::RemovableBelow, end);
        }

        let held = self.held_by_snapshots(job)?;
        let kept = self.removals.iter().map(|removal| &removal.file).filter(|file| self.retention.is_kept(&file.name));
        let staying: Vec<&Retired> = held.iter().map(|(file, _)| file).chain(kept).collect();
        let held_names: HashSet<String> = staying.iter().map(|file| file.name.clone()).collect();
        let held_bytes = staying.iter().map(|file| round_up_to_blocks(file.bytes)).sum();
        if control.get(Word::HeldBytes) != held_bytes {
            control.writable()?.set(Word::HeldBytes, held_bytes);
        }
        *job.maintenance.held.lock() = held;

        let is_short_of_space = engine.throttle().is_short_of_space() || engine.size_limit().is_some();
        // A requested compaction promises that deleted data is gone when it returns.
        let can_wait = !is_short_of_space && job.priority != Priority::Requested;
        let waits_for_loaders = can_wait && control.others_are_loading()?;
        if job.priority == Priority::Requested {
            self.wait_for_replicator(control);
        }
        let mut outcome = Ok(());
        self.removals.retain(|Removal { file, since, is_cleared }| {
            let is_in_grace = can_wait && since.elapsed() < REMOVAL_GRACE;
            if !is_cleared
                || held_names.contains(&file.name)
                || is_in_grace && (waits_for_loaders || is_unshipped(control, file))
            {
                return true;
            }
            let counted_len = matches!(Role::of(&file.name), Role::Segment(_)).then_some(file.bytes);
            if let Err(error) = control.space().remove_file(&file.name, counted_len) {
                outcome = Err(error);
                return true;
            }
            false
        });
        outcome
    }

    fn wait_for_replicator(&mut self, control: &Control) {
        let began = Instant::now();
        while Instant::now() >= self.next_wait_for_replicator
            && self.due_removals().any(|file| is_unshipped(control, file))
        {
            concurrency::sleep(Duration::from_millis(10));
            if began.elapsed() >= WAIT_FOR_REPLICATOR {
                self.next_wait_for_replicator = Instant::now() + REMOVAL_GRACE;
            }
        }
    }

    /// The obsolete files that snapshots still need. The flag is true if only other processes' snapshots need the file.
    fn held_by_snapshots(&self, job: &Job<'_>) -> Result<Vec<(Retired, bool)>> {
        let control = job.engine.control()?;
        let snapshots = if job.engine.is_closing() { Vec::new() } else { job.state()?.snapshots.to_vec() };
        let mut held = Vec::new();
        for file in self.due_removals() {
            let is_ours = file.is_needed_by(&snapshots);
            let is_held = is_ours || control.is_pinned_by_others(file.needed.clone()).unwrap_or(true);
            // Another writer may have known more precisely which snapshots need the file, and already removed it.
            if is_held && (!job.engine.options().shared || job.files.folder.status(&file.name)?.is_some()) {
                held.push((file.clone(), !is_ours));
            }
        }
        Ok(held)
    }

    fn collect_retired(&mut self, job: &Job<'_>) -> Result<()> {
        if let Some(backlog) = &mut job.state()?.backlog {
            backlog.retired_bytes = 0;
            self.add_removals(backlog.retired.drain(..));
        }
        Ok(())
    }

    fn add_removals(&mut self, files: impl IntoIterator<Item = Retired>) {
        let since = Instant::now();
        self.removals.extend(files.into_iter().map(|file| Removal { file, since, is_cleared: false }));
    }

    /// Marks the files that the durable manifest no longer needs. Returns whether all pending removals are marked.
    fn clear_by_manifest(&mut self) -> bool {
        for removal in &mut self.removals {
            removal.is_cleared |= removal.file.needed.end <= self.durable_position;
        }
        self.removals.iter().all(|removal| removal.is_cleared)
    }

    /// Surveys the folder periodically. Stray files can appear at any time, when a shared writer dies or a removal
    /// fails. Files can also be deleted from outside the store.
    pub fn survey_if_due(&mut self, job: &Job<'_>) -> Result<()> {
        if Instant::now() < self.next_survey {
            return Ok(());
        }
        self.survey(job, true)?;
        survey::check_files_present(job)
    }

    /// Lists the folder to find stray files and to correct the count of used space.
    pub fn survey(&mut self, job: &Job<'_>, may_be_writing: bool) -> Result<()> {
        let began = Instant::now();
        let strays = survey::find_strays(job, may_be_writing)?;
        self.collect_retired(job)?;
        let known: HashSet<String> = self.removals.iter().map(|removal| removal.file.name.clone()).collect();
        self.add_removals(strays.into_iter().filter(|stray| !known.contains(&stray.name)));
        if job.engine.size_limit().is_some() {
            survey::recount(job, self.removals.iter().map(|removal| &removal.file))?;
        }
        if let Some(backlog) = &mut job.state()?.backlog {
            backlog.is_complete = true;
        }
        self.next_survey = Instant::now() + SURVEY_PERIOD.max(began.elapsed() * 200);
        Ok(())
    }
}

/// Whether a replicator may still have to read the file.
fn is_unshipped(control: &Control, file: &Retired) -> bool {
    let end = match Role::of(&file.name) {
        Role::Segment(id) => file.needed.end.min(id.position + file.bytes),
        _ => file.needed.end,
    };
    control.has_replicator_before(end).unwrap_or(false)
}

/// Whether a snapshot in any process is at one of these positions.
pub fn has_snapshot_within(job: &Job<'_>, positions: Range<u64>) -> Result<bool> {
    let is_ours = job.state()?.snapshots.from(positions.start).next().is_some_and(|first| first < positions.end);
    Ok(is_ours || job.engine.control()?.is_pinned_by_others(positions)?)
}
