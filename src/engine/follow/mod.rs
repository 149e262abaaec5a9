//! Following the log: applying the commits that other processes make.

mod share;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::files::load_checking_copies;
use super::{Engine, Role};
use crate::base::error::MissingFiles;
use crate::base::progress::Meter;
use crate::base::{Error, Result};
use crate::concurrency::{Latest, Lock};
use crate::fs::Access;
use crate::log::{Control, Manifest, Word, names, watermark};
use crate::state::{self, Context, Loaded, State};

/// A special value of `applied`: comparing it with the control page's tail cannot show whether the state is behind.
const UNVERIFIED: u64 = u64::MAX;

/// A special value of `generation`: there was no control page, or the state must be reloaded in any case.
const NO_GENERATION: u64 = u64::MAX;

/// The values of the control page at the time when a state was loaded.
pub struct LoadedAt {
    applied: u64,
    generation: u64,
    log_epoch: u64,
}

pub struct Follower {
    /// Empty for a reader of a store that has no control page yet.
    control: Latest<Control>,
    /// The state's position, or [`UNVERIFIED`]. While it equals the published tail, there is nothing to do.
    applied: AtomicU64,
    /// [`Word::Generation`] when the state was last known to match the files.
    generation: AtomicU64,
    /// [`Word::LogEpoch`] when the state was loaded. It detects a restore, after which the tail may equal the state's
    /// position although the log is different.
    log_epoch: AtomicU64,
    /// How often the state has been replaced. Changed under the state lock.
    reloads: AtomicU64,
    /// [`Word::ManifestVersion`] when the manifest was last read.
    manifest_version: AtomicU64,
    /// [`Word::CheckpointPosition`] when it was last read.
    checkpointed: AtomicU64,
    /// Whether the mapped control page may be in a lower layer of overlayfs, where a writer's changes are not visible.
    page_may_be_in_lower_layer: AtomicBool,
    /// Whether the active segment may be in a lower layer of overlayfs, because no writer has been seen to open the
    /// store.
    log_may_be_in_lower_layer: AtomicBool,
    /// Whether a feed has been opened on this read-only handle, and nothing has needed its index since.
    serves_only_feeds: AtomicBool,
    /// The error that prevented catching up. A successful reload clears it.
    failure: Lock<Option<Error>>,
}

impl Follower {
    pub fn new(control: Option<Arc<Control>>) -> Self {
        let follower = Self {
            control: Latest::default(),
            applied: UNVERIFIED.into(),
            generation: NO_GENERATION.into(),
            log_epoch: control.as_ref().map_or(0, |control| control.get(Word::LogEpoch)).into(),
            reloads: 0.into(),
            manifest_version: 0.into(),
            checkpointed: 0.into(),
            page_may_be_in_lower_layer: false.into(),
            log_may_be_in_lower_layer: false.into(),
            serves_only_feeds: false.into(),
            failure: Lock::default(),
        };
        follower.control.set(control);
        follower
    }

    #[inline]
    pub fn control(&self) -> Option<&Control> {
        self.control.get()
    }

    pub fn reloads(&self) -> u64 {
        self.reloads.load(Acquire)
    }

    #[inline]
    fn has_same_log(&self, control: &Control) -> bool {
        control.get(Word::LogEpoch) == self.log_epoch.load(Acquire)
    }

    pub fn failure(&self) -> Option<Error> {
        self.failure.lock().clone()
    }

    #[inline]
    pub fn note_applied(&self, position: u64) {
        self.applied.store(position, Release);
    }

    /// Call this only after the loaded state has been published to readers.
    pub fn note_loaded(&self, loaded_at: LoadedAt) {
        self.note_applied(loaded_at.applied);
        self.generation.store(loaded_at.generation, Release);
        self.log_epoch.store(loaded_at.log_epoch, Release);
        *self.failure.lock() = None;
    }

