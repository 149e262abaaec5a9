//! Finding a bookmark in the log, and reading the records after it.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::{lost, too_old};
use crate::base::{Error, Result};
use crate::engine::Engine;
use crate::log::{Bookmark, FileId, KeptChanges, Kind, Record, Scanner, Segment, SegmentFiles};

pub struct LogReader {
    pub files: SegmentFiles,
    segment: Arc<Segment>,
    scanner: Scanner,
    scanner_end: u64,
    /// The bookmark after the last whole commit that has been read.
    pub passed: Bookmark,
}

impl LogReader {
    /// Fails with `ChangesLost` unless the bookmark is a place in this store's log.
    pub fn open(engine: &Engine, bookmark: Bookmark) -> Result<Self> {
        let store_id = engine.context.store_id;
        if bookmark.store_id != store_id {
            return Err(lost(engine, "the bookmark is from another store"));
        }
        engine.catch_up()?;
        if bookmark.position > engine.state_for_reading(&engine.pin())?.position {
            return Err(other_history(engine));
        }
        // The files are not mapped. Reading them then cannot disturb a writer's pages, and needs no address space.
        let files =
            SegmentFiles::new(engine.context.folder.clone(), store_id, engine.context.encryption.clone(), false);
        if let Some(segment) = open_segment(engine, &files, bookmark.position)? {
            return if bookmark.is_in(&segment)? {
                Ok(Self::new(files, segment, bookmark))
            } else {
                Err(other_history(engine))
            };
        }
        let kept = KeptChanges::read_or_empty(&files.folder, store_id)?;
        let seal =
            kept.early_seals.iter().find(|seal| seal.last_bookmark == bookmark).ok_or_else(|| too_old(engine))?;
        let segment = open_segment(engine, &files, seal.next_start)?.ok_or_else(|| too_old(engine))?;
        let start = Bookmark::at_start(store_id, &segment);
        Ok(Self::new(files, segment, start))
    }

    /// `start` must be in `segment`.
    pub fn new(files: SegmentFiles, segment: Arc<Segment>, start: Bookmark) -> Self {
        let scanner = Scanner::new(start.position..start.position);
        Self { files, segment, scanner, scanner_end: start.position, passed: start }
    }

    #[inline]
    pub fn position(&self) -> u64 {
        self.scanner.position
    }

    /// Whether the segment's file has been removed. This reader may still have it open.
    pub fn is_segment_removed(&self) -> Result<bool> {
        Ok(self.files.folder.status(&self.segment.id.segment_name())?.is_none())
    }

    /// Visits the records before `end`, except seals, until `visit` returns `Break`. `end` must be the end of a commit.
    #[inline]
    pub fn read(
        &mut self,
        engine: &Engine,
        end: u64,
        mut visit: impl FnMut(&SegmentFiles, &Arc<Segment>, &Record<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        while self.position() < end {
            let position = self.position();
            if position >= self.scanner_end {
                engine.check_open()?;
                self.scanner_end = self.segment.readable_end(end)?;
                self.scanner = Scanner::new(position..self.scanner_end);
            }
            let record = self.scanner.next(&self.segment)?;
            let record = record.ok_or_else(|| self.segment.damaged(position, "the file is cut short"))?;
            let ends_commit = !record.header().continues;
            if record.header().kind == Kind::SEAL {
                let next = self.segment.successor(&record)?;
                self.enter_next_segment(engine, next, ends_commit)?;
                continue;
            }
            let flow = visit(&self.files, &self.segment, &record)?;
            if ends_commit && !record.header().moved {
                self.passed = Bookmark::after(self.files.store_id, &record);
            } else if ends_commit && self.passed.position < self.segment.start() {
                self.passed = Bookmark::at_start(self.files.store_id, &self.segment);
            }
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    #[cold]
    fn enter_next_segment(&mut self, engine: &Engine, named: FileId, ends_commit: bool) -> Result<()> {
        // A backup renames segments, so the seal's name is only the last resort. The salt always equals its tag.
        let next = match open_segment(engine, &self.files, named.position)? {
            Some(next) => next,
            None => self.files.open(named, None)?,
        };
        if next.id.position != named.position || next.salt != named.tag {
            return Err(other_history(engine));
        }
        let start = Bookmark::at_start(self.files.store_id, &next);
        let passed = if ends_commit { start } else { self.passed };
        *self = Self { passed, ..Self::new(self.files.clone(), next, start) };
        Ok(())
    }
}

/// Opens the segment that covers a position, if it is part of the store or kept for the feed.
pub fn open_segment(engine: &Engine, files: &SegmentFiles, position: u64) -> Result<Option<Arc<Segment>>> {
    // A segment is listed as kept before it leaves the store, so look in the store first.
    let in_store = engine.view(&engine.pin())?.segments.covering(position).map(|segment| (segment.id, segment.limit()));
    let id = match in_store {
        Some((id, limit)) if position < limit => Some(id),
        _ => KeptChanges::read_or_empty(&files.folder, files.store_id)?.segment_before(position),
    };
    match id.map(|id| files.open(id, None)).transpose() {
        Err(error) if error.missing_file().is_some() => Ok(None),
        opened => Ok(opened?.filter(|segment| position < segment.limit())),
    }
}

fn other_history(engine: &Engine) -> Error {
    lost(engine, "the bookmark is from another history, which a restore or a power cut has ended")
}
