//! The arguments that name a store, and the ways of opening it.

use std::cell::OnceCell;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::ValueHint;

use super::failure::{Result, bad_data, fatal};
use super::{folder, meter, output, readable};
use crate::api::tools::configure::saved_in;
use crate::api::{Batch, Db, Stats};
use crate::base::{ErrorKind, Options, Secret};
use crate::fs::Folder;
use crate::sys::disk::RealDisk;

#[derive(clap::Args)]
pub struct StoreOptions {
    /// A store option, such as sync=always or shared=true; may be repeated
    #[arg(short = 'o', long = "option", value_name = "NAME=VALUE", display_order = 900)]
    options: Vec<String>,
    /// A file whose only line is the store's passphrase; for a key, use -o key_file=FILE
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, display_order = 901)]
    passphrase_file: Option<PathBuf>,
    /// The key or passphrase. Its file is read only once, because it may be a pipe.
    #[arg(skip)]
    secret: OnceCell<Option<Secret>>,
}

impl StoreOptions {
    pub fn parse(&self) -> Result<Options> {
        let mut options: Options = self.options.join(",").parse()?;
        if self.secret.get().is_none() {
            options.secret = self.passphrase_file.as_ref().map(Secret::from_passphrase_file).transpose()?;
            let _ = self.secret.set(options.find_secret()?);
        }
        Ok(Options { key_file: None, secret: self.secret.get().cloned().flatten(), ..options })
    }
}

#[derive(clap::Args)]
pub struct Store {
    /// The store's folder
    #[arg(value_hint = ValueHint::DirPath, value_parser = folder::parser())]
    pub dir: PathBuf,
    #[command(flatten)]
    options: StoreOptions,
}

impl Store {
    /// Makes `mmap=false` the default. In a full pass over the store, mapped files would grow the process's resident
    /// memory by the store's size.
    pub fn unmapped_by_default(&mut self) {
        self.options.options.insert(0, "mmap=false".to_owned());
    }

    pub fn options(&self) -> Result<Options> {
        self.options.parse()
    }

    pub fn secret(&self) -> Result<Option<Secret>> {
        Ok(self.options()?.secret)
    }

    pub fn has_options(&self) -> bool {
        !self.options.options.is_empty()
    }

    /// Returns `None` if the store has saved nothing, or does not exist.
    pub fn saved_options(&self) -> Result<Option<Options>> {
        match Folder::open(&RealDisk, &self.dir, false, 0) {
            Err(error) if error.kind() == ErrorKind::NoStore => Ok(None),
            folder => Ok(saved_in(&folder?)?),
        }
    }

    /// The options of the command line, together with the store's saved ones.
    pub fn options_in_force(&self) -> Result<Options> {
        Ok(self.options()?.with_saved(&self.saved_options()?.unwrap_or_default())?)
    }

    /// Opens the store read-only. This works while another process is writing, and creates nothing.
    pub fn read(&self) -> Result<Db> {
        let mut options = self.options.parse()?;
        options.read_only = true;
        options.create = false;
        self.open(options).or_else(|error| self.explain(error))
    }

    /// Like [`Store::read`], for work that needs no key.
    pub fn read_files(&self) -> Result<Db> {
        let options = Options { read_only: true, create: false, is_key_optional: true, ..self.options()? };
        self.open(options).or_else(|error| self.explain(error))
    }

    /// Looks at the store without changing it. Returns `None` if there is none.
    pub fn stats_if_present(&self) -> Result<Option<Stats>> {
        match self.open(Options { read_only: true, create: false, is_key_optional: true, ..self.options()? }) {
            Ok(db) => Ok(Some(db.stats()?)),
            Err(error) if error.kind() == ErrorKind::NoStore => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Opens an existing store for writing.
    pub fn open_for_writing(&self) -> Result<Db> {
        let mut options = self.options.parse()?;
        options.create = false;
        self.open(options).or_else(|error| self.explain(error))
    }

    /// Opens the store for writing. Returns `None` if it does not exist and the options allow creating it.
    pub fn open_for_writing_if_present(&self) -> Result<Option<Db>> {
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

    /// Replaces the engine's message for a missing store. That suggests `create=true`, which these commands ignore.
    fn explain<T>(&self, error: crate::base::Error) -> Result<T> {
        match error.kind() {
            ErrorKind::NoStore => fatal(format!("there is no store at {:?}", self.dir)),
            _ => Err(error.into()),
        }
    }
}

/// Opens a namespace without creating it, unlike `Db::namespace`. If it is absent, prints that and returns `None`.
pub fn existing_namespace(db: &Db, name: &str) -> Result<Option<Db>> {
    if name.is_empty() || db.namespaces()?.iter().any(|known| known == name) {
        return Ok(Some(db.namespace(name)?));
    }
    output::print_stderr(format_args!("there is no namespace {}; hashkv stats lists them", readable::quoted(name)));
    Ok(None)
}

/// Checks the engine's limits early, before a store is created or any row is written.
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

/// Parses a TTL and checks it against the engine's limits, before a store is created.
pub fn parse_ttl(text: &str) -> crate::base::Result<Duration> {
    let ttl = crate::base::units::parse_duration(text)?;
    Batch::new().put_with_ttl(b"", b"", Some(ttl)).map(|()| ttl)
}
