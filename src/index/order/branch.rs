//! The nodes of the tree above its leaves.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::keys::{Keys, head, shared_len};
use super::leaf::Leaf;

const MAX_CHILDREN: usize = 64;
/// The approximate overhead per node of the allocator and of the reference counts in an `Arc`.
const NODE_OVERHEAD: usize = 32;

#[derive(Clone)]
pub enum Node {
    Leaf(Leaf),
    Branch(Arc<Branch>),
}

/// The result of splitting a full node: the separator key and the new right half.
type Split = Option<(Vec<u8>, Node)>;

#[derive(Clone)]
pub struct Branch {
    /// Child `n` has the keys from separator `n - 1` up to separator `n`.
    children: Vec<Node>,
    /// The common prefix of the separators, and in `heads` the next eight bytes of each. Nearly every search needs only
    /// these.
    prefix: Box<[u8]>,
    heads: Box<[u64]>,
    separators: Keys,
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Leaf::default())
    }
}

impl Branch {
    pub fn new<'a>(separators: impl Iterator<Item = &'a [u8]>, children: Vec<Node>) -> Self {
        let separators: Keys = separators.collect();
        let (first, last) =
            (separators.iter().next().unwrap_or_default(), separators.iter().next_back().unwrap_or_default());
        let prefix: Box<[u8]> = first[..shared_len(first, last)].into();
        let heads = separators.iter().map(|separator| head(&separator[prefix.len()..])).collect();
        Self { children, prefix, heads, separators }
    }

    /// Builds the next level of the tree above `nodes`. In both the input and the result, separator `n` precedes node
    /// `n`.
    pub fn level_above(separators: &Keys, nodes: Vec<Node>) -> (Keys, Vec<Node>) {
        let width = nodes.len().div_ceil(nodes.len().div_ceil(MAX_CHILDREN * 7 / 8));
        let (starts, mut nodes) = ((0..nodes.len()).step_by(width), nodes.into_iter());
        let branches = starts.clone().map(|start| {
            let children: Vec<Node> = nodes.by_ref().take(width).collect();
            Node::Branch(Arc::new(Self::new(
                (start + 1..start + children.len()).map(|at| separators.get(at)),
                children,
            )))
        });
        (starts.map(|start| separators.get(start)).collect(), branches.collect())
    }

    #[inline]
    fn child_for(&self, key: &[u8]) -> usize {
        let rest = match self.prefix.is_empty() {
            true => key,
            false => match key.strip_prefix(&*self.prefix) {
                Some(rest) => rest,
                None => return if *key < *self.prefix { 0 } else { self.heads.len() },
            },
        };
        // A linear count loads the cache lines in parallel. A binary search would wait for each cache miss in turn.
        let (wanted, heads) = (head(rest), &self.heads);
        let mut low = heads.iter().filter(|&&head| head < wanted).count();
        let mut high = low + heads[low..].iter().take_while(|&&head| head == wanted).count();
        while low < high {
            let middle = low.midpoint(high);
            if self.separators.get(middle) <= key { low = middle + 1 } else { high = middle }
        }
        low
    }

    /// Puts `added` in place of some separators. The children must have been changed to match.
    fn replace_separators(&mut self, removed: std::ops::Range<usize>, added: Option<&[u8]>) {
        let (before, after) = (self.separators.iter().take(removed.start), self.separators.iter().skip(removed.end));
        *self = Self::new(before.chain(added).chain(after), std::mem::take(&mut self.children));
    }

    fn add_child(&mut self, after: usize, (separator, child): (Vec<u8>, Node)) -> Split {
        self.children.reserve_exact(1);
        self.children.insert(after + 1, child);
        self.replace_separators(after..after, Some(&separator));
        if self.children.len() <= MAX_CHILDREN {
            return None;
        }
        let half = self.children.len() / 2;
        let right = Self::new(self.separators.iter().skip(half), self.children.split_off(half));
        let separator = self.separators.get(half - 1).to_vec();
        self.children.shrink_to_fit();
        self.replace_separators(half - 1..self.separators.len(), None);
        Some((separator, Node::Branch(Arc::new(right))))
    }

    /// Drops a child that has become empty, or joins a leaf that has become sparse with its neighbour.
    fn rebalance(&mut self, at: usize) {
        let left = at.saturating_sub(1);
        if self.children[at].is_empty() {
            self.children.remove(at);
            return self.replace_separators(left..left + 1, None);
        }
        if let [Node::Leaf(first), Node::Leaf(second), ..] = &self.children[left..]
            && [first, second][at - left].is_sparse()
        {
            let joined = first.joined(second);
            let (separator, leaves) = match joined.split() {
                Some((first, separator, second)) => (Some(separator), vec![first, second]),
                None => (None, vec![joined]),
            };
            self.children.splice(left..left + 2, leaves.into_iter().map(Node::Leaf));
            self.replace_separators(left..left + 1, separator.as_deref());
        }
    }
}

