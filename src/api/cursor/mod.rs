//! Going through the keys of a namespace.

mod walk;

use std::fmt;
use std::sync::Arc;

use self::walk::Walk;
use crate::api::snapshot::OpenSnapshot;
use crate::api::transaction::Overlay;
use crate::api::{Metadata, Scan};
use crate::base::{Error, Result};
use crate::concurrency::{Guard, about_to_wait};
use crate::engine::{Engine, Hit, Payload};

/// A scan in progress. It holds a snapshot until it ends or is dropped.
///
/// [`next_entry`](Cursor::next_entry) lends each entry; as an [`Iterator`] it gives owned keys and values.
/// If the store closes first, it fails with [`Closed`](crate::ErrorKind::Closed): it never quietly ends early.
pub struct Cursor {
    /// `None` at the end.
    remaining: Option<(Arc<OpenSnapshot>, Items)>,
    /// Once a step has failed, the scan cannot be complete.
    failure: Option<Error>,
    has_values: bool,
    /// A sorted scan that has yet to take its first step.
    unsorted: Option<Scan>,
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

#[derive(Clone, Copy)]
enum Item {
    /// The record at this position.
    Stored(u64),
    /// This one of a transaction's writes.
    Pending(usize),
}

struct Items {
    /// The next one is the last.
    queue: Vec<Item>,
    walk: Option<Walk>,
    positions: Vec<u64>,
    overlay: Overlay,
}

impl Cursor {
    pub(crate) fn new(snapshot: Arc<OpenSnapshot>, namespace: &str, overlay: Overlay, scan: Scan) -> Result<Self> {
        let walk = snapshot
            .enter(|_, _| Ok(snapshot.view.catalog.get(namespace).map(|keyspace| Walk::new(&snapshot, keyspace))))?;
        let items = Items {
            queue: (0..overlay.writes.len()).map(Item::Pending).collect(),
            walk,
            positions: Vec::new(),
            overlay,
        };

        Ok(Self {
            remaining: Some((snapshot, items)),
            failure: None,
            has_values: scan.has_values,
            unsorted: scan.is_sorted.then_some(scan),
            key: Vec::new(),
            value: Vec::new(),
        })
    }

    /// The next entry, or `None` at the end. After a failure, it fails in the same way again.
    pub fn next_entry(&mut self) -> Result<Option<Entry<'_>>> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        let Some((snapshot, items)) = &mut self.remaining else { return Ok(None) };
        let sorted = self.unsorted.take().map_or(Ok(()), |scan| items.sort(snapshot, &scan));
        let first_deadline = items.overlay.first_deadline.clone();
        let visit = |engine: &Engine, _, key: &[u8], hit: Hit<'_>| {
            first_deadline.iter().for_each(|first_deadline| first_deadline.note(&hit));
            key.clone_into(&mut self.key);
            match hit.payload {
                _ if !self.has_values => {}
                Payload::Inline(value) if value.len() <= self.value.capacity() => value.clone_into(&mut self.value),
                _ => self.value = engine.copy_value(&hit)?,
            }
            Ok(Metadata::of(&hit))
        };
        let outcome = sorted.and_then(|()| items.next(snapshot, visit));
        if !matches!(outcome, Ok(Some(_))) {
            (self.remaining, self.failure) = (None, outcome.clone().err());
        }
        Ok(outcome?.map(|metadata| Entry { key: &self.key, value: &self.value, metadata }))
    }
}

impl Iterator for Cursor {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    /// Ends after an error, as iterators of results do.
    fn next(&mut self) -> Option<Self::Item> {
        self.remaining.as_ref()?;
        let outcome = self.next_entry().map(|entry| entry.is_some());
        outcome
            .map(|has_entry| has_entry.then(|| (std::mem::take(&mut self.key), std::mem::take(&mut self.value))))
            .transpose()
    }
}

impl Items {
    /// Visits the next key that is present.
    fn next<T>(
        &mut self,
        snapshot: &OpenSnapshot,
        mut visit: impl FnMut(&Engine, Item, &[u8], Hit<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        loop {
            // Entered anew for each step, so that a long run of garbage does not keep memory from being freed.
            let step = snapshot.enter(|engine, guard| match self.queue.pop() {
                Some(item) => self.visit(engine, snapshot, item, &mut visit).map(|visited| visited.map(Some)),
                None => self.refill(engine, snapshot, guard).map(|has_more| (!has_more).then_some(None)),
            })?;
            if let Some(result) = step {
                return Ok(result);
            }
        }
    }

    fn refill(&mut self, engine: &Engine, snapshot: &OpenSnapshot, guard: &Guard<'_>) -> Result<bool> {
        let Some(walk) = &mut self.walk else { return Ok(false) };
        let has_more = walk.step(engine, snapshot, &mut self.positions, guard)?;
        self.queue.extend(self.positions.iter().rev().copied().map(Item::Stored));
        Ok(has_more)
    }

    /// `None` if the item has expired, or the transaction has overwritten or deleted it.
    fn visit<T>(
        &self,
        engine: &Engine,
        snapshot: &OpenSnapshot,
        item: Item,
        visit: impl FnOnce(&Engine, Item, &[u8], Hit<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        if let Some(&Item::Stored(ahead)) = self.queue.get(self.queue.len().wrapping_sub(8)) {
            snapshot.view.segments.covering(ahead).inspect(|segment| segment.prefetch(ahead));
        }
        match item {
            Item::Pending(number) => {
                let (key, pending) = &self.overlay.writes[number];
                pending.hit(engine).map(|hit| visit(engine, item, key, hit)).transpose()
            }
            Item::Stored(position) => {
                let found = snapshot.record(position)?;
                let key = found.record.key();
                let is_overwritten = self.overlay.writes.binary_search_by(|(written, _)| (**written).cmp(key)).is_ok();
                engine.hit(&found)?.filter(|_| !is_overwritten).map(|hit| visit(engine, item, key, hit)).transpose()
            }
        }
    }

    /// Goes through everything once, and queues the keys that match in their order.
    fn sort(&mut self, snapshot: &OpenSnapshot, scan: &Scan) -> Result<()> {
        about_to_wait();
        let (mut keys, mut matches) = (Vec::new(), Vec::new());
        let mut gather = |_: &Engine, item, key: &[u8], _: Hit<'_>| {
            if scan.matches(key) {
                matches.push((keys.len()..keys.len() + key.len(), item));
                keys.extend_from_slice(key);
            }
            Ok(())
        };
        while self.next(snapshot, &mut gather)?.is_some() {}
        matches.sort_unstable_by(|(a, _), (b, _)| keys[b.clone()].cmp(&keys[a.clone()]));
        if scan.is_reversed {
            matches.reverse();
        }
        (self.queue, self.walk) = (matches.into_iter().map(|(_, item)| item).collect(), None);
        Ok(())
    }
}

impl fmt::Debug for Cursor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Cursor").field("is_finished", &self.remaining.is_none()).finish_non_exhaustive()
    }
}
