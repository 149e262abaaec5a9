//! Namespaces, and the keyspaces behind them.
//!
//! Records name a keyspace, whose id is never used twice. Clearing a namespace points it at a new keyspace, which
//! turns all records of the old one into garbage at a stroke.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Context;
use crate::index::Index;

pub struct Keyspace {
    pub id: u64,
    pub name: Arc<str>,
    /// A small number, unique among the current keyspaces of this process.
    pub number: usize,
    pub index: Index,
}

#[derive(Clone)]
pub struct Catalog {
    /// The namespace named "", which always exists. It starts as keyspace 0.
    default: Arc<Keyspace>,
    by_name: BTreeMap<Arc<str>, Arc<Keyspace>>,
    by_id: BTreeMap<u64, Arc<Keyspace>>,
    free_numbers: Vec<usize>,
}

impl Catalog {
    pub fn new<'a>(context: &Context, namespaces: impl Iterator<Item = (&'a str, u64)>) -> Self {
        let default =
            Arc::new(Keyspace { id: 0, name: "".into(), number: 0, index: Index::new(context.memory.clone()) });
        let by_name = BTreeMap::from([(default.name.clone(), default.clone())]);
        let mut catalog =
            Self { by_id: BTreeMap::from([(0, default.clone())]), by_name, default, free_numbers: vec![] };
        namespaces.for_each(|(name, id)| catalog.bind(context, name, id));
        catalog
    }

    #[inline]
    pub fn get(&self, name: &str) -> Option<&Arc<Keyspace>> {
        if name.is_empty() { Some(&self.default) } else { self.by_name.get(name) }
    }

    #[inline(always)]
    pub fn by_id(&self, id: u64) -> Option<&Arc<Keyspace>> {
        if id == self.default.id { Some(&self.default) } else { self.find_by_id(id) }
    }

    #[inline(never)]
    fn find_by_id(&self, id: u64) -> Option<&Arc<Keyspace>> {
        self.by_id.get(&id)
    }

    /// In order of name.
    pub fn all(&self) -> impl Iterator<Item = &Arc<Keyspace>> {
        self.by_name.values()
    }

    /// The names that users have chosen, sorted.
    pub fn names(&self) -> Vec<String> {
        self.by_name.keys().filter(|name| !name.is_empty()).map(|name| name.to_string()).collect()
    }

    /// Gives the name a new, empty keyspace.
    pub fn bind(&mut self, context: &Context, name: &str, id: u64) {
        self.unbind(name);
        let number = self.free_numbers.pop().unwrap_or(self.by_name.len());
        let keyspace = Arc::new(Keyspace { id, name: name.into(), number, index: Index::new(context.memory.clone()) });
        self.by_name.insert(keyspace.name.clone(), keyspace.clone());
        self.by_id.insert(id, keyspace.clone());
        if name.is_empty() {
            self.default = keyspace;
        }
    }

    pub fn unbind(&mut self, name: &str) {
        if let Some(keyspace) = self.by_name.remove(name) {
            self.by_id.remove(&keyspace.id);
            self.free_numbers.push(keyspace.number);
        }
    }
}
