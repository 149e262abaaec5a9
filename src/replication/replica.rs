//! Reading and writing the objects of a replica.

use std::ops::ControlFlow;
use std::path::Path;

use xxhash_rust::xxh3::Xxh3;

use super::entry::{ENTRIES_PREFIX, Entry, Extent, ObjectId};
use super::storage::{Address, BucketSettings, Target};
use crate::base::{EXTENDED_FORMAT_VERSION, Error, ErrorKind, Result, unless_damaged};
use crate::log::header::{self, FileHeader};
use crate::sys::checksum::crc32c;

/// The object that marks a target as a replica, and says of which store.
const IDENTITY: &str = "hashkv.replica";
const BASES_PREFIX: &str = "bases/";
/// One read of this size gets all of a small entry.
const FIRST_READ_BYTES: usize = 16 << 10;
const MAX_INDEX_BYTES: u64 = 1 << 30;

pub struct Replica {
    pub address: Address,
    pub target: Box<dyn Target>,
    pub store_id: u64,
}

/// An object whose name gives the number and the time of a base, so that one listing finds the base for any moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct BaseLabel {
    pub number: u64,
    pub time: u64,
}

impl BaseLabel {
    pub fn name(self) -> String {
        format!("{BASES_PREFIX}{:012}-{}", self.number, self.time)
    }

    fn parse(name: &str) -> Option<Self> {
        let (number, time) = name.strip_prefix(BASES_PREFIX)?.split_once('-')?;
        let label = Self { number: number.parse().ok()?, time: time.parse().ok()? };
        (label.name() == name).then_some(label)
    }
}

impl Replica {
    /// Whether an address names a replica, and not a plain backup.
    pub fn is_at(address: &Address) -> bool {
        address.is_bucket() || address.join(IDENTITY).exists() || address.join(ENTRIES_PREFIX).is_dir()
    }

    /// Opens an existing replica for reading.
    pub fn open(address: Address, settings: &BucketSettings) -> Result<Self> {
        let absent = Error::new(ErrorKind::NoStore, format!("there is no replica at \"{address}\""));
        if !Self::is_at(&address) {
            return Err(absent);
        }
        let mut replica = Self { target: address.open(settings)?, address, store_id: 0 };
        replica.store_id = replica.find_store_id()?.ok_or(absent)?;
        Ok(replica)
    }

    /// Makes sure that the target is a replica of this store, and makes it one if it is empty.
    pub fn prepare_for_writing(&self) -> Result<()> {
        let refuse = |problem: &str| Err(Error::new(ErrorKind::NotAStore, format!("\"{}\" {problem}", self.address)));
        let identity = FileHeader { store_id: self.store_id, fields: [0; 5] };
        let identity = identity.encode_as(header::REPLICA, EXTENDED_FORMAT_VERSION);
        if self.find_store_id()?.is_none() {
            if let Some(name) = self.first_name("")?.filter(|name| name != IDENTITY) {
                return refuse(&format!(
                    "is not a replica and holds other files, such as {name:?}; choose a new target"
                ));
            }
            self.target.create(IDENTITY, &identity)?;
        }
        if self.find_store_id()? != Some(self.store_id) {
            return refuse("is the replica of another store; choose a new target");
        }
        // The first call may only have brought back a lost object.
        if self.address.is_bucket()
            && self.target.create(IDENTITY, &identity)?
            && self.target.create(IDENTITY, &identity)?
        {
            return refuse(
                "ignores If-None-Match, so two replicators could corrupt it; use a service that supports that",
            );
        }
        Ok(())
    }

    fn first_name(&self, prefix: &str) -> Result<Option<String>> {
        let mut first = None;
        self.target.list(prefix, "", &mut |name| {
            first = Some(name.to_owned());
            Ok(ControlFlow::Break(()))
        })?;
        Ok(first)
    }

    /// Every entry has the store's id too, so the loss of one small object does not make the replica unusable.
    fn find_store_id(&self) -> Result<Option<u64>> {
        let from_identity = self.read_store_id(IDENTITY, header::REPLICA);
        if matches!(unless_damaged(from_identity.clone())?, Some(Some(_))) {
            return from_identity;
        }
        self.first_name(ENTRIES_PREFIX)?.map_or(from_identity, |name| self.read_store_id(&name, header::ENTRY))
    }

    fn read_store_id(&self, name: &str, magic: header::Magic) -> Result<Option<u64>> {
        let mut bytes = [0; header::LEN as usize];
        if self.target.read(name, 0, &mut bytes)?.is_none() {
            return Ok(None);
        }
        Ok(Some(self.parse_header(name, &bytes, magic)?.store_id))
    }

    fn parse_header(&self, name: &str, bytes: &[u8], magic: header::Magic) -> Result<FileHeader> {
        match FileHeader::parse(bytes, magic, Path::new(&self.address.join(name)), 0) {
            Ok((header, _)) => Ok(header),
            Err(error) => Err(error.damage().map_or(error.clone(), |damage| self.damaged(name, 0, &damage.problem))),
        }
    }

    pub fn damaged(&self, name: &str, offset: u64, problem: &str) -> Error {
        let path = self.address.join(name);
        Error::damaged(&path, offset, problem)
            .with_message(format!("{path:?} is damaged at offset {offset}: {problem}"))
    }

