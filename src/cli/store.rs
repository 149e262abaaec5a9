//! The arguments that name a store, and the ways of opening it.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::ValueHint;

use super::failure::{Result, bad_data, fatal};
use super::{meter, output, readable};
use crate::api::{Batch, Db};
use crate::base::{ErrorKind, Options};

#[derive(clap::Args)]
pub struct StoreOptions {
    /// A store option, such as sync=always or shared=true; may be repeated
    #[arg(short = 'o', long = "option", value_name = "NAME=VALUE", display_order = 900)]
    options: Vec<String>,
}

impl StoreOptions {
    pub fn parse(&self) -> Result<Options> {
        Ok(self.options.join(",").parse()?)
    }
}

#[derive(clap::Args)]
pub struct Store {
    /// The store's folder
    #[arg(value_hint = ValueHint::DirPath)]
    pub dir: PathBuf,
    #[command(flatten)]
    options: StoreOptions,
}

impl Store {
    /// For one pass over everything, where mapped files would swell the process by the store's size.
    pub fn unmapped_by_default(&mut self) {
        self.options.options.insert(0, "mmap=false".to_owned());
    }

    pub fn options(&self) -> Result<Options> {
        self.options.parse()
    }

    /// Opens read-only, which works beside a writer and creates nothing.
    pub fn read(&self) -> Result<Db> {
        let mut options = self.options.parse()?;
        options.read_only = true;
        options.create = false;
        self.open(options).or_else(|error| self.explain(error))
    }

    /// Opens for writing a store that must be there.
    pub fn change(&self) -> Result<Db> {
        let mut options = self.options.parse()?;
        options.create = false;
        self.open(options).or_else(|error| self.explain(error))
    }

    /// Opens for writing, or returns `None` where `create` would make the store.
    pub fn change_if_present(&self) -> Result<Option<Db>> {
        let mut options = self.options.parse()?;
        let may_create = std::mem::take(&mut options.create);
        match self.open(options) {
            Ok(db) => Ok(Some(db)),
            Err(error) if may_create && error.kind() == ErrorKind::NoStore => Ok(None),
            Err(error) => self.explain(error),
        }
    }

    /// Opens for writing, and makes the store if it is missing.
    pub fn create(&self) -> Result<Db> {
        Ok(self.open(self.options.parse()?)?)
    }

    fn open(&self, options: Options) -> crate::base::Result<Db> {
        meter::watch("opening", |progress| Db::open_with_progress(&self.dir, options, progress))
    }

    /// The engine suggests `create=true` for a missing store, which these commands do not heed.
    fn explain<T>(&self, error: crate::base::Error) -> Result<T> {
        match error.kind() {
            ErrorKind::NoStore => fatal(format!("there is no store at {:?}", self.dir)),
            _ => Err(error.into()),
        }
    }
}

/// Says so if there is none, where `Db::namespace` would create it.
pub fn existing_namespace(db: &Db, name: &str) -> Result<Option<Db>> {
    if name.is_empty() || db.namespaces()?.iter().any(|known| known == name) {
        return Ok(Some(db.namespace(name)?));
    }
    output::tell(format_args!("there is no namespace {}; hashkv stats lists them", readable::quoted(name)));
    Ok(None)
}

/// Refuses what the engine would, but before a store is made or a first row is written.
#[inline]
pub fn check_limits(namespace: &str, key: &[u8], deadline: Option<SystemTime>) -> Result<()> {
    let is_plain = namespace.is_empty() && key.len() <= crate::base::MAX_KEY_LEN && deadline.is_none();
    if is_plain { Ok(()) } else { probe_limits(namespace, key, deadline) }
}

fn probe_limits(namespace: &str, key: &[u8], deadline: Option<SystemTime>) -> Result<()> {
    if key.len() > crate::base::MAX_KEY_LEN {
        return bad_data(format!(
            "the key is over the limit of {}",
            readable::count(crate::base::MAX_KEY_LEN as u64, "byte")
        ));
    }
    let mut probe = Batch::new();
    let named = if namespace.is_empty() { Ok(()) } else { probe.select_namespace(namespace) };
    let timed = deadline.map_or(Ok(()), |deadline| probe.put_until(b"", b"", deadline));
    named.and(timed).or_else(|error| bad_data(error.to_string()))
}

/// Refuses what the engine would, but before a store is made.
pub fn parse_ttl(text: &str) -> crate::base::Result<Duration> {
    let ttl = crate::base::units::parse_duration(text)?;
    Batch::new().put_with_ttl(b"", b"", Some(ttl)).map(|()| ttl)
}
