//! The checkpoint file: the index's hash tables in their in-memory layout, followed by a directory. It only makes
//! opening faster; everything in it can be rebuilt from the log.
//!
//! It is a fuzzy checkpoint: writers continue while the tables are copied one by one, so each table reflects some log
//! position between `start` and `end`. Replaying that range brings all tables to `end`. The byte counts are as of
//! `end`.

use std::ops::Range;
use std::sync::Arc;

use super::apply::LiveBlob;
use super::{Context, SavedOrder, SegmentUsage, State};
use crate::base::Result;
use crate::fs::{Access, File, SyncPoint};
use crate::index::{KeySet, SHARDS, Table};
use crate::log::codec::{Decoder, Encode};
use crate::log::header::{self, FileHeader, read_section};
use crate::log::{BlobRef, FileId, names};
use crate::sys::checksum::crc32c;
use crate::sys::memory::HEAP_LINES;

const BUCKET_BYTES: u64 = 64;

/// Where one shard's table is in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavedShard {
    pub shard: usize,
    pub keys: usize,
    pub offset: u64,
    pub bytes: u64,
    pub checksum: u32,
}

pub struct SavedSegment {
    pub id: FileId,
    /// The segment's first slot. The locations in the saved tables depend on it.
    pub slot: usize,
    pub usage: SegmentUsage,
}

pub struct SavedKeyspace {
    pub id: u64,
    pub live_by_slot: Vec<u64>,
    pub shards: Vec<SavedShard>,
}

pub struct Directory {
    /// Oldest first.
    pub segments: Vec<SavedSegment>,
    pub keyspaces: Vec<SavedKeyspace>,
    pub blobs: Vec<(u64, LiveBlob)>,
}

pub struct Checkpoint {
    pub file: Arc<File>,
    /// The range of log positions that was written while the tables were copied.
    pub stretch: Range<u64>,
    pub directory: Directory,
    /// Where the saved orders begin, if there are any.
    pub directory_end: u64,
}

impl Directory {
    /// Describes the state as it is now. `shards_of` gives the tables that were written for a keyspace.
    pub fn of(state: &State, mut shards_of: impl FnMut(u64) -> Vec<SavedShard>) -> Self {
        let segments = state.view.segments.all().iter().map(|segment| SavedSegment {
            id: segment.id,
            slot: segment.slots().start,
            usage: state.usage.of(segment),
        });
        let keyspaces = state.view.catalog.all().map(|keyspace| SavedKeyspace {
            id: keyspace.id,
            live_by_slot: state.usage.live_of(keyspace).collect(),
            shards: shards_of(keyspace.id),
        });
        let blobs = state.blobs.iter().map(|(&holder, &held)| (holder, held));
        Self { segments: segments.collect(), keyspaces: keyspaces.collect(), blobs: blobs.collect() }
    }

    /// Completes a checkpoint whose tables end at `offset`: writes the directory, the orders and the header, and syncs
    /// the file. Returns its size.
    pub fn write(
        &self,
        file: &File,
        context: &Context,
        stretch: Range<u64>,
        offset: u64,
        orders: &[((u64, u64), KeySet)],
    ) -> Result<u64> {
        let bytes = self.encode();
        file.write(&bytes, offset)?;
        let write_order = |at, (place, keys): &(_, KeySet)| SavedOrder::write(file, at, context, *place, keys);
        let end = orders.iter().try_fold(offset + bytes.len() as u64, write_order)?;
        let fields = [stretch.start, stretch.end, offset, bytes.len() as u64, crc32c([&bytes]).into()];
        file.write(&FileHeader { store_id: context.store_id, fields }.encode(header::CHECKPOINT), 0)?;
        // Otherwise a power cut could put a torn checkpoint in place of a good one.
        file.sync(SyncPoint::Checkpoint)?;
        Ok(end)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let put = |bytes: &mut Vec<u8>, numbers: &[u64]| numbers.iter().for_each(|&number| bytes.put_varint(number));
        put(&mut bytes, &[self.segments.len() as u64]);
        for SavedSegment { id, slot, usage } in &self.segments {
            id.encode(&mut bytes);
            put(&mut bytes, &[*slot as u64, usage.values, usage.tombstones, usage.earliest_expiry]);
        }
        put(&mut bytes, &[self.keyspaces.len() as u64]);
        for keyspace in &self.keyspaces {
            put(&mut bytes, &[keyspace.id, keyspace.live_by_slot.len() as u64]);
            put(&mut bytes, &keyspace.live_by_slot);
            put(&mut bytes, &[keyspace.shards.len() as u64]);
            for saved in &keyspace.shards {
                put(
                    &mut bytes,
                    &[saved.shard as u64, saved.keys as u64, saved.offset, saved.bytes, saved.checksum.into()],
                );
            }
        }
        put(&mut bytes, &[self.blobs.len() as u64]);
        for (holder, held) in &self.blobs {
            put(&mut bytes, &[*holder, held.keyspace]);
            bytes.extend(held.blob.encode());
        }
        bytes
    }

