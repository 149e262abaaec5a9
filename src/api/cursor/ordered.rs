//! A sorted scan under `ordered=true`: take keys from the order in batches, and look them up in a pipeline.

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use crate::api::Scan;
use crate::api::snapshot::OpenSnapshot;
use crate::api::transaction::Overlay;
use crate::base::Result;
use crate::concurrency::Guard;
use crate::engine::{Engine, Hit};
use crate::index::{KeySet, Keys};
use crate::log::Kind;
use crate::state::{Keyspace, Pipeline, Prefetch, Prefetched, SavedKeys};

/// How many keys are taken from the order at a time. The first batch is small, since most scans stop early.
const FIRST_BATCH: usize = 12;
const MAX_BATCH: usize = 96;
const MAX_BATCH_BYTES: usize = 64 << 10;

/// Where the sorted keys come from.
enum Order {
    /// The scan has not begun, or the namespace does not exist.
    Unknown,
    Tree(KeySet),
    Saved(Box<SavedKeys>),
}

pub struct Ordered {
    pub scan: Scan,
    keyspace: Option<Arc<Keyspace>>,
    order: Order,
    /// The candidate keys. Some of them may turn out to be deleted or expired.
    batch: Keys,
    /// Goes through `batch`.
    pipeline: Pipeline,
    batch_len: usize,
    is_last_batch: bool,
    /// The last key of the batch before.
    after: Option<Vec<u8>>,
}

impl Ordered {
    pub fn new(scan: Scan, keyspace: Option<Arc<Keyspace>>, overlay: &Overlay) -> Self {
        Self {
            scan,
            keyspace,
            order: overlay.shortcuts().order.clone().map_or(Order::Unknown, Order::Tree),
            batch: Keys::with_capacity(FIRST_BATCH, 512),
            pipeline: Pipeline::new(0),
            batch_len: FIRST_BATCH,
            is_last_batch: false,
            after: None,
        }
    }

    /// Visits the next keys that are present, until `visit` returns `Break`. Returns `Continue` at the end of the scan.
    #[inline]
    pub fn visit(
        &mut self,
        snapshot: &OpenSnapshot,
        overlay: &Overlay,
        mut visit: impl FnMut(&Engine, &[u8], Hit<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        // Each batch has its own RCU guard, so that a long run of expired keys does not delay freeing memory.
        while snapshot
            .enter(|engine, guard| self.visit_batch(engine, snapshot, overlay, guard, &mut visit))?
            .is_continue()
        {
            if self.is_last_batch {
                return Ok(ControlFlow::Continue(()));
            }
            self.next_batch(snapshot, overlay)?;
        }
        Ok(ControlFlow::Break(()))
    }

    /// Returns `Continue` at the end of the batch.
    #[inline]
    fn visit_batch(
        &mut self,
        engine: &Engine,
        snapshot: &OpenSnapshot,
        overlay: &Overlay,
        guard: &Guard<'_>,
        visit: &mut impl FnMut(&Engine, &[u8], Hit<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let keyspace = self.keyspace.as_deref();
        let hash_of = |at| engine.context().hash(self.batch.get(at));
        while let Some(next) = self.pipeline.next(&snapshot.view, Prefetch::ForRead, guard, hash_of, |_, _| keyspace) {
            let key = self.batch.get(next.at);
            let flow = if overlay.pending(key).is_none()
                && let Some(found) = next.candidate.plain_put(&snapshot.view.segments, key, 0..0)
                && found.record.position < snapshot.position
                && !engine.is_expired(&found)
            {
                visit(engine, key, Hit::of_plain_put(&found))?
            } else {
                self.visit_slow(engine, snapshot, overlay, next, guard, visit)?
            };
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Visits any key of the batch, if it is present. It is not inlined, so that the usual case stays in registers.
    #[inline(never)]
    fn visit_slow(
        &self,
        engine: &Engine,
        snapshot: &OpenSnapshot,
        overlay: &Overlay,
        next: Prefetched,
        guard: &Guard<'_>,
        visit: &mut impl FnMut(&Engine, &[u8], Hit<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let key = self.batch.get(next.at);
        if let Some(pending) = overlay.pending(key) {
            if pending.kind == Kind::DELETE
                && let Order::Tree(order) = &self.order
            {
                overlay.note_deleted(order, key);
            }
            if let Some(hit) = pending.hit(engine) {
                return visit(engine, key, hit);
            }
        } else if let Some(keyspace) = &self.keyspace
            && let Some(found) = snapshot.find_in(keyspace, key, next.hash, next.candidate, guard)?
            && let Some(hit) = engine.hit(&found)?
        {
            return visit(engine, key, hit);
        }
        Ok(ControlFlow::Continue(()))
    }

    #[inline(never)]
    fn next_batch(&mut self, snapshot: &OpenSnapshot, overlay: &Overlay) -> Result<()> {
        if let Some(last) = self.batch.iter().next_back() {
            last.clone_into(self.after.get_or_insert_default());
            self.batch_len = MAX_BATCH;
        }
        if let (Order::Unknown, Some(keyspace)) = (&self.order, &self.keyspace) {
            // A transaction needs the tree, from which it removes the keys that it has deleted.
            let saved = if overlay.is_in_transaction() { None } else { snapshot.saved_keys(keyspace)? };
            self.order = match saved {
                Some(saved) => Order::Saved(Box::new(saved)),
                None => Order::Tree(snapshot.key_order(keyspace)?),
            };
        }
        if self.gather(overlay).is_err()
            && let Some(keyspace) = &self.keyspace
        {
            // The saved keys cannot be read. The tree is then built from the log.
            self.order = Order::Tree(snapshot.key_order(keyspace)?);
            self.gather(overlay)?;
        }
        self.pipeline = Pipeline::new(self.batch.len());
        Ok(())
    }

    /// Fills the batch by merging the stored keys with the transaction's.
    fn gather(&mut self, overlay: &Overlay) -> Result<()> {
        self.batch.clear();
        let Self { scan, batch, batch_len, after, .. } = self;
        let (start, end) = scan.ends();
        let start = after.as_deref().map_or(start, Bound::Excluded);
        let is_reversed = scan.is_reversed;
        let precedes = |a: &[u8], b: &[u8]| if is_reversed { a > b } else { a < b };
        let mut is_full = false;
        let mut add = |key: &[u8]| {
            match end {
                Bound::Included(end) if precedes(end, key) => return ControlFlow::Break(()),
                Bound::Excluded(end) if !precedes(key, end) => return ControlFlow::Break(()),
                _ if !batch.is_empty() || start != Bound::Excluded(key) => batch.push(key),
                _ => {}
            }
            is_full = batch.len() == *batch_len || batch.byte_len() >= MAX_BATCH_BYTES;
            if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let mut written = overlay.puts_from(start, is_reversed).peekable();
        let from = if let Bound::Included(key) | Bound::Excluded(key) = start { Some(key) } else { None };
        let add_stored = |key: &[u8]| {
            while let Some(put) = written.next_if(|put| !precedes(key, put)) {
                if put != key {
                    add(put)?;
                }
            }
            add(key)
        };
        let flow = match &mut self.order {
            Order::Unknown => ControlFlow::Continue(()),
            Order::Tree(keys) => keys.visit(from, is_reversed, add_stored),
            Order::Saved(keys) => keys.visit(from, is_reversed, add_stored)?,
        };
        if flow.is_continue() {
            let _ = written.try_for_each(&mut add);
        }
        self.is_last_batch = !is_full;
        Ok(())
    }
}
