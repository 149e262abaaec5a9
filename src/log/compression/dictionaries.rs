//! The set of dictionaries that a store has. Log records change the set, and the manifest stores the result.
//!
//! A compressed record refers to its dictionary by number. A number is reused only after the old file has been removed,
//! and a dictionary is never used to decode a record that was written before it was trained.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use immutable_chunkmap::map::Map;

use super::dictionary_file::Contents;
use super::loaded::{Loadable, Loaded, Slot};
use super::{DictionaryFile, zstd};
use crate::base::{Error, Result};
use crate::concurrency::{Guard, RcuCell};
use crate::fs::Folder;
use crate::log::codec::{Decoder, Encode};
use crate::log::encryption::NOT_AUTHENTIC;
use crate::log::names::Role;
use crate::log::{Encryption, FileId, Manifest};

/// The value of a [`Kind::DICTIONARY`](crate::log::Kind::DICTIONARY) record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DictionaryChange {
    /// The store uses format 2 from this record on.
    Begin,
    /// The record's keyspace has a new dictionary.
    Add(DictionaryFile),
    /// New writes no longer use this dictionary. Compaction may still copy records that use it.
    Withdraw(DictionaryFile),
    /// No live record uses it.
    Drop(DictionaryFile),
}

/// A dictionary's entry in the manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListedDictionary {
    pub file: DictionaryFile,
    pub keyspace: u64,
    pub is_withdrawn: bool,
    /// No live record before this position uses it.
    pub used_from: u64,
}

pub struct Dictionary {
    pub file: DictionaryFile,
    pub keyspace: u64,
    pub is_withdrawn: bool,
    /// Set once no live record uses the dictionary, so that only snapshots can still need it.
    is_dropped: bool,
    pub used_from: AtomicU64,
    /// Whether this process has found its file missing, or both copies damaged.
    is_lost: AtomicBool,
    encoder: Slot<zstd::Encoder>,
    decoder: Slot<zstd::Decoder>,
}

/// The dictionaries of a store. Reads take no lock (RCU). Changes are made under the state lock.
pub struct Dictionaries {
    folder: Arc<Folder>,
    store_id: u64,
    encryption: Encryption,
    table: RcuCell<Table>,
    loaded: Loaded,
}

/// The chunk size of the maps. It is small because each change copies one chunk of each map.
const CHUNK: usize = 32;

/// The maps are copy-on-write, so cloning and changing the table is cheap however many dictionaries there are.
#[derive(Clone, Default)]
struct Table {
    /// `None` if the store uses format 1. Otherwise, a position at or after the last record that switched the store to
    /// format 2.
    enabled_at: Option<u64>,
    by_number: Map<u32, Arc<Dictionary>, CHUNK>,
    /// For each keyspace, the dictionaries that are not withdrawn, oldest first.
    usable: Map<u64, Vec<Arc<Dictionary>>, CHUNK>,
}

impl Table {
    fn insert(&mut self, dictionary: Dictionary) {
        let dictionary = Arc::new(dictionary);
        if let Some(old) = self.by_number.insert_cow(dictionary.number(), dictionary.clone()) {
            self.change_usable(old.keyspace, |usable| usable.retain(|other| other.number() != old.number()));
        }
        if !dictionary.is_withdrawn {
            self.change_usable(dictionary.keyspace, |usable| {
                usable.push(dictionary);
                usable.sort_by_key(|dictionary| dictionary.file.id);
            });
        }
    }

    fn change_usable(&mut self, keyspace: u64, change: impl FnOnce(&mut Vec<Arc<Dictionary>>)) {
        let mut usable = self.usable.remove_cow(&keyspace).unwrap_or_default();
        change(&mut usable);
        if !usable.is_empty() {
            self.usable.insert_cow(keyspace, usable);
        }
    }
}

impl DictionaryChange {
    pub fn encode(&self) -> Vec<u8> {
        let (action, file) = match self {
            Self::Begin => (0, None),
            Self::Add(file) => (1, Some(file)),
            Self::Withdraw(file) => (2, Some(file)),
            Self::Drop(file) => (3, Some(file)),
        };
        let mut bytes = vec![action];
        if let Some(file) = file {
            file.encode(&mut bytes);
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut bytes = Decoder(bytes);
        let change = match bytes.array()? {
            [0] => Self::Begin,
            [1] => Self::Add(DictionaryFile::decode(&mut bytes)?),
            [2] => Self::Withdraw(DictionaryFile::decode(&mut bytes)?),
            [3] => Self::Drop(DictionaryFile::decode(&mut bytes)?),
            _ => return None,
        };
        bytes.0.is_empty().then_some(change)
    }
}

impl ListedDictionary {
    pub fn new(file: DictionaryFile, keyspace: u64) -> Self {
        Self { file, keyspace, is_withdrawn: false, used_from: file.id.position }
    }

