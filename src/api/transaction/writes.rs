//! A transaction's writes to one namespace, in a balanced tree (an AA tree) whose clones share their nodes.
//!
//! The map of `immutable-chunkmap` is not used here, because it takes linear time to find the start of a range.

use std::cmp::Ordering;
use std::ops::Bound;
use std::sync::Arc;

use super::pending::Pending;
use crate::log::Kind;

/// A clone takes constant time. A later insert copies only the nodes on the path to its key.
#[derive(Clone, Default)]
pub struct Writes(Option<Arc<Node>>);

#[derive(Clone)]
struct Node {
    key: Arc<[u8]>,
    pending: Pending,
    left: Writes,
    right: Writes,
    /// A leaf has level 1. The left child and the right child's right child have a lower level than this node.
    level: u8,
    /// Whether this node or one below it is a put. It lets a search pass over any number of deletes at once.
    has_put: bool,
}

impl Node {
    fn is_put(&self) -> bool {
        self.pending.kind != Kind::DELETE
    }

    fn update_has_put(&mut self) {
        self.has_put = self.is_put() || self.left.has_put() || self.right.has_put();
    }
}

impl Writes {
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Pending> {
        let mut node = self.0.as_deref()?;
        loop {
            node = match key.cmp(&node.key) {
                Ordering::Less => node.left.0.as_deref()?,
                Ordering::Greater => node.right.0.as_deref()?,
                Ordering::Equal => return Some(&node.pending),
            };
        }
    }

    /// The first key that has a put, searching forwards from `start`, or backwards if `is_reversed`.
    pub fn first_put(&self, start: Bound<&[u8]>, is_reversed: bool) -> Option<&Arc<[u8]>> {
        let node = self.0.as_deref()?;
        if !node.has_put {
            return None;
        }
        let (earlier, later) = if is_reversed { (&node.right, &node.left) } else { (&node.left, &node.right) };
        let is_in_range = match start {
            Bound::Included(start) if is_reversed => *node.key <= *start,
            Bound::Excluded(start) if is_reversed => *node.key < *start,
            Bound::Included(start) => *node.key >= *start,
            Bound::Excluded(start) => *node.key > *start,
            Bound::Unbounded => true,
        };
        if is_in_range {
            if let Some(key) = earlier.first_put(start, is_reversed) {
                return Some(key);
            }
            if node.is_put() {
                return Some(&node.key);
            }
        }
        later.first_put(start, is_reversed)
    }

    /// Visits the puts and the deletes, in the order of their keys.
    pub fn for_each<'a>(&'a self, visit: &mut impl FnMut(&'a [u8], &'a Pending)) {
        if let Some(node) = &self.0 {
            node.left.for_each(visit);
            visit(&node.key, &node.pending);
            node.right.for_each(visit);
        }
    }

    /// Replaces any earlier write to the key.
    pub fn insert(&mut self, key: &[u8], pending: Pending) {
        let Some(node) = &mut self.0 else {
            let has_put = pending.kind != Kind::DELETE;
            let leaf = Node { key: key.into(), pending, left: Self(None), right: Self(None), level: 1, has_put };
            self.0 = Some(Arc::new(leaf));
            return;
        };
        let node = Arc::make_mut(node);
        match key.cmp(&node.key) {
            Ordering::Less => node.left.insert(key, pending),
            Ordering::Greater => node.right.insert(key, pending),
            Ordering::Equal => node.pending = pending,
        }
        node.update_has_put();
        self.skew();
        self.split();
    }

    /// Rotates to the right if the left child has reached the level of the root.
    fn skew(&mut self) {
        let Some(mut root) = self.0.take_if(|root| root.left.level() == root.level) else { return };
        let old_root = Arc::make_mut(&mut root);
        *self = std::mem::take(&mut old_root.left);
        if let Some(new_root) = self.0.as_mut().map(Arc::make_mut) {
            old_root.left = std::mem::take(&mut new_root.right);
            old_root.update_has_put();
            new_root.right = Self(Some(root));
            new_root.update_has_put();
        }
    }

    /// Rotates to the left, and raises the new root, if three nodes in a row have the same level.
    fn split(&mut self) {
        let is_too_long = |root: &Node| root.right.0.as_ref().is_some_and(|right| right.right.level() == root.level);
        let Some(mut root) = self.0.take_if(|root| is_too_long(root)) else { return };
        let old_root = Arc::make_mut(&mut root);
        *self = std::mem::take(&mut old_root.right);
        if let Some(new_root) = self.0.as_mut().map(Arc::make_mut) {
            old_root.right = std::mem::take(&mut new_root.left);
            old_root.update_has_put();
            new_root.left = Self(Some(root));
            new_root.level += 1;
            new_root.update_has_put();
        }
    }

    fn level(&self) -> u8 {
        self.0.as_ref().map_or(0, |node| node.level)
    }

    fn has_put(&self) -> bool {
        self.0.as_ref().is_some_and(|node| node.has_put)
    }
}
