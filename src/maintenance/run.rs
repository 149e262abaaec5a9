//! The right to change which files make up the store, and the writing of the manifest.

use std::collections::HashSet;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, MutexGuard};
use std::time::{Duration, Instant};

use super::obsolete::Removal;
use crate::base::progress::Meter;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency;
use crate::engine::{Engine, Writing};
use crate::log::{FileId, Manifest, Segment, SegmentFiles, Word, reserve};
use crate::state::State;

/// What maintenance remembers from one round to the next.
pub struct Chores {
    /// The position and the expiry mark of the last manifest that this process read at open or wrote.
    recorded: (u64, u64),
    /// The position of a manifest that is known to be durable, or zero.
    pub durable_manifest: u64,
    pub removals: Vec<Removal>,
    /// Every sealed segment before this position has been given a hint.
    pub hinted_through: u64,
    /// Segments that background work has found damaged, and leaves alone.
    pub damaged: HashSet<FileId>,
    /// Whether segments have gone since the checkpoint, so that loading it would take a purge.
    pub is_checkpoint_outdated: bool,
    pub next_sweep: Instant,
    pub next_stray_search: Instant,
}

impl Chores {
    pub fn new(manifest: &Manifest) -> Self {
        Self {
            recorded: (manifest.position(), manifest.expired_through),
            durable_manifest: 0,
            removals: Vec::new(),
            hinted_through: 0,
            damaged: HashSet::new(),
            is_checkpoint_outdated: false,
            next_sweep: Instant::now(),
            next_stray_search: Instant::now(),
        }
    }
}

pub struct Run<'a> {
    pub engine: &'a Engine,
    pub writing: &'a Writing,
    pub chores: MutexGuard<'a, Chores>,
    pub files: SegmentFiles,
    /// Background work stops for a caller who wants the duty.
    pub is_background: bool,
}

impl Engine {
    /// `None` if the store is read-only, or somebody else is on duty.
    pub(super) fn try_duty(&self) -> Result<Option<Run<'_>>> {
        let is_free = !self.options().read_only && self.maintenance.waiting.load(SeqCst) == 0;
        match is_free.then(|| self.maintenance.chores.try_lock()).flatten() {
            Some(chores) => Run::try_take(self, chores, true),
            None => Ok(None),
        }
    }

    pub(super) fn wait_for_duty(&self, meter: &mut Meter<'_>) -> Result<Run<'_>> {
        loop {
            let chores = self.wait_for_chores()?;
            self.check_open()?;
            if let Some(run) = Run::try_take(self, chores, false)? {
                return Ok(run);
            }
            meter.advance(0).and_then(|()| Error::if_interrupted())?;
            concurrency::sleep(Duration::from_millis(3));
        }
    }

    /// Whether this very thread is on duty, further up its stack.
    pub fn is_in_progress_callback(&self) -> bool {
        *self.maintenance.on_duty.lock() == Some(rustix::thread::gettid())
    }

    /// Waits until no other thread of this process is on duty.
    pub(super) fn wait_for_chores(&self) -> Result<MutexGuard<'_, Chores>> {
        let maintenance = &self.maintenance;
        if self.is_in_progress_callback() {
            return Err(Error::new(
                ErrorKind::InvalidArgument,
                "this call cannot be made from a compaction's progress callback",
            ));
        }
        maintenance.waiting.fetch_add(1, SeqCst);
        maintenance.wake();
        let chores = maintenance.chores.lock();
        maintenance.waiting.fetch_sub(1, SeqCst);
        Ok(chores)
    }
}