    fn note_outdated(&self) {
        self.generation.store(NO_GENERATION, Release);
        self.note_applied(UNVERIFIED);
    }

    pub fn is_verified(&self) -> bool {
        self.applied.load(Acquire) != UNVERIFIED
    }

    /// Loads the store up to its last commit, whether or not any writer has it open. It blocks nobody.
    pub fn load(&self, context: &Context, is_writer: bool, meter: &mut Meter<'_>) -> Result<(Loaded, LoadedAt)> {
        let mut missing = MissingFiles::default();
        loop {
            if !is_writer && self.control().map_or(Ok(true), Control::is_replaced)? {
                self.open_control_page(context)?;
            }
            let outcome = match self.control() {
                Some(control) => control.while_loading(|| self.load_once(context, control, is_writer, meter)),
                None => load_without_page(context, meter),
            };
            match outcome {
                Ok(Some(result)) => return Ok(result),
                Ok(None) => {}
                Err(error) => missing.retry_if_missing(error)?,
            }
        }
    }

    fn open_control_page(&self, context: &Context) -> Result<()> {
        let folder = &context.folder;
        // Opening the file for writing makes overlayfs copy it to the upper layer, so we map the same page as a future
        // writer.
        let page_may_be_in_lower_layer =
            folder.is_layered() && folder.file_if_present(names::CONTROL, Access::Write).is_err();
        let earlier = self.control();
        let control = Control::open_for_reading(folder)?;
        self.page_may_be_in_lower_layer.store(page_may_be_in_lower_layer, Relaxed);
        self.log_may_be_in_lower_layer.store(folder.is_layered(), Relaxed);
        // The new page has its own counters, so other threads must not compare them with values from the old page.
        self.note_outdated();
        self.control.set(control.map(Arc::new));
        if let Some(earlier) = earlier {
            earlier.leave();
        }
        Ok(())
    }

    /// Makes one attempt to load the store. Returns `None` if a writer opened it meanwhile, and the caller must retry.
    fn load_once(
        &self,
        context: &Context,
        control: &Control,
        is_writer: bool,
        meter: &mut Meter<'_>,
    ) -> Result<Option<(Loaded, LoadedAt)>> {
        let log_epoch = control.get(Word::LogEpoch);
        let generation = control.get(Word::Generation);
        self.manifest_version.store(control.get(Word::ManifestVersion), Relaxed);
        self.checkpointed.store(control.get(Word::CheckpointPosition), Relaxed);
        if is_writer || control.has_other_writers()? {
            if !is_writer && control.is_replaced()? {
                return Ok(None);
            }
            let mut loaded = state::load(context, is_writer, meter)?;
            loaded.state.follow(control.get(Word::Tail), meter)?;
            let applied = loaded.state.position;
            return Ok(Some((loaded, LoadedAt { applied, generation, log_epoch })));
        }
        let tail = control.get(Word::Tail);
        let recovered = load_checking_copies(Some(control), context, meter, |meter| recover(context, false, meter));
        // A writer increments the generation only after it has registered as live, so one of these checks detects it.
        if control.has_other_writers()? || control.get(Word::Generation) != generation || control.is_replaced()? {
            return Ok(None);
        }
        let (loaded, _) = recovered?;
        let applied = if loaded.state.position == tail && !self.page_may_be_in_lower_layer.load(Relaxed) {
            tail
        } else {
            UNVERIFIED
        };
        Ok(Some((loaded, LoadedAt { applied, generation, log_epoch })))
    }

    /// Whether a state whose position is [`UNVERIFIED`] must be reloaded.
    fn is_outdated(&self, context: &Context) -> Result<bool> {
        match self.control() {
            Some(control) if control.get(Word::Generation) != self.generation.load(Acquire) => Ok(true),
            Some(control) => Ok(self.page_may_be_in_lower_layer.load(Relaxed) && control.is_replaced()?),
            None => Ok(Control::open_for_reading(&context.folder)?.is_some() || self.failure().is_some()),
        }
    }

