//! The manifest: which segments make up the store, and its namespaces, as of one synced position.
//!
//! Segments begun after that position are found by following the seals.

use super::codec::{Decoder, Encode};
use super::header::{self, Header, read_section};
use super::{FileId, names};
use crate::base::Result;
use crate::fs::{Access, Folder, SyncPoint};
use crate::sys::cpu::crc32c;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    pub store_id: u64,
    pub hash_seed: u64,
    /// No record id from here on has been handed out.
    pub id_ceiling: u64,
    pub next_keyspace: u64,
    /// The latest deadline that has been seen to pass, whatever the clock says later.
    pub expired_through: u64,
    /// Each namespace's name and keyspace.
    pub namespaces: Vec<(String, u64)>,
    /// Oldest first, each with its length. Never empty; the last may have grown since.
    pub segments: Vec<(FileId, u64)>,
}

impl Manifest {
    /// The position that the manifest describes. The log is durable up to here.
    pub fn position(&self) -> u64 {
        self.segments.last().map_or(0, |(id, len)| id.position + len)
    }

    pub fn read(folder: &Folder) -> Result<Self> {
        let file = folder.file(names::MANIFEST, Access::Read)?;
        let Header { store_id, fields: [len, checksum, ..] } = Header::read(&file, header::MANIFEST)?;
        let body = read_section(&file, header::LEN, len, checksum)?;
        Self::decode(store_id, &body).ok_or_else(|| file.damaged(header::LEN, "the contents make no sense"))
    }

    /// Replaces the manifest atomically and durably.
    pub fn write(&self, folder: &Folder) -> Result<()> {
        let body = self.encode();
        let header = Header { store_id: self.store_id, fields: [body.len() as u64, crc32c([&body]).into(), 0, 0, 0] };
        folder.replace(names::MANIFEST, |file| {
            file.write(&[header.encode(header::MANIFEST), body].concat(), 0)?;
            file.sync(SyncPoint::Manifest)
        })?;
        folder.sync(SyncPoint::ManifestName)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for number in [self.hash_seed, self.id_ceiling, self.next_keyspace, self.expired_through] {
            bytes.put_u64(number);
        }
        bytes.put_varint(self.namespaces.len() as u64);
        for (name, keyspace) in &self.namespaces {
            bytes.put_varint(name.len() as u64);
            bytes.extend(name.as_bytes());
            bytes.put_varint(*keyspace);
        }
        bytes.put_varint(self.segments.len() as u64);
        for (id, len) in &self.segments {
            id.encode(&mut bytes);
            bytes.put_varint(*len);
        }
        bytes
    }

    pub fn decode(store_id: u64, bytes: &[u8]) -> Option<Self> {
        let mut bytes = Decoder(bytes);
        let (hash_seed, id_ceiling, next_keyspace, expired_through) =
            (bytes.u64()?, bytes.u64()?, bytes.u64()?, bytes.u64().filter(|time| time >> 62 == 0)?);
        let namespaces = bytes.list(|bytes| {
            let len = bytes.varint()?;
            Some((str::from_utf8(bytes.bytes(len)?).ok()?.to_owned(), bytes.varint()?))
        })?;
        let segments = bytes.list(|bytes| {
            let (id, len) = (FileId::decode(bytes)?, bytes.varint()?);
            (id.position >> 62 == 0 && (header::LEN..=1 << 32).contains(&len)).then_some((id, len))
        })?;
        let in_order = segments.is_sorted_by(|(earlier, len), (later, _)| earlier.position + len <= later.position);
        let manifest = Self { store_id, hash_seed, id_ceiling, next_keyspace, expired_through, namespaces, segments };
        (in_order && !manifest.segments.is_empty() && bytes.0.is_empty()).then_some(manifest)
    }
}
