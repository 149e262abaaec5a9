//! Iterates over the entries to dump, without ever holding a long value in memory.

use crate::api::{Db, Metadata, Reader, Scan, Snapshot};
use crate::cli::failure::Result;
use crate::cli::meter::Meter;
use crate::cli::notation::Notation;
use crate::cli::output::{self, Output};
use crate::cli::selection::KeyRange;

/// A longer value is streamed, so it is always encoded as binary, even if it is text. A value of this size fits in the
/// row limit of `load` even if JSON escapes every byte as six characters.
const SHORT_VALUE_BYTES: u64 = 8 << 20;

pub struct Contents {
    parts: Vec<Part>,
    sorted: bool,
    /// Whether the scan returns values too. Such a scan would read each blob into memory, so in a store with blobs it
    /// returns only keys, and each value is fetched separately.
    scans_values: bool,
}

struct Part {
    /// The name that the namespace has in the dump.
    namespace: String,
    snapshot: Snapshot,
    /// `None` selects the whole namespace.
    range: Option<KeyRange>,
}

pub enum Item<'a> {
    Entry(Entry<'a>),
    EmptyNamespace(&'a str),
}

pub struct Entry<'a> {
    pub namespace: &'a str,
    pub key: &'a [u8],
    pub metadata: Metadata,
    scanned_value: Option<&'a [u8]>,
    snapshot: &'a Snapshot,
}

pub enum Value {
    Short(Vec<u8>),
    Long(Box<crate::api::ValueReader>),
}

impl Contents {
    pub fn new(db: &Db, only: Option<&str>, sorted: bool) -> Result<Self> {
        let snapshot = db.snapshot()?;
        let mut namespaces = vec![(String::new(), snapshot.namespace(only.unwrap_or(""))?)];
        if only.is_none() {
            for name in snapshot.namespaces()? {
                let part = snapshot.namespace(&name)?;
                namespaces.push((name, part));
            }
        }
        let parts = namespaces.into_iter().map(|(namespace, snapshot)| Part { namespace, snapshot, range: None });
        Ok(Self { parts: parts.collect(), sorted, scans_values: db.stats()?.blobs == 0 })
    }

    /// Restricts the dump to the first `limit` keys in `range`.
    ///
    /// The limit is converted to an end key. Otherwise, if a key expired between `survey` and `for_each`, the second
    /// pass would include a key that the first had not checked.
    pub fn narrow(&mut self, range: &KeyRange, limit: Option<u64>) -> Result<()> {
        for part in &mut self.parts {
            part.range = Some(range.clone());
        }
        let Some(mut remaining) = limit else { return Ok(()) };
        for index in 0..self.parts.len() {
            let mut cursor = self.parts[index].snapshot.scan(range.sorted_scan().keys_only())?;
            while let Some(entry) = cursor.next_entry()? {
                if remaining == 0 {
                    self.parts[index].range = Some(range.before(entry.key));
                    self.parts.truncate(index + 1);
                    return Ok(());
                }
                remaining -= 1;
            }
        }
        Ok(())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().map(|part| part.namespace.as_str())
    }

    /// A first, unsorted pass, for formats whose header depends on the rows.
    pub fn survey(&self, visit: impl FnMut(Item<'_>) -> Result<()>) -> Result<()> {
        self.walk("checking", false, visit)
    }

    /// Visits namespace after namespace, the default one first.
    pub fn for_each(&self, visit: impl FnMut(Item<'_>) -> Result<()>) -> Result<()> {
        self.walk("dumping", self.sorted, visit)
    }

    fn walk(&self, label: &str, sorted: bool, mut visit: impl FnMut(Item<'_>) -> Result<()>) -> Result<()> {
        let counts = self.parts.iter().map(|part| part.snapshot.count());
        let meter = Meter::items(label, counts.sum::<crate::base::Result<u64>>()?).only_if(output::is_file());
        for Part { namespace, snapshot, range } in &self.parts {
            let scan = match range {
                Some(range) => range.sorted_scan(),
                None if sorted => Scan::all().sorted(),
                None => Scan::all(),
            };
            let mut cursor = snapshot.scan(if self.scans_values { scan } else { scan.keys_only() })?;
            let mut is_empty = true;
            while let Some(crate::api::Entry { key, value, metadata, .. }) = cursor.next_entry()? {
                let scanned_value = self.scans_values.then_some(value);
                visit(Item::Entry(Entry { namespace, key, metadata, scanned_value, snapshot }))?;
                meter.advance(1);
                is_empty = false;
            }
            if is_empty && range.is_none() && !namespace.is_empty() {
                visit(Item::EmptyNamespace(namespace))?;
            }
        }
        Ok(())
    }
}

impl Entry<'_> {
    /// Returns `None` if the key has expired since the scan returned it.
    pub fn value(&self) -> Result<Option<Value>> {
        Ok(if self.metadata.size > SHORT_VALUE_BYTES {
            self.snapshot.open_value(self.key)?.map(|reader| Value::Long(Box::new(reader)))
        } else if let Some(value) = self.scanned_value {
            Some(Value::Short(value.into()))
        } else {
            self.snapshot.get(self.key)?.map(Value::Short)
        })
    }
}

impl Value {
    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Short(bytes) => str::from_utf8(bytes).ok(),
            Self::Long(_) => None,
        }
    }

    /// Appends the encoded value to `line`. For a long value, flushes `line` and streams the value to `output`.
    pub fn encode(self, notation: Notation, line: &mut Vec<u8>, output: &mut Output) -> Result<()> {
        match self {
            Self::Short(bytes) => notation.encode(&bytes, line),
            Self::Long(reader) => {
                output.write(std::mem::take(line))?;
                notation.encode_stream(reader, |text| output.write(text))?;
            }
        }
        Ok(())
    }
}
