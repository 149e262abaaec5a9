//! A leaf of the tree: sorted keys with prefix compression.
//!
//! An entry has two varints and a suffix. The varints are the length of the prefix shared with the previous key and the
//! length of the suffix. A leaf is immutable: an edit allocates a new leaf of the exact size.

use std::cmp::Ordering;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::keys::{Keys, shared_len};
use crate::base::MAX_KEY_LEN;
use crate::log::codec::{Decoder, Encode};
use crate::sys::cpu;

/// A leaf is full when it exceeds both limits. The minimum number of keys keeps the overhead per key low.
const FULL_BYTES: usize = 512;
const FULL_KEYS: usize = 40;
/// Above this size, a leaf is full even with few keys. The keys are then so long that the overhead does not matter.
const MAX_BYTES: usize = 256 << 10;

#[derive(Clone, Default)]
pub struct Leaf(Arc<[u8]>);

#[derive(Clone, Copy)]
struct Entry<'a> {
    shared: usize,
    suffix: &'a [u8],
    /// The offset of the next entry.
    end: usize,
}

/// Where a key is, or would be.
struct Place<'a> {
    offset: usize,
    /// The entry at `offset`, which is the first that is not less than the key.
    entry: Option<Entry<'a>>,
    is_equal: bool,
    /// The length of the prefix that the key shares with the previous entry, and with the entry at `offset`.
    shared_before: usize,
    shared_after: usize,
}

#[inline]
fn entry_at(leaf: &[u8], offset: usize) -> Option<Entry<'_>> {
    let mut rest = Decoder(leaf.get(offset..)?);
    let (shared, len) = (rest.varint()? as usize, rest.varint()?);
    Some(Entry { shared, suffix: rest.bytes(len)?, end: leaf.len() - rest.0.len() })
}

fn entries(leaf: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    std::iter::successors(entry_at(leaf, 0), |entry| entry_at(leaf, entry.end))
}

#[inline]
fn put_entry(bytes: &mut Vec<u8>, shared: usize, suffix: [&[u8]; 2]) {
    bytes.put_varint(shared as u64);
    bytes.put_varint((suffix[0].len() + suffix[1].len()) as u64);
    suffix.iter().for_each(|part| bytes.extend_from_slice(part));
}

fn is_full(bytes: usize, keys: impl FnOnce() -> usize) -> bool {
    bytes > FULL_BYTES && (bytes > MAX_BYTES || keys() > FULL_KEYS)
}

/// Writes the bytes of leaves, from keys that come in ascending order.
#[derive(Default)]
pub struct LeafWriter {
    bytes: Vec<u8>,
    last_key: Vec<u8>,
    count: usize,
}

impl LeafWriter {
    /// Adds a key, unless it repeats the last one. If the leaf is three quarters full, it first gives that to `emit`.
    #[inline]
    pub fn push(&mut self, key: &[u8], emit: impl FnOnce(&[u8])) {
        if self.count > 0 && self.last_key == key {
            return;
        }
        if is_full(self.bytes.len() * 4 / 3, || self.count * 4 / 3) {
            emit(&self.bytes);
            self.bytes.clear();
            self.last_key.clear();
            self.count = 0;
        }
        let shared = shared_len(&self.last_key, key);
        put_entry(&mut self.bytes, shared, [&key[shared..], &[]]);
        key.clone_into(&mut self.last_key);
        self.count += 1;
    }

    /// Gives the last leaf to `emit`, if there was any key.
    pub fn finish(self, emit: impl FnOnce(&[u8])) {
        if self.count > 0 {
            emit(&self.bytes);
        }
    }
}

