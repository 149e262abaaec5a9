//! Namespaces, and the keyspaces behind them.
//!
//! Records refer to a keyspace by its id, which is never reused. Clearing a namespace binds its name to a new keyspace,
//! which turns all records of the old one into garbage at once.

use std::sync::Arc;

use immutable_chunkmap::map::Map;
use immutable_chunkmap::set::Set;

use super::Context;
use super::order::Order;
use crate::base::Result;
use crate::index::Index;
use crate::log::compression::CompressionStats;
use crate::log::encryption::NOT_AUTHENTIC;
use crate::log::{Manifest, NamespaceName, header, names};

pub struct Keyspace {
    pub id: u64,
    pub name: Arc<str>,
    /// The name as the manifest has it.
    pub stored_name: Arc<str>,
    /// A small number, unique among the current keyspaces of this process.
    pub number: usize,
    pub index: Index,
    pub order: Order,
    pub compression_stats: CompressionStats,
}

/// The chunk size of the maps. It is small because each change copies one chunk.
const CHUNK: usize = 32;

/// A clone shares nearly everything, so each change makes a new catalog at little cost.
#[derive(Clone)]
pub struct Catalog {
    /// The namespace named "", which always exists. It starts as keyspace 0.
    default: Arc<Keyspace>,
    by_name: Map<Arc<str>, Arc<Keyspace>, CHUNK>,
    by_id: Map<u64, Arc<Keyspace>, CHUNK>,
    free_numbers: Set<usize, CHUNK>,
}

impl Keyspace {
    fn new(context: &Context, name: NamespaceName, id: u64, number: usize) -> Arc<Self> {
        Arc::new(Self {
            id,
            name: name.text,
            stored_name: name.stored,
            number,
            index: Index::new(context.memory.clone()),
            order: Order::default(),
            compression_stats: CompressionStats::default(),
        })
    }
}

impl Catalog {
    /// A catalog that has only the default namespace, with this keyspace.
    pub fn new(context: &Context, id: u64) -> Self {
        let default = Keyspace::new(context, NamespaceName::default(), id, 0);
        let by_name = Map::new().insert("".into(), default.clone()).0;
        let by_id = Map::new().insert(id, default.clone()).0;
        Self { default, by_name, by_id, free_numbers: Set::new() }
    }

    pub fn of_manifest(context: &Context, manifest: &Manifest) -> Result<Self> {
        let mut catalog = Self::new(context, 0);
        for (stored, id) in &manifest.namespaces {
            let name = context.encryption.read_name(stored, Some(*id));
            let name = name.ok_or_else(|| context.folder.damaged(names::MANIFEST, header::LEN, NOT_AUTHENTIC))?;
            catalog.bind(context, name, *id);
        }
        Ok(catalog)
    }

    #[inline]
    pub fn get(&self, name: &str) -> Option<&Arc<Keyspace>> {
        if name.is_empty() { Some(&self.default) } else { self.by_name.get(name) }
    }

    #[inline]
    pub fn by_id(&self, id: u64) -> Option<&Arc<Keyspace>> {
        if id == self.default.id { Some(&self.default) } else { self.find_by_id(id) }
    }

    #[inline(never)]
    fn find_by_id(&self, id: u64) -> Option<&Arc<Keyspace>> {
        self.by_id.get(&id)
    }

    /// In order of name.
    pub fn all(&self) -> impl Iterator<Item = &Arc<Keyspace>> {
        self.by_name.into_iter().map(|(_, keyspace)| keyspace)
    }

    /// The names that users have chosen, sorted.
    pub fn names(&self) -> Vec<String> {
        self.all().filter(|keyspace| !keyspace.name.is_empty()).map(|keyspace| keyspace.name.to_string()).collect()
    }

    /// Gives the name a new, empty keyspace.
    pub fn bind(&mut self, context: &Context, name: NamespaceName, id: u64) {
        self.unbind(&name.text);
        let number = self.free_numbers.into_iter().next().copied().unwrap_or(self.by_name.len());
        self.free_numbers.remove_cow(&number);
        let keyspace = Keyspace::new(context, name, id, number);
        self.by_name.insert_cow(keyspace.name.clone(), keyspace.clone());
        self.by_id.insert_cow(id, keyspace.clone());
        if keyspace.name.is_empty() {
            self.default = keyspace;
        }
    }

    pub fn unbind(&mut self, name: &str) {
        if let Some(keyspace) = self.by_name.remove_cow(&Arc::from(name)) {
            self.by_id.remove_cow(&keyspace.id);
            self.free_numbers.insert_cow(keyspace.number);
        }
    }
}
