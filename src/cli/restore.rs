//! `restore`.

use std::path::PathBuf;

use clap::ValueHint;

use super::consent::Consent;
use super::failure::{Outcome, Result};
use super::readable::count;
use super::{folder, meter};
use crate::api::Db;
use crate::api::tools::restore::VerifiedBackup;
use crate::base::{ErrorKind, Options};

/// Replace a store, even a damaged one, by a backup
///
/// The backup is verified first, and is left as it is. Whatever happens, the folder holds either the
/// old store or the whole new one, so it needs room for both. No writer may have it open.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv restore /mnt/backups/shop shop --dry-run
  hashkv restore /mnt/backups/shop shop")]
pub struct Restore {
    /// The backup's folder
    #[arg(value_hint = ValueHint::DirPath, value_parser = folder::parser())]
    backup: PathBuf,
    /// The store's folder, which may be new
    #[arg(value_hint = ValueHint::DirPath, value_parser = folder::parser())]
    dir: PathBuf,
    #[command(flatten)]
    consent: Consent,
}

impl Restore {
    pub fn run(self) -> Result<Outcome> {
        let backup = meter::watch("verifying", |progress| VerifiedBackup::open(&self.backup, progress))?;
        let replaced = self.replaced()?;
        let loss = replaced.as_ref().map_or(String::new(), |what| format!(", in place of {what}"));
        let what = format!("{} to {:?}{loss}", count(backup.keys()?, "key"), self.dir);
        self.consent.confirm_and_run(["restore", "restored"], &what, replaced.is_some(), || {
            Ok(meter::watch("restoring", |progress| backup.restore_to(&self.dir, progress))?)
        })
    }

    /// What the folder holds now, if anything.
    fn replaced(&self) -> Result<Option<String>> {
        let options = Options { read_only: true, create: false, ..Options::default() };
        let opened = meter::watch("opening", |progress| Db::open_with_progress(&self.dir, options, progress));
        match opened.and_then(|db| db.stats()) {
            Ok(stats) => Ok(Some(count(stats.keys, "key"))),
            Err(error) if error.kind() == ErrorKind::NoStore => Ok(None),
            Err(error) if error.kind() == ErrorKind::Corruption => Ok(Some("a damaged store".to_owned())),
            Err(error) => Err(error.into()),
        }
    }
}
