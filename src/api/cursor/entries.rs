//! The entries that a cursor has copied out of the log, and lends to its caller.

use std::fmt;
use std::ops::Range;

use crate::api::Metadata;
use crate::base::{Result, limits};
use crate::engine::{Engine, Hit, Payload};
use crate::index::Keys;

/// One key of a scan.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Entry<'a> {
    /// The key.
    pub key: &'a [u8],
    /// The value. Empty in a scan of keys only.
    pub value: &'a [u8],
    /// The value's size, write time and deadline.
    pub metadata: Metadata,
}

/// Consecutive entries of a scan, from [`Cursor::next_entries`](crate::Cursor::next_entries).
#[derive(Clone)]
pub struct Entries<'a> {
    buffer: &'a EntryBuffer,
    remaining: Range<usize>,
}

#[derive(Default)]
pub struct EntryBuffer {
    keys: Keys,
    values: Vec<u8>,
    /// For each entry, where its value lies in `values`, and its metadata.
    details: Vec<(Range<usize>, Metadata)>,
}

impl EntryBuffer {
    #[inline]
    pub fn len(&self) -> usize {
        self.details.len()
    }

    #[inline]
    pub fn byte_len(&self) -> usize {
        self.keys.byte_len() + self.values.len()
    }

    #[inline]
    pub fn clear(&mut self) {
        self.keys.clear();
        self.values.clear();
        self.details.clear();
    }

    /// Adds an entry. If that fails, the earlier entries stay as they are.
    #[inline]
    pub fn push(&mut self, engine: &Engine, key: &[u8], hit: &Hit<'_>, with_value: bool) -> Result<()> {
        let start = self.values.len();
        if with_value {
            limits::make_room(&mut self.values, usize::try_from(hit.len()).unwrap_or(usize::MAX))?;
            match hit.payload {
                Payload::Inline(value) => self.values.extend_from_slice(value),
                _ => {
                    self.values.resize(start + hit.len() as usize, 0);
                    engine.copy_value_into(hit, &mut self.values[start..])?;
                }
            }
        }
        self.keys.push(key);
        self.details.push((start..self.values.len(), Metadata::of(hit)));
        Ok(())
    }

    #[inline]
    pub fn entries(&self) -> Entries<'_> {
        Entries { buffer: self, remaining: 0..self.len() }
    }

    /// Takes the key and the value out of a buffer that has one entry. The value is not copied again.
    pub fn take_only_entry(&mut self) -> (Vec<u8>, Vec<u8>) {
        (self.keys.get(0).to_vec(), std::mem::take(&mut self.values))
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        let at = self.remaining.next()?;
        let (value, metadata) = self.buffer.details[at].clone();
        Some(Entry { key: self.buffer.keys.get(at), value: &self.buffer.values[value], metadata })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.remaining.size_hint()
    }
}

impl ExactSizeIterator for Entries<'_> {}

impl fmt::Debug for Entries<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_list().entries(self.clone()).finish()
    }
}