    /// Whether the state's files are the ones being written to. A writer that opens may replace them with copies.
    fn has_current_files(&self, control: &Control, state: &State) -> Result<bool> {
        if !self.has_same_log(control) {
            return Ok(false);
        }
        let generation = control.get(Word::Generation);
        if generation != self.generation.load(Relaxed) {
            // There is no reliable way to detect that overlayfs has copied a file to the upper layer, so assume that it
            // has.
            let may_be_copied_up = self.log_may_be_in_lower_layer.swap(false, Relaxed);
            if may_be_copied_up || control.is_replaced()? || !state.view.segments.active().is_in_folder()? {
                return Ok(false);
            }
            self.generation.store(generation, Release);
        }
        Ok(true)
    }
}

/// Loads the store for a reader whose folder has no control page, or only a link to another folder's page. Returns
/// `None` if the folder got its own page meanwhile.
fn load_without_page(context: &Context, meter: &mut Meter<'_>) -> Result<Option<(Loaded, LoadedAt)>> {
    let linked = Control::open_any(&context.folder)?;
    let (loaded, _) = load_checking_copies(linked.as_ref(), context, meter, |meter| recover(context, false, meter))?;
    let loaded_at = LoadedAt { applied: UNVERIFIED, generation: NO_GENERATION, log_epoch: 0 };
    Ok(Control::open_for_reading(&context.folder)?.is_none().then_some((loaded, loaded_at)))
}

/// Loads a store that no writer has open. Also returns how far it is known to be synced.
pub fn recover(context: &Context, is_writer: bool, meter: &mut Meter<'_>) -> Result<(Loaded, u64)> {
    let mut loaded = state::load(context, is_writer, meter)?;
    let state = &mut loaded.state;
    let synced = watermark::read_or_zero(&context.folder, context.store_id)?.max(state.position);
    state.follow(synced, meter)?;
    state.follow(state::find_end(context, state.view.segments.active().id, synced, meter)?.position, meter)?;
    Ok((loaded, synced))
}

impl Engine {
    /// Applies every commit that another process has acknowledged. Usually that is four loads and two comparisons.
    #[inline]
    pub fn catch_up(&self) -> Result<()> {
        let Some(follower) = self.role.follower() else { return Ok(()) };
        match follower.control() {
            Some(control)
                if control.get(Word::Tail) == follower.applied.load(Acquire) && follower.has_same_log(control) =>
            {
                Ok(())
            }
            _ => self.catch_up_slow(follower),
        }
    }

    #[cold]
    fn catch_up_slow(&self, follower: &Follower) -> Result<()> {
        follower.serves_only_feeds.store(false, Relaxed);
        // Check `is_verified` twice: another thread may finish a reload in between, and its state may be behind the
        // tail.
        if !follower.is_verified() && !follower.is_outdated(&self.context)? && !follower.is_verified() {
            return Ok(());
        }
        let mut state = self.state.lock();
        self.check_not_failed()?;
        let Some(control) = follower.control().filter(|_| follower.is_verified()) else {
            return if follower.is_outdated(&self.context)? { self.reload(follower, &mut state) } else { Ok(()) };
        };
        let tail = control.get(Word::Tail);
        if tail == state.position && follower.has_same_log(control) {
            return Ok(());
        }
        self.visibility.begin(state.position, true);
        let followed = follower.has_current_files(control, &state).and_then(|are_current| {
            match are_current && tail > state.position {
                true => state.follow(tail, &mut Meter::default()).map(|()| true),
                false => Ok(false),
            }
        });
        if !matches!(followed, Ok(true)) {
            // Most likely compaction has removed a segment that we never read. If the cause is different, the reload
            // reports it.
            self.reload(follower, &mut state)?;
            state.reload_cause = followed.err();
            return Ok(());
        }
        follower.note_applied(tail);
        self.visibility.end();
        Ok(())
    }

