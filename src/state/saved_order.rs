//! The sorted keys that are saved in a checkpoint file, after its directory. They can always be rebuilt from the log.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::Context;
use super::checkpoint::Checkpoint;
use crate::base::Result;
use crate::fs::File;
use crate::index::{KeySet, KeySetBuilder};
use crate::log::Encryption;
use crate::log::codec::{Decoder, Encode};
use crate::log::encryption::{NOT_AUTHENTIC, Purpose};
use crate::log::header::{self, FileHeader, bind};
use crate::sys::checksum::crc32c;

const BLOCK_BYTES: usize = 256 << 10;
/// The size of a block's prefix, which holds its length and checksum.
const BLOCK_PREFIX: u64 = 8;
const WRONG_CHECKSUM: &str = "the checksum of the keys here is wrong";
const MALFORMED: &str = "the keys here are malformed";

#[derive(Clone, Copy)]
struct Block {
    offset: u64,
    len: u64,
    checksum: u32,
}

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
        context: &Context,
        (keyspace, position): (u64, u64),
        keys: &KeySet,
    ) -> Result<u64> {
        let (mut block, mut end) = (Vec::new(), offset + header::LEN);
        let mut flush = |block: &mut Vec<u8>| {
            let purpose = Purpose::OrderBlock { keyspace, position, offset: end };
            let stored = if block.is_empty() { Default::default() } else { context.encryption.seal(purpose, block)? };
            let checksum = bind(crc32c([&stored]), position, end);
            file.write(&(stored.len() as u64 | u64::from(checksum) << 32).to_le_bytes(), end)?;
            file.write(&stored, end + BLOCK_PREFIX)?;
            end += BLOCK_PREFIX + stored.len() as u64;
            block.clear();
            Ok(())
        };
        keys.for_each_leaf(|leaf| {
            block.put_varint(leaf.len() as u64);
            block.extend_from_slice(leaf);
            if block.len() >= BLOCK_BYTES { flush(&mut block) } else { Ok(()) }
        })?;
        flush(&mut block)?;
        let fields = [keyspace, position, end, 0, 0];
        file.write(&FileHeader { store_id: context.store_id, fields }.encode(header::ORDER), offset)?;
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
                return Err(file.damaged(offset, "the order's header is malformed"));
            }
            next = Some(end);
            Ok(Some(Self { keyspace, position, blocks: offset + header::LEN..end }))
        };
        std::iter::from_fn(move || read().transpose())
    }

    pub fn read(&self, file: &File, encryption: &Encryption) -> Result<KeySet> {
        self.read_keys(file, encryption, &self.list_blocks(file)?)
    }

    /// Without the store's key, only the checksums can be verified.
    pub fn check(&self, file: &File, encryption: &Encryption) -> Result<()> {
        match encryption {
            Encryption::Keyless => {
                self.list_blocks(file)?.into_iter().try_for_each(|block| self.read_stored_block(file, block).map(drop))
            }
            _ => self.read(file, encryption).map(drop),
        }
    }

    /// The blocks that hold keys.
    fn list_blocks(&self, file: &File) -> Result<Vec<Block>> {
        let mut blocks = Vec::new();
        let mut offset = self.blocks.start;
        while offset < self.blocks.end {
            let mut prefix = [0; BLOCK_PREFIX as usize];
            file.read(&mut prefix, offset)?;
            let prefix = u64::from_le_bytes(prefix);
            let block = Block { offset, len: prefix & u64::from(u32::MAX), checksum: (prefix >> 32) as u32 };
            if block.len + BLOCK_PREFIX > self.blocks.end - offset {
                return Err(file.damaged(offset, WRONG_CHECKSUM));
            }
            if block.len > 0 {
                blocks.push(block);
            } else {
                self.read_stored_block(file, block)?;
            }
            offset += BLOCK_PREFIX + block.len;
        }
        Ok(blocks)
    }

    fn read_block(&self, file: &File, encryption: &Encryption, block: Block) -> Result<Vec<u8>> {
        let mut bytes = self.read_stored_block(file, block)?;
        let purpose = Purpose::OrderBlock { keyspace: self.keyspace, position: self.position, offset: block.offset };
        encryption.open(purpose, &mut bytes).ok_or_else(|| file.damaged(block.offset, NOT_AUTHENTIC))?;
        bytes.drain(..encryption.overhead());
        Ok(bytes)
    }

    fn read_stored_block(&self, file: &File, Block { offset, len, checksum }: Block) -> Result<Vec<u8>> {
        let bytes = file.read_vec(offset + BLOCK_PREFIX, len)?;
        if bind(crc32c([&bytes]), self.position, offset) != checksum {
            return Err(file.damaged(offset, WRONG_CHECKSUM));
        }
        Ok(bytes)
    }

    fn read_keys(&self, file: &File, encryption: &Encryption, blocks: &[Block]) -> Result<KeySet> {
        let mut builder = KeySetBuilder::default();
        for &block in blocks {
            add_leaves(&mut builder, &self.read_block(file, encryption, block)?)
                .ok_or_else(|| file.damaged(block.offset, MALFORMED))?;
        }
        Ok(builder.finish())
    }
}

