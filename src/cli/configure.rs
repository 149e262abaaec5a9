//! `configure`: showing and changing a store's saved options.

use super::consent::Prompts;
use super::failure::{Outcome, Result, fatal};
use super::output;
use super::store::Store;
use crate::api::configure;
use crate::api::tools::configure::replace_saved_options;

/// Save options in a store, and print those that are saved
///
/// Every later open uses them wherever it names none. Processes that have the store open keep their
/// options until they reopen it. Options that have their default value are not printed.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv configure shop -o compression=zstd -o shared=true
  hashkv configure shop
  hashkv configure shop --reset")]
pub struct Configure {
    #[command(flatten)]
    store: Store,
    /// Discard the options that are saved now
    #[arg(long)]
    reset: bool,
    #[command(flatten)]
    prompts: Prompts,
}

impl Configure {
    pub fn run(self) -> Result<Outcome> {
        let options = self.store.options()?;
        if options.read_only {
            return fatal("read_only describes one open, and cannot be saved");
        }
        // The prompt opens the store, which fails while its saved options are damaged.
        if self.store.has_options() && self.store.saved_options().is_ok() {
            self.prompts.before_eviction(&self.store, Some(0))?;
        }
        if self.reset {
            replace_saved_options(&self.store.dir, self.store.has_options().then_some(&options))?;
        } else if self.store.has_options() || options.secret.is_some() {
            configure(&self.store.dir, options)?;
        }
        match self.store.saved_options()?.map(|saved| saved.saved_text()) {
            Some(text) if text.is_empty() => output::print_stderr("the store has saved the default of every option"),
            Some(text) => output::print(text.replace(',', "\n"))?,
            None => {
                // This fails if there is no store.
                self.store.read_files()?;
                output::print_stderr("the store has no saved options");
            }
        }
        Ok(Outcome::Done)
    }
}
