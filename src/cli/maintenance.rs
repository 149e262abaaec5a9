//! `compact`, `verify`, `repair` and `backup`.

use std::path::PathBuf;

use clap::ValueHint;

use super::consent::Prompts;
use super::failure::{Failure, Outcome, Result};
use super::readable::{self, count, size};
use super::store::Store;
use super::{folder, meter, output};
use crate::api::{Stats, repair_with_secret, verify_with_secret};
use crate::base::Damage;

/// Give back the space of overwritten, deleted and expired values
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv compact shop
  hashkv compact shop -o shared=true    # beside writers that set it too
  hashkv compact shop -o compression=zstd    # compresses it; unless this is given or saved, it is decompressed")]
pub struct Compact {
    #[command(flatten)]
    store: Store,
    #[command(flatten)]
    prompts: Prompts,
}

impl Compact {
    pub fn run(self) -> Result<Outcome> {
        self.prompts.before_decompression(&self.store)?;
        self.prompts.before_eviction(&self.store, Some(0))?;
        let db = self.store.open_for_writing()?;
        let before = db.stats()?;
        meter::watch("compacting", |progress| db.compact_with_progress(progress))?;
        let after = db.stats()?;
        db.close()?;
        output::print(describe_compaction(&before, &after))?;
        Ok(Outcome::Done)
    }
}

fn describe_compaction(before: &Stats, after: &Stats) -> String {
    // An expired value counts as live until it is removed.
    let [from, to] = [before, after].map(|stats| stats.live_bytes + stats.dead_bytes);
    // Compression and decompression change the size too, so then the amount of garbage removed is unknown.
    let change = format!("the data went from {} to {}", size(from), size(to));
    if after.compression_ratio > 1.0 {
        format!("{change}; compressed, its values are {:.2} times smaller", after.compression_ratio)
    } else if before.compression_ratio > 1.0 {
        format!("{change}; no value is compressed now (that takes -o compression=zstd)")
    } else {
        format!("removed {} of garbage; {} of live data remain", size(from.saturating_sub(to)), size(after.live_bytes))
    }
}

/// Check every record, changing nothing
///
/// An encrypted store needs no key. With its key, this also finds changes whose checksums were corrected.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  hashkv verify shop

Exit status: 0 sound, also with the torn tail that a crash leaves; 1 damage found;
2 the store could not be checked.")]
pub struct Verify {
    #[command(flatten)]
    store: Store,
}

impl Verify {
    pub fn run(self) -> Result<Outcome> {
        let secret = self.store.secret()?;
        let report =
            meter::watch("verifying", |progress| verify_with_secret(&self.store.dir, secret.as_ref(), progress))?;
        let checked = format!("checked {} in {}", count(report.records, "record"), count(report.files, "file"));
        let summary = match report.damage.len() as u64 {
            0 => format!("{checked}: no damage"),
            places => format!(
                "{checked}: damage in {}; hashkv repair copies what is sound to a new store",
                count(places, "place")
            ),
        };
        let torn_tail = report.torn_tail.iter().map(|place| {
            let place = readable::prose(place.to_string().as_bytes());
            format!(
                "torn tail, as a crash leaves one: {place}; the next open for writing cuts off {}",
                size(report.torn_bytes)
            )
        });
        print_report(&report.damage, torn_tail.chain([summary]).collect())
    }
}

/// Copy all that can be read from a damaged store into a new one
///
/// The damaged store is left as it is.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  hashkv repair shop shop-repaired

Exit status: 0 copied, and there was no damage; 1 copied, except for the damage listed; 2 not copied.")]
pub struct Repair {
    #[command(flatten)]
    store: Store,
    /// The folder of the new store
    #[arg(value_hint = ValueHint::DirPath, value_parser = folder::parser())]
    destination: PathBuf,
}

impl Repair {
    pub fn run(self) -> Result<Outcome> {
        let secret = self.store.secret()?;
        let report = meter::watch("repairing", |progress| {
            repair_with_secret(&self.store.dir, &self.destination, secret.as_ref(), progress)
        })?;
        let mut lines = Vec::new();
        for suspect in &report.suspect_keys {
            let place = match suspect.namespace.as_str() {
                "" => String::new(),
                name => format!(" in namespace {}", readable::quoted(name)),
            };
            lines.push(format!("may be out of date{place}: {}", readable::name(&suspect.key)));
        }
        lines.push(format!(
            "copied {} to {:?}; {} could not be read",
            count(report.keys, "key"),
            self.destination,
            size(report.lost_bytes)
        ));
        print_report(&report.damage, lines)
    }
}

/// Prints the damage and then `lines`.
fn print_report(damage: &[Damage], lines: Vec<String>) -> Result<Outcome> {
    let places = damage.iter().map(|place| readable::prose(place.to_string().as_bytes()));
    output::print(places.chain(lines).collect::<Vec<_>>().join("\n"))?;
    Ok(if damage.is_empty() { Outcome::Done } else { Outcome::DamageFound })
}

/// Make a consistent copy of a store, even while it is being written
///
/// The copy is a store like any other. Backing up to it again transfers only what has changed. An encrypted
/// store needs no key.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  hashkv backup shop /mnt/backups/shop")]
pub struct Backup {
    #[command(flatten)]
    store: Store,
    /// The folder of the copy
    #[arg(value_hint = ValueHint::DirPath, value_parser = folder::parser())]
    destination: PathBuf,
    /// Go ahead even if the copy has writes that the store lacks; those are lost
    #[arg(long)]
    force: bool,
}

impl Backup {
    pub fn run(self) -> Result<Outcome> {
        let db = self.store.read_files()?;
        let report = meter::watch("backing up", |progress| match self.force {
            true => db.force_backup_with_progress(&self.destination, progress),
            false => db.backup_with_progress(&self.destination, progress),
        });
        // The engine's message does not know the command's flags, so name the flag here.
        let report = report
            .map_err(|error| Failure::from(error).map(|text| text.replace("force the backup", "pass --force")))?;
        output::print(format_args!(
            "backed up to {:?}: {} copied, {} linked, {} already there",
            self.destination,
            size(report.copied_bytes),
            size(report.linked_bytes),
            size(report.kept_bytes)
        ))?;
        Ok(Outcome::Done)
    }
}
