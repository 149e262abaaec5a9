//! Cursors: iteration over the keys of a namespace.

mod ordered;
mod unordered;
mod walk;

use std::fmt;
use std::sync::Arc;

use self::ordered::Ordered;
use self::unordered::Unordered;
use crate::api::snapshot::OpenSnapshot;
use crate::api::transaction::Overlay;
use crate::api::{Metadata, Scan};
use crate::base::{Error, Result};
use crate::engine::{Engine, Hit, Payload};

/// A scan in progress. It holds a snapshot until it ends or is dropped.
///
/// [`next_entry`](Cursor::next_entry) returns borrowed entries. As an [`Iterator`], the cursor returns owned keys and
/// values. If the store closes during the scan, the cursor fails with [`Closed`](crate::ErrorKind::Closed). It never
/// ends early without an error.
pub struct Cursor {
    /// `None` at the end.
    remaining: Option<(Arc<OpenSnapshot>, Source)>,
    /// The error of a failed step. Every later step returns it too, because the scan can no longer be complete.
    failure: Option<Error>,
    has_values: bool,
    overlay: Overlay,
    key: Vec<u8>,
    value: Vec<u8>,
}

/// One key of a scan.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Entry<'a> {
    /// The key.
    pub key: &'a [u8],
    /// The value. Empty in a scan of keys only.
    pub value: &'a [u8],
    /// The value's size, write time and deadline.
    pub metadata: Metadata,
}

enum Source {
    Ordered(Ordered),
    Unordered(Unordered),
}

impl Cursor {
    pub(crate) fn new(snapshot: Arc<OpenSnapshot>, namespace: &str, overlay: Overlay, scan: Scan) -> Result<Self> {
        let has_values = scan.has_values;
        let source = snapshot.enter(|_, _| {
            let keyspace = snapshot.view.catalog.get(namespace);
            Ok(match scan.is_sorted && snapshot.is_ordered() {
                true => Source::Ordered(Ordered::new(scan, keyspace.cloned(), &overlay)),
                false => Source::Unordered(Unordered::new(&snapshot, keyspace, &overlay, scan)),
            })
        })?;
        Ok(Self {
            remaining: Some((snapshot, source)),
            failure: None,
            has_values,
            overlay,
            key: Vec::new(),
            value: Vec::new(),
        })
    }

    /// The next entry, or `None` at the end. After a failure, it fails in the same way again.
    pub fn next_entry(&mut self) -> Result<Option<Entry<'_>>> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        let Some((snapshot, source)) = &mut self.remaining else { return Ok(None) };
        let visit = |engine: &Engine, key: &[u8], hit: Hit<'_>| {
            self.overlay.note_read(&hit);
            key.clone_into(&mut self.key);
            match hit.payload {
                _ if !self.has_values => {}
                Payload::Inline(value) if value.len() <= self.value.capacity() => value.clone_into(&mut self.value),
                Payload::Compressed(value) if value.len as usize <= self.value.capacity() => {
                    self.value.resize(value.len as usize, 0);
                    engine.decode_into(&hit, value, &mut self.value)?;
                }
                _ => self.value = engine.copy_value(&hit)?,
            }
            Ok(Metadata::of(&hit))
        };
        let outcome = match source {
            Source::Ordered(source) => source.next(snapshot, &self.overlay, visit),
            Source::Unordered(source) => source.next(snapshot, &self.overlay, visit),
        };
        if !matches!(outcome, Ok(Some(_))) {
            self.failure = outcome.clone().err();
            self.remaining = None;
            self.overlay = Overlay::default();
        }
        Ok(outcome?.map(|metadata| Entry { key: &self.key, value: &self.value, metadata }))
    }
}

impl Iterator for Cursor {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    /// Ends after an error, as iterators of results do.
    fn next(&mut self) -> Option<Self::Item> {
        self.remaining.as_ref()?;
        match self.next_entry() {
            Ok(Some(_)) => Some(Ok((std::mem::take(&mut self.key), std::mem::take(&mut self.value)))),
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
