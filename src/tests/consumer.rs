//! A consumer of the change feed that keeps a copy of a store, for the model test and the crash simulator.

use std::time::{Duration, UNIX_EPOCH};

use super::contents::{Contents, Value};
use crate::api::{ChangeFilter, ChangeKind, Db};
use crate::base::{ErrorKind, Options, Result};
use crate::log::{Bookmark, Word};

#[derive(Clone, Default)]
pub struct Consumer {
    /// What the synced commits before the bookmark have left. `None` before the start, and after changes were lost.
    copy: Option<(Bookmark, Contents)>,
    /// Whether compaction was allowed to remove commits since the copy was started.
    pub may_lose_changes: bool,
    /// How often the copy was compared with the store.
    pub comparisons: u64,
}

impl Consumer {
    /// Call this before a writer opens the store.
    pub fn note_options(&mut self, options: &Options) {
        self.may_lose_changes |= !keeps_everything(options);
    }

    /// Follows the feed, and checks that it gives the store's contents. Keys that have expired by `now` are ignored.
    pub fn check(&mut self, db: &Db, now: u64) -> Result<()> {
        let outcome = match self.copy {
            Some(_) => self.compare(db, now),
            None => self.start(db),
        };
        match outcome {
            Err(error) if error.kind() == ErrorKind::ChangesLost => {
                // Only synced commits were read, so no crash can have ended their history.
                assert!(self.may_lose_changes && error.to_string().contains("keep_changes"), "{error}");
                self.copy = None;
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Starts only if every commit is synced.
    fn start(&mut self, db: &Db) -> Result<()> {
        let engine = db.instance.engine()?;
        let bookmark = db.bookmark()?;
        if engine.control().is_ok_and(|control| control.get(Word::Synced) >= bookmark.position) {
            self.copy = Some((bookmark, Contents::of(db)?));
            self.may_lose_changes = !keeps_everything(db.options());
        }
        Ok(())
    }

    fn compare(&mut self, db: &Db, now: u64) -> Result<()> {
        let (bookmark, synced) = self.copy.as_mut().unwrap();
        *bookmark = apply(db, *bookmark, ChangeFilter::default(), synced)?;
        let mut copy = synced.clone();
        assert_eq!(apply(db, *bookmark, ChangeFilter::default().unsynced(), &mut copy)?, db.bookmark()?);
        let mut store = Contents::of(db)?;
        store.expire(now);
        copy.expire(now);
        copy.namespaces = store.namespaces.clone();
        assert!(copy == store, "the feed gives other contents: {}", copy.difference_from(&store));
        self.comparisons += 1;
        Ok(())
    }
}

fn keeps_everything(options: &Options) -> bool {
    options.keep_changes.is_some() && options.keep_changes_size == Options::default().keep_changes_size
}

fn apply(db: &Db, after: Bookmark, filter: ChangeFilter, copy: &mut Contents) -> Result<Bookmark> {
    let mut feed = db.changes(after, filter)?;
    while let Some(commit) = feed.next_commit(Some(Duration::ZERO))? {
        for change in commit.changes() {
            let deadline = change.expires_at.map(|at| at.duration_since(UNIX_EPOCH).unwrap().as_millis() as u64);
            let value = change.value.map(|bytes| Value { bytes: bytes.into(), deadline });
            match change.kind {
                ChangeKind::Put | ChangeKind::Delete => copy.set(change.namespace, change.key, value),
                ChangeKind::Clear | ChangeKind::Drop => copy.clear(change.namespace),
            }
        }
    }
    Ok(feed.bookmark())
}
