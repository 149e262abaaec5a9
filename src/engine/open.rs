//! Opening a store: as a reader, as its first writer, or beside other writers.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::commit::AppendState;
use super::create::{Contents, create, survey};
use super::follow::{Follower, recover};
use super::sync::Syncer;
use super::{Clock, Engine, Writing};
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{Error, ErrorKind, Options, Result, SyncMode};
use crate::concurrency::{self, Lock, Padded, RcuCell};
use crate::fs::{Access, Disk, Folder, LockMode, SyncPoint};
use crate::log::{AppendSettings, Appender, Control, Manifest, Segment, Word};
use crate::maintenance::Maintenance;
use crate::state::{Context, Loaded, StateLock};

impl Engine {
    pub fn open(
        disk: &dyn Disk,
        path: &Path,
        options: Options,
        tuning: Tuning,
        is_inherited: bool,
        meter: &mut Meter<'_>,
    ) -> Result<Arc<Self>> {
        options.validate()?;
        let may_create = options.create && !options.read_only;
        let folder = Arc::new(Folder::open(disk, path, may_create, options.file_mode)?);
        match survey(&folder)? {
            Contents::Nothing if may_create => {}
            Contents::Nothing => return Err(Folder::no_store_at(folder.path())),
            // A newer or damaged store is refused before anything is written.
            _ => drop(Manifest::read(&folder)?),
        }
        let mut engine = match options.read_only {
            true => Self::open_reader(folder, options, tuning, meter)?,
            false => Self::open_writer(folder, options, tuning, meter)?,
        };
        engine.is_inherited = is_inherited;
        let engine = Arc::new(engine);
        meter.finish().and_then(|()| engine.start_maintenance()).inspect_err(|_| engine.abandon())?;
        Ok(engine)
    }

    fn open_reader(folder: Arc<Folder>, options: Options, tuning: Tuning, meter: &mut Meter<'_>) -> Result<Self> {
        let context = Context::new(folder.clone(), &Manifest::read(&folder)?, options.mmap, tuning);
        let follower = Follower::new(None);
        let (loaded, loaded_at) = follower.load(&context, false, meter)?;
        follower.note_loaded(loaded_at);
        Ok(Self::assemble(options, context, loaded, Some(follower), None))
    }

    fn open_writer(folder: Arc<Folder>, options: Options, tuning: Tuning, meter: &mut Meter<'_>) -> Result<Self> {
        let mode = if options.shared { LockMode::Shared } else { LockMode::Exclusive };
        let directory_lock = folder.try_lock(mode)?.ok_or_else(|| locked(&folder, options.shared))?;
        let control = Arc::new(Control::open_for_writing(&folder)?);
        while !control.try_lock_opening()? {
            meter.advance(0).and_then(|()| Error::if_interrupted())?;
            concurrency::sleep(Duration::from_millis(2));
        }
        let (mapped, synced) = (options.mmap, options.sync == SyncMode::Always);
        let mut settings = AppendSettings {
            segment_size: options.segment_size,
            member: 0,
            mapped,
            synced,
            prefaults: tuning.background_threads,
        };
        if survey(&folder)? == Contents::Nothing {
            create(&folder, tuning.first_position, settings.capacity(folder.free_bytes()?))?;
        }
        let context = Context::new(folder.clone(), &Manifest::read(&folder)?, options.mmap, tuning);
        let follower = options.shared.then(|| Follower::new(Some(control.clone())));

        let mut announce = || {
            settings.member = control.join()?;
            if !options.shared {
                // A dying process loses its locks one by one, so a shared writer may take this one for a peer.
                // Finding the write lock held, it will clean up as it does after any dead peer.
                control.lock_writes(settings.member)?;
            }
            control.set(Word::OpenerPid, std::process::id().into());
            control.bump(Word::Generation);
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
                let loaded = take_charge(&context, &control, meter)?;
                follower.iter().for_each(|follower| follower.note_applied(loaded.state.position));
                announce()?;
                loaded
            }
        };
        let writing = Writing {
            member: settings.member,
            syncer: Syncer::new(),
            counters: Padded::default(),
            lone_writer: Padded::default(),
            pending_blobs: Lock::default(),
            write_lock: Padded(Lock::new(AppendState::new(Appender::new(settings, control.clone())))),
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
    ) -> Self {
        let Loaded { mut state, manifest, .. } = loaded;
        let view = Arc::new(RcuCell::default());
        state.publish_to(view.clone(), &context.rcu.pin());
        Self {
            clock: Clock::new(manifest.expired_through, context.tuning.clock.clone()),
            maintenance: Maintenance::new(&manifest),
            history: state.history.clone(),
            state: StateLock::new(state),
            view,
            visibility: Padded::default(),
            follower,
            writing,
            is_inherited: false,
            is_closing: false.into(),
            has_closed: Lock::default(),

            options,
            context,
        }
    }
}

/// Recovers a store that no writer has open, and fills in its control page.
///
/// Nothing is written to the log yet, so that a store on a full or failing disk still opens.
fn take_charge(context: &Context, control: &Control, meter: &mut Meter<'_>) -> Result<Loaded> {
    let (mut loaded, mut synced) = recover(context, true, meter)?;
    if unshare(&context.folder, loaded.state.view.segments.active())? {
        (loaded, synced) = recover(context, true, meter)?;
    }
    let end = loaded.state.position;
    control.reset_write_lock();
    let words = [
        (Word::Unsettled, 1),
        (Word::SyncFailed, 0),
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

/// Gives the segment a file of its own if it is hard-linked, as an interrupted backup or `cp -l` can leave it.
/// Writing to it would change the other store too. Returns whether it did.
fn unshare(folder: &Folder, segment: &Segment) -> Result<bool> {
    let name = segment.id.segment_name();
    let linked = folder.file(&name, Access::Read)?;
    if !linked.has_other_names()? {
        return Ok(false);
    }
    folder.replace(&name, |copy| {
        linked.read_chunks(0..segment.len(), |chunk, offset| copy.write(chunk, offset))?;
        copy.sync(SyncPoint::BackupFile)
    })?;
    Ok(true)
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

fn locked(folder: &Folder, wants_shared: bool) -> Error {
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
