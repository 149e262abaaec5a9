//! The last word before many keys are destroyed.

use std::io::{self, IsTerminal, Write};

use super::failure::{Context, Outcome, Result};
use super::output;
use super::store::Store;
use crate::api::Db;

#[derive(clap::Args)]
pub struct Consent {
    /// Say what would be lost, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Do not ask first, as is done on a terminal
    #[arg(short, long)]
    yes: bool,
}

impl Consent {
    /// A dry run only reads, and so works beside a writer.
    pub fn open(&self, store: &Store) -> Result<Db> {
        if self.dry_run { store.read() } else { store.change() }
    }

    /// Runs `act` if that is wanted, and says so. "Delete", "deleted" and "3 keys" would be the words for it.
    pub fn carry_out(
        &self,
        [verb, done]: [&str; 2],
        what: &str,
        loses_data: bool,
        act: impl FnOnce() -> Result<()>,
    ) -> Result<Outcome> {
        if self.dry_run {
            output::print(format_args!("would {verb} {what}"))?;
        } else if loses_data && !self.yes && io::stdin().is_terminal() && !agrees(&format!("{verb} {what}"))? {
            output::tell("nothing was changed");
            return Ok(Outcome::Declined);
        } else {
            act()?;
            output::print(format_args!("{done} {what}"))?;
        }
        Ok(Outcome::Done)
    }
}

fn agrees(action: &str) -> Result<bool> {
    write!(io::stderr(), "hashkv: {action}? [y/N] ").context("cannot ask; pass --yes")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).context("cannot read the answer")?;
    Ok(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}