impl<'a> Run<'a> {
    /// `None` if another process is on duty.
    pub fn try_take(engine: &'a Engine, chores: MutexGuard<'a, Chores>, is_background: bool) -> Result<Option<Self>> {
        let writing = engine.writing()?;
        engine.check_sound()?;
        if engine.options().shared && !writing.control.try_lock_maintenance()? {
            return Ok(None);
        }
        *engine.maintenance.on_duty.lock() = Some(rustix::thread::gettid());
        let files = engine.state().view.files.clone();
        let mut run = Self { engine, writing, chores, files, is_background };
        if engine.options().shared {
            // The last holder may have died just after renaming a manifest: before syncing it, or telling anybody.
            run.chores.durable_manifest = 0;
            engine.refresh(true)?;
            run.files = engine.state().view.files.clone();
        }
        Ok(Some(run))
    }

    /// Ends background work that is in somebody's way, and any work once the store closes.
    pub fn go_on(&self) -> Result<()> {
        if self.is_background && self.engine.maintenance.waiting.load(SeqCst) > 0 {
            return Err(Error::new(ErrorKind::Cancelled, "background work gave way"));
        }
        self.engine.check_open()
    }

    /// The state, provided that it is the one that this duty began with: another has other locations.
    pub fn state(&self) -> Result<MutexGuard<'a, State>> {
        let state = self.engine.state();
        // A progress callback may have closed the store, whose files may be somebody else's by now.
        self.engine.view(&self.engine.pin())?;
        if !state.view.files.has_locations_of(&self.files) {
            // Nobody else compacts meanwhile, so the cause is a real failure. Damage would be blamed on our segment.
            let cause = state.reload_cause.clone().filter(|cause| cause.damage().is_none());
            let reloaded = || Error::new(ErrorKind::Cancelled, "the index was reloaded during maintenance; try again");
            return Err(cause.unwrap_or_else(reloaded));
        }
        Ok(state)
    }

    /// Syncs the log and records it in a manifest, without the `leaving` segments. Those are then retired.
    pub fn write_manifest(&mut self, leaving: &[Arc<Segment>]) -> Result<()> {
        let engine = self.engine;
        let mut manifest = self.state()?.manifest(engine.clock().expired_through());
        let leaving: HashSet<FileId> = leaving.iter().map(|segment| segment.id).collect();
        manifest.segments.retain(|(id, _)| !leaving.contains(id));
        engine.sync_to(manifest.position())?;
        engine.check_syncs_work(self.writing)?;
        reserve::spend(&self.files.folder, || manifest.write(&self.files.folder))?;
        self.chores.recorded = (manifest.position(), manifest.expired_through);
        self.chores.durable_manifest = manifest.position();
        if !leaving.is_empty() {
            self.writing.control.bump(Word::ManifestVersion);
            self.chores.is_checkpoint_outdated = true;
            engine.state().drop_segments_missing_from(&manifest, &engine.pin());
        }
        Ok(())
    }

    /// Keeps the manifest near the active segment, so that a recovery has little to scan.
    ///
    /// A busy store may be one segment behind: a compaction is likely to write a manifest anyway, and each sync has
    /// the huge page that is being filled written twice.
    pub fn record_sealed_segments(&mut self, is_idle: bool) -> Result<()> {
        let unrecorded = self.state()?.view.segments.from(self.recorded_position()).len() - 1;
        if unrecorded > usize::from(!is_idle) { self.write_manifest(&[]) } else { Ok(()) }
    }

    pub fn record_everything(&mut self) -> Result<()> {
        let now = (self.state()?.position, self.engine.clock().expired_through());
        if self.chores.recorded != now { self.write_manifest(&[]) } else { Ok(()) }
    }

    /// The position up to which the log is in a manifest, and so synced.
    pub fn recorded_position(&self) -> u64 {
        self.chores.recorded.0
    }

    /// Passes an outcome on, having noted damage so that background work does not trip over it again and again.
    pub fn blame<T>(&mut self, segment: &Segment, outcome: Result<T>) -> Result<T> {
        if outcome.as_ref().is_err_and(|error| error.damage().is_some()) {
            self.chores.damaged.insert(segment.id);
        }
        outcome
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        *self.engine.maintenance.on_duty.lock() = None;
        if self.engine.options().shared {
            self.writing.control.unlock_maintenance();
        }
    }
}
