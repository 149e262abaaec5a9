//! Builds a [`KeySet`] from unsorted keys, using little more memory than the finished set.
//!
//! The keys are sorted a small share at a time, into prefix-compressed runs. The runs are then merged, and each block
//! of a run is freed as soon as it has been read, so that the set's leaves can reuse its memory.

use std::cmp::Ordering;
use std::collections::binary_heap::PeekMut;
use std::collections::{BinaryHeap, VecDeque};

use super::keys::{Keys, head, shared_len};
use super::leaf::LeafWriter;
use super::{KeySet, KeySetBuilder};
use crate::log::codec::{Decoder, Encode};

/// The memory that sorting needs per key besides the key itself: its end offset in [`Keys`], its first eight bytes and
/// its index.
const SORTING_BYTES: usize = 24;
const MIN_RUN_BYTES: usize = 64 << 10;
/// A run may take this fraction of the bytes of all keys so far. That keeps the runs few when the keys are long.
const RUN_SHARE: usize = 32;
const BLOCK_BYTES: usize = 2 << 10;

pub struct KeySorter {
    unsorted: Keys,
    runs: Vec<Run>,
    min_run_bytes: usize,
    key_bytes: usize,
}

impl KeySorter {
    pub fn new(expected_keys: usize) -> Self {
        // With one byte of run size for each expected key, 16-byte keys make about 40 runs.
        let min_run_bytes = expected_keys.max(MIN_RUN_BYTES);
        Self { unsorted: Keys::default(), runs: Vec::new(), min_run_bytes, key_bytes: 0 }
    }

    #[inline]
    pub fn push(&mut self, key: &[u8]) {
        self.unsorted.push(key);
        self.key_bytes += key.len();
        let run_bytes = self.unsorted.byte_len() + self.unsorted.len() * SORTING_BYTES;
        if run_bytes >= self.min_run_bytes.max(self.key_bytes / RUN_SHARE) {
            self.runs.push(Run::of(&self.unsorted));
            self.unsorted.clear();
        }
    }

    pub fn finish(self) -> KeySet {
        let Self { unsorted, mut runs, .. } = self;
        if runs.is_empty() {
            return KeySet::of(&unsorted);
        }
        runs.push(Run::of(&unsorted));
        drop(unsorted);
        // The runs are boxed so that the heap moves only pointers.
        let mut heap = BinaryHeap::new();
        for mut run in runs {
            if run.advance().is_some() {
                heap.push(Box::new(run));
            }
        }
        let (mut builder, mut writer) = (KeySetBuilder::default(), LeafWriter::default());
        while let Some(mut run) = heap.peek_mut() {
            writer.push(&run.key, |leaf| _ = builder.push(leaf));
            if run.advance().is_none() {
                PeekMut::pop(run);
            }
        }
        writer.finish(|leaf| _ = builder.push(leaf));
        builder.finish()
    }
}

/// Keys in ascending order, with entries like those of a leaf. No entry spans two blocks.
struct Run {
    blocks: VecDeque<Box<[u8]>>,
    /// Where the next entry starts in the first block.
    offset: usize,
    /// The key that was read last, and its first bytes as a number.
    key: Vec<u8>,
    head: u64,
}

impl Run {
    fn of(keys: &Keys) -> Self {
        let (mut blocks, mut block) = (VecDeque::new(), Vec::new());
        let mut previous: &[u8] = &[];
        for key in keys.sorted_places().map(|at| keys.get(at)) {
            let shared = shared_len(previous, key);
            block.put_varint(shared as u64);
            block.put_varint((key.len() - shared) as u64);
            block.extend_from_slice(&key[shared..]);
            previous = key;
            if block.len() >= BLOCK_BYTES {
                blocks.push_back(block[..].into());
                block.clear();
            }
        }
        if !block.is_empty() {
            blocks.push_back(block[..].into());
        }
        Self { blocks, offset: 0, key: Vec::new(), head: 0 }
    }

    /// Reads the next key. Returns `None` at the end.
    #[inline]
    fn advance(&mut self) -> Option<()> {
        let block = self.blocks.front()?;
        let mut rest = Decoder(&block[self.offset..]);
        let (shared, len) = (rest.varint()?, rest.varint()?);
        self.key.truncate(shared as usize);
        self.key.extend_from_slice(rest.bytes(len)?);
        self.head = head(&self.key);
        self.offset = block.len() - rest.0.len();
        if self.offset == block.len() {
            self.blocks.pop_front();
            self.offset = 0;
        }
        Some(())
    }
}

/// The order is reversed, so that the run with the least key is at the top of a heap.
impl Ord for Run {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        (other.head, &other.key).cmp(&(self.head, &self.key))
    }
}

impl PartialOrd for Run {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Run {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Run {}
