//! Opening a store: as a reader, as its first writer, or beside other writers.

use std::mem;
use std::sync::Arc;

use super::commit::AppendState;
use super::create::{Contents, create, finish_creation, survey};
use super::files::{load_checking_copies, make_private};
use super::follow::{Follower, recover};
use super::size_limit::max_file_len;
use super::sync::Syncer;
use super::{Clock, Engine, Role, Writing};
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{Error, ErrorKind, Options, Result, SyncMode};
use crate::concurrency::{Lock, Padded, RcuCell};
use crate::fs::{Folder, LockMode};
use crate::log::{AppendSettings, Appender, Control, Credentials, Manifest, Preparer, Word, WriteMethod};
use crate::state::{Context, Loaded, StateLock};

impl Engine {
    /// Opens the store. Returns the engine and the manifest that it was loaded from.
    pub fn open(
        folder: Folder,
        mut options: Options,
        mut credentials: Credentials,
        tuning: Tuning,
        is_inherited: bool,
        meter: &mut Meter<'_>,
    ) -> Result<(Self, Manifest)> {
        let folder = Arc::new(folder);
        let may_create = options.may_create();
        options.blob_threshold = options.blob_threshold.min(max_file_len(&options));
        match survey(&folder)? {
            Contents::Nothing if may_create => {}
            Contents::Nothing => return Err(Folder::no_store_at(folder.path())),
            // A newer or damaged store, and a wrong key, are refused before anything is written.
            _ => drop(credentials.unlock(&folder, &Manifest::read(&folder)?)?),
        }
        let (engine, manifest) = match options.read_only {
            true => Self::open_reader(folder, options, credentials, tuning, is_inherited, meter)?,
            false => Self::open_writer(folder, options, credentials, tuning, meter)?,
        };
        if let Err(error) = meter.finish().and_then(|()| engine.find_read_counts()) {
            engine.finish_close();
            return Err(error);
        }
        Ok((engine, manifest))
    }

    fn open_reader(
        folder: Arc<Folder>,
        options: Options,
        mut credentials: Credentials,
        tuning: Tuning,
        is_inherited: bool,
        meter: &mut Meter<'_>,
    ) -> Result<(Self, Manifest)> {
        let manifest = Manifest::read(&folder)?;
        let encryption = credentials.unlock(&folder, &manifest)?;
        let mut context = Context::new(folder.clone(), &manifest, encryption, options.mmap, tuning);
        context.shares_tables = options.mmap;
        let follower = Follower::new(None);
        let (loaded, loaded_at) = follower.load(&context, false, meter)?;
        follower.note_loaded(loaded_at);
        Ok(Self::assemble(options, context, loaded, Role::Reader { follower, is_inherited }))
    }

