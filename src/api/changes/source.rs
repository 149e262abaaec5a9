//! A feed's place in the log. It reads commits without waiting, and finds its place again if the files are replaced.

use std::ops::ControlFlow;

use super::decoder::Decoder;
use super::filter::ChangeFilter;
use crate::base::{ErrorKind, Result};
use crate::engine::Engine;
use crate::engine::feed::{self, LogReader, ReadableEnd, Waiter};
use crate::log::Bookmark;

/// A writer counts as busy if it has made this many commits since the feed last slept.
const BUSY_COMMITS: u64 = 16;
/// A feed has nearly caught up if it found fewer new bytes than this the last time that it looked.
const SMALL_BATCH_BYTES: u64 = 256 << 10;

pub struct Source {
    pub reader: LogReader,
    pub decoder: Decoder,
    readable_end: ReadableEnd,
    /// How far the log could be read when the feed last looked.
    end: u64,
    /// How many new bytes it found then.
    batch_bytes: u64,
    pub commits_since_sleep: u64,
}

impl Source {
    pub fn open(engine: &Engine, after: Bookmark, filter: ChangeFilter, waiter: &Waiter) -> Result<Self> {
        let readable_end = ReadableEnd::new(engine)?;
        let reader = LogReader::open(engine, after).map_err(|error| feed::explain(engine, error))?;
        waiter.attach(&engine.context().folder);
        engine.note_only_feeds();
        let decoder = Decoder::new(filter);
        Ok(Self { reader, decoder, readable_end, end: 0, batch_bytes: 0, commits_since_sleep: 0 })
    }

    /// Whether the feed is just behind a writer that commits fast. Looking for each of its commits, or being woken for
    /// each, would slow that writer.
    pub fn is_close_behind_busy_writer(&self) -> bool {
        self.commits_since_sleep >= BUSY_COMMITS && self.batch_bytes < SMALL_BATCH_BYTES
    }

    /// Whether the log has been opened again since the last [`Source::look`].
    pub fn must_look_again(&self) -> bool {
        self.end == 0
    }

    /// Looks for commits that were made or synced since the last call. Returns whether there are any to read.
    pub fn look(&mut self, engine: &Engine, waiter: &Waiter) -> Result<bool> {
        self.decoder.names.release_before(self.reader.position());
        self.end = loop {
            match self.readable_end.get(engine, !self.decoder.filter.includes_unsynced)? {
                Some(end) => break end,
                None => self.reopen(engine, waiter)?,
            }
        };
        self.batch_bytes = self.end.saturating_sub(self.reader.position());
        Ok(self.batch_bytes > 0)
    }

    /// Whether [`Source::look`] has found commits that have not been read.
    #[inline]
    pub fn has_unread(&self) -> bool {
        self.reader.position() < self.end
    }

    /// Reads the next commit into the decoder, and returns whether it has a wanted change.
    #[inline]
    pub fn read_commit(&mut self, engine: &Engine, waiter: &Waiter) -> Result<bool> {
        self.decoder.commit.clear();
        let flow = self.reader.read(engine, self.end, |files, segment, record| {
            self.decoder.add(engine, (files, segment, record))?;
            if record.header().continues {
                return Ok(ControlFlow::Continue(()));
            }
            self.commits_since_sleep += 1;
            Ok(ControlFlow::Break(()))
        });
        match flow {
            Ok(flow) => Ok(flow.is_break() && !self.decoder.commit.is_empty()),
            // A restore may have removed the files, and yet have brought back the same commits.
            Err(_) if !self.readable_end.are_files_current(engine) => {
                *self = Self::open(engine, self.reader.passed, self.decoder.filter.clone(), waiter)?;
                Ok(false)
            }
            Err(error) => Err(feed::explain(engine, error)),
        }
    }

    fn reopen(&mut self, engine: &Engine, waiter: &Waiter) -> Result<()> {
        match Self::open(engine, self.reader.passed, self.decoder.filter.clone(), waiter) {
            Ok(source) => *self = source,
            Err(error) => {
                // If only another writer has opened the store, the file that the reader has open is still good.
                let now = ReadableEnd::new(engine)?;
                let is_same_log = error.kind() == ErrorKind::ChangesLost && now.has_history_of(&self.readable_end);
                if !is_same_log || !self.reader.is_segment_removed()? {
                    return Err(error);
                }
                self.readable_end = now;
            }
        }
        Ok(())
    }
}
