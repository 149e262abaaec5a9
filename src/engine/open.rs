//! Opening a store: as a reader, as its first writer, or beside other writers.

use std::sync::Arc;

use super::commit::AppendState;
use super::create::{Contents, create, finish_creation, survey};
use super::files::{load_checking_copies, make_private};
use super::follow::{Follower, recover};
use super::size_limit::max_file_len;
use super::sync::Syncer;
use super::{Clock, Engine, Writing};
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{Error, ErrorKind, Options, Result, SyncMode};
use crate::concurrency::{Lock, Padded, RcuCell};
use crate::fs::{Folder, LockMode};
use crate::log::{AppendSettings, Appender, Control, Manifest, Word};
use crate::state::{Context, Loaded, StateLock};

impl Engine {
    /// Also returns the manifest that the store was loaded from.
    pub fn open(
        folder: Folder,
        mut options: Options,
        tuning: Tuning,
        is_inherited: bool,
        meter: &mut Meter<'_>,
    ) -> Result<(Self, Manifest)> {
        let (folder, may_create) = (Arc::new(folder), options.may_create());
        options.blob_threshold = options.blob_threshold.min(max_file_len(&options));
        match survey(&folder)? {
            Contents::Nothing if may_create => {}
            Contents::Nothing => return Err(Folder::no_store_at(folder.path())),
            // A newer or damaged store is refused before anything is written.
            _ => drop(Manifest::read(&folder)?),
        }
        let (mut engine, manifest) = match options.read_only {
            true => Self::open_reader(folder, options, tuning, meter)?,
            false => Self::open_writer(folder, options, tuning, meter)?,
        };
        engine.is_inherited = is_inherited;
        meter.finish().and_then(|()| engine.find_read_counts()).inspect_err(|_| engine.finish_close())?;
        Ok((engine, manifest))
    }

    fn open_reader(
        folder: Arc<Folder>,
        options: Options,
        tuning: Tuning,
        meter: &mut Meter<'_>,
    ) -> Result<(Self, Manifest)> {
        let mut context = Context::new(folder.clone(), &Manifest::read(&folder)?, options.mmap, tuning);
        context.shares_tables = options.mmap;
        let follower = Follower::new(None);
        let (loaded, loaded_at) = follower.load(&context, false, meter)?;
        follower.note_loaded(loaded_at);
        Ok(Self::assemble(options, context, loaded, Some(follower), None))
    }

    fn open_writer(
        folder: Arc<Folder>,
        options: Options,
        tuning: Tuning,
        meter: &mut Meter<'_>,
    ) -> Result<(Self, Manifest)> {
        let mode = if options.shared { LockMode::Shared } else { LockMode::Exclusive };
        let directory_lock = folder.try_lock(mode)?.ok_or_else(|| locked(&folder, options.shared))?;
        let control = Arc::new(Control::claim(&folder, options.shared, meter)?);
        let (mapped, synced) = (options.mmap, options.sync == SyncMode::Always);
        let mut settings = AppendSettings {
            segment_size: options.segment_size,
            max_file_len: max_file_len(&options),
            member: 0,
            mapped,
            synced,
            prefaults: tuning.background_threads,
        };
        let is_new = survey(&folder)? == Contents::Nothing;
        if is_new {
            create(&folder, &tuning, settings.capacity(folder.free_bytes()?))?;
        }
        let manifest = Manifest::read(&folder)?;
        if !is_new {
            finish_creation(&folder, &manifest);
        }
        let context = Context::new(folder.clone(), &manifest, options.mmap, tuning);
        let follower = options.shared.then(|| Follower::new(Some(control.clone())));

        let mut announce = || {
            control.prepare()?;
            settings.member = control.join()?;
            if !options.shared {
                // A dying process loses its locks one by one, so a shared writer may take this one for a peer.
                // Finding the write lock held, it will clean up as it does after any dead peer.
                control.lock_writes(settings.member)?;
            }
            control.announce()?;
            control.unlock_opening();
            Ok::<_, Error>(settings.member)
        };
        let loaded = match &follower {
            Some(follower) if control.overlaps_other_writers()? => {
                forgive_failed_sync(&control, announce()?)?;
                let (loaded, loaded_at) = follower.load(&context, true, meter)?;
                follower.note_loaded(loaded_at);
                loaded
            }
            _ => {
                let loaded = take_charge(&context, &manifest, &control, meter)?;
                follower.iter().for_each(|follower| follower.note_applied(loaded.state.position));
                announce()?;
                loaded
            }
        };
        let writing = Writing {
            member: settings.member,
            syncer: Syncer::new(),
            counters: Default::default(),
            is_cold: false.into(),
            pending_blobs: Lock::default(),
            write_lock: Lock::new(AppendState::new(Appender::new(settings, control.clone()))),
            ids: Lock::default(),
            directory_lock: Lock::new(Some(directory_lock)),
            control,
        };
        Ok(Self::assemble(options, context, loaded, follower, Some(writing)))
    }

