//! Keeping up with what other processes write.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, OnceLock};

use super::Engine;
use crate::base::Result;
use crate::base::error::MissingFiles;
use crate::base::progress::Meter;
use crate::log::{Control, Manifest, Word, names, watermark};
use crate::state::{self, Context, Loaded, State};

/// In place of a position: the control page did not agree with the log, so no writer has been here since a crash.
const UNVERIFIED: u64 = u64::MAX;

/// In place of a generation: there was no control page.
const NO_PAGE: u64 = u64::MAX;

/// How a freshly loaded state stands to the control page.
pub struct LoadedAt {
    applied: u64,
    generation: u64,
}

pub struct Follower {
    /// Empty for a reader of a store that has no control page yet.
    control: OnceLock<Arc<Control>>,
    /// The state's position, or [`UNVERIFIED`]. While it equals the published tail, there is nothing to do.
    applied: AtomicU64,
    /// [`Word::Generation`] when an unverified state was loaded, or [`NO_PAGE`].
    generation: AtomicU64,
    /// [`Word::ManifestVersion`] when the manifest was last read.
    manifest_version: AtomicU64,
}

impl Follower {
    pub fn new(control: Option<Arc<Control>>) -> Self {
        let control = control.map_or_else(OnceLock::new, OnceLock::from);
        Self { control, applied: UNVERIFIED.into(), generation: NO_PAGE.into(), manifest_version: 0.into() }
    }

    pub fn control(&self) -> Option<&Control> {
        self.control.get().map(|control| &**control)
    }

    #[inline]
    pub fn note_applied(&self, position: u64) {
        self.applied.store(position, Release);
    }

    /// To be called once readers can see the state that was loaded.
    pub fn note_loaded(&self, loaded_at: LoadedAt) {
        self.note_applied(loaded_at.applied);
        self.generation.store(loaded_at.generation, Release);
    }

    pub fn is_verified(&self) -> bool {
        self.applied.load(Acquire) != UNVERIFIED
    }

    /// Loads the store up to its last commit, whether or not any writer has it open. It blocks nobody.
    pub fn load(&self, context: &Context, is_writer: bool, meter: &mut Meter<'_>) -> Result<(Loaded, LoadedAt)> {
        let mut missing = MissingFiles::default();
        loop {
            if self.control().is_none()
                && let Some(control) = Control::open_for_reading(&context.folder)?
            {
                let _ = self.control.set(Arc::new(control));
            }
            let outcome = match self.control() {
                Some(control) => control.while_loading(|| self.load_once(context, control, is_writer, meter)),
                None => recover(context, false, meter).and_then(|(loaded, _)| {
                    let loaded_at = LoadedAt { applied: UNVERIFIED, generation: NO_PAGE };
                    Ok(Control::open_for_reading(&context.folder)?.is_none().then_some((loaded, loaded_at)))
                }),
            };
            match outcome {
                Ok(Some(result)) => return Ok(result),
                Ok(None) => {}
                Err(error) => missing.forgive(error)?,
            }
        }
    }

    /// `None` if a writer arrived meanwhile.
    fn load_once(
        &self,
        context: &Context,
        control: &Control,
        is_writer: bool,
        meter: &mut Meter<'_>,
    ) -> Result<Option<(Loaded, LoadedAt)>> {
        let generation = control.get(Word::Generation);
        self.manifest_version.store(control.get(Word::ManifestVersion), Relaxed);
        if is_writer || control.has_other_writers()? {
            let mut loaded = state::load(context, is_writer, meter)?;
            loaded.state.follow(control.get(Word::Tail), meter)?;
            let applied = loaded.state.position;
            return Ok(Some((loaded, LoadedAt { applied, generation: NO_PAGE })));
        }
        let (tail, recovered) = (control.get(Word::Tail), recover(context, false, meter));
        // A writer bumps the generation only after it has declared itself, so one of these two notices it.
        if control.has_other_writers()? || control.get(Word::Generation) != generation {
            return Ok(None);
        }
        let (loaded, _) = recovered?;
        let applied = if loaded.state.position == tail { tail } else { UNVERIFIED };
        Ok(Some((loaded, LoadedAt { applied, generation })))
    }
}