/// Reads a saved order one block at a time, so that a scan need not wait until the whole tree has been loaded.
pub struct SavedKeys {
    order: SavedOrder,
    file: Arc<File>,
    encryption: Encryption,
    blocks: Vec<Block>,
    /// The number and the keys of the block that was visited last.
    current: Option<(usize, KeySet)>,
}

impl SavedKeys {
    pub fn new(order: SavedOrder, file: Arc<File>, encryption: Encryption) -> Result<Self> {
        Ok(Self { blocks: order.list_blocks(&file)?, order, file, encryption, current: None })
    }

    /// Like [`KeySet::visit`]. After the first call, `start` must be the key at which the previous call stopped.
    pub fn visit(
        &mut self,
        start: Option<&[u8]>,
        is_reversed: bool,
        mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        let mut at = match (&self.current, start) {
            (Some((at, _)), _) => *at,
            (None, Some(start)) => self.block_for(start)?,
            (None, None) if is_reversed => self.blocks.len().wrapping_sub(1),
            (None, None) => 0,
        };
        while at < self.blocks.len() {
            let keys = match self.current.take() {
                Some((loaded, keys)) if loaded == at => keys,
                _ => self.order.read_keys(&self.file, &self.encryption, &self.blocks[at..=at])?,
            };
            let flow = keys.visit(start, is_reversed, &mut visit);
            self.current = Some((at, keys));
            if flow.is_break() {
                return Ok(flow);
            }
            at = if is_reversed { at.wrapping_sub(1) } else { at + 1 };
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Finds by binary search the last block whose first key is not above `key`, or else the first block.
    fn block_for(&self, key: &[u8]) -> Result<usize> {
        let (mut low, mut high) = (0, self.blocks.len());
        while high - low > 1 {
            let middle = low.midpoint(high);
            let bytes = self.order.read_block(&self.file, &self.encryption, self.blocks[middle])?;
            let first = first_key(&bytes).ok_or_else(|| self.file.damaged(self.blocks[middle].offset, MALFORMED))?;
            if first <= key { low = middle } else { high = middle }
        }
        Ok(low)
    }
}

fn first_key(block: &[u8]) -> Option<&[u8]> {
    let mut block = Decoder(block);
    let (_leaf_len, _shared_len, len) = (block.varint()?, block.varint()?, block.varint()?);
    block.bytes(len)
}

pub fn add_leaves(builder: &mut KeySetBuilder, block: &[u8]) -> Option<()> {
    let mut block = Decoder(block);
    while !block.0.is_empty() {
        let len = block.varint()?;
        builder.push(block.bytes(len)?)?;
    }
    Some(())
}
