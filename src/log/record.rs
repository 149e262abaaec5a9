//! One record of the log: a checksum, a header, a key and a value.

use std::borrow::Cow;
use std::num::NonZeroU8;

use super::codec::{Decoder, put_varint};
use super::encryption::{DIGEST_LEN, RECORD_OVERHEAD};
use super::header::bind;
use crate::sys::checksum::{copy_with_crc32c, crc32c};

/// The longest header, with the checksum before it.
pub const MAX_HEADER_LEN: usize = 40;
pub const MIN_HEADER_LEN: usize = 14;
pub const SEAL_LEN: u64 = 22;

/// The commit continues in the next record.
const CONTINUES: u8 = 0x01;
const EXPIRES: u8 = 0x02;
const HAS_KEYSPACE: u8 = 0x04;
/// The record is a copy that compaction wrote, and not a change by a user.
const MOVED: u8 = 0x08;
const COMPRESSED: u8 = 0x10;
const ENCRYPTED: u8 = 0x20;
const PLAIN_FLAGS: u8 = CONTINUES | EXPIRES | HAS_KEYSPACE | MOVED;
const KNOWN_FLAGS: u8 = PLAIN_FLAGS | ENCRYPTED | if cfg!(feature = "compression") { COMPRESSED } else { 0 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind(pub u8);

impl Kind {
    pub const PUT: Self = Self(1);
    pub const DELETE: Self = Self(2);
    /// A put whose value is stored in a blob file.
    pub const PUT_BLOB: Self = Self(3);
    /// Points the namespace named by the key at a keyspace. Pointing it at a new one clears it.
    pub const BIND_NAMESPACE: Self = Self(4);
    pub const DROP_NAMESPACE: Self = Self(5);
    /// Record ids below the value may be in use.
    pub const RESERVE_IDS: Self = Self(6);
    /// Ends a segment. The value is the next segment's tag.
    pub const SEAL: Self = Self(7);
    /// Changes which dictionaries the store has. It is flagged as compressed.
    pub const DICTIONARY: Self = Self(8);
    /// Removes every key whose current record is before the position in the value.
    pub const EVICT: Self = Self(9);

    #[inline]
    pub fn is_put(self) -> bool {
        self == Self::PUT || self == Self::PUT_BLOB
    }
}

/// A record's metadata. Times are milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordHeader {
    pub kind: Kind,
    pub keyspace: u64,
    pub written_at: u64,
    /// Zero for never.
    pub expires_at: u64,
    pub continues: bool,
    pub moved: bool,
    pub compressed: bool,
    /// Whether the record is stored encrypted. It stays set after the record has been decrypted.
    pub encrypted: bool,
}

impl RecordHeader {
    #[inline]
    pub fn new(kind: Kind, keyspace: u64, written_at: u64) -> Self {
        Self {
            kind,
            keyspace,
            written_at,
            expires_at: 0,
            continues: false,
            moved: false,
            compressed: false,
            encrypted: false,
        }
    }

    /// The expiry time is stored as an unsigned offset from the write time, so the write time must not be later.
    #[inline(always)]
    pub fn as_stored(self) -> Self {
        if self.expires_at == 0 { self } else { Self { written_at: self.written_at.min(self.expires_at), ..self } }
    }
}

/// The parsed bytes before a record's key. Any field may be wrong until the record's checksum has been verified.
#[derive(Clone, Copy)]
pub struct RecordLayout {
    pub header: RecordHeader,
    flags: u8,
    checksum: u32,
    /// Where the stored key is, once `key_start` and `value_start` have been moved to the decrypted bytes.
    stored_key_start: Option<NonZeroU8>,
    key_start: usize,
    value_start: usize,
    pub record_len: usize,
}

impl RecordLayout {
    /// Returns `None` if these bytes cannot be the start of a record.
    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut rest = Decoder(bytes);
        let (checksum, word) = (rest.u32()?, rest.u64()?);
        let (kind, flags, written_at) = (Kind(word as u8), (word >> 8) as u8, word >> 16);
        let (key_len, value_len) = (rest.varint()?, rest.varint()?);
        if kind.0 == 0 || key_len > u16::MAX.into() || value_len > i32::MAX as u64 {
            return None;
        }
        let keyspace = if flags & HAS_KEYSPACE != 0 { rest.varint()? } else { 0 };
        let expires_at = if flags & EXPIRES != 0 { written_at.checked_add(rest.varint()?)? } else { 0 };
        let (continues, moved, compressed) = (flags & CONTINUES != 0, flags & MOVED != 0, flags & COMPRESSED != 0);
        let key_start = bytes.len() - rest.0.len();
        let value_start = key_start + key_len as usize;
        let (encrypted, record_len) = (flags & ENCRYPTED != 0, value_start + value_len as usize);
        let header = RecordHeader { kind, keyspace, written_at, expires_at, continues, moved, compressed, encrypted };
        Some(Self { header, flags, checksum, stored_key_start: None, key_start, value_start, record_len })
    }

    #[inline]
    pub fn is_supported(&self) -> bool {
        self.flags & !KNOWN_FLAGS == 0 && self.header.kind.0 <= Kind::EVICT.0
    }

    /// Whether this is a put that holds its value directly: not compressed or encrypted, not in a blob, and with no unknown flags.
    #[inline]
    pub fn is_plain_put(&self) -> bool {
        self.flags & !PLAIN_FLAGS == 0 && self.header.kind == Kind::PUT
    }

    /// Names the record type or flag that this build does not support, for an error message.
    pub fn unsupported_feature(&self) -> String {
        match self.flags & !KNOWN_FLAGS {
            0 => format!("record type {}", self.header.kind.0),
            flags if flags & COMPRESSED != 0 => "compression".into(),
            flags => format!("record flag {flags:#04x}"),
        }
    }
}

