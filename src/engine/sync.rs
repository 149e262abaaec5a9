//! Making commits durable. Threads that ask at the same time share one sync.

use std::sync::{Condvar, PoisonError};

use super::{Engine, Writing};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::{Lock, about_to_wait};
use crate::fs::{Access, File, SyncPoint};
use crate::log::{BlobRef, FileId, Segment, Word, watermark};

pub struct Syncer {
    /// `None` while a thread is syncing with it.
    files: Lock<Option<SyncFiles>>,
    finished: Condvar,
}

#[derive(Default)]
struct SyncFiles {
    active: Option<(FileId, File)>,
    watermark: Option<File>,
    /// The position that the watermark has yet to be moved to.
    unmarked: Option<u64>,
    is_watermark_dirty: bool,
}

/// The files on loan to the syncing thread. They go back even if it panics.
struct Loan<'a> {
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

    /// Waits for the files, unless `is_done` comes true first.
    fn borrow(&self, is_done: impl Fn() -> bool) -> Option<Loan<'_>> {
        about_to_wait();
        let files = self.finished.wait_while(self.files.lock(), |files| files.is_none() && !is_done());
        let files = files.unwrap_or_else(PoisonError::into_inner).take_if(|_| !is_done())?;
        Some(Loan { syncer: self, files })
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        *self.syncer.files.lock() = Some(std::mem::take(&mut self.files));
        self.syncer.finished.notify_all();
    }
}

impl Engine {
    /// Makes every commit so far durable, and the knowledge of that too.
    pub fn sync(&self) -> Result<()> {
        let Some(writing) = &self.writing else { return Ok(()) };
        writing.write_lock.try_lock().inspect(|_| self.state.settle());
        match writing.control.get(Word::Tail) {
            tail if tail > writing.control.get(Word::Synced) => self.sync_to(tail)?,
            _ => {
                let active = self.state.lock().view.segments.active().clone();
                self.check_present(&[active])?;
            }
        }
        let Some(Loan { files, .. }) = &mut writing.syncer.borrow(|| false) else { return Ok(()) };
        // The commits are durable whether or not this works.
        let _ = self.move_watermark(files);
        if files.is_watermark_dirty {
            self.check_writable()?;
            self.watermark(files)?.sync(SyncPoint::Watermark)?;
            files.is_watermark_dirty = false;
        }
        Ok(())
    }

    pub fn release_sync_files(&self) {
        self.writing.iter().for_each(|writing| writing.syncer.release());
    }

    pub fn sync_to(&self, position: u64) -> Result<()> {
        let writing = self.writing()?;
        let Some(mut loan) = writing.syncer.borrow(|| writing.control.get(Word::Synced) >= position) else {
            return Ok(());
        };
        self.check_writable()?;
        let count = |word| self.options.shared.then(|| writing.control.prepare().map(|()| writing.control.bump(word)));
        count(Word::SyncsBegun).transpose()?;
        let outcome = self.sync_log(writing, &mut loan.files);
        if self.context.folder.check_writable().is_err() && writing.control.prepare().is_ok() {
            writing.control.set(Word::SyncFailed, 1);
        }
        count(Word::SyncsEnded);
        outcome
    }

    /// Whether another writer's sync may have failed without its having said so yet, or ever, if it was killed.
    ///
    /// The kernel reports a failure only to the descriptors that were open by then, and leaves the pages clean.
    fn may_miss_a_failure(&self) -> Result<bool> {
        let control = &self.writing()?.control;
        let ended = control.get(Word::SyncsEnded);
        Ok(self.options.shared && control.get(Word::SyncsBegun) > ended + 1)
    }

    /// Fails once a sync has, here or in another writer, or the store's files have vanished.
    #[inline(always)]
    pub fn check_writable(&self) -> Result<()> {
        self.context.folder.check_writable()?;
        if self.writing()?.control.get(Word::SyncFailed) != 0 { Err(self.sync_failed()) } else { Ok(()) }
    }

    #[cold]
    fn sync_failed(&self) -> Error {
        let path = self.context.folder.path();
        Error::new(ErrorKind::NeedsReopen, format!("a sync of store {path:?} has failed; reopen it to write again"))
    }

    fn sync_log(&self, writing: &Writing, files: &mut SyncFiles) -> Result<()> {
        self.catch_up()?;
        let (synced, doubtful) = (writing.control.get(Word::Synced), writing.control.get(Word::Doubtful));
        let (end, segments, blobs) = {
            let mut state = self.state.lock();
            self.check_sound()?;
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
        writing.control.prepare()?;
        // A file that we opened after another process's sync of it had failed would not have told us.
        self.check_writable()?;
        writing.control.raise(Word::Synced, end);
        if let Some(backlog) = self.state.lock().backlog.as_mut().filter(|_| !blobs.is_empty()) {
            backlog.unsynced_blobs.retain(|&(position, _)| position >= end);
        }
        // The commits are durable whether or not this works.
        files.unmarked = Some(end);
        let _ = self.move_watermark(files);
        self.signals.unsynced.raise();
        Ok(())
    }

    fn sync_blob(&self, blob: BlobRef, is_doubtful: bool) -> Result<()> {
        // One that is gone has been synced and replaced by another process.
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
            files.active = file.map(|file| (segment.id, file));
            if self.may_miss_a_failure()? {
                control.raise(Word::Doubtful, control.get(Word::Tail));
            }
        }
        // Whether it is rightly gone is checked afterwards.
        let Some((_, file)) = &files.active else { return Ok(()) };
        let offset = |position: u64| position.clamp(segment.id.position, segment.end()) - segment.id.position;
        rewrite(file, offset(synced), offset(control.get(Word::Doubtful)))?;
        file.sync(SyncPoint::Segment)
    }

    fn move_watermark(&self, files: &mut SyncFiles) -> Result<()> {
        let Some(position) = files.unmarked else { return Ok(()) };
        watermark::write(self.watermark(files)?, self.context.store_id, position)?;
        (files.unmarked, files.is_watermark_dirty) = (None, true);
        Ok(())
    }

    fn watermark<'a>(&self, files: &'a mut SyncFiles) -> Result<&'a File> {
        Ok(match &mut files.watermark {
            Some(file) => file,
            missing => missing.insert(watermark::open(&self.context.folder)?),
        })
    }
}

/// Writes bytes onto themselves, so that the kernel takes them for dirty again.
fn rewrite(file: &File, start: u64, end: u64) -> Result<()> {
    file.read_chunks(start..end, |chunk, offset| file.write(chunk, offset))
}