    fn assemble(
        options: Options,
        context: Context,
        loaded: Loaded,
        follower: Option<Follower>,
        writing: Option<Writing>,
    ) -> (Self, Manifest) {
        let Loaded { mut state, manifest, .. } = loaded;
        let view = Arc::new(RcuCell::default());
        state.publish_to(view.clone(), &context.rcu.pin());
        let clock = Clock::new(context.tuning.clock.clone());
        clock.adopt(&manifest, state.position);
        let engine = Self {
            clock,
            throttle: Default::default(),
            signals: Default::default(),
            cache: Default::default(),
            history: state.history.clone(),
            state: StateLock::new(state),
            view,
            visibility: Padded::default(),
            follower,
            writing,
            is_inherited: false,
            compresses: false.into(),
            is_closing: false.into(),
            options,
            context,
        };
        (engine, manifest)
    }
}

/// Recovers a store that no writer has open, and fills in its control page.
///
/// Nothing is written to the log yet, so that a store on a full or failing disk still opens.
fn take_charge(context: &Context, manifest: &Manifest, control: &Control, meter: &mut Meter<'_>) -> Result<Loaded> {
    let (loaded, synced) = load_checking_copies(Some(control), context, meter, |meter| {
        make_private(context, manifest)?;
        recover(context, true, meter)
    })?;
    control.prepare()?;
    control.adopt()?;
    let end = loaded.state.position;
    control.reset_write_lock();
    let words = [
        (Word::Unsettled, 1),
        (Word::SyncFailed, 0),
        (Word::SyncsBegun, 0),
        (Word::SyncsEnded, 0),
        (Word::Wanted, 0),
        (Word::Synced, synced),
        (Word::Doubtful, end),
        (Word::Retired, end),
        (Word::Checkpointed, loaded.checkpointed),
        // The page may have lost its count, and a stray file must not pass for the work of a live member.
        (Word::LastMember, context.folder.random()? >> 32),
        (Word::Tail, end),
    ];
    words.into_iter().for_each(|(word, value)| control.set(word, value));
    control.bump(Word::ManifestVersion);
    Ok(loaded)
}

/// Opening is what lifts the ban on writes after a failed sync, here as for a first writer.
fn forgive_failed_sync(control: &Control, member: u32) -> Result<()> {
    if control.get(Word::SyncFailed) != 0 {
        control.lock_writes(member)?;
        control.set(Word::Doubtful, control.get(Word::Tail));
        control.set(Word::Unsettled, 1);
        control.set(Word::SyncFailed, 0);
        control.unlock_writes();
    }
    Ok(())
}

fn locked(folder: &Arc<Folder>, wants_shared: bool) -> Error {
    if folder.is_locked_by_this_process() {
        let message = format!(
            "store {:?} is already open for writing in this process; use that handle or close it first, or open it with read_only=true, or with shared=true in every writer",
            folder.path()
        );
        return Error::new(ErrorKind::Locked, message);
    }
    let holder = match Control::open_for_reading(folder).ok().flatten() {
        Some(control) if control.has_other_writers().unwrap_or(false) => {
            format!("process {}", control.get(Word::OpenerPid))
        }
        _ => "another process".to_owned(),
    };
    let unshared = if wants_shared { ", which did not set shared=true" } else { "" };
    let message = format!(
        "store {:?} is open for writing in {holder}{unshared}; open it with read_only=true, or with shared=true in every writer",
        folder.path()
    );
    Error::new(ErrorKind::Locked, message)
}
