//! Which dictionaries a store has. Records in the log change that, and the manifest holds their outcome.
//!
//! A record names its dictionary by a number. That is given out again only when the file is gone, and a record from
//! before a dictionary was trained is never decoded with it.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use super::{DictionaryFile, zstd};
use crate::base::{Error, Result};
use crate::concurrency::{Guard, RcuCell};
use crate::fs::Folder;
use crate::log::Manifest;
use crate::log::codec::{Decoder, Encode};

/// The value of a [`Kind::DICTIONARY`](crate::log::Kind::DICTIONARY) record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DictionaryChange {
    /// The store is of format 2 from here on.
    Begin,
    /// The record's keyspace has a new dictionary.
    Add(DictionaryFile),
    /// Users' writes no longer use it. Compaction may still copy records that do.
    Withdraw(DictionaryFile),
    /// No live record uses it.
    Drop(DictionaryFile),
}

/// A dictionary as the manifest has it.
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
    /// If so, only snapshots read with it.
    is_dropped: bool,
    pub used_from: AtomicU64,
    /// Whether this process has found its file missing, or both copies damaged.
    is_lost: AtomicBool,
    encoder: OnceLock<zstd::Encoder>,
    decoder: OnceLock<zstd::Decoder>,
}

/// Read without a lock, and changed under the state's.
pub struct Dictionaries {
    folder: Arc<Folder>,
    store_id: u64,
    table: RcuCell<Table>,
}

#[derive(Clone, Default)]
struct Table {
    /// `None` in a store of format 1. Else a position no earlier than the last record that made it one of format 2.
    begun_by: Option<u64>,
    by_number: BTreeMap<u32, Arc<Dictionary>>,
    /// By keyspace: the newest that is not withdrawn.
    current: BTreeMap<u64, Arc<Dictionary>>,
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
        file.inspect(|file| file.encode(&mut bytes));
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
            [*keyspace, u64::from(*is_withdrawn), *used_from].into_iter().for_each(|number| bytes.put_varint(number));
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
    pub fn new(folder: Arc<Folder>, store_id: u64) -> Self {
        Self { folder, store_id, table: RcuCell::default() }
    }

    /// Whether the store is of format 2.
    pub fn have_begun(&self, guard: &Guard<'_>) -> bool {
        self.table.get(guard).is_some_and(|table| table.begun_by.is_some())
    }

    pub fn all<'a>(&'a self, guard: &'a Guard<'_>) -> impl Iterator<Item = &'a Arc<Dictionary>> {
        let known = self.table.get(guard).into_iter().flat_map(|table| table.by_number.values());
        known.filter(|dictionary| !dictionary.is_dropped)
    }

    /// What the manifest has to say. `None` for a store of format 1.
    pub fn listed(&self, guard: &Guard<'_>) -> Option<Vec<ListedDictionary>> {
        self.have_begun(guard).then(|| self.all(guard).map(|dictionary| dictionary.listed()).collect())
    }

    /// The one that the keyspace's values are compressed with.
    pub fn current<'a>(&'a self, keyspace: u64, guard: &'a Guard<'_>) -> Option<&'a Dictionary> {
        self.table.get(guard)?.current.get(&keyspace).map(Arc::as_ref).filter(|it| !it.is_lost.load(Relaxed))
    }

    pub fn encoder<'a>(&self, dictionary: &'a Dictionary) -> Option<&'a zstd::Encoder> {
        let loaded = self.load(dictionary, &dictionary.encoder, zstd::Encoder::new);
        loaded.inspect_err(|error| _ = error.damage().inspect(|_| dictionary.note_lost())).ok()
    }

    /// The dictionary that the record at `position` means by this number.
    pub(super) fn decoder<'a>(&'a self, number: u32, position: u64, guard: &'a Guard<'_>) -> Result<&'a zstd::Decoder> {
        let known = self.table.get(guard).and_then(|table| table.by_number.get(&number));
        let missing = || Error::missing(&self.folder.path().join(format!("*-{number:08x}*.dict")));
        let dictionary = known.filter(|dictionary| dictionary.file.id.position <= position).ok_or_else(missing)?;
        self.load(dictionary, &dictionary.decoder, zstd::Decoder::new)
    }

    fn load<'a, T>(
        &self,
        dictionary: &Dictionary,
        cell: &'a OnceLock<T>,
        make: fn(&[u8]) -> Option<T>,
    ) -> Result<&'a T> {
        if let Some(loaded) = cell.get() {
            return Ok(loaded);
        }
        let refused = || self.folder.damaged(&dictionary.file.name(), 0, "zstd cannot load the dictionary");
        let loaded = make(&dictionary.file.read(&self.folder, self.store_id)?).ok_or_else(refused)?;
        Ok(cell.get_or_init(|| loaded))
    }

    /// Takes in what a manifest says.
    pub fn adopt(&self, manifest: &Manifest, guard: &Guard<'_>) {
        manifest.dictionaries.iter().for_each(|listed| self.add(listed, manifest.position() - 1, guard));
    }

    /// Makes this a store of format 2 as of a position, with these dictionaries besides any that it has.
    pub fn add(&self, added: &[ListedDictionary], position: u64, guard: &Guard<'_>) {
        self.change(guard, |table| {
            table.begun_by = Some(position);
            // New entries for those that are superseded, so that their encoders are freed.
            for old in added.iter().filter_map(|listed| table.current.get(&listed.keyspace)) {
                table.by_number.insert(old.number(), Arc::new(Dictionary::new(old.listed(), false)));
            }
            let added = added.iter().map(|&listed| Arc::new(Dictionary::new(listed, false)));
            table.by_number.extend(added.map(|dictionary| (dictionary.number(), dictionary)));
        });
    }

    pub fn apply(&self, change: DictionaryChange, keyspace: u64, position: u64, guard: &Guard<'_>) {
        match change {
            DictionaryChange::Begin => self.add(&[], position, guard),
            DictionaryChange::Add(file) => self.add(&[ListedDictionary::new(file, keyspace)], position, guard),
            DictionaryChange::Withdraw(file) | DictionaryChange::Drop(file) => self.change(guard, |table| {
                if let Some(known) = table.by_number.get_mut(&file.id.dictionary_number()) {
                    // A new entry, so that what was loaded is freed.
                    let listed = ListedDictionary { is_withdrawn: true, ..known.listed() };
                    *known = Arc::new(Dictionary::new(listed, change == DictionaryChange::Drop(file)));
                }
            }),
        }
    }

    /// Notes that the store was of format 1 at this position, which holds unless compression has begun since.
    pub fn end_at(&self, position: u64, guard: &Guard<'_>) {
        if self.table.get(guard).and_then(|table| table.begun_by).is_some_and(|begun_by| begun_by < position) {
            self.change(guard, |table| table.begun_by = None);
        }
    }

    fn change(&self, guard: &Guard<'_>, change: impl FnOnce(&mut Table)) {
        let mut table = self.table.get(guard).cloned().unwrap_or_default();
        change(&mut table);
        let mut usable: Vec<_> = table.by_number.values().filter(|dictionary| !dictionary.is_withdrawn).collect();
        usable.sort_by_key(|dictionary| dictionary.file.id);
        table.current.clear();
        table.current.extend(usable.into_iter().map(|dictionary| (dictionary.keyspace, dictionary.clone())));
        self.table.set(Some(Arc::new(table)), guard);
    }
}