impl Leaf {
    fn of<'a>(keys: impl Iterator<Item = &'a [u8]>) -> Self {
        let (mut bytes, mut previous): (_, &[u8]) = (Vec::new(), &[]);
        for key in keys {
            let shared = shared_len(previous, key);
            put_entry(&mut bytes, shared, [&key[shared..], &[]]);
            previous = key;
        }
        Self(bytes.into())
    }

    /// Validates the bytes of a non-empty leaf, and returns the leaf and its number of keys. Sets `last` to its last
    /// key.
    pub fn parse(bytes: &[u8], last: &mut Vec<u8>) -> Option<(Self, u64)> {
        let (mut count, mut end) = (0, 0);
        last.clear();
        for Entry { shared, suffix, end: entry_end } in entries(bytes) {
            let is_next = match count {
                0 => shared == 0,
                _ => shared <= last.len() && !suffix.is_empty() && suffix.first() > last.get(shared),
            };
            if !is_next || shared + suffix.len() > MAX_KEY_LEN {
                return None;
            }
            last.truncate(shared);
            last.extend_from_slice(suffix);
            (count, end) = (count + 1, entry_end);
        }
        (count > 0 && end == bytes.len()).then(|| (Self(bytes.into()), count))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn first(&self) -> &[u8] {
        entry_at(&self.0, 0).map_or(&[], |entry| entry.suffix)
    }

    #[inline]
    pub fn prefetch(&self) {
        (0..self.0.len().min(FULL_BYTES)).step_by(64).for_each(|offset| cpu::prefetch(&self.0[offset]));
    }

    /// Searches without reconstructing any key. `matched` is the length of the prefix that `key` shares with the
    /// previous entry. An entry's suffix has to be compared only if its `shared` equals `matched`.
    #[inline]
    fn find(&self, key: &[u8]) -> Place<'_> {
        self.prefetch();
        let (mut offset, mut matched) = (0, 0);
        while let Some(entry) = entry_at(&self.0, offset) {
            let place = |is_equal, shared_after| Place {
                offset,
                entry: Some(entry),
                is_equal,
                shared_before: matched,
                shared_after,
            };
            if entry.shared < matched {
                return place(false, entry.shared);
            }
            if entry.shared == matched {
                let more = entry.suffix.iter().zip(&key[matched..]).take_while(|(a, b)| a == b).count();
                match entry.suffix.get(more).cmp(&key.get(matched + more)) {
                    Ordering::Less => matched += more,
                    order => return place(order == Ordering::Equal, matched + more),
                }
            }
            offset = entry.end;
        }
        Place { offset, entry: None, is_equal: false, shared_before: matched, shared_after: 0 }
    }

    /// Returns a copy of the leaf with `key` added, or `None` if the key is already present.
    pub fn with(&self, key: &[u8], scratch: &mut Vec<u8>) -> Option<Self> {
        let place = self.find(key);
        if place.is_equal {
            return None;
        }
        scratch.clear();
        scratch.extend_from_slice(&self.0[..place.offset]);
        put_entry(scratch, place.shared_before, [&key[place.shared_before..], &[]]);
        if let Some(next) = place.entry {
            put_entry(scratch, place.shared_after, [&next.suffix[place.shared_after - next.shared..], &[]]);
            scratch.extend_from_slice(&self.0[next.end..]);
        }
        Some(Self(scratch[..].into()))
    }

    /// Returns a copy of the leaf without `key`, or `None` if the key is not present.
    pub fn without(&self, key: &[u8], scratch: &mut Vec<u8>) -> Option<Self> {
        let place = self.find(key);
        if !place.is_equal {
            return None;
        }
        let removed = place.entry?;
        scratch.clear();
        scratch.extend_from_slice(&self.0[..place.offset]);
        if let Some(next) = entry_at(&self.0, removed.end) {
            let shared = removed.shared.min(next.shared);
            put_entry(scratch, shared, [&key[shared..next.shared], next.suffix]);
            scratch.extend_from_slice(&self.0[next.end..]);
        }
        Some(Self(scratch[..].into()))
    }

    /// If the leaf is full, returns its left half, a separator key and its right half.
    pub fn split(&self) -> Option<(Self, Vec<u8>, Self)> {
        if !is_full(self.0.len(), || entries(&self.0).count()) {
            return None;
        }
        let keys = self.keys();
        let half = keys.len() / 2;
        let (left, right) = (Self::of(keys.iter().take(half)), Self::of(keys.iter().skip(half)));
        Some((left, separator(keys.get(half - 1), keys.get(half)).to_vec(), right))
    }

    /// Whether it has so few keys that it should join a neighbour.
    pub fn is_sparse(&self) -> bool {
        self.0.len() < FULL_BYTES / 4 || self.0.len() < MAX_BYTES / 4 && entries(&self.0).nth(FULL_KEYS / 3).is_none()
    }

    pub fn joined(&self, next: &Self) -> Self {
        Self::of(self.keys().iter().chain(next.keys().iter()))
    }

    fn keys(&self) -> Keys {
        let mut keys = Keys::with_capacity(2 * FULL_KEYS, 2 * self.0.len());
        let _ = self.visit_from(None, &mut Vec::new(), &mut |key| {
            keys.push(key);
            ControlFlow::Continue(())
        });
        keys
    }

    /// Visits the keys from `start` on, in ascending order. `key` is the buffer in which each is reconstructed.
    #[inline]
    pub fn visit_from(
        &self,
        start: Option<&[u8]>,
        key: &mut Vec<u8>,
        visit: &mut impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        key.clear();
        let mut next = match start {
            // The found entry's shared prefix is also a prefix of `start`, so it can be copied from `start`.
            Some(start) => self.find(start).entry.inspect(|entry| key.extend_from_slice(&start[..entry.shared])),
            None => entry_at(&self.0, 0),
        };
        while let Some(Entry { shared, suffix, end }) = next {
            key.truncate(shared);
            key.extend_from_slice(suffix);
            visit(key)?;
            next = entry_at(&self.0, end);
        }
        ControlFlow::Continue(())
    }

    /// Visits the keys from `start` back, in descending order.
    pub fn visit_back_from(
        &self,
        start: Option<&[u8]>,
        visit: &mut impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        self.keys().iter().rev().skip_while(|&key| start.is_some_and(|start| key > start)).try_for_each(visit)
    }
}

/// The shortest key that is above `before` and not above `after`.
pub fn separator<'a>(before: &[u8], after: &'a [u8]) -> &'a [u8] {
    &after[..shared_len(before, after) + 1]
}
