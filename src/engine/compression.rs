//! Compressing values when they are written, and decompressing them when they are read.

use std::sync::atomic::Ordering::Relaxed;

use super::{Committer, Engine, Hit, Write};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Guard;
use crate::log::compression::{self, BLOCK_LEN, Compressed, DictionaryChange, DictionaryFile};
use crate::log::{Draft, Kind, LargeValue, Record, RecordHeader, Room, Segment};
use crate::state::{Found, Keyspace, View};

/// A compressed value, as it is stored in the log.
pub struct Encoded {
    pub bytes: Vec<u8>,
    /// The number of bytes that compression saved.
    saved: u64,
    /// The keyspace id and the dictionary that the value was compressed with, if any.
    dictionary: Option<(u64, DictionaryFile)>,
}

impl Engine {
    /// Whether compression is enabled and the store has been upgraded to format 2.
    #[inline]
    pub fn compresses(&self) -> bool {
        self.compresses.load(Relaxed)
    }

    /// Turns compression on. The caller must hold the maintenance lock, and the manifest must already have format 2.
    pub fn start_compressing(&self) {
        self.compresses.store(true, Relaxed);
    }

    /// Whether a value of this length is written without any attempt to compress it.
    #[inline]
    pub fn stores_as_is(&self, keyspace: &Keyspace, len: usize) -> bool {
        !self.compresses() || keyspace.compression_stats.skips(len)
    }

    /// Tries to compress a value, and adds it to the statistics that decide when the keyspace's dictionary is reviewed.
    #[inline(never)]
    pub fn compress(&self, view: &View, keyspace: &Keyspace, value: &[u8], guard: &Guard<'_>) -> Option<Encoded> {
        let encoded = Self::encode(view, keyspace.id, value, guard);
        if keyspace.compression_stats.note(value.len(), encoded.is_some()) {
            self.signals.maintenance.raise();
        }
        encoded
    }

    /// Compresses a value with the keyspace's current dictionary. If the dictionary cannot be read, compresses without
    /// it, so that a damaged dictionary does not stop writes.
    pub fn encode(view: &View, keyspace: u64, value: &[u8], guard: &Guard<'_>) -> Option<Encoded> {
        let dictionaries = &view.files.dictionaries;
        let current = dictionaries.current(keyspace, guard).filter(|_| value.len() <= BLOCK_LEN);
        let loaded = current.and_then(|dictionary| Some((dictionary, dictionaries.encoder(dictionary, guard)?)));
        let bytes = compression::compress(value, loaded.map(|(dictionary, encoder)| (dictionary.number(), encoder)))?;
        let saved = value.len() - bytes.len();
        let dictionary = loaded.map(|(dictionary, _)| (keyspace, dictionary.file));
        Some(Encoded { bytes, saved: saved as u64, dictionary })
    }

    /// Whether the dictionaries that these values use are all still current. One may have been withdrawn or replaced
    /// while the caller waited for the write lock.
    pub(super) fn dictionaries_are_current<'a>(
        committer: &Committer<'_>,
        encoded: impl IntoIterator<Item = &'a Encoded>,
        guard: &Guard<'_>,
    ) -> bool {
        let current = |keyspace| committer.view.files.dictionaries.current(keyspace, guard).map(|current| current.file);
        let mut needed = encoded.into_iter().filter_map(|encoded| encoded.dictionary);
        needed.all(|(keyspace, file)| current(keyspace) == Some(file))
    }

    /// Adds the bytes that compression saved to the user's bytes, so that write amplification is relative to the
    /// uncompressed values. The caller must hold the write lock.
    pub(super) fn count_saved<'a>(&self, encoded: impl IntoIterator<Item = &'a Encoded>) {
        for encoded in encoded {
            if let Some(writing) = self.role.writing() {
                writing.counters.add_user(encoded.saved);
            }
        }
    }

    /// Decompresses a value into `buffer`, which must have the uncompressed length.
    #[inline(never)]
    pub fn decode_into(&self, hit: &Hit<'_>, value: Compressed<'_>, buffer: &mut [u8]) -> Result<()> {
        let uncommitted = || Error::new(ErrorKind::InvalidArgument, "a value is compressed only once it is committed");
        let (segment, position) = hit.record.ok_or_else(uncommitted)?;
        value.decode_into(segment, position, buffer, &self.pin())
    }

    /// Decompresses the value of a put, or returns `None` if it is not compressed. The record's checksum must have been
    /// verified, and it must not refer to a blob.
    pub fn decode(segment: &Segment, record: &Record<'_>, guard: &Guard<'_>) -> Result<Option<Vec<u8>>> {
        if !record.header().compressed {
            return Ok(None);
        }
        let value = Compressed::of_record(segment, record.position, record.value())?;
        value.decode(segment, record.position, guard).map(Some)
    }

    /// Whether `copy` has the same value, write time and deadline as `original`. The values are compared uncompressed.
    pub fn is_copy_of(&self, original: &Found<'_>, copy: &Found<'_>, guard: &Guard<'_>) -> Result<bool> {
        let metadata = |header: &RecordHeader| (header.kind, header.written_at, header.expires_at);
        let (old, new) = (&original.record, &copy.record);
        if metadata(old.header()) != metadata(new.header()) {
            return Ok(false);
        }
        if old.header().kind == Kind::PUT {
            let old_value = Self::decode(original.segment, old, guard)?;
            let new_value = Self::decode(copy.segment, new, guard)?;
            return Ok(old_value.as_deref().unwrap_or(old.value()) == new_value.as_deref().unwrap_or(new.value()));
        }
        match LargeValue::decode(old.value()).zip(LargeValue::decode(new.value())) {
            Some((old, new)) if old != new && old.len == new.len => self.open_blob(old)?.equals(&self.open_blob(new)?),
            _ => Ok(old.value() == new.value()),
        }
    }

    /// Commits a record that changes the dictionaries. The caller must hold the maintenance lock.
    pub fn change_dictionaries(
        &self,
        committer: &mut Committer<'_>,
        keyspace: u64,
        change: DictionaryChange,
    ) -> Result<()> {
        // Set the flag so that older versions, which do not know this record, report unsupported compression.
        let header =
            RecordHeader { compressed: true, ..RecordHeader::new(Kind::DICTIONARY, keyspace, self.clock.write_time()) };
        committer
            .commit_unacknowledged(&mut [Write::other(Draft::new(header, &[], &change.encode()))], Room::Maintenance)
    }
}