    pub fn missing(&self, name: &str) -> Error {
        let path = self.address.join(name);
        Error::missing(&path).with_message(format!("{path:?} is missing"))
    }

    /// Oldest first.
    pub fn base_labels(&self) -> Result<Vec<BaseLabel>> {
        let mut labels = Vec::new();
        self.target.list(BASES_PREFIX, "", &mut |name| {
            labels.extend(BaseLabel::parse(name));
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(labels)
    }

    pub fn add_base_label(&self, label: BaseLabel) -> Result<()> {
        self.target.create(&label.name(), ObjectId::of_entry(label.number).name().as_bytes()).map(drop)
    }

    /// The number of the last entry, if it is above `after`. Entries are numbered from 1.
    pub fn last_number(&self, after: u64) -> Result<Option<u64>> {
        let mut last = None;
        self.target.list(ENTRIES_PREFIX, &ObjectId::of_entry(after).name(), &mut |name| {
            last = ObjectId::parse(name).map(|id| id.entry).or(last);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(last)
    }

    /// An empty buffer for [`Replica::add_entry`], which has room for the header.
    pub fn new_entry_buffer() -> Vec<u8> {
        vec![0; header::LEN as usize]
    }

    /// `buffer` has the bytes of the extents that are in the entry itself. Returns false if the number is taken.
    pub fn add_entry(&self, number: u64, entry: &Entry, mut buffer: Vec<u8>) -> Result<bool> {
        let index = entry.encode();
        let fields = [number, buffer.len() as u64, index.len() as u64, crc32c([&index]).into(), entry.first_time()];
        let header = FileHeader { store_id: self.store_id, fields }.encode_as(header::ENTRY, EXTENDED_FORMAT_VERSION);
        buffer[..header.len()].copy_from_slice(&header);
        buffer.reserve_exact(index.len());
        buffer.extend(index);
        self.target.create(&ObjectId::of_entry(number).name(), &buffer)
    }

    /// Reads the start of an entry, and returns it with the fields of its header.
    fn read_start(&self, number: u64, len: usize) -> Result<(Vec<u8>, [u64; 5])> {
        let name = ObjectId::of_entry(number).name();
        let mut bytes = vec![0; len];
        let len = self.target.read(&name, 0, &mut bytes)?.ok_or_else(|| self.missing(&name))?;
        bytes.truncate(len);
        let header = self.parse_header(&name, &bytes, header::ENTRY)?;
        if header.store_id != self.store_id || header.fields[0] != number {
            return Err(self.damaged(&name, 0, "the header is that of another entry"));
        }
        Ok((bytes, header.fields))
    }

    /// Reads [`Entry::first_time`] from the header alone.
    pub fn read_first_time(&self, number: u64) -> Result<u64> {
        Ok(self.read_start(number, header::LEN as usize)?.1[4])
    }

    pub fn read_entry(&self, number: u64) -> Result<Entry> {
        let name = ObjectId::of_entry(number).name();
        let (start, [_, offset, len, checksum, _]) = self.read_start(number, FIRST_READ_BYTES)?;
        let damaged = |problem| self.damaged(&name, offset, problem);
        if len > MAX_INDEX_BYTES || offset > u64::from(u32::MAX) {
            return Err(damaged("the header is malformed"));
        }
        let index = match start.get(offset as usize..(offset + len) as usize) {
            Some(index) => index.to_vec(),
            None => {
                let mut index = Vec::new();
                self.read_range(&name, offset, len, |chunk| {
                    index.extend_from_slice(chunk);
                    Ok(())
                })?;
                index
            }
        };
        if u64::from(crc32c([&index])) != checksum {
            return Err(damaged("the checksum is wrong"));
        }
        Entry::decode(&index, self.store_id).ok_or_else(|| damaged("the contents are malformed"))
    }

    /// Passes an extent's bytes to `visit` in chunks, each with its offset in the store's file. The checksum is verified
    /// after the last chunk.
    pub fn read_extent(&self, extent: &Extent, mut visit: impl FnMut(&[u8], u64) -> Result<()>) -> Result<()> {
        let name = extent.object.name();
        let mut hasher = Xxh3::new();
        let mut file_offset = extent.file_offset;
        self.read_range(&name, extent.object_offset, extent.len, |chunk| {
            hasher.update(chunk);
            visit(chunk, file_offset)?;
            file_offset += chunk.len() as u64;
            Ok(())
        })?;
        if hasher.digest() != extent.checksum {
            return Err(self.damaged(&name, extent.object_offset, "the checksum is wrong"));
        }
        Ok(())
    }

    fn read_range(&self, name: &str, start: u64, len: u64, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        // Large chunks need fewer requests, and small ones stay in the processor's cache.
        let chunk_bytes: u64 = if self.address.is_bucket() { 4 << 20 } else { 512 << 10 };
        let mut buffer = vec![0; len.min(chunk_bytes) as usize];
        for offset in (start..start + len).step_by(chunk_bytes as usize) {
            let chunk = &mut buffer[..(start + len - offset).min(chunk_bytes) as usize];
            let read = self.target.read(name, offset, chunk)?.ok_or_else(|| self.missing(name))?;
            if read < chunk.len() {
                return Err(self.damaged(name, offset + read as u64, "the file is cut short"));
            }
            visit(chunk)?;
        }
        Ok(())
    }
}
