//! A walk over what is to be dumped, which never holds a long value in memory.

use crate::api::{Db, Metadata, Reader, Scan, Snapshot};
use crate::cli::failure::Result;
use crate::cli::meter::Meter;
use crate::cli::notation::Notation;
use crate::cli::output::{self, Output};

/// A longer value is streamed, and so is written as bytes without a look at whether it is text.
/// Even as JSON escapes, six characters a byte, a short one fits the row that `load` can hold.
const SHORT_VALUE_BYTES: u64 = 8 << 20;

pub struct Contents {
    /// Each namespace, under the name that it has in the dump.
    namespaces: Vec<(String, Snapshot)>,
    sorted: bool,
    /// A scan of values would read each blob whole, so with blobs the values are fetched one by one.
    scans_values: bool,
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
        Ok(Self { namespaces, sorted, scans_values: db.stats()?.blobs == 0 })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.namespaces.iter().map(|(name, _)| name.as_str())
    }

    /// A first look, for a format whose header depends on what follows.
    pub fn survey(&self, visit: impl FnMut(Item<'_>) -> Result<()>) -> Result<()> {
        self.walk("checking", false, visit)
    }

    /// Visits namespace after namespace, the default one first.
    pub fn for_each(&self, visit: impl FnMut(Item<'_>) -> Result<()>) -> Result<()> {
        self.walk("dumping", self.sorted, visit)
    }

    fn walk(&self, label: &str, sorted: bool, mut visit: impl FnMut(Item<'_>) -> Result<()>) -> Result<()> {
        let counts = self.namespaces.iter().map(|(_, snapshot)| snapshot.count());
        let meter = Meter::items(label, counts.sum::<crate::base::Result<u64>>()?).only_if(output::is_file());
        for (namespace, snapshot) in &self.namespaces {
            let scan = if self.scans_values { Scan::all() } else { Scan::all().keys_only() };
            let mut cursor = snapshot.scan(if sorted { scan.sorted() } else { scan })?;
            let mut is_empty = true;
            while let Some(crate::api::Entry { key, value, metadata, .. }) = cursor.next_entry()? {
                let scanned_value = self.scans_values.then_some(value);
                visit(Item::Entry(Entry { namespace, key, metadata, scanned_value, snapshot }))?;
                meter.advance(1);
                is_empty = false;
            }
            if is_empty && !namespace.is_empty() {
                visit(Item::EmptyNamespace(namespace))?;
            }
        }
        Ok(())
    }
}

impl Entry<'_> {
    /// `None` if the key has expired since the walk met it.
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

    /// Adds the value to the end of `line`. A long one sends both straight to `output`.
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
