//! Making commits durable, with group commit: threads that ask at the same time share one fsync.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;
use std::sync::{Condvar, PoisonError};

use super::{Engine, Writing};
use crate::base::{Error, ErrorKind, Result, SyncMode};
use crate::concurrency::{Lock, about_to_wait};
use crate::fs::{Access, File, SyncPoint};
use crate::log::{BlobRef, Control, Event, FileId, LOW_SPACE_WINDOW, Segment, Word, watermark};

pub struct Syncer {
    /// `None` while a thread is syncing with it.
    files: Lock<Option<SyncFiles>>,
    finished: Condvar,
}

#[derive(Default)]
struct SyncFiles {
    active: Option<(FileId, File)>,
    watermark: Option<File>,
    /// A synced position that has not been written to the watermark file yet.
    pending_watermark: Option<u64>,
    is_watermark_dirty: bool,
}

/// Gives one thread the files, and so the right to sync. Dropping it returns them, even during a panic.
struct SyncGuard<'a> {
    syncer: &'a Syncer,
    files: SyncFiles,
}

impl Syncer {
    pub fn new() -> Self {
        Self { files: Lock::new(Some(SyncFiles::default())), finished: Condvar::new() }
    }

    /// Closes the files, unless a sync is using them.
    pub fn release(&self) {
        if let Some(files) = self.files.lock().as_mut() {
            (files.active, files.watermark) = (None, None);
        }
    }

    /// Waits until no other thread is syncing, and takes the files. Returns `None` if `is_done` becomes true first.
    fn borrow(&self, is_done: impl Fn() -> bool) -> Option<SyncGuard<'_>> {
        about_to_wait();
        let files = self.finished.wait_while(self.files.lock(), |files| files.is_none() && !is_done());
        let files = files.unwrap_or_else(PoisonError::into_inner).take_if(|_| !is_done())?;
        Some(SyncGuard { syncer: self, files })
    }
}

impl Drop for SyncGuard<'_> {
    fn drop(&mut self) {
        *self.syncer.files.lock() = Some(std::mem::take(&mut self.files));
        self.syncer.finished.notify_all();
    }
}

impl Engine {
    /// Makes every commit so far durable. Also syncs the watermark, which records how far the log is durable.
    pub fn sync(&self) -> Result<()> {
        let Some(writing) = self.role.writing() else { return Ok(()) };
        if let Some(_no_commits) = writing.write_lock.try_lock() {
            self.state.settle();
        }
        match writing.control.get(Word::Tail) {
            tail if tail > writing.control.get(Word::Synced) => self.sync_to(tail)?,
            _ => {
                let active = self.state.lock().view.segments.active().clone();
                self.check_present(&[active])?;
            }
        }
        let Some(SyncGuard { files, .. }) = &mut writing.syncer.borrow(|| false) else { return Ok(()) };
        // Ignore an error: the commits are durable even if the watermark is not updated.
        let _ = self.move_watermark(files);
        if files.is_watermark_dirty {
            self.check_writable()?;
            self.watermark(files)?.sync(SyncPoint::Watermark)?;
            files.is_watermark_dirty = false;
        }
        Ok(())
    }

    /// Finishes a delete that found its key absent and wrote nothing.
    ///
    /// The key may be absent only because of a commit that is not durable yet, such as an eviction. Under
    /// `sync=always` the caller relies on the key staying absent, so this waits for that commit.
    pub fn acknowledge_absence(&self) -> Result<()> {
        let Some(writing) = self.role.writing() else { return Ok(()) };
        if self.options.sync == SyncMode::Always { self.sync_to(writing.control.get(Word::Tail)) } else { Ok(()) }
    }

    /// Clears the `unsynced` signal before a sync begins. Any commit that the sync does not cover raises it again.
    pub fn lower_unsynced_signal(&self) {
        if let Some(writing) = self.role.writing() {
            self.signals.unsynced.lower_unless_busy(|| writing.write_lock.try_lock().is_none());
        }
    }

    pub fn release_sync_files(&self) {
        if let Some(writing) = self.role.writing() {
            writing.syncer.release();
        }
    }

    pub fn sync_to(&self, position: u64) -> Result<()> {
        let writing = self.writing()?;
        let Some(mut loan) = writing.syncer.borrow(|| writing.control.get(Word::Synced) >= position) else {
            return Ok(());
        };
        self.check_writable()?;
        writing.control.writable()?.bump(Word::SyncsBegun);
        let outcome = self.sync_log(writing, &mut loan.files);
        if let Ok(page) = writing.control.writable() {
            if self.context.folder.check_writable().is_err() {
                page.set(Word::SyncFailed, 1);
            }
            page.bump(Word::SyncsEnded);
        }
        outcome
    }

    /// Whether another writer's fsync may have failed without being recorded in the control page. That writer may not
    /// have recorded it yet, or may have been killed.
    ///
    /// Our own fsync may not reveal it: the kernel reports a failure only to descriptors that were already open, and
    /// marks the unwritten pages as clean.
    fn may_miss_a_failure(&self) -> Result<bool> {
        let control = &self.writing()?.control;
        let ended = control.get(Word::SyncsEnded);
        Ok(self.options.shared && control.get(Word::SyncsBegun) > ended + 1)
    }