    pub fn encode_all(all: &[Self]) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_varint(all.len() as u64);
        for Self { file, keyspace, is_withdrawn, used_from } in all {
            file.encode(&mut bytes);
            bytes.put_varint(*keyspace);
            bytes.put_varint(u64::from(*is_withdrawn));
            bytes.put_varint(*used_from);
        }
        bytes
    }

    pub fn decode_all(bytes: &[u8]) -> Option<Vec<Self>> {
        let mut bytes = Decoder(bytes);
        let all = bytes.list(|bytes| {
            let (file, keyspace) = (DictionaryFile::decode(bytes)?, bytes.varint()?);
            Some(Self { file, keyspace, is_withdrawn: bytes.varint()? != 0, used_from: bytes.varint()? })
        })?;
        bytes.0.is_empty().then_some(all)
    }
}

impl Dictionary {
    fn new(ListedDictionary { file, keyspace, is_withdrawn, used_from }: ListedDictionary, is_dropped: bool) -> Self {
        let (is_lost, encoder, decoder) = Default::default();
        Self { file, keyspace, is_withdrawn, is_dropped, used_from: used_from.into(), is_lost, encoder, decoder }
    }

    pub fn number(&self) -> u32 {
        self.file.id.dictionary_number()
    }

    pub fn note_lost(&self) {
        self.is_lost.store(true, Relaxed);
    }

    fn listed(&self) -> ListedDictionary {
        let Self { file, keyspace, is_withdrawn, .. } = *self;
        ListedDictionary { file, keyspace, is_withdrawn, used_from: self.used_from.load(Relaxed) }
    }
}

impl Dictionaries {
    pub fn new(folder: Arc<Folder>, store_id: u64, encryption: Encryption) -> Self {
        Self { folder, store_id, encryption, table: RcuCell::default(), loaded: Loaded::default() }
    }

    pub fn write_file(&self, id: FileId, contents: &Contents) -> Result<DictionaryFile> {
        let sealed = self.encryption.cipher_for_writing()?.map(|cipher| contents.seal(cipher, id)).transpose()?;
        DictionaryFile::write(&self.folder, self.store_id, id, sealed.as_ref().unwrap_or(contents))
    }

    pub fn read_file(&self, file: DictionaryFile) -> Result<Contents> {
        let stored = file.read(&self.folder, self.store_id)?;
        if !self.encryption.is_on() {
            return Ok(stored);
        }
        let opened = self.encryption.cipher().and_then(|cipher| stored.open(cipher, file.id));
        opened.ok_or_else(|| self.folder.damaged(&file.name(), 0, NOT_AUTHENTIC))
    }

    /// Whether the store uses format 2, which allows compression.
    pub fn is_compression_enabled(&self, guard: &Guard<'_>) -> bool {
        self.table.get(guard).is_some_and(|table| table.enabled_at.is_some())
    }

