//! One run of maintenance: the right to change which files make up the store, and the writing of the manifest.

use std::collections::HashSet;
use std::ops::Deref;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, MutexGuard};
use std::time::{Duration, Instant};

use super::compression::{CompressionMemory, Conversion};
use super::eviction::MoveBudget;
use super::obsolete::Removal;
use super::{Maintenance, Pass, Purpose};
use crate::base::progress::Meter;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::{self, Lock, thread_number};
use crate::engine::Engine;
use crate::log::{Control, ExpiryMarks, FileId, Manifest, Segment, Word, reserve};

/// What maintenance remembers from one run to the next.
pub struct Memory {
    /// Where the log ended when the store was opened.
    pub opened_at: u64,
    /// The position of the last manifest that this process read at open or wrote, and what had expired by then.
    recorded: (u64, ExpiryMarks),
    /// The position of a manifest that is known to be durable, or zero.
    pub durable_manifest: u64,
    pub removals: Vec<Removal>,
    /// No sealed segment before this position needs a hint.
    pub hinted_through: u64,
    /// Whether segments have gone since the checkpoint, so that loading it would take a purge.
    pub is_checkpoint_outdated: bool,
    pub move_budget: MoveBudget,
    pub compression: CompressionMemory,
    pub next_stray_search: Instant,
}

impl Memory {
    pub fn new(engine: &Engine, manifest: &Manifest) -> Self {
        Self {
            opened_at: engine.state().position,
            recorded: (manifest.position(), engine.clock().marks()),
            durable_manifest: 0,
            removals: Vec::new(),
            hinted_through: 0,
            is_checkpoint_outdated: false,
            move_budget: MoveBudget::new(engine.size_limit()),
            compression: CompressionMemory::default(),
            next_stray_search: Instant::now(),
        }
    }
}

pub struct Run<'a> {
    pub pass: Pass<'a>,
    pub control: &'a Control,
    pub memory: MutexGuard<'a, Memory>,
    /// What the compaction that is under way does to values, beyond the usual.
    pub conversion: Option<Conversion>,
}

impl Maintenance {
    /// `None` if the store is read-only, or somebody else is making a run.
    pub(super) fn try_run(&self) -> Result<Option<Run<'_>>> {
        let is_free = !self.engine.options().read_only && self.waiting.load(SeqCst) == 0;
        match is_free.then(|| self.memory.try_lock()).flatten() {
            Some(memory) => Run::try_new(self, memory, Purpose::Background),
            None => Ok(None),
        }
    }

    pub(super) fn wait_for_run(&self, meter: &mut Meter<'_>) -> Result<Run<'_>> {
        loop {
            let memory = self.wait_for_memory()?;
            self.engine.check_open()?;
            if let Some(run) = Run::try_new(self, memory, Purpose::Requested)? {
                return Ok(run);
            }
            meter.advance(0).and_then(|()| Error::if_interrupted())?;
            concurrency::sleep(Duration::from_millis(3));
        }
    }

    /// Whether this very thread is making a run, further up its stack.
    pub(super) fn is_in_progress_callback(&self) -> bool {
        self.runner.load(SeqCst) == thread_number()
    }

    /// Waits until no other thread of this process is making a run.
    pub(super) fn wait_for_memory(&self) -> Result<MutexGuard<'_, Memory>> {
        if self.is_in_progress_callback() {
            let message = "this call cannot be made from a compaction's progress callback";
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        }
        Ok(self.wait_for(&self.memory))
    }

    /// Takes a lock from background work, which gives way.
    pub(super) fn wait_for<'a, T>(&self, lock: &'a Lock<T>) -> MutexGuard<'a, T> {
        self.waiting.fetch_add(1, SeqCst);
        let locked = lock.lock();
        self.waiting.fetch_sub(1, SeqCst);
        locked
    }
}

impl<'a> Run<'a> {
    /// `None` if another process is making one.
    pub fn try_new(
        maintenance: &'a Maintenance,
        memory: MutexGuard<'a, Memory>,
        purpose: Purpose,
    ) -> Result<Option<Self>> {
        let engine = &*maintenance.engine;
        let control = engine.control()?;
        engine.check_sound()?;
        if engine.options().shared && !control.try_lock_maintenance()? {
            return Ok(None);
        }
        maintenance.runner.store(thread_number(), SeqCst);
        let mut run = Self { pass: Pass::new(maintenance, purpose), control, memory, conversion: None };
        if engine.options().shared {
            // The last holder may have died just after renaming a manifest: before syncing it, or telling anybody.
            run.memory.durable_manifest = 0;
            engine.refresh(true)?;
            run.pass = Pass::new(maintenance, purpose);
        }
        Ok(Some(run))
    }

    /// Syncs the log and records it in a manifest, without the `leaving` segments. Those are then retired.
    pub fn write_manifest(&mut self, leaving: &[Arc<Segment>]) -> Result<()> {
        let engine = self.engine;
        let (marks, mut manifest) = (engine.clock().marks(), engine.manifest(&*self.state()?));
        let leaving: HashSet<FileId> = leaving.iter().map(|segment| segment.id).collect();
        manifest.segments.retain(|(id, _)| !leaving.contains(id));
        engine.sync_to(manifest.position())?;
        engine.check_writable()?;
        reserve::spend(&self.files.folder, || manifest.write(&self.files.folder))?;
        self.memory.recorded = (manifest.position(), marks);
        self.memory.durable_manifest = manifest.position();
        if !leaving.is_empty() {
            self.memory.is_checkpoint_outdated = true;
            engine.state().drop_segments_missing_from(&manifest, &engine.pin());
            self.control.prepare()?;
            self.control.bump(Word::ManifestVersion);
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
        let now = (self.state()?.position, self.engine.clock().marks());
        if self.memory.recorded != now { self.write_manifest(&[]) } else { Ok(()) }
    }

    /// The position up to which the log is in a manifest, and so synced.
    pub fn recorded_position(&self) -> u64 {
        self.memory.recorded.0
    }
}

impl<'a> Deref for Run<'a> {
    type Target = Pass<'a>;

    fn deref(&self) -> &Pass<'a> {
        &self.pass
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.maintenance.runner.store(0, SeqCst);
        if self.engine.options().shared {
            self.control.unlock_maintenance();
        }
    }
}
