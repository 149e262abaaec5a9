//! `--follow`: keeping a store equal to the latest state of a replica.
//!
//! The standby acts as the store's only writer. It appends the bytes of each piece to the log, and publishes the new end
//! in the control page. So readers follow it as they follow any writer, and a crash leaves an ordinary store.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::Notify;
use super::entry::{Base, Entry, Extent, Files, file_len};
use super::history::find_restore_point;
use super::replica::Replica;
use super::restore::{install, parse_small_files, write_extents};
use super::retry::Retry;
use super::standby_file::{self, StandbyState};
use super::store_on_disk::StoreOnDisk;
use crate::api::tools::lock_out_writers;
use crate::base::progress::Meter;
use crate::base::{Error, ErrorKind, Result, unless_damaged};
use crate::engine::{Contents, make_private, survey};
use crate::fs::{Access, Folder, SyncPoint};
use crate::log::names::Role;
use crate::log::{Control, Event, Word, watermark};
use crate::state::find_end;
use crate::sys::disk::RealDisk;

const POLL_PERIOD: Duration = Duration::from_millis(200);
/// After this many polls without a new entry, the standby checks that it is not waiting at a gap.
const POLLS_PER_CHECK: u32 = 10;

/// Runs until it meets a failure that will not pass. Unless `is_forced`, it refuses a store that has its own writes.
pub fn follow(replica: &Replica, path: &Path, is_forced: bool, notify: Notify) -> Result<()> {
    let folder = Folder::open(&RealDisk, path, true, 0o666)?;
    let _lock = lock_out_writers(&folder)?;
    let mut retry = Retry::new(notify);
    let mut must_restore = match survey(&folder)? {
        Contents::Store => is_forced,
        // `repair` could still save such a store, unless it is only what an interrupted restore has left.
        Contents::StoreWithoutManifest if !is_forced && !standby_file::is_first_restore(&folder, replica.store_id)? => {
            return Err(has_own_writes(path));
        }
        _ => true,
    };
    let mut reached = None;
    loop {
        if must_restore && retry.check(restore_latest(replica, path, reached))?.is_none() {
            continue;
        }
        must_restore = false;
        let Some(mut standby) = retry.check(Standby::resume(replica, path))? else { continue };
        notify(&format!("{path:?} is following \"{}\"", replica.address));
        loop {
            match retry.check(standby.step())? {
                Some(Step::Applied) | None => {}
                Some(Step::Waiting) => thread::sleep(POLL_PERIOD),
                Some(Step::Lost(reason)) => {
                    standby.check_has_no_own_writes()?;
                    notify(&format!("{reason}; restoring the latest state"));
                    break;
                }
            }
        }
        reached = Some(standby.progress);
        must_restore = true;
    }
}

fn restore_latest(replica: &Replica, path: &Path, reached: Option<StandbyState>) -> Result<()> {
    let point = find_restore_point(replica, None)?;
    // The standby may have the only copy of the commits that the replica has lost.
    if reached.is_some_and(|it| it.chain == point.layout.chain && it.place.position() > point.commit.position) {
        let message =
            format!("\"{}\" has lost commits that the standby has, so the standby stays as it is", replica.address);
        return Err(Error::new(ErrorKind::NoStore, message));
    }
    install(replica, &point, path, reached, &mut Meter::default())
}

enum Step {
    Applied,
    Waiting,
    /// The replica does not continue the standby's log.
    Lost(String),
}

struct Standby<'a> {
    replica: &'a Replica,
    store: StoreOnDisk,
    control: Arc<Control>,
    /// The last entry that was applied and ended with a commit.
    progress: StandbyState,
    next_entry: u64,
    /// The end of the store's last commit.
    end: u64,
    /// The store's log is known to equal the replica's up to this position.
    confirmed: u64,
    empty_polls: u32,
}

