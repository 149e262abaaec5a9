//! The sorted keys that are saved in a checkpoint file, after its directory. They can always be rebuilt from the log.

use super::checkpoint::Checkpoint;
use crate::base::Result;
use crate::fs::File;
use crate::index::{KeySet, KeySetBuilder};
use crate::log::codec::{Decoder, Encode};
use crate::log::header::{self, FileHeader, bind};
use crate::sys::checksum::crc32c;

const BLOCK_BYTES: usize = 256 << 10;
/// The size of a block's prefix, which holds its length and checksum.
const BLOCK_PREFIX: u64 = 8;

/// Describes the saved keys of one keyspace, as of one log position.
pub struct SavedOrder {
    pub keyspace: u64,
    pub position: u64,
    blocks: std::ops::Range<u64>,
}

impl SavedOrder {
    /// Writes an order at `offset`, and returns where it ends.
    pub fn write(
        file: &File,
        offset: u64,
        store_id: u64,
        (keyspace, position): (u64, u64),
        keys: &KeySet,
    ) -> Result<u64> {
        let (mut block, mut end) = (Vec::new(), offset + header::LEN);
        let mut flush = |block: &mut Vec<u8>| {
            let checksum = bind(crc32c([block]), position, end);
            file.write(&(block.len() as u64 | u64::from(checksum) << 32).to_le_bytes(), end)?;
            file.write(block, end + BLOCK_PREFIX)?;
            end += BLOCK_PREFIX + block.len() as u64;
            block.clear();
            Ok(())
        };
        keys.for_each_leaf(|leaf| {
            block.put_varint(leaf.len() as u64);
            block.extend_from_slice(leaf);
            if block.len() >= BLOCK_BYTES { flush(&mut block) } else { Ok(()) }
        })?;
        flush(&mut block)?;
        file.write(&FileHeader { store_id, fields: [keyspace, position, end, 0, 0] }.encode(header::ORDER), offset)?;
        Ok(end)
    }

    /// Each order in a checkpoint, up to the first that is damaged.
    pub fn all(checkpoint: &Checkpoint) -> impl Iterator<Item = Result<Self>> {
        let (file, mut next) = (&checkpoint.file, Some(checkpoint.directory_end));
        let mut read = move || -> Result<Option<Self>> {
            let Some(offset) = next.take().filter(|&offset| file.len().is_ok_and(|len| offset < len)) else {
                return Ok(None);
            };
            let [keyspace, position, end, ..] = FileHeader::read_at(file, header::ORDER, offset)?.fields;
            if end <= offset + header::LEN || position > checkpoint.stretch.end {
                return Err(file.damaged(offset, "the order's header makes no sense"));
            }
            next = Some(end);
            Ok(Some(Self { keyspace, position, blocks: offset + header::LEN..end }))
        };
        std::iter::from_fn(move || read().transpose())
    }

    pub fn read(&self, file: &File) -> Result<KeySet> {
        let (mut builder, mut offset) = (KeySetBuilder::default(), self.blocks.start);
        while offset < self.blocks.end {
            let mut prefix = [0; BLOCK_PREFIX as usize];
            file.read(&mut prefix, offset)?;
            let (len, checksum) = (u64::from_le_bytes(prefix) & u64::from(u32::MAX), u64::from_le_bytes(prefix) >> 32);
            let wrong_checksum = || file.damaged(offset, "the checksum of the keys here is wrong");
            if len + BLOCK_PREFIX > self.blocks.end - offset {
                return Err(wrong_checksum());
            }
            let block = file.read_vec(offset + BLOCK_PREFIX, len)?;
            if u64::from(bind(crc32c([&block]), self.position, offset)) != checksum {
                return Err(wrong_checksum());
            }
            add_leaves(&mut builder, &block).ok_or_else(|| file.damaged(offset, "the keys here make no sense"))?;
            offset += BLOCK_PREFIX + len;
        }
        Ok(builder.finish())
    }
}

pub fn add_leaves(builder: &mut KeySetBuilder, block: &[u8]) -> Option<()> {
    let mut block = Decoder(block);
    while !block.0.is_empty() {
        let len = block.varint()?;
        builder.push(block.bytes(len)?)?;
    }
    Some(())
}