/// A record that has been read: borrowed from a mapping, or copied from a file. An encrypted record is decrypted in a
/// copy, and its key and value are then the real ones.
#[derive(Clone)]
pub struct Record<'a> {
    pub position: u64,
    pub layout: RecordLayout,
    /// Exactly `layout.record_len` long.
    pub bytes: Cow<'a, [u8]>,
}

impl Record<'_> {
    #[inline]
    pub fn header(&self) -> &RecordHeader {
        &self.layout.header
    }

    #[inline(always)]
    pub fn key(&self) -> &[u8] {
        &self.bytes[self.layout.key_start..self.layout.value_start]
    }

    /// Compares keys of 8 to 32 bytes as two fixed-size pieces, one from each end, which avoids a call to `memcmp`.
    #[inline(always)]
    pub fn has_key(&self, key: &[u8]) -> bool {
        let own = self.key();
        match key.len() {
            len if len != own.len() => false,
            8..=16 => own.first_chunk::<8>() == key.first_chunk() && own.last_chunk::<8>() == key.last_chunk(),
            17..=32 => own.first_chunk::<16>() == key.first_chunk() && own.last_chunk::<16>() == key.last_chunk(),
            _ => own == key,
        }
    }

    #[inline]
    pub fn value(&self) -> &[u8] {
        &self.bytes[self.layout.value_start..]
    }

    /// The key as the log has it, which is what the index hashes.
    #[inline(always)]
    pub fn stored_key(&self) -> &[u8] {
        match self.layout.stored_key_start {
            Some(start) => &self.bytes[start.get().into()..][..DIGEST_LEN],
            None => self.key(),
        }
    }

    pub(super) fn value_mut(&mut self) -> &mut [u8] {
        &mut self.bytes.to_mut()[self.layout.value_start..]
    }

    /// Notes that the record's bytes now end with its real key and its real value.
    pub(super) fn mark_decrypted(&mut self, key_len: usize, value_len: usize) {
        let layout = &mut self.layout;
        layout.stored_key_start = NonZeroU8::new(layout.key_start as u8);
        layout.value_start = layout.record_len - value_len;
        layout.key_start = layout.value_start - key_len;
    }

    /// The value of a record that holds one number.
    pub fn number(&self) -> Option<u64> {
        self.value().try_into().ok().map(u64::from_le_bytes)
    }

    pub fn checksum(&self) -> u32 {
        self.layout.checksum
    }

    pub fn end(&self) -> u64 {
        self.position + self.bytes.len() as u64
    }

    #[inline(always)]
    pub fn has_valid_checksum(&self, salt: u64) -> bool {
        bind(crc32c([&self.bytes[4..]]), salt, self.position) == self.layout.checksum
    }

    /// Like [`Record::has_valid_checksum`], but also copies the value in the same pass. If it returns false, ignore `buffer`.
    pub fn copy_and_verify(&self, salt: u64, buffer: &mut [u8]) -> bool {
        let before = &self.bytes[4..self.layout.value_start];
        buffer.len() == self.value().len()
            && bind(copy_with_crc32c(before, self.value(), buffer), salt, self.position) == self.layout.checksum
    }
}

/// A record that is encoded and checksummed, but has no log position yet.
pub struct Draft<'a> {
    pub header: RecordHeader,
    body: Body<'a>,
    encoded_header: [u8; MAX_HEADER_LEN],
    encoded_len: usize,
    len: u64,
    checksum: u32,
}

/// A draft's key and value, as they are stored.
pub(super) enum Body<'a> {
    Borrowed(&'a [u8], &'a [u8]),
    /// The key's digest, followed by the value.
    Encrypted(Vec<u8>),
}

impl Body<'_> {
    #[inline(always)]
    fn key_and_value(&self) -> (&[u8], &[u8]) {
        match self {
            Self::Borrowed(key, value) => (key, value),
            Self::Encrypted(bytes) => bytes.split_at(DIGEST_LEN),
        }
    }
}