    /// Loads the state again from the files. Damage makes the store fail permanently. After any other error, reads fail
    /// until a later call reloads successfully.
    fn reload(&self, follower: &Follower, state: &mut State) -> Result<()> {
        let loaded = follower.load(&self.context, self.role.writing().is_some(), &mut Meter::default());
        let (loaded, loaded_at) = loaded.inspect_err(|error| {
            if error.damage().is_some() {
                self.state.fail(state, error, &self.pin());
            }
            *follower.failure.lock() = Some(error.clone());
            follower.note_outdated();
            state.hide(&self.pin());
        })?;
        self.replace_state(follower, state, loaded, loaded_at);
        Ok(())
    }

    fn replace_state(&self, follower: &Follower, state: &mut State, loaded: Loaded, loaded_at: LoadedAt) {
        let Loaded { state: fresh, manifest, .. } = loaded;
        self.clock.adopt(&manifest, fresh.position);
        // The control page may have been replaced, so pin the open snapshots again.
        if let Some(control) = follower.control() {
            for &position in state.snapshots.iter() {
                let _ = control.pin(position);
            }
        }
        state.replace_with(fresh, &self.pin());
        follower.reloads.fetch_add(1, Release);
        follower.note_loaded(loaded_at);
        self.visibility.end();
    }

    /// Checks that the control page has not been replaced. Writers no longer update a replaced page, so this handle
    /// would return stale values forever. It reloads if it can, and otherwise fails.
    pub(super) fn check_control_page(&self, follower: &Follower) -> Result<()> {
        let Some(control) = follower.control() else { return Ok(()) };
        if !control.is_replaced()? || self.context.folder.status(names::CONTROL)?.is_none() {
            return Ok(());
        }
        let mut state = self.state.lock();
        let was_announced = control.get(Word::Abandoned) != 0 || follower.page_may_be_in_lower_layer.load(Relaxed);
        match follower.control() {
            Some(current) if !std::ptr::eq(current, control) => Ok(()),
            _ if was_announced && self.role.writing().is_none() => self.reload(follower, &mut state),
            _ => {
                let cause = format!("{} was removed while the store was open", names::CONTROL);
                Err(self.state.fail(&mut state, &cause, &self.pin()))
            }
        }
    }

    /// Says that a read-only handle's index is not needed until the next read.
    pub fn note_only_feeds(&self) {
        if let Role::Reader { follower, .. } = &self.role {
            follower.serves_only_feeds.store(true, Relaxed);
        }
    }

    pub fn serves_only_feeds(&self) -> bool {
        self.role.follower().is_some_and(|follower| follower.serves_only_feeds.load(Relaxed))
    }

    /// Whether another process may have removed segments that this handle still has open.
    pub fn has_outdated_manifest(&self) -> bool {
        let Some(follower) = self.role.follower() else { return false };
        follower.control().is_some_and(|it| it.get(Word::ManifestVersion) != follower.manifest_version.load(Relaxed))
    }

    /// Catches up, and releases the segments that other processes have compacted.
    pub fn refresh(&self, even_if_unannounced: bool) -> Result<()> {
        self.catch_up()?;
        let Some(follower) = self.role.follower().filter(|follower| follower.is_verified()) else {
            return Ok(());
        };
        let Some(version) = follower.control().map(|control| control.get(Word::ManifestVersion)) else {
            return Ok(());
        };
        if even_if_unannounced || version != follower.manifest_version.load(Relaxed) {
            let manifest = Manifest::read(&self.context.folder)?;
            self.clock.adopt(&manifest, u64::MAX);
            self.catch_up()?;
            let mut state = self.state.lock();
            if state.position >= manifest.position() {
                state.drop_segments_missing_from(&manifest, &self.pin());
                if manifest.dictionaries.is_none() {
                    state.view.files.dictionaries.end_at(manifest.position(), &self.pin());
                }
            }
            follower.manifest_version.store(version, Relaxed);
        }
        Ok(())
    }
}
