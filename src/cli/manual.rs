//! Shell completions and manual pages, both generated from the help texts.

use std::path::PathBuf;

use super::failure::{Context, Outcome, Result};
use super::{folder, output};

/// Print a completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  source <(hashkv completions bash)
  hashkv completions fish > ~/.config/fish/completions/hashkv.fish")]
pub struct Completions {
    /// The shell that will read the script
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self, mut command: clap::Command) -> Result<Outcome> {
        // Generate into a buffer, because the generator panics if a write fails.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "hashkv", &mut script);
        output::print(String::from_utf8_lossy(&script).trim_end())?;
        Ok(Outcome::Done)
    }
}

/// Write the manual pages into a folder, for make install
#[derive(clap::Args)]
pub struct ManualPages {
    #[arg(value_parser = folder::parser())]
    dir: PathBuf,
}

impl ManualPages {
    pub fn run(self, command: clap::Command) -> Result<Outcome> {
        clap_mangen::generate_to(command, &self.dir).context(format_args!("cannot write into {:?}", self.dir))?;
        Ok(Outcome::Done)
    }
}