    pub fn all<'a>(&'a self, guard: &'a Guard<'_>) -> impl Iterator<Item = &'a Arc<Dictionary>> {
        let known = self.table.get(guard).into_iter().flat_map(|table| &table.by_number).map(|(_, known)| known);
        known.filter(|dictionary| !dictionary.is_dropped)
    }

    /// Returns the entries to write to the manifest, or `None` if the store uses format 1.
    pub fn listed(&self, guard: &Guard<'_>) -> Option<Vec<ListedDictionary>> {
        self.is_compression_enabled(guard).then(|| self.all(guard).map(|dictionary| dictionary.listed()).collect())
    }

    /// Returns the dictionary with which to compress the keyspace's new values.
    pub fn current<'a>(&'a self, keyspace: u64, guard: &'a Guard<'_>) -> Option<&'a Dictionary> {
        let newest = self.table.get(guard)?.usable.get(&keyspace)?.last()?;
        (!newest.is_lost.load(Relaxed)).then_some(newest)
    }

    /// Whether the dictionary with this number is withdrawn, so that records which use it should be re-encoded.
    pub fn is_withdrawn(&self, number: u32, guard: &Guard<'_>) -> bool {
        self.table.get(guard).and_then(|table| table.by_number.get(&number)).is_some_and(|known| known.is_withdrawn)
    }

    /// The memory of the loaded dictionaries, and of the contexts that all stores of the process share.
    pub fn memory_bytes(&self) -> u64 {
        self.loaded.memory_bytes() + zstd::context_bytes() as u64
    }

    pub fn encoder<'a>(&self, dictionary: &'a Dictionary, guard: &'a Guard<'_>) -> Option<&'a zstd::Encoder> {
        let loaded = self.loaded.get_or_load(&dictionary.encoder, guard, || self.load(dictionary));
        if loaded.as_ref().is_err_and(|error| error.damage().is_some()) {
            dictionary.note_lost();
        }
        loaded.ok()
    }

    /// Returns the decoder for the dictionary that had this number when the record at `position` was written.
    pub(super) fn decoder<'a>(&'a self, number: u32, position: u64, guard: &'a Guard<'_>) -> Result<&'a zstd::Decoder> {
        let known = self.table.get(guard).and_then(|table| table.by_number.get(&number));
        let missing = || Error::missing(&self.folder.path().join(format!("*-{number:08x}*.dict")));
        let dictionary = known.filter(|dictionary| dictionary.file.id.position <= position).ok_or_else(missing)?;
        self.loaded.get_or_load(&dictionary.decoder, guard, || self.load(dictionary))
    }

    fn load<T: Loadable>(&self, dictionary: &Dictionary) -> Result<T> {
        let refused = || self.folder.damaged(&dictionary.file.name(), 0, "zstd cannot load the dictionary");
        T::load(&self.read_file(dictionary.file)?.dictionary).ok_or_else(refused)
    }

    /// Adds the dictionaries that a manifest lists.
    pub fn adopt(&self, manifest: &Manifest, guard: &Guard<'_>) {
        if let Some(listed) = &manifest.dictionaries {
            self.add(listed, manifest.position() - 1, guard);
        }
    }

    /// Adds each dictionary file of the folder whose number is not known yet, unless two files have that number. This is
    /// for reading records that the store itself no longer uses.
    pub fn add_files_in_folder(&self, guard: &Guard<'_>) -> Result<()> {
        let mut by_number = HashMap::new();
        for name in self.folder.list()? {
            if let Role::Dictionary(id) = Role::of(&name) {
                let file = self.folder.file_len(&name)?.and_then(|len| DictionaryFile::new(id, len));
                by_number.entry(id.dictionary_number()).and_modify(|rival| *rival = None).or_insert(file);
            }
        }
        for known in self.all(guard) {
            by_number.remove(&known.number());
        }
        for file in by_number.into_values().flatten() {
            self.add(&[ListedDictionary::new(file, 0)], 0, guard);
        }
        Ok(())
    }

    /// Marks the store as format 2 as of `position`, and adds these dictionaries to those that it has.
    pub fn add(&self, added: &[ListedDictionary], position: u64, guard: &Guard<'_>) {
        self.change(guard, |table| {
            table.enabled_at = Some(position);
            for &listed in added {
                table.insert(Dictionary::new(listed, false));
            }
        });
    }

    pub fn apply(&self, change: DictionaryChange, keyspace: u64, position: u64, guard: &Guard<'_>) {
        match change {
            DictionaryChange::Begin => self.add(&[], position, guard),
            DictionaryChange::Add(file) => self.add(&[ListedDictionary::new(file, keyspace)], position, guard),
            DictionaryChange::Withdraw(file) | DictionaryChange::Drop(file) => self.change(guard, |table| {
                if let Some(known) = table.by_number.get(&file.id.dictionary_number()) {
                    // Replace the entry with a new one, which frees the loaded encoder and decoder.
                    let listed = ListedDictionary { is_withdrawn: true, ..known.listed() };
                    table.insert(Dictionary::new(listed, change == DictionaryChange::Drop(file)));
                }
            }),
        }
    }

    /// Returns the store to format 1 as of `position`. Does nothing if compression was enabled again at or after that
    /// position.
    pub fn end_at(&self, position: u64, guard: &Guard<'_>) {
        if self.table.get(guard).and_then(|table| table.enabled_at).is_some_and(|enabled_at| enabled_at < position) {
            self.change(guard, |table| table.enabled_at = None);
        }
    }

    fn change(&self, guard: &Guard<'_>, change: impl FnOnce(&mut Table)) {
        let mut table = self.table.get(guard).cloned().unwrap_or_default();
        change(&mut table);
        self.table.set(Some(Arc::new(table)), guard);
    }
}