    /// Fails if an fsync has failed in this process or in another writer, or if the store's files have disappeared.
    #[inline(always)]
    pub fn check_writable(&self) -> Result<()> {
        self.context.folder.check_writable()?;
        if self.writing()?.control.get(Word::SyncFailed) != 0 { Err(self.sync_failed()) } else { Ok(()) }
    }

    #[cold]
    fn sync_failed(&self) -> Error {
        // A writer that takes over the store also sets `SyncFailed`, so check for a takeover first.
        if let Err(error) = self.control().and_then(Control::check_owner) {
            return error;
        }
        let path = self.context.folder.path();
        Error::new(ErrorKind::NeedsReopen, format!("a sync of store {path:?} has failed; reopen it to write again"))
    }

    fn sync_log(&self, writing: &Writing, files: &mut SyncFiles) -> Result<()> {
        let began = self.clock.write_time();
        self.catch_up()?;
        let (synced, doubtful) = (writing.control.get(Word::Synced), writing.control.get(Word::RewriteBelow));
        let (end, segments, blobs) = {
            let mut state = self.current_state();
            self.check_not_failed()?;
            let mut blobs = Vec::new();
            if let Some(backlog) = &mut state.backlog {
                backlog.unsynced_blobs.retain(|&(position, _)| position >= synced);
                blobs.extend(backlog.unsynced_blobs.iter().copied());
            }
            (state.position, state.view.segments.clone(), blobs)
        };
        for &(position, blob) in &blobs {
            self.sync_blob(blob, position < doubtful)?;
        }
        let segments = segments.from(synced);
        for segment in segments {
            self.sync_segment(segment, synced, files)?;
        }
        if !blobs.is_empty() || segments.iter().any(|segment| segment.start() > synced) {
            self.context.folder.sync(SyncPoint::NewFileNames)?;
        }
        self.check_present(segments)?;
        let page = writing.control.writable()?;
        // Check again. If another process's fsync of a file failed before we opened it, our fsync reported no error.
        self.check_writable()?;
        page.raise(Word::Synced, end);
        // Clear the word before reading the tail, so that a commit in between either is seen here or sets it itself.
        page.set(Word::UnsyncedSince, 0);
        fence(SeqCst);
        page.announce(Event::Sync);
        if writing.control.get(Word::Tail) > end {
            page.set(Word::UnsyncedSince, began);
        }
        if let Some(backlog) = self.state.lock().backlog.as_mut()
            && !blobs.is_empty()
        {
            backlog.unsynced_blobs.retain(|&(position, _)| position >= end);
        }
        // Ignore an error: the commits are durable even if the watermark is not updated.
        files.pending_watermark = Some(end);
        let _ = self.move_watermark(files);
        self.signals.unsynced.raise();
        Ok(())
    }

    fn sync_blob(&self, blob: BlobRef, is_doubtful: bool) -> Result<()> {
        // If the blob is missing, another process has already synced its replacement and removed it.
        let Some(file) = self.context.folder.file_if_present(&blob.id.blob_name(), Access::Write)? else {
            return Ok(());
        };
        if is_doubtful || self.may_miss_a_failure()? {
            rewrite(&file, 0, blob.file_len())?;
        }
        file.sync(SyncPoint::Blob)
    }

    fn sync_segment(&self, segment: &Segment, synced: u64, files: &mut SyncFiles) -> Result<()> {
        let control = &self.writing()?.control;
        if files.active.as_ref().is_none_or(|(id, _)| *id != segment.id) {
            let file = self.context.folder.file_if_present(&segment.id.segment_name(), Access::Write)?;
            if self.may_miss_a_failure()? {
                control.writable()?.raise(Word::RewriteBelow, control.get(Word::Tail));
            }
            files.active = file.map(|file| (segment.id, file));
        }
        // If the file is missing, the caller checks afterwards whether compaction removed it.
        let Some((_, file)) = &files.active else { return Ok(()) };
        let offset = |position: u64| position.clamp(segment.id.position, segment.end()) - segment.id.position;
        rewrite(file, offset(synced), offset(control.get(Word::RewriteBelow)))?;
        // Pages that are prepared for later commits are dirty and empty. Writing them out now would write them twice.
        let len = segment.len();
        let has_prepared_pages = self.options.sync != SyncMode::Always && file.len()? > len + LOW_SPACE_WINDOW;
        if has_prepared_pages { file.sync_prefix(len, SyncPoint::Segment) } else { file.sync(SyncPoint::Segment) }
    }

    fn move_watermark(&self, files: &mut SyncFiles) -> Result<()> {
        let Some(position) = files.pending_watermark else { return Ok(()) };
        watermark::write(self.watermark(files)?, self.context.store_id, position)?;
        (files.pending_watermark, files.is_watermark_dirty) = (None, true);
        Ok(())
    }

    fn watermark<'a>(&self, files: &'a mut SyncFiles) -> Result<&'a File> {
        Ok(match &mut files.watermark {
            Some(file) => file,
            missing => missing.insert(watermark::open(&self.context.folder)?),
        })
    }
}

/// Reads a range and writes it back, so that the kernel marks its pages dirty again after a failed fsync.
fn rewrite(file: &File, start: u64, end: u64) -> Result<()> {
    file.read_chunks(start..end, |chunk, offset| file.write(chunk, offset))
}
