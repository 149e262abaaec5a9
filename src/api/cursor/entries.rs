//! The entries that a cursor has copied out of the log, and lends to its caller.

use std::{fmt, slice};

use crate::api::{Metadata, RawMetadata};
use crate::base::{Result, limits};
use crate::engine::{Engine, Hit, Payload};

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
    bytes: &'a [u8],
    entries: slice::Iter<'a, Buffered>,
}

/// Enough for a typical entry, so that a short scan allocates only once.
const FIRST_CAPACITY: usize = 512;

pub struct EntryBuffer {
    /// Each entry's value, followed by its key.
    bytes: Vec<u8>,
    entries: Vec<Buffered>,
}

/// The offsets of one entry in the buffer, and its metadata.
#[derive(Clone, Copy)]
struct Buffered {
    value_start: usize,
    key_start: usize,
    end: usize,
    metadata: RawMetadata,
}

impl EntryBuffer {
    pub fn new() -> Self {
        Self { bytes: Vec::with_capacity(FIRST_CAPACITY), entries: Vec::new() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub fn byte_len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.entries.clear();
    }

    /// Adds an entry. If that fails, the earlier entries stay as they are.
    #[inline(always)]
    pub fn push(&mut self, engine: &Engine, key: &[u8], hit: Hit<'_>, with_value: bool) -> Result<()> {
        let value_start = self.bytes.len();
        match hit.payload {
            _ if !with_value => {}
            Payload::Inline(value) => {
                limits::make_room(&mut self.bytes, value.len() + key.len())?;
                self.bytes.extend_from_slice(value);
            }
            Payload::Compressed(_) => engine.copy_value_into(&hit, self.add_zeros(hit.len(), key.len())?)?,
            // The blob is opened first, because that verifies its length.
            Payload::Blob(blob) => _ = engine.open_blob(blob)?.read_at(0, self.add_zeros(hit.len(), key.len())?)?,
        }
        let key_start = self.bytes.len();
        self.bytes.extend_from_slice(key);
        self.entries.push(Buffered { value_start, key_start, end: self.bytes.len(), metadata: RawMetadata::of(&hit) });
        Ok(())
    }

    /// Appends `len` zeros and returns them. Also reserves `spare` bytes after them.
    fn add_zeros(&mut self, len: u64, spare: usize) -> Result<&mut [u8]> {
        let start = self.bytes.len();
        limits::make_room(&mut self.bytes, (len as usize).saturating_add(spare))?;
        self.bytes.resize(start + len as usize, 0);
        Ok(&mut self.bytes[start..])
    }

    #[inline]
    pub fn entries(&self) -> Entries<'_> {
        Entries { bytes: &self.bytes, entries: self.entries.iter() }
    }

    pub fn last_key(&self) -> Option<&[u8]> {
        self.entries.last().map(|last| &self.bytes[last.key_start..last.end])
    }

    /// Takes the key and the value out of a buffer that has one entry. A long value is not copied again.
    pub fn take_only_entry(&mut self) -> (Vec<u8>, Vec<u8>) {
        let key = self.bytes.split_off(self.entries[0].key_start);
        let value =
            if self.bytes.len() < FIRST_CAPACITY { self.bytes.clone() } else { std::mem::take(&mut self.bytes) };
        (key, value)
    }
}

impl<'a> Entries<'a> {
    /// The next key and value, and their metadata as it is stored.
    #[inline]
    pub(crate) fn next_raw(&mut self) -> Option<(&'a [u8], &'a [u8], RawMetadata)> {
        let Buffered { value_start, key_start, end, metadata } = *self.entries.next()?;
        Some((&self.bytes[key_start..end], &self.bytes[value_start..key_start], metadata))
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        let (key, value, metadata) = self.next_raw()?;
        Some(Entry { key, value, metadata: metadata.into() })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.entries.size_hint()
    }
}

impl ExactSizeIterator for Entries<'_> {}

impl fmt::Debug for Entries<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_list().entries(self.clone()).finish()
    }
}