impl<'a> Standby<'a> {
    /// Finds out where the store stands, and registers as its writer.
    fn resume(replica: &'a Replica, path: &Path) -> Result<Self> {
        let mut store = StoreOnDisk::open(path)?;
        let mut states = standby_file::read(&store.folder, replica.store_id)?;
        states.retain(|_| store.store_id() == replica.store_id);
        states.sort_by_key(|state| state.place.position());
        let (progress, segment) = loop {
            let state = states.pop().ok_or_else(|| has_own_writes(path))?;
            if let Some(segment) = store.find(&state.place, None)? {
                break (state, segment);
            }
        };
        let control = Control::claim_for_writing(&store.folder, false, &mut Meter::default())?;
        // A writer on another mount may have changed the store until now.
        store.refresh()?;
        let folder = &store.folder;
        let context = store.context();
        make_private(&context, &store.manifest, control.is_taking_over())?;
        let end = find_end(&context, segment.id, progress.place.position(), &mut Meter::default())?;
        if end.position < store.synced {
            return Err(folder.damaged(
                &end.segment.segment_name(),
                end.position - end.segment.position,
                "a synced commit is unreadable",
            ));
        }
        // Erase what a crash has left after the last commit, as any writer does.
        let file = folder.file(&end.segment.segment_name(), Access::Write)?;
        file.set_len(end.position - end.segment.position)?;
        file.sync(SyncPoint::ErasedTail)?;

        let page = control.writable()?;
        page.reset_write_lock();
        for word in [Word::Tail, Word::RemovableBelow] {
            page.set(word, end.position);
        }
        page.set(Word::Synced, store.synced);
        page.set(Word::UnsyncedSince, 0);
        page.bump(Word::ManifestVersion);
        control.join()?;
        control.announce()?;
        control.unlock_opening();
        let confirmed = progress.place.position();
        Ok(Self {
            replica,
            store,
            control,
            progress,
            next_entry: progress.next_entry,
            end: end.position,
            confirmed,
            empty_polls: 0,
        })
    }

    fn step(&mut self) -> Result<Step> {
        let entry = match self.replica.read_entry(self.next_entry) {
            Ok(entry) => entry,
            Err(error) if error.missing_file().is_some() => return self.wait_for_entry(&error),
            Err(error) if error.damage().is_some() => return Ok(Step::Lost(error.to_string())),
            Err(error) => return Err(error),
        };
        if entry.chain != self.progress.chain {
            return Ok(Step::Lost("the replica has a new base".into()));
        }
        let applied = match &entry.base {
            Some(base) => self.apply_base(base, &entry.files),
            None => self.apply_piece(&entry),
        };
        match applied {
            Err(error) if error.damage().is_some() => return Ok(Step::Lost(error.to_string())),
            applied => applied?,
        }
        if let Some(commit) = entry.marks.last().filter(|_| entry.ends_with_commit()) {
            self.progress = StandbyState {
                chain: entry.chain,
                next_entry: self.next_entry + 1,
                time: commit.time,
                place: entry.end,
            };
            standby_file::write(&self.store.folder, self.replica.store_id, &[self.progress])?;
        }
        self.next_entry += 1;
        self.empty_polls = 0;
        Ok(Step::Applied)
    }

    fn wait_for_entry(&mut self, absence: &Error) -> Result<Step> {
        self.check_has_no_own_writes()?;
        if self.empty_polls.is_multiple_of(POLLS_PER_CHECK) {
            let has_later = self.replica.last_number(self.next_entry)?.is_some();
            // The entry may have arrived, together with a later one, since it was found to be missing.
            if has_later && unless_damaged(self.replica.read_first_time(self.next_entry))?.is_none() {
                return Ok(Step::Lost(absence.to_string()));
            }
            let previous = unless_damaged(self.replica.read_entry(self.next_entry - 1))?;
            let is_applied =
                |previous: Entry| previous.chain == self.progress.chain && previous.end.position() == self.confirmed;
            if !has_later && !previous.is_some_and(is_applied) {
                return Ok(Step::Lost("the replica no longer has the standby's last commit".into()));
            }
        }
        self.empty_polls += 1;
        Ok(Step::Waiting)
    }

    fn check_has_no_own_writes(&self) -> Result<()> {
        if self.confirmed < self.end { Err(has_own_writes(self.store.folder.path())) } else { Ok(()) }
    }

    fn apply_piece(&mut self, entry: &Entry) -> Result<()> {
        let mut segments = Vec::new();
        for (name, extents) in &entry.files {
            if let Role::Segment(id) = Role::of(name) {
                let name = self.store.local_id(id).segment_name();
                for extent in extents {
                    segments.push((id.position, name.clone(), self.download_and_compare(id.position, &name, extent)?));
                }
            }
        }
        let folder = &self.store.folder;
        for (name, extents) in entry.files.iter().filter(|(name, _)| !matches!(Role::of(name), Role::Segment(_))) {
            if folder.file_len(name)? == Some(file_len(extents)) {
                continue;
            }
            folder.replace(name, |file| {
                write_extents(self.replica, extents, file, u64::MAX, &|_| {})?;
                file.sync(SyncPoint::Blob)
            })?;
        }
        // Write the later segments first. A seal then never leads to a file that an earlier store has left behind.
        for (position, name, (offset, bytes)) in segments.iter().rev().filter(|(_, _, (_, bytes))| !bytes.is_empty()) {
            let file = if *offset == 0 {
                folder.remove(name)?;
                folder.file(name, Access::CreateNewInPlace)?
            } else {
                folder.file(name, Access::Write)?
            };
            if file.len()? < *offset {
                return Err(folder.damaged(
                    name,
                    *offset,
                    &format!("the standby lacks the log before position {}", position + offset),
                ));
            }
            file.write(bytes, *offset)?;
            file.sync(SyncPoint::Segment)?;
        }
        if entry.files.len() > 1 {
            folder.sync(SyncPoint::NewFileNames)?;
        }
        self.confirmed = self.confirmed.max(entry.end.position());
        match entry.marks.last() {
            Some(commit) if commit.position >= self.end => self.publish(commit.position),
            _ => Ok(()),
        }
    }

