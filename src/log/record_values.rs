//! The values of namespace and eviction records. The change feed needs them to tell which keys a record removed.

use super::codec::{Decoder, Encode};

/// The value of a record that binds or drops a namespace: the keyspace that the name had until then.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replaced {
    /// The namespace is new.
    Nothing,
    Keyspace(u64),
    /// An earlier release wrote the record, with an empty value.
    Unknown,
}

impl Replaced {
    pub fn encode(keyspace: Option<u64>) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_varint(keyspace.map_or(0, |id| id.saturating_add(1)));
        bytes
    }

    pub fn decode(value: &[u8]) -> Self {
        match Decoder(value).varint() {
            Some(0) => Self::Nothing,
            Some(number) => Self::Keyspace(number - 1),
            None => Self::Unknown,
        }
    }
}

/// The value of an eviction record.
pub struct Eviction {
    /// Every key whose current record is before this position is removed.
    pub before: u64,
    /// The positions of those records, which are all in one segment, in ascending order. They are listed only in a store
    /// with `keep_changes`.
    pub records: Option<Vec<u64>>,
}

impl Eviction {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = self.before.to_le_bytes().to_vec();
        if let Some(records) = &self.records {
            bytes.put_varint(records.len() as u64);
            let mut previous = 0;
            for &position in records {
                bytes.put_varint(position - previous);
                previous = position;
            }
        }
        bytes
    }

    pub fn decode(value: &[u8]) -> Option<Self> {
        let mut bytes = Decoder(value);
        let before = bytes.u64()?;
        if bytes.0.is_empty() {
            return Some(Self { before, records: None });
        }
        let mut position = 0_u64;
        let records = bytes.list(|bytes| {
            position = position.checked_add(bytes.varint()?)?;
            (position < before).then_some(position)
        })?;
        Some(Self { before, records: Some(records) })
    }
}
