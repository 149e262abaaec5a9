//! The change feed: every commit after a bookmark, in order.

mod commit;
mod decoder;
mod filter;
mod source;

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::commit::{Change, ChangeKind, Commit, MAX_CHANGE_VALUE_LEN};
pub use self::filter::ChangeFilter;
use self::source::Source;
use crate::api::Db;
use crate::api::instance::{Instance, check_generation};
use crate::base::limits::check_namespace;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency;
use crate::engine::Engine;
use crate::engine::feed::{Interrupter, Waiter};
use crate::log::{Bookmark, Event};
use crate::sys::fork;

/// How long a feed lets a busy writer get ahead, so that it can read that writer's commits in one batch.
const BATCHING_DELAY: Duration = Duration::from_millis(1);
/// A search through commits that the filter excludes checks this often whether it has been interrupted.
const COMMITS_PER_CHECK: u64 = 1 << 16;

/// A change feed, from [`Db::changes`]. It holds no snapshot, and never makes a writer wait.
///
/// ```
/// use std::time::Duration;
/// use hashkv::{ChangeFilter, ChangeKind, Writer};
///
/// # let folder = tempfile::tempdir()?;
/// # let db = hashkv::Db::open(folder.path(), Default::default())?;
/// let mut feed = db.changes(db.bookmark()?, ChangeFilter::default())?;
/// db.put(b"order:1", b"paid")?;
/// db.sync()?;
/// let commit = feed.next_commit(Some(Duration::ZERO))?.ok_or("no commit")?;
/// assert!(commit.changes().map(|change| (change.kind, change.key)).eq([(ChangeKind::Put, &b"order:1"[..])]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Changes {
    instance: Arc<Instance>,
    generation: u32,
    /// After a failure, every later call fails in the same way.
    source: std::result::Result<Source, Error>,
    waiter: Waiter,
    /// The consumer has received every wanted change before this, and none after it.
    bookmark: Bookmark,
    /// Whether the source has a commit that the consumer has not received.
    has_commit: bool,
}

impl Changes {
    pub(crate) fn new(db: &Db, after: Bookmark, mut filter: ChangeFilter) -> Result<Self> {
        match &filter.namespace {
            Some(name) => check_namespace(name)?,
            None if !db.namespace.is_empty() => filter.namespace = Some(db.namespace.clone()),
            None => {}
        }
        let waiter = Waiter::new(if filter.includes_unsynced { Event::Commit } else { Event::Sync });
        let source = Ok(Source::open(&*db.instance.engine()?, after, filter, &waiter)?);
        let instance = db.instance.clone();
        Ok(Self { instance, generation: fork::generation(), source, waiter, bookmark: after, has_commit: false })
    }

    /// Returns the next commit that has a wanted change, or `None` if there was none within `timeout`. With a `timeout`
    /// of `None` it waits until the store is closed or the wait is [interrupted](Changes::interrupter).
    ///
    /// It fails with [`ErrorKind::ChangesLost`] rather than skip a commit.
    #[inline]
    pub fn next_commit(&mut self, timeout: Option<Duration>) -> Result<Option<Commit<'_>>> {
        if !self.wait(timeout)? {
            return Ok(None);
        }
        self.has_commit = false;
        if let Ok(source) = &self.source {
            self.bookmark = source.reader.passed;
        }
        Ok(self.last_commit())
    }

    /// The commit that `next_commit` has just returned.
    pub(crate) fn last_commit(&self) -> Option<Commit<'_>> {
        let buffer = &self.source.as_ref().ok()?.decoder.commit;
        let commit = Commit { bookmark: self.bookmark, buffer, instance: &self.instance };
        (!self.has_commit && !buffer.is_empty()).then_some(commit)
    }

    /// Waits like [`next_commit`](Changes::next_commit), but leaves the commit for that call. Returns whether there is
    /// one.
    #[inline]
    pub fn wait(&mut self, timeout: Option<Duration>) -> Result<bool> {
        check_generation(self.generation)?;
        let outcome = self.instance.enter(|engine, _| match &mut self.source {
            _ if self.has_commit => Ok(true),
            Ok(source) => source.read_commit(engine, &self.waiter),
            Err(error) => Err(error.clone()),
        });
        // A search or a wait can be long, so it must not hold the RCU guard of `enter`.
        let outcome = match outcome {
            Ok(false) => self.instance.engine().and_then(|engine| self.find_commit(&engine, timeout)),
            outcome => outcome,
        };
        match &outcome {
            Ok(has_commit) => self.has_commit = *has_commit,
            Err(error) if error.kind() == ErrorKind::Cancelled => {}
            Err(error) => self.source = Err(error.clone()),
        }
        outcome
    }

    /// The place from which a new feed would continue. It also moves past commits that the filter excludes, so a
    /// consumer that seldom gets a change should save it after each timeout.
    pub fn bookmark(&self) -> Bookmark {
        self.bookmark
    }

    /// A handle with which another thread can end a wait.
    pub fn interrupter(&self) -> Interrupter {
        self.waiter.interrupter()
    }

    #[inline(never)]
    fn find_commit(&mut self, engine: &Engine, timeout: Option<Duration>) -> Result<bool> {
        let Self { source, waiter, bookmark, .. } = self;
        let source = source.as_mut().map_err(|error| error.clone())?;
        let mut began = None;
        let mut has_looked = false;
        let mut skipped = 0_u64;
        loop {
            while source.has_unread() {
                *bookmark = source.reader.passed;
                skipped += 1;
                if skipped.is_multiple_of(COMMITS_PER_CHECK) {
                    waiter.check_interrupted()?;
                }
                if source.read_commit(engine, waiter)? {
                    return Ok(true);
                }
            }
            *bookmark = source.reader.passed;
            engine.check_open()?;
            let waited = began.get_or_insert_with(Instant::now).elapsed();
            let rest = timeout.map_or(Duration::MAX, |timeout| timeout.saturating_sub(waited));
            if rest.is_zero() {
                // Look one last time, and read what is found.
                if has_looked && !source.must_look_again() || !source.look(engine, waiter)? {
                    return Ok(false);
                }
                has_looked = true;
                continue;
            }
            waiter.check_interrupted()?;
            if source.is_close_behind_busy_writer() {
                source.commits_since_sleep = 0;
                concurrency::sleep(rest.min(BATCHING_DELAY));
            }
            if source.look(engine, waiter)? {
                continue;
            }
            let ticket = waiter.subscribe();
            if !source.look(engine, waiter)? {
                source.commits_since_sleep = 0;
                waiter.sleep(ticket, rest);
            }
        }
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Changes").field("bookmark", &self.bookmark).finish_non_exhaustive()
    }
}