    /// Decodes a directory. The tables must end at or before `tables_end`, so that a corrupt size cannot allocate more
    /// memory than the file's size.
    pub fn decode(bytes: &[u8], tables_end: u64) -> Option<Self> {
        let mut bytes = Decoder(bytes);
        let size = |bytes: &mut Decoder<'_>| bytes.varint().filter(|&size| size <= 1 << 32);
        let segments = bytes.list(|bytes| {
            let (id, slot) = (FileId::decode(bytes)?, size(bytes)? as usize);
            let (values, tombstones, earliest_expiry) = (size(bytes)?, size(bytes)?, bytes.varint()?);
            let usage = SegmentUsage { values, tombstones, earliest_expiry, latest_expiry: u64::MAX };
            Some(SavedSegment { id, slot, usage })
        })?;
        let mut free_from = header::LEN;
        let mut shard = |bytes: &mut Decoder<'_>| {
            let (shard, keys) = (size(bytes)? as usize, size(bytes)? as usize);
            let (offset, len, checksum) = (bytes.varint()?, bytes.varint()?, bytes.varint()?.try_into().ok()?);
            let is_apart = offset >= free_from;
            free_from = offset.checked_add(len).filter(|&end| end <= tables_end)?;
            // A scan takes smaller steps the more keys there are, so a huge key count would keep it from ever ending.
            let is_sane =
                is_apart && shard < SHARDS && len > 0 && len.is_multiple_of(BUCKET_BYTES) && keys as u64 <= len;
            is_sane.then_some(SavedShard { shard, keys, offset, bytes: len, checksum })
        };
        let keyspaces = bytes.list(|bytes| {
            Some(SavedKeyspace {
                id: bytes.varint()?,
                live_by_slot: bytes.list(size)?,
                shards: bytes.list(&mut shard)?,
            })
        })?;
        let blobs = bytes.list(|bytes| {
            Some((bytes.varint()?, LiveBlob { keyspace: bytes.varint()?, blob: BlobRef::decode(bytes)? }))
        })?;
        let in_order = segments.is_sorted_by_key(|segment| segment.id);
        (in_order && bytes.0.is_empty()).then_some(Self { segments, keyspaces, blobs })
    }
}

impl Checkpoint {
    pub fn open(context: &Context) -> Result<Option<Self>> {
        let Some(file) = context.folder.file_if_present(names::CHECKPOINT, Access::Read)? else { return Ok(None) };
        let [start, end, offset, len, checksum] = FileHeader::read_fields(&file, header::CHECKPOINT, context.store_id)?;
        let directory =
            Directory::decode(&read_section(&file, offset, len, checksum)?, offset).filter(|_| start <= end);
        let directory = directory.ok_or_else(|| file.damaged(offset, "the directory is malformed"))?;
        Ok(Some(Self { file: Arc::new(file), stretch: start..end, directory, directory_end: offset + len }))
    }

    pub fn segment(&self, id: FileId) -> Option<&SavedSegment> {
        let segments = &self.directory.segments;
        segments.binary_search_by_key(&id, |segment| segment.id).ok().map(|at| &segments[at])
    }

    pub fn shards(&self) -> impl Iterator<Item = &SavedShard> {
        self.directory.keyspaces.iter().flat_map(|keyspace| &keyspace.shards)
    }
}

impl SavedShard {
    pub fn read(&self, context: &Context, file: &File) -> Result<Table> {
        let lines = (self.bytes / BUCKET_BYTES) as usize;
        let can_share = context.shares_tables && lines > HEAP_LINES;
        let shared = if can_share { file.map_block(self.offset, lines) } else { None };
        let table = if shared.is_some() { Table::shared } else { Table::new };
        let mut buckets = match shared {
            Some(buckets) => buckets,
            None => {
                let mut buckets = context.memory.allocate(lines)?;
                file.read(buckets.as_bytes_mut(), self.offset).map(|()| buckets)?
            }
        };
        if crc32c([buckets.as_bytes_mut()]) != self.checksum {
            return Err(file.damaged(self.offset, "the table's checksum is wrong"));
        }
        Ok(table(buckets))
    }
}
