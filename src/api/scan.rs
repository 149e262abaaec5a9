//! What a scan visits, and in what order.

use std::ops::{Bound, RangeBounds};

/// Which keys [`Reader::scan`](crate::Reader::scan) visits, and how.
///
/// The index has no order. A sorted scan therefore reads every key of the namespace at its first step, however narrow
/// its range, and sorts those that match in memory.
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
    range: (Bound<Vec<u8>>, Bound<Vec<u8>>),
}

impl Scan {
    /// Every key with its value, in no particular order and in bounded memory.
    pub fn all() -> Self {
        let range = (Bound::Unbounded, Bound::Unbounded);
        Self { has_values: true, is_sorted: false, is_reversed: false, prefix: Vec::new(), range }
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
        Self { prefix: prefix.to_vec(), ..self.sorted() }
    }

    /// Only the keys from `start` to `end`, sorted. `start` is the lower bound in either direction.
    pub fn range(self, start: Bound<&[u8]>, end: Bound<&[u8]>) -> Self {
        Self { range: (start.map(<[u8]>::to_vec), end.map(<[u8]>::to_vec)), ..self.sorted() }
    }

    pub(crate) fn matches(&self, key: &[u8]) -> bool {
        let range = (self.range.0.as_ref().map(Vec::as_slice), self.range.1.as_ref().map(Vec::as_slice));
        key.starts_with(&self.prefix) && RangeBounds::<[u8]>::contains(&range, key)
    }
}