/// Loads a store that no writer has open. Also returns how far it is known to be synced.
pub fn recover(context: &Context, is_writer: bool, meter: &mut Meter<'_>) -> Result<(Loaded, u64)> {
    let mut loaded = state::load(context, is_writer, meter)?;
    let state = &mut loaded.state;
    let synced = watermark::read_or_zero(&context.folder, context.store_id)?.max(state.position);
    state.follow(synced, meter)?;
    state.follow(state::find_end(context, state.view.segments.active().id, synced, meter)?, meter)?;
    Ok((loaded, synced))
}

impl Engine {
    /// Applies every commit that another process has acknowledged. Usually that is two loads and a comparison.
    #[inline(always)]
    pub fn catch_up(&self) -> Result<()> {
        let Some(follower) = &self.follower else { return Ok(()) };
        match follower.control() {
            Some(control) if control.get(Word::Tail) == follower.applied.load(Acquire) => Ok(()),
            _ => self.catch_up_slowly(follower),
        }
    }

    #[cold]
    fn catch_up_slowly(&self, follower: &Follower) -> Result<()> {
        if !follower.is_verified() && !self.has_writer_arrived(follower)? {
            return Ok(());
        }
        let mut state = self.state.lock();
        self.check_sound()?;
        let Some(control) = follower.control().filter(|_| follower.is_verified()) else {
            return if self.has_writer_arrived(follower)? { self.reload(follower, &mut state) } else { Ok(()) };
        };
        let tail = control.get(Word::Tail);
        if tail == state.position {
            return Ok(());
        }
        self.visibility.begin(state.position, true);
        let followed = (tail > state.position).then(|| state.follow(tail, &mut Meter::default()));
        if let Some(Ok(())) = followed {
            follower.note_applied(tail);
        } else {
            // Most likely compaction has removed a segment that we never read. Anything else, the load will report.
            let reloaded = self.reload(follower, &mut state);
            reloaded.inspect_err(|error| drop(self.state.fail(&mut state, error, &self.pin())))?;
            state.reload_cause = followed.and_then(Result::err);
        }
        self.visibility.end();
        Ok(())
    }

    fn has_writer_arrived(&self, follower: &Follower) -> Result<bool> {
        match follower.control() {
            Some(control) => Ok(control.get(Word::Generation) != follower.generation.load(Acquire)),
            None => Ok(Control::open_for_reading(&self.context.folder)?.is_some()),
        }
    }

    fn reload(&self, follower: &Follower, state: &mut State) -> Result<()> {
        let (Loaded { state: fresh, manifest, .. }, loaded_at) =
            follower.load(&self.context, self.writing.is_some(), &mut Meter::default())?;
        self.clock.note_expired(manifest.expired_through);
        state.replace_with(fresh, &self.pin());
        follower.note_loaded(loaded_at);
        Ok(())
    }

    /// A page that writers no longer use would make the store look idle for ever. An error is better than old values.
    pub fn check_control_page(&self) -> Result<()> {
        match self.follower.as_ref().and_then(Follower::control) {
            Some(control) if control.is_replaced(&self.context.folder)? => {
                let cause = format!("{} was removed while the store was open", names::CONTROL);
                Err(self.state.fail(&mut self.state.lock(), &cause, &self.pin()))
            }
            _ => Ok(()),
        }
    }

    /// Catches up, and lets go of the segments that other processes have compacted.
    pub fn refresh(&self, even_if_unannounced: bool) -> Result<()> {
        self.catch_up()?;
        let Some(follower) = self.follower.as_ref().filter(|follower| follower.is_verified()) else {
            return Ok(());
        };
        let Some(version) = follower.control().map(|control| control.get(Word::ManifestVersion)) else {
            return Ok(());
        };
        if even_if_unannounced || version != follower.manifest_version.load(Relaxed) {
            let manifest = Manifest::read(&self.context.folder)?;
            self.clock.note_expired(manifest.expired_through);
            self.catch_up()?;
            let mut state = self.state.lock();
            if state.position >= manifest.position() {
                state.drop_segments_missing_from(&manifest, &self.pin());
            }
            follower.manifest_version.store(version, Relaxed);
        }
        Ok(())
    }
}
