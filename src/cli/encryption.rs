//! `rekey` and `reencrypt`.

use std::path::PathBuf;

use clap::{ArgGroup, ValueHint};

use super::failure::{Outcome, Result, fatal};
use super::readable::count;
use super::store::Store;
use super::{folder, meter, output};
use crate::api::{reencrypt, rekey};
use crate::base::Secret;

#[derive(clap::Args)]
#[group(skip)]
struct NewSecret {
    /// A file with the new key: 32 bytes, or 64 hex digits
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, group = "new")]
    new_key_file: Option<PathBuf>,
    /// A file whose only line is the new passphrase
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, group = "new")]
    new_passphrase_file: Option<PathBuf>,
}

impl NewSecret {
    fn read(&self) -> Result<Option<Secret>> {
        let key = self.new_key_file.as_ref().map(Secret::from_key_file);
        Ok(key.or_else(|| self.new_passphrase_file.as_ref().map(Secret::from_passphrase_file)).transpose()?)
    }
}

/// Change the key or passphrase of an encrypted store
///
/// This takes a moment for a store of any size, and works while the store is open. Earlier backups still
/// open with the old key.
#[derive(clap::Args)]
#[command(group = ArgGroup::new("new").required(true), after_help = "\
Examples:
  hashkv rekey shop -o key_file=old.key --new-key-file new.key
  hashkv rekey shop --passphrase-file old.txt --new-passphrase-file new.txt")]
pub struct Rekey {
    #[command(flatten)]
    store: Store,
    #[command(flatten)]
    new: NewSecret,
}

impl Rekey {
    pub fn run(self) -> Result<Outcome> {
        let (Some(old), Some(new)) = (self.store.secret()?, self.new.read()?) else {
            return fatal(
                "give the present key with -o key_file=FILE or --passphrase-file; hashkv reencrypt encrypts a plain store",
            );
        };
        rekey(&self.store.dir, &old, &new)?;
        output::print(format_args!("changed the key of {:?}", self.store.dir))?;
        Ok(Outcome::Done)
    }
}

/// Copy a store in order to encrypt it, to replace its data keys, or to decrypt it
///
/// The original is left as it is, and no writer may have it open. Without a new key or --decrypt, the copy
/// has new data keys under the present key.
#[derive(clap::Args)]
#[command(group = ArgGroup::new("new"), after_help = "\
Examples:
  hashkv reencrypt shop shop-encrypted --new-key-file shop.key
  hashkv reencrypt shop shop-new -o key_file=leaked.key --new-key-file new.key
  hashkv reencrypt shop shop-plain -o key_file=shop.key --decrypt")]
pub struct Reencrypt {
    #[command(flatten)]
    store: Store,
    /// The folder of the new store
    #[arg(value_hint = ValueHint::DirPath, value_parser = folder::parser())]
    destination: PathBuf,
    #[command(flatten)]
    new: NewSecret,
    /// Make a copy that is not encrypted
    #[arg(long, group = "new")]
    decrypt: bool,
}

impl Reencrypt {
    pub fn run(self) -> Result<Outcome> {
        let old = self.store.secret()?;
        let new = self.new.read()?.or(old.clone()).filter(|_| !self.decrypt);
        if old.is_none() && new.is_none() {
            return fatal(
                "no key was given; name the store's with -o key_file=FILE, or the copy's with --new-key-file",
            );
        }
        let keys = meter::watch("copying", |progress| {
            reencrypt(&self.store.dir, &self.destination, old.as_ref(), new.as_ref(), progress)
        })?;
        let form = if new.is_some() { "encrypted" } else { "not encrypted" };
        output::print(format_args!("copied {} to {:?}, which is {form}", count(keys, "key"), self.destination))?;
        Ok(Outcome::Done)
    }
}
