//! `restore`.

use std::path::{Path, PathBuf};

use clap::ValueHint;

use super::consent::Consent;
use super::failure::{Outcome, Result, fatal};
use super::readable::{count, size};
use super::replication::{BucketFlags, address_parser, notify};
use super::{folder, meter, output};
use crate::api::Db;
use crate::api::tools::restore::VerifiedBackup;
use crate::base::{ErrorKind, OnProgress, Options};
use crate::fs::MANIFEST;
use crate::replication::{self, Address, Replica, find_restore_point, moment};

/// Replace a store, even a damaged one, by a backup or by a state from a replica
///
/// Everything is verified, and the source is left as it is. Whatever happens, the folder holds either
/// the old store or the whole new one, so it needs room for both. No writer may have it open.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv restore /mnt/backups/shop shop --dry-run
  hashkv restore s3://backups/shop shop
  hashkv restore s3://backups/shop shop --at '2026-01-31 09:30'
  hashkv restore s3://backups/shop standby --follow")]
pub struct Restore {
    /// The folder of a backup or a replica, or s3://bucket/prefix
    #[arg(value_hint = ValueHint::DirPath, value_parser = address_parser())]
    source: Address,
    /// The store's folder, which may be new
    #[arg(value_hint = ValueHint::DirPath, value_parser = folder::parser())]
    dir: PathBuf,
    /// Restore the state after the last commit at this moment, such as 2026-01-31T09:30:00Z, 09:30 or
    /// "10 minutes ago"; a time without a zone is local
    #[arg(long, value_name = "TIME")]
    at: Option<String>,
    /// Keep applying new commits until stopped, while read-only handles use the store
    #[arg(long, conflicts_with_all = ["at", "dry_run"])]
    follow: bool,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    bucket: BucketFlags,
}

impl Restore {
    pub fn run(self) -> Result<Outcome> {
        let is_plain_restore = self.at.is_none() && !self.follow;
        match &self.source {
            Address::Folder(backup) if !Replica::is_at(&self.source) && is_plain_restore => self.restore_backup(backup),
            Address::Folder(backup) if !Replica::is_at(&self.source) && backup.join(MANIFEST).exists() => {
                fatal(format!("{backup:?} is a plain backup; --at and --follow need a target of hashkv replicate"))
            }
            _ if self.follow => self.follow_replica(),
            _ => self.restore_replica(),
        }
    }

    fn restore_backup(&self, path: &Path) -> Result<Outcome> {
        let backup = meter::watch("verifying", |progress| VerifiedBackup::open(path, progress))?;
        self.replace_by(&count(backup.keys()?, "key"), |progress| backup.restore_to(&self.dir, progress))
    }

    fn restore_replica(&self) -> Result<Outcome> {
        let at = self.at.as_deref().map(moment::parse).transpose()?;
        if let Some(at) = at {
            output::print(format_args!("read --at as {}", moment::format_with_zone(at)))?;
        }
        let replica = Replica::open(self.source.clone(), &self.bucket.settings())?;
        let point = find_restore_point(&replica, at)?;
        if point.is_before_gap {
            output::print_stderr(
                "the replicator lost track of the store after this state, so later commits may be missing",
            );
        }
        if self.consent.dry_run {
            meter::watch("verifying", |progress| replication::verify(&replica, &point, progress))?;
        }
        let what = format!("the state of {} ({})", moment::format(point.time()), size(point.bytes()));
        self.replace_by(&what, |progress| replication::restore(&replica, &point, &self.dir, progress))
    }

    fn follow_replica(&self) -> Result<Outcome> {
        let replica = Replica::open(self.source.clone(), &self.bucket.settings())?;
        // A standby usually runs as a service, so it draws no progress bar.
        replication::follow(&replica, &self.dir, self.consent.is_given(), notify)?;
        Ok(Outcome::Done)
    }

    fn replace_by(
        &self,
        what: &str,
        restore: impl FnOnce(OnProgress<'_>) -> crate::base::Result<()>,
    ) -> Result<Outcome> {
        let replaced = self.replaced()?;
        let loss = replaced.as_ref().map_or(String::new(), |what| format!(", in place of {what}"));
        let what = format!("{what} to {:?}{loss}", self.dir);
        self.consent.confirm_and_run(["restore", "restored"], &what, replaced.is_some(), || {
            Ok(meter::watch("restoring", restore)?)
        })
    }

    /// What the folder holds now, if anything.
    fn replaced(&self) -> Result<Option<String>> {
        let options = Options { read_only: true, create: false, is_key_optional: true, ..Options::default() };
        let opened = meter::watch("opening", |progress| Db::open_with_progress(&self.dir, options, progress));
        match opened.and_then(|db| db.stats()) {
            Ok(stats) => Ok(Some(count(stats.keys, "key"))),
            Err(error) if error.kind() == ErrorKind::NoStore => Ok(None),
            Err(error) if error.kind() == ErrorKind::Corruption => Ok(Some("a damaged store".to_owned())),
            Err(error) => Err(error.into()),
        }
    }
}