    fn open_writer(
        folder: Arc<Folder>,
        options: Options,
        mut credentials: Credentials,
        tuning: Tuning,
        meter: &mut Meter<'_>,
    ) -> Result<(Self, Manifest)> {
        let mode = if options.shared { LockMode::Shared } else { LockMode::Exclusive };
        let directory_lock = folder.try_lock(mode)?.ok_or_else(|| locked(&folder, options.shared))?;
        let control = Control::claim_for_writing(&folder, options.shared, meter)?;
        let method = match options.sync {
            SyncMode::Always => WriteMethod::PwriteOverZeros,
            _ if options.mmap => WriteMethod::Mapped,
            _ => WriteMethod::Pwrite,
        };
        let mut settings = AppendSettings {
            segment_size: options.segment_size,
            max_file_len: max_file_len(&options),
            member: 0,
            method,
        };
        let is_new = survey(&folder)? == Contents::Nothing;
        if is_new {
            let capacity = settings.capacity(folder.free_bytes()?);
            create(&folder, credentials.secret(), &tuning, capacity, settings.access_for_new_segment())?;
        }
        let manifest = Manifest::read(&folder)?;
        let encryption = credentials.unlock(&folder, &manifest)?;
        if !is_new {
            finish_creation(&folder, &manifest);
        }
        let context = Context::new(folder.clone(), &manifest, encryption, options.mmap, tuning);
        let follower = options.shared.then(|| Follower::new(Some(control.clone())));

        let mut announce = || {
            settings.member = control.join()?;
            if !options.shared {
                // A dying process releases its file locks one by one, so a new shared writer may mistake this process
                // for another shared writer. Hold the write lock permanently: that writer then finds it held by a dead
                // process, and cleans up as after any crashed writer.
                mem::forget(control.writable()?.lock_writes(settings.member)?);
            }
            control.announce()?;
            control.unlock_opening();
            Ok::<_, Error>(settings.member)
        };
        let loaded = match &follower {
            Some(follower) if control.overlaps_other_writers()? => {
                clear_sync_failure(&control, announce()?)?;
                let (loaded, loaded_at) = follower.load(&context, true, meter)?;
                follower.note_loaded(loaded_at);
                loaded
            }
            _ => {
                let loaded = recover_as_first_writer(&context, &manifest, &control, meter)?;
                if let Some(follower) = &follower {
                    follower.note_applied(loaded.state.position);
                }
                announce()?;
                loaded
            }
        };
        let preparer = Arc::new(Preparer::new(settings, control.clone()));
        let appender = Appender::new(preparer.clone(), control.clone(), context.tuning.write_pause);
        let writing = Writing {
            member: settings.member,
            syncer: Syncer::new(),
            counters: Default::default(),
            is_cold: false.into(),
            pending_blobs: Lock::default(),
            write_lock: Lock::new(AppendState::new(appender)),
            preparer,
            ids: Lock::default(),
            directory_lock: Lock::new(Some(directory_lock)),
            control,
        };
        let role = match follower {
            Some(follower) => Role::SharedWriter(writing, follower),
            None => Role::SoleWriter(writing),
        };
        Ok(Self::assemble(options, context, loaded, role))
    }

    fn assemble(options: Options, context: Context, loaded: Loaded, role: Role) -> (Self, Manifest) {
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
            state: StateLock::new(state),
            view,
            visibility: Padded::default(),
            role,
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
fn recover_as_first_writer(
    context: &Context,
    manifest: &Manifest,
    control: &Control,
    meter: &mut Meter<'_>,
) -> Result<Loaded> {
    let (loaded, synced) = load_checking_copies(Some(control), context, meter, |meter| {
        make_private(context, manifest, control.is_taking_over())?;
        recover(context, true, meter)
    })?;
    control.adopt()?;
    let page = control.writable()?;
    let end = loaded.state.position;
    page.reset_write_lock();
    let words = [
        (Word::TailDirty, 1),
        (Word::SyncFailed, 0),
        (Word::SyncsBegun, 0),
        (Word::SyncsEnded, 0),
        (Word::ReservedBytes, 0),
        // This counts only segments and blobs. The first recount adds the smaller files.
        (Word::SpaceOffset, (loaded.state.view.segments.bytes() + loaded.state.blob_bytes).wrapping_sub(end)),
        (Word::HeldBytes, 0),
        (Word::CheckpointBytes, 0),
        (Word::CheckpointOutdated, 0),
        (Word::Synced, synced),
        (Word::UnsyncedSince, if end > synced { control.get(Word::UnsyncedSince) } else { 0 }),
        (Word::RewriteBelow, end),
        (Word::RemovableBelow, end),
        (Word::CheckpointPosition, loaded.checkpointed),
        // The control page may have lost this counter. Start it at a random number, so that a leftover file is not
        // mistaken for one that a live writer is writing.
        (Word::LastMember, context.folder.random()? >> 32),
        (Word::Tail, end),
    ];
    for (word, value) in words {
        page.set(word, value);
    }
    page.bump(Word::ManifestVersion);
    Ok(loaded)
}

/// Allows writes again after a failed fsync. Reopening is the way to do that, for a writer that joins others as well as
/// for the first writer. The unsynced bytes are marked to be rewritten before the next fsync.
fn clear_sync_failure(control: &Control, member: u32) -> Result<()> {
    if control.get(Word::SyncFailed) != 0 {
        let _lock = control.writable()?.lock_writes(member)?;
        let page = control.writable()?;
        page.set(Word::RewriteBelow, control.get(Word::Tail));
        page.set(Word::TailDirty, 1);
        page.set(Word::SyncFailed, 0);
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