    /// Returns the verified bytes of an extent that the store does not have yet, and their offset. Fails if the bytes that
    /// it has are different.
    fn download_and_compare(&self, segment_position: u64, name: &str, extent: &Extent) -> Result<(u64, Vec<u8>)> {
        let mut bytes = Vec::new();
        self.replica.read_extent(extent, |chunk, _| {
            bytes.extend_from_slice(chunk);
            Ok(())
        })?;
        let present = self.end.saturating_sub(segment_position + extent.file_offset).min(extent.len);
        if present > 0 {
            let read =
                self.store.folder.file(name, Access::Read).and_then(|file| file.read_vec(extent.file_offset, present));
            if unless_damaged(read)?.as_deref() != Some(&bytes[..present as usize]) {
                return Err(has_own_writes(self.store.folder.path()));
            }
            bytes.drain(..present as usize);
        }
        Ok((extent.file_offset + present, bytes))
    }

    fn publish(&mut self, end: u64) -> Result<()> {
        self.control.check_owner()?;
        watermark::write(&watermark::open(&self.store.folder)?, self.replica.store_id, end)?;
        let page = self.control.writable()?;
        page.set(Word::Tail, end);
        page.set(Word::Synced, end);
        page.announce(Event::Commit);
        page.announce(Event::Sync);
        self.end = end;
        Ok(())
    }

    /// Takes over the base's manifest and settings, and removes the files that the source's compaction has removed.
    fn apply_base(&mut self, base: &Base, files: &Files) -> Result<()> {
        if self.confirmed < self.end {
            return Ok(());
        }
        let folder = self.store.folder.clone();
        let (mut manifest, settings) = parse_small_files(&folder, &base.small_files, self.replica.store_id)?;
        settings.write_keys(&folder)?;
        settings.write_options(&folder, self.replica.store_id)?;
        if manifest.position() < self.store.manifest.position() {
            return Ok(());
        }
        let segments =
            files.keys().filter_map(|name| if let Role::Segment(id) = Role::of(name) { Some(id) } else { None });
        let segments: Vec<_> = segments.map(|id| self.store.local_id(id)).collect();
        for ((id, _), local) in manifest.segments.iter_mut().zip(&segments) {
            *id = *local;
        }
        // After a power cut, the file must not name a place in a segment that is gone.
        standby_file::write(&folder, self.replica.store_id, &[self.progress])?.sync(SyncPoint::BackupFile)?;
        manifest.write(&folder)?;
        let page = self.control.writable()?;
        page.bump(Word::ManifestVersion);
        page.raise(Word::RemovableBelow, manifest.position());
        self.store.manifest = manifest;

        if self.control.others_are_loading()? {
            return Ok(());
        }
        let segments: HashSet<_> = segments.into_iter().collect();
        for name in folder.list()? {
            let id = match Role::of(&name) {
                Role::Segment(id) | Role::Hint(id) if !segments.contains(&id) => id,
                Role::Blob(id) | Role::Dictionary(id) if !files.contains_key(&name) => id,
                _ => continue,
            };
            // A file that a snapshot needs stays until a later base.
            let needed = id.position..self.store.manifest.position();
            if needed.is_empty() || !self.control.is_pinned_by_others(needed)? {
                folder.remove(&name)?;
            }
        }
        Ok(())
    }
}

impl Drop for Standby<'_> {
    fn drop(&mut self) {
        let _ = self.control.note_clean_close();
        self.control.leave();
    }
}

fn has_own_writes(path: &Path) -> Error {
    let message = format!(
        "{path:?} is not a standby of this replica, or has been written to since it was one; pass --yes to replace it, which loses its own writes"
    );
    Error::new(ErrorKind::Locked, message)
}