impl<'a> Draft<'a> {
    /// The key and the value are stored as they are. A put or a delete of a user's key must come from
    /// [`Encryption::draft`](super::Encryption::draft) instead.
    #[inline(always)]
    pub fn new(header: RecordHeader, key: &'a [u8], value: &'a [u8]) -> Self {
        Self::encode(header.as_stored(), Body::Borrowed(key, value))
    }

    pub fn set_continues(&mut self, continues: bool) {
        if self.header.continues != continues {
            let body = std::mem::replace(&mut self.body, Body::Borrowed(&[], &[]));
            *self = Self::encode(RecordHeader { continues, ..self.header }, body);
        }
    }

    #[inline(always)]
    pub(super) fn encode(header: RecordHeader, body: Body<'a>) -> Self {
        let (key, value) = body.key_and_value();
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        let flags = flag(header.continues, CONTINUES)
            | flag(header.expires_at != 0, EXPIRES)
            | flag(header.keyspace != 0, HAS_KEYSPACE)
            | flag(header.moved, MOVED)
            | flag(header.compressed, COMPRESSED)
            | flag(header.encrypted, ENCRYPTED);
        let word = u64::from(header.kind.0) | u64::from(flags) << 8 | header.written_at << 16;
        let (mut encoded_header, mut encoded_len) = ([0; MAX_HEADER_LEN], 12);
        encoded_header[4..12].copy_from_slice(&word.to_le_bytes());
        // Write both lengths with one 8-byte store. If they were stored byte by byte, the checksum's wider load would
        // stall, because the processor could not forward the stores.
        let mut lengths = 0;
        let mut pack = |byte| {
            lengths |= u64::from(byte) << (8 * (encoded_len - 12));
            encoded_len += 1;
        };
        put_varint(key.len() as u64, &mut pack);
        put_varint(value.len() as u64, &mut pack);
        encoded_header[12..20].copy_from_slice(&lengths.to_le_bytes());
        let mut emit = |byte| {
            encoded_header[encoded_len] = byte;
            encoded_len += 1;
        };
        if header.keyspace != 0 {
            put_varint(header.keyspace, &mut emit);
        }
        if header.expires_at != 0 {
            put_varint(header.expires_at - header.written_at, &mut emit);
        }
        let checksum = crc32c([&encoded_header[4..encoded_len], key, value]);
        let len = (encoded_len + key.len() + value.len()) as u64;
        Self { header, body, encoded_header, encoded_len, len, checksum }
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.len
    }

    /// The length without the header, and without what encryption has added.
    #[inline]
    pub fn user_len(&self) -> u64 {
        self.len - (self.encoded_len + usize::from(self.header.encrypted) * RECORD_OVERHEAD) as u64
    }

    #[inline(always)]
    pub fn stored_key_and_value(&self) -> (&[u8], &[u8]) {
        self.body.key_and_value()
    }

    /// Completes the checksum for this position, and returns the record's header, key and value.
    #[inline]
    pub fn bytes_at_position(&mut self, salt: u64, position: u64) -> [&[u8]; 3] {
        self.encoded_header[..4].copy_from_slice(&bind(self.checksum, salt, position).to_le_bytes());
        let (key, value) = self.body.key_and_value();
        [&self.encoded_header[..self.encoded_len], key, value]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8], position: u64) -> Record<'_> {
        Record { position, layout: RecordLayout::parse(bytes).unwrap(), bytes: bytes.into() }
    }

    #[test]
    fn a_small_record_with_everything_set_has_twenty_bytes_of_overhead() {
        let (now, year) = (1_800_000_000_000, 365 * 86_400_000);
        let header = RecordHeader {
            expires_at: now + year,
            continues: true,
            moved: true,
            ..RecordHeader::new(Kind::PUT, 127, now)
        };
        let bytes = Draft::new(header, b"key", b"value").bytes_at_position(1, 64).concat();
        let record = read(&bytes, 64);
        assert_eq!((*record.header(), record.key(), record.value()), (header, &b"key"[..], &b"value"[..]));
        assert_eq!(bytes.len() - 8, 20);
    }

    #[test]
    fn a_checksum_is_valid_only_at_its_own_position() {
        let bytes = Draft::new(RecordHeader::new(Kind::PUT, 0, 5), b"key", b"").bytes_at_position(1, 64).concat();
        assert!(read(&bytes, 64).has_valid_checksum(1));
        assert!(!read(&bytes, 65).has_valid_checksum(1));
        assert!(!read(&bytes, 64).has_valid_checksum(2));
    }

    #[test]
    fn a_seal_has_the_length_that_segments_keep_free() {
        assert_eq!(Draft::new(RecordHeader::new(Kind::SEAL, 0, 0), b"", &[0; 8]).len(), SEAL_LEN);
    }
}
