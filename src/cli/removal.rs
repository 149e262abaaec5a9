//! `delete`, `clear` and `drop`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use super::consent::Consent;
use super::failure::{Outcome, Result, fatal};
use super::key_args::KeyArgs;
use super::readable::{count, quoted};
use super::store::{self, Store};
use crate::api::{Batch, Db, Reader, Scan, Writer};

const DELETE: [&str; 2] = ["delete", "deleted"];

/// Remove keys, in one commit
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv delete shop greeting
  hashkv delete shop cart:17 cart:18 --namespace carts
  hashkv delete shop --prefix cart: --dry-run")]
pub struct Delete {
    #[command(flatten)]
    key_args: KeyArgs,
    /// The keys; put -- before one that starts with a dash
    #[arg(value_name = "KEY", allow_negative_numbers = true, required_unless_present = "prefix")]
    keys: Vec<OsString>,
    /// Remove every key that starts with this
    #[arg(short, long, allow_negative_numbers = true, conflicts_with_all = ["keys", "key_file"])]
    prefix: Option<OsString>,
    #[command(flatten)]
    consent: Consent,
}

impl Delete {
    pub fn run(self) -> Result<Outcome> {
        match &self.prefix {
            Some(prefix) => self.by_prefix(prefix),
            None => self.by_name(),
        }
    }

    fn by_name(&self) -> Result<Outcome> {
        let mut keys = self.key_args.keys(&self.keys)?;
        keys.sort();
        keys.dedup();
        let db = self.consent.open(&self.key_args.store)?;
        let Some(namespace) = store::existing_namespace(&db, &self.key_args.namespace)? else {
            return Ok(Outcome::Absent);
        };
        let mut batch = Batch::new();
        let mut outcome = Outcome::Done;
        if let ([key], false) = (&keys[..], self.consent.dry_run) {
            // Use one atomic delete, so that if several processes delete the same key, exactly one succeeds.
            outcome = if namespace.delete(key)? { Outcome::Done } else { KeyArgs::absent(key) };
            return Ok(db.close().map(|()| outcome)?);
        }
        for key in &keys {
            // A key whose record is damaged can be deleted too.
            match namespace.contains(key) {
                Ok(false) => outcome = KeyArgs::absent(key),
                _ => batch.delete(key)?,
            }
        }
        self.consent
            .confirm_and_run(DELETE, &count(batch.len() as u64, "key"), false, || commit(&db, &namespace, &batch))?;
        Ok(outcome)
    }

    fn by_prefix(&self, prefix: &OsStr) -> Result<Outcome> {
        let prefix = self.key_args.key_format.decoded(prefix.as_bytes(), "the prefix")?;
        if prefix.is_empty() {
            return fatal("the prefix is empty, so every key would go; if you mean that, use hashkv clear");
        }
        let db = self.consent.open(&self.key_args.store)?;
        let Some(namespace) = store::existing_namespace(&db, &self.key_args.namespace)? else {
            return Ok(Outcome::Absent);
        };
        let mut batch = Batch::new();
        let mut cursor = namespace.scan(Scan::all().keys_only().prefix(&prefix))?;
        while let Some(entry) = cursor.next_entry()? {
            batch.delete(entry.key)?;
        }
        drop(cursor);
        let what = format!("{} with the prefix {}", count(batch.len() as u64, "key"), quoted(&prefix));
        self.consent.confirm_and_run(DELETE, &what, !batch.is_empty(), || commit(&db, &namespace, &batch))
    }
}

fn commit(db: &Db, namespace: &Db, batch: &Batch) -> Result<()> {
    Ok(namespace.write(batch).and_then(|()| db.close())?)
}

/// Remove every key of one namespace, in one commit
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv clear shop --dry-run
  hashkv clear shop --namespace carts --yes")]
pub struct Clear {
    #[command(flatten)]
    store: Store,
    /// The namespace to empty, if not the default one
    #[arg(short, long, value_name = "NAME", default_value = "", hide_default_value = true)]
    namespace: String,
    #[command(flatten)]
    consent: Consent,
}

impl Clear {
    pub fn run(self) -> Result<Outcome> {
        let db = self.consent.open(&self.store)?;
        let Some(namespace) = store::existing_namespace(&db, &self.namespace)? else { return Ok(Outcome::Absent) };
        let keys = namespace.count()?;
        let what = match self.namespace.as_str() {
            "" if db.namespaces()?.is_empty() => count(keys, "key"),
            "" => format!("{} of the default namespace, and none of the others", count(keys, "key")),
            name => format!("{} of the namespace {}", count(keys, "key"), quoted(name)),
        };
        self.consent.confirm_and_run(DELETE, &what, keys > 0, || Ok(namespace.clear().and_then(|()| db.close())?))
    }
}

/// Remove a namespace and its keys, in one commit
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  hashkv drop shop --namespace carts")]
pub struct DropNamespace {
    #[command(flatten)]
    store: Store,
    /// The namespace to remove
    #[arg(short, long, value_name = "NAME")]
    namespace: String,
    #[command(flatten)]
    consent: Consent,
}

impl DropNamespace {
    pub fn run(self) -> Result<Outcome> {
        if self.namespace.is_empty() {
            return fatal("the default namespace cannot be dropped; hashkv clear empties it");
        }
        let db = self.consent.open(&self.store)?;
        let Some(namespace) = store::existing_namespace(&db, &self.namespace)? else { return Ok(Outcome::Absent) };
        let keys = namespace.count()?;
        let what = format!("the namespace {} with {}", quoted(&self.namespace), count(keys, "key"));
        self.consent.confirm_and_run(["drop", "dropped"], &what, keys > 0, || {
            Ok(db.drop_namespace(&self.namespace).and_then(|_| db.close())?)
        })
    }
}
