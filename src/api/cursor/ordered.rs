//! A sorted scan under `ordered=true`: seek in the ordered index, and look up the keys in small batches.

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use crate::api::Scan;
use crate::api::snapshot::OpenSnapshot;
use crate::api::transaction::Overlay;
use crate::base::Result;
use crate::concurrency::Guard;
use crate::engine::{Engine, Hit};
use crate::index::{KeySet, Keys};
use crate::log::{KeyHash, Kind};
use crate::state::Keyspace;

/// How many keys are prefetched together. The first batch is small, since most scans stop early.
const FIRST_BATCH: usize = 12;
const MAX_BATCH: usize = 24;
const MAX_BATCH_BYTES: usize = 64 << 10;

pub struct Ordered {
    scan: Scan,
    keyspace: Option<Arc<Keyspace>>,
    /// The ordered index. It is loaded at the first step, unless the transaction already has a copy.
    order: Option<KeySet>,
    /// The candidate keys. Some of them may turn out to be deleted or expired.
    batch: Keys,
    /// The hash of each key in `batch`.
    hashes: [KeyHash; MAX_BATCH],
    /// How many keys of `batch` have been consumed.
    taken: usize,
    batch_len: usize,
    is_last_batch: bool,
    /// The last key of the batch before.
    after: Option<Vec<u8>>,
}

impl Ordered {
    pub fn new(scan: Scan, keyspace: Option<Arc<Keyspace>>, overlay: &Overlay) -> Self {
        let batch = Keys::with_capacity(FIRST_BATCH, 512);
        let hashes = [KeyHash::default(); MAX_BATCH];
        Self {
            scan,
            keyspace,
            order: overlay.shortcuts().order.clone(),
            batch,
            hashes,
            taken: 0,
            batch_len: FIRST_BATCH,
            is_last_batch: false,
            after: None,
        }
    }

    /// Visits the next key that is present.
    pub fn next<T>(
        &mut self,
        snapshot: &OpenSnapshot,
        overlay: &Overlay,
        mut visit: impl FnMut(&Engine, &[u8], Hit<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        if let (None, Some(keyspace)) = (&self.order, &self.keyspace) {
            self.order = Some(snapshot.key_order(keyspace)?);
        }
        loop {
            // Take a new RCU guard for each step, so that a long run of expired keys does not delay freeing memory.
            let step = snapshot.enter(|engine, guard| {
                if self.taken == self.batch.len() && !self.refill(engine, snapshot, overlay, guard) {
                    return Ok(Some(None));
                }
                let (key, hash) = (self.batch.get(self.taken), self.hashes[self.taken]);
                self.taken += 1;
                if let Some(pending) = overlay.pending(key) {
                    if pending.kind == Kind::DELETE
                        && let Some(order) = &self.order
                    {
                        overlay.note_deleted(order, key);
                    }
                    return pending.hit(engine).map(|hit| visit(engine, key, hit).map(Some)).transpose();
                }
                let Some(keyspace) = &self.keyspace else { return Ok(None) };
                let Some(found) = snapshot.find_in(keyspace, (key, hash), guard)? else { return Ok(None) };
                engine.hit(&found)?.map(|hit| visit(engine, key, hit).map(Some)).transpose()
            })?;
            if let Some(result) = step {
                return Ok(result);
            }
        }
    }

    /// Loads and prefetches the next batch. Returns false at the end of the scan.
    fn refill(&mut self, engine: &Engine, snapshot: &OpenSnapshot, overlay: &Overlay, guard: &Guard<'_>) -> bool {
        if self.is_last_batch {
            return false;
        }
        if let Some(last) = self.batch.iter().next_back() {
            last.clone_into(self.after.get_or_insert_default());
            self.batch_len = (self.batch_len * 2).min(MAX_BATCH);
        }
        self.batch.clear();
        self.is_last_batch = self.gather(overlay);
        self.taken = 0;
        let hashes = &mut self.hashes[..self.batch.len()];
        hashes.iter_mut().zip(self.batch.iter()).for_each(|(hash, key)| *hash = engine.context().hasher.hash(key));
        if let Some(keyspace) = &self.keyspace {
            hashes.iter().for_each(|&hash| keyspace.index.prefetch(hash, guard));
            // Issue the prefetches back to back, so that their TLB misses overlap.
            let mut records = [None; MAX_BATCH];
            for (record, &hash) in records.iter_mut().zip(&*hashes) {
                *record = snapshot.view.likely_record(keyspace, hash, guard);
            }
            records.iter().flatten().for_each(|&(segment, position)| segment.prefetch_start(position));
            records.iter().flatten().for_each(|&(segment, position)| segment.prefetch(position));
        }
        !self.batch.is_empty()
    }

    /// Merges the stored keys with the transaction's, into the batch. Returns whether it has reached the end.
    fn gather(&mut self, overlay: &Overlay) -> bool {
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
        let mut flow = ControlFlow::Continue(());
        let from = if let Bound::Included(key) | Bound::Excluded(key) = start { Some(key) } else { None };
        if let Some(order) = &self.order {
            flow = order.visit(from, is_reversed, |key| {
                std::iter::from_fn(|| written.next_if(|written| precedes(written, key))).try_for_each(&mut add)?;
                written.next_if_eq(&key);
                add(key)
            });
        }
        if flow.is_continue() {
            let _ = written.try_for_each(&mut add);
        }
        !is_full
    }
}
