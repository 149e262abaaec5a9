//! Watches every encrypted record that a run writes, including those that a crash then takes back.

use std::collections::HashMap;

use super::storage::Storage;
use crate::log::names::Role;
use crate::log::record::RecordLayout;
use crate::log::{BlobRef, Kind, Record, header};

/// Maps each nonce to the bytes that were sealed with it.
#[derive(Default)]
pub struct Nonces(HashMap<Vec<u8>, Vec<u8>>);

impl Nonces {
    /// Fails if a nonce has sealed two different records. A copy that compaction or a backup made is the same record.
    pub fn observe(&mut self, storage: &Storage) {
        for (name, inode) in storage.listings.values().flat_map(|listing| listing.names()) {
            let (Role::Segment(id), bytes) = (Role::of(name), storage.inodes[inode].bytes()) else { continue };
            let mut offset = header::LEN as usize;
            while let Some(layout) = bytes.get(offset..).and_then(RecordLayout::parse)
                && let Some(bytes) = bytes[offset..].get(..layout.record_len)
                && let record = (Record { position: id.position + offset as u64, layout, bytes: bytes.into() })
                && record.has_valid_checksum(id.tag)
            {
                self.add(&record);
                offset += layout.record_len;
            }
        }
    }

    fn add(&mut self, record: &Record<'_>) {
        let header = record.header();
        assert_eq!(header.encrypted, header.kind.is_put() || header.kind == Kind::DELETE);
        if header.encrypted {
            let start = if header.kind == Kind::PUT_BLOB { BlobRef::ENCODED_LEN } else { 0 };
            let (nonce, sealed) = record.value()[start..].split_at(16);
            assert!(
                self.0.entry(nonce.to_vec()).or_insert_with(|| sealed.to_vec()) == sealed,
                "a nonce was used twice"
            );
        }
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }
}
