//! A cursor's view of its transaction's writes, and the information that it passes back to the transaction.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::pending::Pending;
use super::writes::Writes;
use crate::api::key_range::KeyRange;
use crate::concurrency::Lock;
use crate::engine::Hit;
use crate::index::KeySet;

/// The earliest expiry time among the keys that a transaction has read, by a get or through a cursor.
pub struct FirstDeadline(pub AtomicU64);

impl FirstDeadline {
    pub fn note(&self, hit: &Hit<'_>) {
        if hit.expires_at != 0 && hit.record.is_some() {
            self.0.fetch_min(hit.expires_at, Relaxed);
        }
    }
}

/// The stored keys that cursors have found hidden by the transaction's writes, so that later cursors can skip them.
///
/// Without this, a loop that finds the first key and deletes it would take quadratic time. A write is never removed
/// from a transaction, so a key that is hidden from one cursor is also hidden from every later cursor.
#[derive(Clone, Default)]
pub struct Shortcuts {
    /// The stored keys in sorted order, minus the deleted ones that cursors have already passed.
    pub order: Option<KeySet>,
    /// An unordered walk can skip this many hashes from its start, because all the keys in that range are hidden.
    pub hidden_hashes: u64,
}

/// The transaction as it was when a cursor was created. It is empty for a cursor outside a transaction.
#[derive(Default)]
pub struct Overlay {
    writes: Writes,
    shortcuts: Shortcuts,
    feedback: Option<Feedback>,
}

/// What a transaction's cursors on one namespace share.
#[derive(Default)]
pub struct Scans {
    shortcuts: Shortcuts,
    /// For each cursor, the keys that it has passed so far.
    pub covered: Vec<KeyRange>,
}

struct Feedback {
    first_deadline: Arc<FirstDeadline>,
    scans: Arc<Lock<Scans>>,
    /// This cursor's index in [`Scans::covered`].
    index: usize,
}

impl Overlay {
    pub(super) fn new(writes: Writes, first_deadline: Arc<FirstDeadline>, scans: Arc<Lock<Scans>>) -> Self {
        let mut shared = scans.lock();
        let shortcuts = shared.shortcuts.clone();
        let index = shared.covered.len();
        shared.covered.push(KeyRange::EMPTY);
        drop(shared);
        Self { writes, shortcuts, feedback: Some(Feedback { first_deadline, scans, index }) }
    }

    #[inline]
    pub fn pending(&self, key: &[u8]) -> Option<&Pending> {
        self.writes.get(key)
    }

    /// The first key with a pending put, searching forwards or backwards from `start`.
    pub fn first_put(&self, start: Bound<&[u8]>, is_reversed: bool) -> Option<&Arc<[u8]>> {
        self.writes.first_put(start, is_reversed)
    }

    /// The keys with a pending put, going forwards or backwards from `start`.
    pub fn puts_from<'a>(&'a self, start: Bound<&[u8]>, is_reversed: bool) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let next = move |key: &&'a Arc<[u8]>| self.first_put(Bound::Excluded(key), is_reversed);
        std::iter::successors(self.first_put(start, is_reversed), next).map(|key| &**key)
    }

    pub fn shortcuts(&self) -> &Shortcuts {
        &self.shortcuts
    }

    pub fn is_in_transaction(&self) -> bool {
        self.feedback.is_some()
    }

    #[inline]
    pub fn note_read(&self, hit: &Hit<'_>) {
        if let Some(feedback) = &self.feedback {
            feedback.first_deadline.note(hit);
        }
    }

    /// Notes all the keys that the cursor has passed so far. A change to one of them is a conflict.
    pub fn note_covered(&self, range: KeyRange) {
        if let Some(feedback) = &self.feedback {
            feedback.scans.lock().covered[feedback.index] = range;
        }
    }

    /// Notes that the transaction has deleted `key`, which a cursor has met in `order`.
    pub fn note_deleted(&self, order: &KeySet, key: &[u8]) {
        if let Some(feedback) = &self.feedback {
            let shortcuts = &mut feedback.scans.lock().shortcuts;
            shortcuts.order.get_or_insert_with(|| order.clone()).remove(key, &mut Vec::new());
        }
    }

    /// Notes that a walk has found only hidden keys within this many hashes from its start.
    pub fn note_hidden_hashes(&self, hashes: u64) {
        if let Some(feedback) = &self.feedback {
            let shortcuts = &mut feedback.scans.lock().shortcuts;
            shortcuts.hidden_hashes = shortcuts.hidden_hashes.max(hashes);
        }
    }
}
