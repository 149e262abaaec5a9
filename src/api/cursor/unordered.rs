//! A scan without the ordered index. It returns keys as it finds them, or reads them all and then sorts them.

use std::ops::{Bound, ControlFlow};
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

pub struct Unordered {
    pub scan: Scan,
    /// The positions of the stored records to visit, in reverse order: the next one is popped from the end.
    queue: Vec<u64>,
    /// The next key that the transaction has put. Unless the scan is sorted, all of those come first.
    next_put: Option<Arc<[u8]>>,
    /// `None` once a sorted scan has queued all its records.
    walk: Option<Walk>,
    /// Whether the transaction's writes hide every record that the walk has found so far.
    is_all_hidden: bool,
}

enum Step<T> {
    Visited(T),
    /// Nothing was visited, but there may be more.
    Skipped,
    End,
}

impl Unordered {
    pub fn new(snapshot: &OpenSnapshot, keyspace: Option<&Arc<Keyspace>>, overlay: &Overlay, scan: Scan) -> Self {
        Self {
            queue: Vec::new(),
            next_put: first_put(overlay, &scan, scan.ends().0),
            walk: keyspace.map(|keyspace| Walk::new(snapshot, keyspace, overlay.shortcuts().hidden_hashes)),
            is_all_hidden: overlay.is_in_transaction(),
            scan,
        }
    }

    /// Visits the next keys that are present, until `visit` returns `Break`. Returns `Continue` at the end of the scan.
    pub fn visit(
        &mut self,
        snapshot: &OpenSnapshot,
        overlay: &Overlay,
        mut visit: impl FnMut(&Engine, &[u8], Hit<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        if self.scan.is_sorted && self.walk.is_some() {
            self.sort(snapshot, overlay)?;
        }
        loop {
            // Take a new RCU guard for each step, so that a long run of garbage does not delay freeing memory.
            let step = snapshot.enter(|engine, guard| {
                let Some(key) = self.take_put_if_next(snapshot, overlay)? else {
                    return self.step_stored(engine, snapshot, overlay, guard, |_, key, hit| visit(engine, key, hit));
                };
                match overlay.pending(&key).and_then(|pending| pending.hit(engine)) {
                    Some(hit) => visit(engine, &key, hit).map(Step::Visited),
                    None => Ok(Step::Skipped),
                }
            })?;
            match step {
                Step::Visited(ControlFlow::Break(())) => return Ok(ControlFlow::Break(())),
                Step::Visited(_) | Step::Skipped => {}
                Step::End => return Ok(ControlFlow::Continue(())),
            }
        }
    }

    /// Takes the key of the transaction's next put, unless a stored key comes before it.
    #[inline]
    fn take_put_if_next(&mut self, snapshot: &OpenSnapshot, overlay: &Overlay) -> Result<Option<Arc<[u8]>>> {
        let Some(put) = self.next_put.as_deref() else { return Ok(None) };
        if self.scan.is_sorted
            && let Some(&position) = self.queue.last()
        {
            let found = snapshot.record(position)?;
            let stored = found.record.key();
            let is_stored_first = if self.scan.is_reversed { stored > put } else { stored < put };
            if is_stored_first {
                return Ok(None);
            }
        }
        let following = first_put(overlay, &self.scan, Bound::Excluded(put));
        Ok(std::mem::replace(&mut self.next_put, following))
    }

    /// Visits the next stored record with its position, unless it has expired or the transaction has written its key.
    fn step_stored<T>(
        &mut self,
        engine: &Engine,
        snapshot: &OpenSnapshot,
        overlay: &Overlay,
        guard: &Guard<'_>,
        visit: impl FnOnce(u64, &[u8], Hit<'_>) -> Result<T>,
    ) -> Result<Step<T>> {
        let Some(position) = self.queue.pop() else {
            let has_more = self.refill(engine, snapshot, overlay, guard)?;
            return Ok(if has_more { Step::Skipped } else { Step::End });
        };
        if let Some(&ahead) = self.queue.get(self.queue.len().wrapping_sub(8))
            && let Some(segment) = snapshot.view.segments.covering(ahead)
        {
            segment.prefetch(ahead);
        }
        let found = snapshot.record(position)?;
        let key = found.record.key();
        match engine.hit(&found)? {
            Some(hit) if overlay.pending(key).is_none() => visit(position, key, hit).map(Step::Visited),
            _ => Ok(Step::Skipped),
        }
    }

    /// Queues the records of the walk's next step. Returns false at the end.
    fn refill(
        &mut self,
        engine: &Engine,
        snapshot: &OpenSnapshot,
        overlay: &Overlay,
        guard: &Guard<'_>,
    ) -> Result<bool> {
        let Some(walk) = &mut self.walk else { return Ok(false) };
        let has_more = walk.step(engine, snapshot, &mut self.queue, guard)?;
        self.queue.reverse();
        while self.is_all_hidden
            && let Some(&position) = self.queue.last()
        {
            if overlay.pending(snapshot.record(position)?.record.key()).is_some() {
                self.queue.pop();
            } else {
                self.is_all_hidden = false;
            }
        }
        if self.is_all_hidden {
            overlay.note_hidden_hashes(walk.skip_covered());
        }
        Ok(has_more)
    }

    /// Goes through all the stored records once, and queues those that match in the order of their keys.
    fn sort(&mut self, snapshot: &OpenSnapshot, overlay: &Overlay) -> Result<()> {
        about_to_wait();
        let scan = self.scan.clone();
        let mut keys = Keys::default();
        let mut positions = Vec::new();
        let mut gather = |position, key: &[u8], _: Hit<'_>| {
            if scan.matches(key) {
                keys.push(key);
                positions.push(position);
            }
            Ok(())
        };
        loop {
            let step =
                snapshot.enter(|engine, guard| self.step_stored(engine, snapshot, overlay, guard, &mut gather))?;
            if matches!(step, Step::End) {
                break;
            }
        }
        self.walk = None;
        self.queue = keys.sorted_places().map(|at| positions[at]).collect();
        if !scan.is_reversed {
            self.queue.reverse();
        }
        Ok(())
    }
}

/// The first key that the transaction has put, starting at `start`, in the scan's direction and within its range.
fn first_put(overlay: &Overlay, scan: &Scan, start: Bound<&[u8]>) -> Option<Arc<[u8]>> {
    overlay.first_put(start, scan.is_reversed).filter(|key| scan.matches(key)).cloned()
}
