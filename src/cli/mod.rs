//! The commands, and the choice between them.
//!
//! The `hashkv` program and the Python package both call `run`, which therefore returns the exit status.

mod bench;
mod dump;
mod entries;
mod failure;
mod input;
mod interchange;
mod json;
mod load;
mod maintenance;
mod meter;
mod notation;
mod output;
mod readable;
mod row_shape;
mod stats;
mod store;

use std::ffi::OsString;

use clap::{CommandFactory, Parser};

use self::failure::{Failure, Outcome, Result};

const EXAMPLES: &str = "\
Examples:
  hashkv put shop greeting hello --ttl 10m
  hashkv get shop greeting
  hashkv load shop products.csv --key sku
  hashkv dump shop > shop.jsonl
  hashkv help load

Exit status: 0 done; 1 the answer is no (no such key or namespace, or damage found); 2 failed.";

/// Read, write, move and look after hashkv stores
#[derive(Parser)]
#[command(name = "hashkv", bin_name = "hashkv", version, after_help = EXAMPLES)]
#[command(max_term_width = 100)]
enum Command {
    Put(entries::Put),
    Get(entries::Get),
    Delete(entries::Delete),
    Keys(entries::Keys),
    Load(load::Load),
    Dump(dump::Dump),
    Stats(stats::Stats),
    Compact(maintenance::Compact),
    Verify(maintenance::Verify),
    Repair(maintenance::Repair),
    Backup(maintenance::Backup),
    Bench(bench::Bench),
    Completions(Completions),
}

/// Runs the command line `args`, the program's name first, and returns the exit status.
pub fn run(args: impl IntoIterator<Item = OsString>) -> u8 {
    let command = match Command::try_parse_from(args) {
        Ok(command) => command,
        Err(usage) => {
            // Help and the version come this way too, and may meet a closed pipe.
            let _ = usage.print();
            return if usage.use_stderr() { 2 } else { 0 };
        }
    };
    match command.run() {
        Ok(Outcome::Done) | Err(Failure::ClosedPipe) => 0,
        Ok(Outcome::Absent | Outcome::DamageFound) => 1,
        Err(failure) => {
            output::tell(failure);
            2
        }
    }
}

impl Command {
    fn run(self) -> Result<Outcome> {
        match self {
            Self::Put(command) => command.run(),
            Self::Get(command) => command.run(),
            Self::Delete(command) => command.run(),
            Self::Keys(command) => command.run(),
            Self::Load(command) => command.run(),
            Self::Dump(command) => command.run(),
            Self::Stats(command) => command.run(),
            Self::Compact(command) => command.run(),
            Self::Verify(command) => command.run(),
            Self::Repair(command) => command.run(),
            Self::Backup(command) => command.run(),
            Self::Bench(command) => command.run(),
            Self::Completions(command) => command.run(),
        }
    }
}

/// Print a completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  source <(hashkv completions bash)
  hashkv completions fish > ~/.config/fish/completions/hashkv.fish")]
struct Completions {
    /// The shell that will read the script
    shell: clap_complete::Shell,
}

impl Completions {
    fn run(self) -> Result<Outcome> {
        // The generator panics where a write fails, so it never sees the real output.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Command::command(), "hashkv", &mut script);
        output::print(String::from_utf8_lossy(&script).trim_end())?;
        Ok(Outcome::Done)
    }
}
