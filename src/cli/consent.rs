//! Confirmation prompts, shown on a terminal before a command destroys many keys or decompresses a store.

use std::io::{self, IsTerminal, Write};

use super::failure::{Context, Failure, Outcome, Result};
use super::output;
use super::readable::{count, size};
use super::store::Store;
use crate::api::Db;
use crate::base::Compression;

/// The flags of every command that opens a store for writing.
#[derive(clap::Args)]
pub struct Prompts {
    /// Do not ask for confirmation on a terminal
    #[arg(short, long)]
    yes: bool,
}

impl Prompts {
    /// Asks for confirmation if `-o max_size` may evict keys once the command has added `added_bytes`. `None` means
    /// that the amount is unknown.
    ///
    /// Call this before opening the store for writing, because the open itself evicts.
    pub fn before_eviction(&self, store: &Store, added_bytes: Option<u64>) -> Result<()> {
        let options = store.options()?;
        let Some(limit) = options.max_size else { return Ok(()) };
        if !self.are_enabled() || options.read_only {
            return Ok(());
        }
        let Some(stats) = store.stats_if_present()? else { return Ok(()) };
        let fits = added_bytes.is_some_and(|added| stats.disk_bytes.saturating_add(added) <= limit.get());
        if fits || stats.keys == 0 {
            return Ok(());
        }
        ask(&format!(
            "the store holds {} in {}; evict keys as needed to stay within {}",
            count(stats.keys, "key"),
            size(stats.disk_bytes),
            size(limit.get())
        ))
    }

    /// Asks for confirmation if a compaction with these options would decompress the store.
    pub fn before_decompression(&self, store: &Store) -> Result<()> {
        let options = store.options_in_force()?;
        if !self.are_enabled() || options.read_only || options.compression != Compression::Off {
            return Ok(());
        }
        match store.stats_if_present()? {
            Some(stats) if stats.compression_ratio > 1.0 => ask(&format!(
                "the store is compressed, and stays so only with -o compression=zstd; \
                 decompress it, which makes its values {:.2} times larger",
                stats.compression_ratio
            )),
            _ => Ok(()),
        }
    }

    fn are_enabled(&self) -> bool {
        !self.yes && io::stdin().is_terminal()
    }
}

/// The flags of the commands whose purpose is to remove keys.
#[derive(clap::Args)]
pub struct Consent {
    /// Say what would be lost, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    prompts: Prompts,
}

impl Consent {
    /// Whether the user has passed `--yes`.
    pub fn is_given(&self) -> bool {
        self.prompts.yes
    }

    /// Opens the store. A dry run opens it read-only, so it works while another process is writing.
    pub fn open(&self, store: &Store) -> Result<Db> {
        if self.dry_run {
            return store.read();
        }
        self.prompts.before_eviction(store, Some(0))?;
        store.open_for_writing()
    }

    /// Runs `act`, after confirmation if it loses data, and prints what was done. A dry run only prints.
    ///
    /// `verb`, `done` and `what` make up the messages, for example "delete", "deleted" and "3 keys".
    pub fn confirm_and_run(
        &self,
        [verb, done]: [&str; 2],
        what: &str,
        loses_data: bool,
        act: impl FnOnce() -> Result<()>,
    ) -> Result<Outcome> {
        if self.dry_run {
            output::print(format_args!("would {verb} {what}"))?;
            return Ok(Outcome::Done);
        }
        if loses_data && self.prompts.are_enabled() {
            ask(&format!("{verb} {what}"))?;
        }
        act()?;
        output::print(format_args!("{done} {what}"))?;
        Ok(Outcome::Done)
    }
}

/// Fails with [`Failure::Declined`] unless the answer is yes.
fn ask(action: &str) -> Result<()> {
    write!(io::stderr(), "hashkv: {action}? [y/N] ").context("cannot ask; pass --yes")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).context("cannot read the answer")?;
    if ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) { Ok(()) } else { Err(Failure::Declined) }
}
