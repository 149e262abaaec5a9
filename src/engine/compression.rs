//! Compressing values on their way into the log, and decoding them on their way out.

use std::sync::atomic::Ordering::Relaxed;

use super::{Engine, Hit, Write, WriteLock};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Guard;
use crate::log::compression::{self, BLOCK_LEN, Compressed, DictionaryChange, DictionaryFile};
use crate::log::{Draft, Kind, Label, LargeValue, Record, Room, Segment};
use crate::state::{Found, Keyspace, View};

/// What is stored in place of a value.
pub struct Encoded {
    pub bytes: Vec<u8>,
    /// How much longer the value is.
    saved: u64,
    /// The dictionary that it needs, with its keyspace.
    dictionary: Option<(u64, DictionaryFile)>,
}

impl Engine {
    /// Whether the option is on, and the store has been made one of format 2.
    #[inline(always)]
    pub fn compresses(&self) -> bool {
        self.compresses.load(Relaxed)
    }

    /// For the holder of the maintenance lock, who has seen to it that the manifest is of format 2.
    pub fn start_compressing(&self) {
        self.compresses.store(true, Relaxed);
    }

    /// Whether a value of this length is written without a try at compressing it.
    #[inline(always)]
    pub fn stores_as_is(&self, keyspace: &Keyspace, len: usize) -> bool {
        !self.compresses() || keyspace.intake.skips(len)
    }

    /// Tries to compress a value, and counts it towards the keyspace's next review.
    #[inline(never)]
    pub fn compress(&self, view: &View, keyspace: &Keyspace, value: &[u8], guard: &Guard<'_>) -> Option<Encoded> {
        let encoded = Self::encode(view, keyspace.id, value, guard);
        if keyspace.intake.note(value.len(), encoded.is_some()) {
            self.signals.maintenance.raise();
        }
        encoded
    }

    /// A dictionary that cannot be read is done without, so that damage to it does not stop writes.
    pub fn encode(view: &View, keyspace: u64, value: &[u8], guard: &Guard<'_>) -> Option<Encoded> {
        let dictionaries = &view.files.dictionaries;
        let current = dictionaries.current(keyspace, guard).filter(|_| value.len() <= BLOCK_LEN);
        let loaded = current.and_then(|dictionary| Some((dictionary, dictionaries.encoder(dictionary)?)));
        let bytes = compression::compress(value, loaded.map(|(dictionary, encoder)| (dictionary.number(), encoder)))?;
        let (saved, dictionary) =
            (value.len() - bytes.len(), loaded.map(|(dictionary, _)| (keyspace, dictionary.file)));
        Some(Encoded { bytes, saved: saved as u64, dictionary })
    }

    /// Whether no dictionary of these has been withdrawn or replaced while the write lock was awaited.
    pub(super) fn may_commit<'a>(
        lock: &WriteLock<'_>,
        encoded: impl IntoIterator<Item = &'a Encoded>,
        guard: &Guard<'_>,
    ) -> bool {
        let current = |keyspace| lock.view.files.dictionaries.current(keyspace, guard).map(|current| current.file);
        let mut needed = encoded.into_iter().filter_map(|encoded| encoded.dictionary);
        needed.all(|(keyspace, file)| current(keyspace) == Some(file))
    }

    /// Has the write amplification go by the values as they were given. For the holder of the write lock.
    pub(super) fn count_saved<'a>(&self, encoded: impl IntoIterator<Item = &'a Encoded>) {
        for encoded in encoded {
            self.writing.iter().for_each(|writing| writing.counters.add_user(encoded.saved));
        }
    }

    /// Fills `buffer`, which must have the value's length.
    #[inline(never)]
    pub fn decode_into(&self, hit: &Hit<'_>, value: Compressed<'_>, buffer: &mut [u8]) -> Result<()> {
        let uncommitted = || Error::new(ErrorKind::InvalidArgument, "a value is compressed only once it is committed");
        let (segment, position) = hit.record.ok_or_else(uncommitted)?;
        value.decode_into(segment, position, buffer, &self.pin())
    }

    /// The value of a checked put that has no blob, if it is compressed.
    pub fn decode(segment: &Segment, record: &Record<'_>, guard: &Guard<'_>) -> Result<Option<Vec<u8>>> {
        let decode =
            || Compressed::of_record(segment, record.position, record.value())?.decode(segment, record.position, guard);
        record.label().compressed.then(decode).transpose()
    }

    /// Whether a put says what an earlier one did, however either is compressed.
    pub fn is_copy_of(&self, original: &Found<'_>, copy: &Found<'_>, guard: &Guard<'_>) -> Result<bool> {
        let essence = |label: &Label| (label.kind, label.written_at, label.expires_at);
        let (old, new) = (&original.record, &copy.record);
        if essence(old.label()) != essence(new.label()) {
            return Ok(false);
        }
        if old.label().kind == Kind::PUT {
            let (old_value, new_value) =
                (Self::decode(original.segment, old, guard)?, Self::decode(copy.segment, new, guard)?);
            return Ok(old_value.as_deref().unwrap_or(old.value()) == new_value.as_deref().unwrap_or(new.value()));
        }
        match LargeValue::decode(old.value()).zip(LargeValue::decode(new.value())) {
            Some((old, new)) if old != new && old.len == new.len => self.open_blob(old)?.equals(&self.open_blob(new)?),
            _ => Ok(old.value() == new.value()),
        }
    }

    /// For the holder of the maintenance lock.
    pub fn change_dictionaries(&self, lock: &mut WriteLock<'_>, keyspace: u64, change: DictionaryChange) -> Result<()> {
        // The flag has a release that knows no such record refuse it as compression.
        let label = Label { compressed: true, ..Label::new(Kind::DICTIONARY, keyspace, self.clock.write_time()) };
        lock.commit_unacknowledged(&mut [Write::other(Draft::new(label, &[], &change.encode()))], Room::Reserve)
    }
}
