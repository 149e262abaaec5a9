//! The whole contents of a store, as a value that can be compared.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::UNIX_EPOCH;

use crate::api::{Db, Reader, Scan};
use crate::base::Result;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    pub bytes: Rc<[u8]>,
    /// In milliseconds since 1970.
    pub deadline: Option<u64>,
}

#[derive(Clone, Debug, Default)]
pub struct Contents {
    /// The names of all namespaces except the default one.
    pub namespaces: BTreeSet<String>,
    /// By namespace and key.
    pub values: BTreeMap<(String, Vec<u8>), Value>,
    /// The position of the last eviction. Neither this nor the next field is compared.
    pub evicted_before: u64,
    /// A store with a size limit drops empty namespaces, also when it evicts no key.
    pub may_drop_namespaces: bool,
}

impl PartialEq for Contents {
    fn eq(&self, other: &Self) -> bool {
        self.namespaces == other.namespaces && self.values == other.values
    }
}

impl Contents {
    /// Scans every namespace, and checks that a lookup agrees with the scan.
    pub fn of(db: &Db) -> Result<Self> {
        let snapshot = db.snapshot()?;
        let mut contents = Self { namespaces: snapshot.namespaces()?.into_iter().collect(), ..Self::default() };
        contents.evicted_before = db.instance.engine()?.current_state().evicted_before;
        for name in contents.namespaces.iter().map(String::as_str).chain([""]) {
            let namespace = snapshot.namespace(name)?;
            let mut cursor = namespace.scan(Scan::all())?;
            while let Some(entry) = cursor.next_entry()? {
                assert_eq!(namespace.get(entry.key)?.as_deref(), Some(entry.value), "a get disagrees with the scan");
                let since_1970 = entry.metadata.expires_at.map(|at| at.duration_since(UNIX_EPOCH).unwrap());
                let value = Value { bytes: entry.value.into(), deadline: since_1970.map(|at| at.as_millis() as u64) };
                let earlier = contents.values.insert((name.to_owned(), entry.key.to_vec()), value);
                assert_eq!(earlier, None, "the scan met a key twice");
            }
            if db.options().ordered {
                let sorted =
                    namespace.scan(Scan::all().sorted().keys_only())?.map(|entry| Ok((name.to_owned(), entry?.0)));
                let expected = contents.values.keys().filter(|(namespace, _)| namespace == name);
                assert!(sorted.collect::<Result<Vec<_>>>()?.iter().eq(expected), "the order disagrees with the index");
            }
        }
        Ok(contents)
    }

    /// Whether `found` is the same, apart from what a later eviction may have removed.
    pub fn allows(&self, found: &Self) -> bool {
        let has_all_keys = found.evicted_before > self.evicted_before || found.values.len() == self.values.len();
        has_all_keys
            && found.values.iter().all(|(place, value)| self.values.get(place) == Some(value))
            && found.namespaces.is_subset(&self.namespaces)
            && (self.may_drop_namespaces || found.namespaces.len() == self.namespaces.len())
    }

    pub fn get(&self, namespace: &str, key: &[u8]) -> Option<&Value> {
        self.values.get(&(namespace.to_owned(), key.to_vec()))
    }

    pub fn set(&mut self, namespace: &str, key: &[u8], value: Option<Value>) {
        let place = (namespace.to_owned(), key.to_vec());
        match value {
            Some(value) => self.values.insert(place, value),
            None => self.values.remove(&place),
        };
    }

    pub fn clear(&mut self, namespace: &str) {
        self.values.retain(|(name, _), _| name != namespace);
    }

    pub fn has_expired_keys(&self, now: u64) -> bool {
        self.values.values().any(|value| value.deadline.is_some_and(|at| at <= now))
    }

    pub fn expire(&mut self, now: u64) {
        self.values.retain(|_, value| value.deadline.is_none_or(|at| at > now));
    }

    /// Describes the differences, for the message of a failed test.
    pub fn difference_from(&self, expected: &Self) -> String {
        let places: BTreeSet<_> = self.values.keys().chain(expected.values.keys()).collect();
        let keys = places.into_iter().filter_map(|place| {
            let problem = match (self.values.get(place), expected.values.get(place)) {
                (None, _) => "missing",
                (_, None) => "unexpected",
                (found, wanted) if found != wanted => "different",
                _ => return None,
            };
            Some(format!("{}/{} is {problem}", place.0, place.1.escape_ascii()))
        });
        let namespaces = self.namespaces.symmetric_difference(&expected.namespaces);
        namespaces.map(|name| format!("namespace {name} differs")).chain(keys).collect::<Vec<_>>().join(", ")
    }
}
