//! The sorted keys of a namespace, without values, in a copy-on-write B+ tree. Clones share their unchanged nodes.

mod branch;
mod keys;
mod leaf;
mod sorter;

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use branch::{Branch, Node};
pub use keys::Keys;
use leaf::{Leaf, LeafWriter, separator};
pub use sorter::KeySorter;

/// A smaller tree stays in the cache, and gains nothing from prefetching.
const CACHED_KEYS: u64 = 1 << 16;

#[derive(Clone, Default)]
pub struct KeySet {
    root: Node,
    len: u64,
}

/// Makes a set from its leaves, in order.
#[derive(Default)]
pub struct KeySetBuilder {
    /// The leaves so far. `separators` has, for each leaf, a key that separates it from the previous leaf.
    nodes: Vec<Node>,
    separators: Keys,
    last_key: Vec<u8>,
    len: u64,
}

impl KeySetBuilder {
    /// Adds a leaf in the format of [`KeySet::for_each_leaf`]. Returns `None` if the bytes are not a valid leaf, or if
    /// its keys do not sort after the earlier keys.
    pub fn push(&mut self, bytes: &[u8]) -> Option<()> {
        let before = self.last_key.clone();
        let (leaf, len) = Leaf::parse(bytes, &mut self.last_key)?;
        if self.nodes.is_empty() {
            self.separators.push(&[]);
        } else if *before < *leaf.first() {
            self.separators.push(separator(&before, leaf.first()));
        } else {
            return None;
        }
        self.nodes.push(Node::Leaf(leaf));
        self.len += len;
        Some(())
    }

    pub fn finish(self) -> KeySet {
        let Self { mut nodes, mut separators, len, .. } = self;
        while nodes.len() > 1 {
            (separators, nodes) = Branch::level_above(&separators, nodes);
        }
        KeySet { root: nodes.pop().unwrap_or_default(), len }
    }
}

impl KeySet {
    pub fn of(keys: &Keys) -> Self {
        let (mut builder, mut writer) = (KeySetBuilder::default(), LeafWriter::default());
        for at in keys.sorted_places() {
            writer.push(keys.get(at), |leaf| _ = builder.push(leaf));
        }
        writer.finish(|leaf| _ = builder.push(leaf));
        builder.finish()
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// Inserts or removes each key whose index in `keys` is in `places`, in that order.
    pub fn apply(&mut self, keys: &Keys, places: Range<usize>, is_insert: impl Fn(usize) -> bool) {
        const AHEAD: usize = 4;
        let mut scratch = Vec::with_capacity(1_024);
        for at in places.clone() {
            if at + AHEAD < places.end && self.len > CACHED_KEYS {
                self.root.prefetch(keys.get(at + AHEAD));
            }
            if is_insert(at) {
                self.insert(keys.get(at), &mut scratch)
            } else {
                self.remove(keys.get(at), &mut scratch)
            }
        }
    }

    fn insert(&mut self, key: &[u8], scratch: &mut Vec<u8>) {
        let Some(split) = self.root.insert(key, scratch) else { return };
        self.len += 1;
        if let Some((separator, right)) = split {
            let children = vec![std::mem::take(&mut self.root), right];
            self.root = Node::Branch(Arc::new(Branch::new([&separator[..]].into_iter(), children)));
        }
    }

    /// `scratch` is any buffer. Reusing one saves an allocation.
    pub fn remove(&mut self, key: &[u8], scratch: &mut Vec<u8>) {
        self.len -= u64::from(self.root.remove(key, scratch));
        while let Some(only) = self.root.only_child() {
            self.root = only;
        }
    }

    /// Visits the keys from `start` in ascending order, or descending if `is_reversed`, until `visit` returns `Break`.
    pub fn visit(
        &self,
        start: Option<&[u8]>,
        is_reversed: bool,
        mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut scratch = Vec::with_capacity(64);
        self.root.visit(start, is_reversed, &mut |leaf, start| match is_reversed {
            true => leaf.visit_back_from(start, &mut visit),
            false => leaf.visit_from(start, &mut scratch, &mut visit),
        })
    }

    /// Visits the bytes of each leaf that has keys, in order.
    pub fn for_each_leaf<E>(&self, mut visit: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        let mut outcome = Ok(());
        let _ = self.root.visit(None, false, &mut |leaf, _| {
            outcome = if leaf.bytes().is_empty() { Ok(()) } else { visit(leaf.bytes()) };
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        outcome
    }

    pub fn memory_bytes(&self) -> u64 {
        self.root.memory_bytes() as u64
    }
}
