//! Cursors: iteration over the keys of a namespace.

mod entries;
mod ordered;
mod unordered;
mod walk;

use std::convert::identity;
use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;

use self::entries::EntryBuffer;
pub use self::entries::{Entries, Entry};
use self::ordered::Ordered;
use self::unordered::Unordered;
use crate::api::Scan;
use crate::api::snapshot::OpenSnapshot;
use crate::api::transaction::Overlay;
use crate::base::{Error, ErrorKind, Result};
use crate::engine::{Engine, Hit};

/// [`Cursor::next_entries`] stops adding entries once it has this many bytes.
const BATCH_BYTES: usize = 256 << 10;

/// A scan in progress. It holds a snapshot until it ends or is dropped.
///
/// [`next_entry`](Cursor::next_entry) and [`next_entries`](Cursor::next_entries) return borrowed entries. As an
/// [`Iterator`], the cursor returns owned keys and values. If the store closes during the scan, the cursor fails with
/// [`Closed`](crate::ErrorKind::Closed). It never ends early without an error.
pub struct Cursor {
    /// `None` at the end.
    remaining: Option<(Arc<OpenSnapshot>, Source)>,
    /// The error of a failed step. Every later step returns it too, because the scan can no longer be complete.
    failure: Option<Error>,
    has_values: bool,
    overlay: Overlay,
    buffer: EntryBuffer,
}

enum Source {
    Ordered(Box<Ordered>),
    Unordered(Box<Unordered>),
}

impl Source {
    fn scan(&self) -> &Scan {
        match self {
            Self::Ordered(source) => &source.scan,
            Self::Unordered(source) => &source.scan,
        }
    }
}

impl Cursor {
    pub(crate) fn new(snapshot: Arc<OpenSnapshot>, namespace: &str, overlay: Overlay, scan: Scan) -> Result<Self> {
        let has_values = scan.has_values;
        let source = snapshot.enter(|_, _| {
            let keyspace = snapshot.view.catalog.get(namespace);
            Ok(if scan.is_sorted && snapshot.is_ordered() {
                Source::Ordered(Box::new(Ordered::new(scan, keyspace.cloned(), &overlay)))
            } else {
                Source::Unordered(Box::new(Unordered::new(&snapshot, keyspace, &overlay, scan)))
            })
        })?;
        Ok(Self { remaining: Some((snapshot, source)), failure: None, has_values, overlay, buffer: EntryBuffer::new() })
    }

    /// The next entry, or `None` at the end. After a failure, it fails in the same way again.
    #[inline]
    pub fn next_entry(&mut self) -> Result<Option<Entry<'_>>> {
        Ok(self.next_entries(1)?.next())
    }

    /// The next entries, at most `max_entries` of them. This is faster than a call for each entry.
    ///
    /// It returns fewer if they are large or if an error comes next, and none only at the end of the scan.
    ///
    /// ```
    /// use hashkv::{Reader, Scan, Writer};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let db = hashkv::Db::open(folder.path(), Default::default())?;
    /// for key in ["a", "b", "c"] {
    ///     db.put(key.as_bytes(), b"")?;
    /// }
    /// let mut cursor = db.scan(Scan::all().sorted())?;
    /// assert!(cursor.next_entries(2)?.map(|entry| entry.key).eq([b"a", b"b"]));
    /// assert_eq!(cursor.next_entries(2)?.len(), 1);
    /// assert_eq!(cursor.next_entries(2)?.len(), 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn next_entries(&mut self, max_entries: usize) -> Result<Entries<'_>> {
        if max_entries == 0 {
            return Err(Error::new(ErrorKind::InvalidArgument, "ask a cursor for at least one entry"));
        }
        self.fill_buffer(max_entries);
        match &self.failure {
            Some(failure) if self.buffer.len() == 0 => Err(failure.clone()),
            _ => Ok(self.buffer.entries()),
        }
    }

    /// Fails if the store has been closed, or the process has forked. For bindings that keep fetched entries.
    #[doc(hidden)]
    #[inline]
    pub fn check_open(&self) -> Result<()> {
        self.remaining.as_ref().map_or(Ok(()), |(snapshot, _)| snapshot.check_open())
    }

    /// Whether the scan is part of a transaction. For bindings.
    #[doc(hidden)]
    pub fn is_in_transaction(&self) -> bool {
        self.overlay.is_in_transaction()
    }

    fn fill_buffer(&mut self, max_entries: usize) {
        let Self { remaining, buffer, overlay, has_values, .. } = self;
        buffer.clear();
        if self.failure.is_some() {
            *remaining = None;
        }
        let Some((snapshot, source)) = remaining else { return };
        let visit = identity(
            #[inline(always)]
            |engine: &Engine, key: &[u8], hit: Hit<'_>| {
                overlay.note_read(&hit);
                buffer.push(engine, key, hit, *has_values)?;
                let is_full = buffer.len() == max_entries || buffer.byte_len() >= BATCH_BYTES;
                Ok(if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            },
        );
        let outcome = match source {
            Source::Ordered(source) => source.visit(snapshot, overlay, visit),
            Source::Unordered(source) => source.visit(snapshot, overlay, visit),
        };
        if overlay.is_in_transaction() {
            let has_stopped = matches!(outcome, Ok(ControlFlow::Break(())));
            let last_key = if has_stopped { buffer.last_key() } else { None };
            overlay.note_covered(source.scan().covered_through(last_key));
        }
        if let Err(error) = &outcome {
            self.failure = Some(error.clone());
        }
        // The snapshot is kept until the caller has seen the end, so that the cursor notices a close until then.
        if !matches!(outcome, Ok(ControlFlow::Break(()))) && self.buffer.len() == 0 {
            self.remaining = None;
            self.overlay = Overlay::default();
        }
    }
}

impl Iterator for Cursor {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    /// Ends after an error, as iterators of results do.
    fn next(&mut self) -> Option<Self::Item> {
        self.remaining.as_ref()?;
        match self.next_entry() {
            Ok(Some(_)) => Some(Ok(self.buffer.take_only_entry())),
            Ok(None) => None,
            Err(error) => Some(Err(error)),
        }
    }
}

impl fmt::Debug for Cursor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Cursor").field("is_finished", &self.remaining.is_none()).finish_non_exhaustive()
    }
}
