//! What a scan visits, and in what order.

use std::ops::{Bound, RangeBounds};

use crate::api::key_range::KeyRange;
use crate::base::Result;
use crate::base::tuple::{self, Element};

/// Which keys [`Reader::scan`](crate::Reader::scan) visits, and how.
///
/// With the option `ordered`, a sorted scan takes time in proportion to the keys that it returns. Without it, the first
/// step reads every key of the namespace, even for a narrow range, and sorts the matching keys in memory.
///
/// ```
/// use hashkv::{Reader, Scan, Writer};
///
/// # let folder = tempfile::tempdir()?;
/// # let db = hashkv::Db::open(folder.path(), Default::default())?;
/// for key in ["user:1", "user:2", "order:1"] {
///     db.put(key.as_bytes(), b"")?;
/// }
/// let mut users = db.scan(Scan::all().prefix(b"user:").reverse())?;
/// assert_eq!(users.next_entry()?.map(|entry| entry.key), Some(&b"user:2"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Scan {
    pub(crate) has_values: bool,
    pub(crate) is_sorted: bool,
    pub(crate) is_reversed: bool,
    prefix: Vec<u8>,
    /// The smallest key that is greater than every key with the prefix, if there is one.
    after_prefix: Option<Vec<u8>>,
    range: (Bound<Vec<u8>>, Bound<Vec<u8>>),
}

impl Scan {
    /// Every key with its value, in no particular order and in bounded memory.
    pub fn all() -> Self {
        let range = (Bound::Unbounded, Bound::Unbounded);
        Self { has_values: true, is_sorted: false, is_reversed: false, prefix: Vec::new(), after_prefix: None, range }
    }

    /// Leaves the values out.
    pub fn keys_only(self) -> Self {
        Self { has_values: false, ..self }
    }

    /// In ascending order of the keys' bytes.
    pub fn sorted(self) -> Self {
        Self { is_sorted: true, ..self }
    }

    /// In descending order.
    pub fn reverse(self) -> Self {
        Self { is_reversed: true, ..self.sorted() }
    }

    /// Only the keys that start with `prefix`, sorted.
    pub fn prefix(self, prefix: &[u8]) -> Self {
        let after_prefix =
            prefix.iter().rposition(|&byte| byte != 0xff).map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
        Self { prefix: prefix.to_vec(), after_prefix, ..self.sorted() }
    }

    /// Only the keys from `start` to `end`, sorted. `start` is the lower bound in either direction.
    pub fn range(self, start: Bound<&[u8]>, end: Bound<&[u8]>) -> Self {
        Self { range: (start.map(<[u8]>::to_vec), end.map(<[u8]>::to_vec)), ..self.sorted() }
    }

    /// Only the [tuple keys](crate::tuple) whose first elements are these, sorted. It replaces any range.
    ///
    /// Unlike `prefix` of the packed elements, this excludes keys that continue the last text or bytes with a NUL.
    pub fn tuple_prefix(self, elements: &[Element]) -> Result<Self> {
        let start = tuple::pack(elements)?;
        Ok(self.range(Bound::Included(&start), Bound::Excluded(&[&start[..], &[0xff]].concat())))
    }

    /// The keys that the scan has passed once it has returned the key `last`. `None` means that it has ended.
    pub(crate) fn covered_through(&self, last: Option<&[u8]>) -> KeyRange {
        let (lower, upper) = self.bounds();
        match last {
            Some(last) if self.is_reversed => KeyRange::new(Bound::Included(last), upper),
            Some(last) if self.is_sorted => KeyRange::new(lower, Bound::Included(last)),
            _ => KeyRange::new(lower, upper),
        }
    }

    pub(crate) fn matches(&self, key: &[u8]) -> bool {
        RangeBounds::<[u8]>::contains(&self.bounds(), key)
    }

    /// The start and end bounds, in the direction of the scan.
    pub(crate) fn ends(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        let (lower, upper) = self.bounds();
        if self.is_reversed { (upper, lower) } else { (lower, upper) }
    }

    /// The lower and upper bounds of the intersection of the range and the prefix.
    fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        let lower = self.range.0.as_ref().map(Vec::as_slice);
        let upper = self.range.1.as_ref().map(Vec::as_slice);
        let lower = match lower {
            Bound::Included(key) | Bound::Excluded(key) if *key >= *self.prefix => lower,
            _ => Bound::Included(&self.prefix[..]),
        };
        match (upper, self.after_prefix.as_deref()) {
            (Bound::Included(key) | Bound::Excluded(key), Some(after)) if key < after => (lower, upper),
            (_, after) => (lower, after.map_or(upper, Bound::Excluded)),
        }
    }
}
