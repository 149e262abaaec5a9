//! A scan without the order of the keys: as they are found, or sorted after all of them have been read.

use std::ops::Bound;
use std::sync::Arc;

use super::walk::Walk;
use crate::api::Scan;
use crate::api::snapshot::OpenSnapshot;
use crate::api::transaction::Overlay;
use crate::base::Result;
use crate::concurrency::{Guard, about_to_wait};
use crate::engine::{Engine, Hit};
use crate::index::Keys;
use crate::state::Keyspace;

#[derive(Clone, Copy)]
enum Item {
    /// The record at this position.
    Stored(u64),
    /// The transaction's write to this one of [`Unordered::written`].
    Pending(usize),
}

pub struct Unordered {
    /// A sorted scan that has yet to take its first step.
    unsorted: Option<Scan>,
    /// The next one is the last.
    queue: Vec<Item>,
    /// The keys that the transaction has written, as far as they have been queued. They come first.
    written: Keys,
    has_queued_writes: bool,
    walk: Option<Walk>,
    positions: Vec<u64>,
}

impl Unordered {
    pub fn new(snapshot: &OpenSnapshot, keyspace: Option<&Arc<Keyspace>>, scan: Scan) -> Self {
        Self {
            unsorted: scan.is_sorted.then_some(scan),
            queue: Vec::new(),
            written: Keys::default(),
            has_queued_writes: false,
            walk: keyspace.map(|keyspace| Walk::new(snapshot, keyspace)),
            positions: Vec::new(),
        }
    }

    /// Visits the next key that is present.
    pub fn next<T>(
        &mut self,
        snapshot: &OpenSnapshot,
        overlay: &Overlay,
        mut visit: impl FnMut(&Engine, &[u8], Hit<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        if let Some(scan) = self.unsorted.take() {
            self.sort(snapshot, overlay, &scan)?;
        }
        self.next_item(snapshot, overlay, |engine, _, key, hit| visit(engine, key, hit))
    }

    fn next_item<T>(
        &mut self,
        snapshot: &OpenSnapshot,
        overlay: &Overlay,
        mut visit: impl FnMut(&Engine, Item, &[u8], Hit<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        loop {
            // Entered anew for each step, so that a long run of garbage does not keep memory from being freed.
            let step = snapshot.enter(|engine, guard| match self.queue.pop() {
                Some(item) => self.visit(engine, snapshot, overlay, item, &mut visit).map(|visited| visited.map(Some)),
                None => self.refill(engine, snapshot, overlay, guard).map(|has_more| (!has_more).then_some(None)),
            })?;
            if let Some(result) = step {
                return Ok(result);
            }
        }
    }

    fn refill(
        &mut self,
        engine: &Engine,
        snapshot: &OpenSnapshot,
        overlay: &Overlay,
        guard: &Guard<'_>,
    ) -> Result<bool> {
        if !self.has_queued_writes {
            let last = self.written.iter().next_back().map_or(Bound::Unbounded, Bound::Excluded);
            match overlay.written_from(last, false).next() {
                Some(key) => {
                    self.queue.push(Item::Pending(self.written.len()));
                    self.written.push(key);
                }
                None => self.has_queued_writes = true,
            }
            return Ok(true);
        }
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
        overlay: &Overlay,
        item: Item,
        visit: impl FnOnce(&Engine, Item, &[u8], Hit<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        if let Some(&Item::Stored(ahead)) = self.queue.get(self.queue.len().wrapping_sub(8)) {
            snapshot.view.segments.covering(ahead).inspect(|segment| segment.prefetch(ahead));
        }
        match item {
            Item::Pending(number) => {
                let key = self.written.get(number);
                overlay
                    .pending(key)
                    .and_then(|pending| pending.hit(engine))
                    .map(|hit| visit(engine, item, key, hit))
                    .transpose()
            }
            Item::Stored(position) => {
                let found = snapshot.record(position)?;
                let key = found.record.key();
                engine
                    .hit(&found)?
                    .filter(|_| overlay.pending(key).is_none())
                    .map(|hit| visit(engine, item, key, hit))
                    .transpose()
            }
        }
    }

    /// Goes through everything once, and queues the keys that match in their order.
    fn sort(&mut self, snapshot: &OpenSnapshot, overlay: &Overlay, scan: &Scan) -> Result<()> {
        about_to_wait();
        let (mut keys, mut items) = (Keys::default(), Vec::new());
        let mut gather = |_: &Engine, item, key: &[u8], _: Hit<'_>| {
            if scan.matches(key) {
                keys.push(key);
                items.push(item);
            }
            Ok(())
        };
        while self.next_item(snapshot, overlay, &mut gather)?.is_some() {}
        (self.queue, self.walk) = (keys.sorted_places().map(|at| items[at]).collect(), None);
        if !scan.is_reversed {
            self.queue.reverse();
        }
        Ok(())
    }
}