impl Node {
    fn is_empty(&self) -> bool {
        match self {
            Self::Leaf(leaf) => leaf.bytes().is_empty(),
            Self::Branch(branch) => branch.children.is_empty(),
        }
    }

    /// If this is a branch with at most one child, returns the node that can replace it.
    pub fn only_child(&self) -> Option<Self> {
        match self {
            Self::Branch(branch) if branch.children.len() <= 1 => {
                Some(branch.children.first().cloned().unwrap_or_default())
            }
            _ => None,
        }
    }

    /// Starts loading the leaf for this key.
    pub fn prefetch(&self, key: &[u8]) {
        match self {
            Self::Leaf(leaf) => leaf.prefetch(),
            Self::Branch(branch) => branch.children[branch.child_for(key)].prefetch(key),
        }
    }

    /// Inserts a key, and returns the split if the node had to be split. Returns `None` if the key is already present.
    pub fn insert(&mut self, key: &[u8], scratch: &mut Vec<u8>) -> Option<Split> {
        match self {
            Self::Leaf(leaf) => {
                let lines_before = leaf.bytes().len() / 64;
                *leaf = leaf.with(key, scratch)?;
                // Checking whether the leaf is full counts its keys, which costs as much as the insert. So check only
                // when its size crosses a multiple of 64 bytes.
                let halves = if leaf.bytes().len() / 64 > lines_before { leaf.split() } else { None };
                Some(halves.map(|(left, separator, right)| {
                    *leaf = left;
                    (separator, Self::Leaf(right))
                }))
            }
            Self::Branch(branch) => {
                let (at, branch) = (branch.child_for(key), Arc::make_mut(branch));
                Some(branch.children[at].insert(key, scratch)?.and_then(|split| branch.add_child(at, split)))
            }
        }
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: &[u8], scratch: &mut Vec<u8>) -> bool {
        match self {
            Self::Leaf(leaf) => leaf.without(key, scratch).map(|smaller| *leaf = smaller).is_some(),
            Self::Branch(branch) => {
                let (at, branch) = (branch.child_for(key), Arc::make_mut(branch));
                let was_there = branch.children[at].remove(key, scratch);
                branch.rebalance(at);
                was_there
            }
        }
    }

    /// Visits the leaves forwards or backwards, beginning with the leaf for `start`. Only that leaf is passed `start`.
    pub fn visit(
        &self,
        start: Option<&[u8]>,
        is_reversed: bool,
        visit: &mut impl FnMut(&Leaf, Option<&[u8]>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let (children, mut start) = match self {
            Self::Leaf(leaf) => return visit(leaf, start),
            Self::Branch(branch) => (&branch.children, start.map(|start| (branch.child_for(start), start))),
        };
        let (step, end) = if is_reversed { (-1, children.len() - 1) } else { (1, 0) };
        let mut at = start.map_or(end, |(at, _)| at);
        while let Some(child) = children.get(at) {
            at = at.wrapping_add_signed(step);
            if let Some(Self::Leaf(next)) = children.get(at) {
                next.prefetch();
            }
            child.visit(start.take().map(|(_, start)| start), is_reversed, visit)?;
        }
        ControlFlow::Continue(())
    }

    pub fn memory_bytes(&self) -> usize {
        match self {
            Self::Leaf(leaf) => NODE_OVERHEAD + leaf.bytes().len(),
            Self::Branch(branch) => {
                let own = size_of::<Branch>()
                    + branch.prefix.len()
                    + size_of_val(&*branch.heads)
                    + branch.separators.memory_bytes();
                let children = branch.children.iter().map(|child| size_of::<Self>() + child.memory_bytes());
                NODE_OVERHEAD + own + children.sum::<usize>()
            }
        }
    }
}
