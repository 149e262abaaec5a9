//! Ranges of keys.

use std::ops::Bound;

/// The keys with `start <= key < end`. An `end` of `None` is no limit.
#[derive(Clone, Debug)]
pub struct KeyRange {
    pub start: Vec<u8>,
    pub end: Option<Vec<u8>>,
}

impl KeyRange {
    pub const EMPTY: Self = Self { start: Vec::new(), end: Some(Vec::new()) };

    pub fn new(lower: Bound<&[u8]>, upper: Bound<&[u8]>) -> Self {
        // Adding a zero byte gives the smallest key that is greater.
        let successor = |key: &[u8]| [key, &[0]].concat();
        let start = match lower {
            Bound::Included(key) => key.to_vec(),
            Bound::Excluded(key) => successor(key),
            Bound::Unbounded => Vec::new(),
        };
        let end = match upper {
            Bound::Included(key) => Some(successor(key)),
            Bound::Excluded(key) => Some(key.to_vec()),
            Bound::Unbounded => None,
        };
        Self { start, end }
    }

    fn ends_after(&self, key: &[u8]) -> bool {
        self.end.as_deref().is_none_or(|end| key < end)
    }
}

/// A union of ranges, kept sorted and without overlaps, so that a lookup takes logarithmic time.
pub struct KeyRanges(Vec<KeyRange>);

impl KeyRanges {
    pub fn new(mut ranges: Vec<KeyRange>) -> Self {
        ranges.retain(|range| range.ends_after(&range.start));
        ranges.sort_by(|a, b| a.start.cmp(&b.start));
        let mut merged: Vec<KeyRange> = Vec::new();
        for range in ranges {
            match merged.last_mut() {
                Some(last) if last.ends_after(&range.start) => {
                    last.end = last.end.take().zip(range.end).map(|(a, b)| a.max(b));
                }
                _ => merged.push(range),
            }
        }
        Self(merged)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        let starting_earlier = &self.0[..self.0.partition_point(|range| *range.start <= *key)];
        starting_earlier.last().is_some_and(|range| range.ends_after(key))
    }
}
