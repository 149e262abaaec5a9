//! The subcommands, and the dispatch to them.
//!
//! The `hashkv` program and the Python package both call `run`, so it returns the exit status instead of exiting.

mod bench;
mod configure;
mod consent;
mod dump;
mod encryption;
mod entries;
mod failure;
mod folder;
mod input;
mod interchange;
mod json;
mod key_args;
mod keys;
mod load;
mod long_value;
mod maintenance;
mod manual;
mod meter;
mod notation;
mod output;
mod prometheus;
mod readable;
mod removal;
mod replication;
mod restore;
mod row_shape;
mod scratch;
mod selection;
mod stats;
mod store;
mod watch;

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

Exit status: 0 on success; 1 if there was nothing to get or remove, damage was found, or you declined;
2 on any other failure.";

/// Read, write, import, export and maintain hashkv stores
#[derive(Parser)]
#[command(name = "hashkv", bin_name = "hashkv", version, after_help = EXAMPLES)]
#[command(max_term_width = 100)]
enum Command {
    #[command(visible_alias = "set")]
    Put(entries::Put),
    Get(entries::Get),
    #[command(visible_alias = "rm")]
    Delete(removal::Delete),
    Expire(entries::Expire),
    #[command(visible_alias = "ls")]
    Keys(keys::Keys),
    Clear(removal::Clear),
    Drop(removal::DropNamespace),
    #[command(visible_alias = "import")]
    Load(load::Load),
    #[command(visible_alias = "export")]
    Dump(dump::Dump),
    Watch(watch::Watch),
    #[command(visible_alias = "info")]
    Stats(stats::Stats),
    Configure(configure::Configure),
    Compact(maintenance::Compact),
    Verify(maintenance::Verify),
    Repair(maintenance::Repair),
    Rekey(encryption::Rekey),
    #[command(visible_alias = "encrypt")]
    Reencrypt(encryption::Reencrypt),
    Backup(maintenance::Backup),
    Replicate(replication::Replicate),
    Replica(replication::ShowReplica),
    Restore(restore::Restore),
    Bench(bench::Bench),
    Completions(manual::Completions),
    #[command(hide = true)]
    ManualPages(manual::ManualPages),
}

/// Runs a command line, and returns the exit status. The first item of `args` is the program's name.
pub fn run(args: impl IntoIterator<Item = OsString>) -> u8 {
    let command = match Command::try_parse_from(args) {
        Ok(command) => command,
        Err(usage) => {
            // clap returns `--help` and `--version` as errors too. Ignore a failure to print, such as a closed pipe.
            let _ = usage.print();
            return if usage.use_stderr() { 2 } else { 0 };
        }
    };
    match command.run() {
        Ok(Outcome::Done) | Err(Failure::ClosedPipe) => 0,
        Ok(Outcome::Absent | Outcome::DamageFound) => 1,
        Err(failure) => {
            output::print_stderr(&failure);
            if matches!(failure, Failure::Declined) { 1 } else { 2 }
        }
    }
}

impl Command {
    fn run(self) -> Result<Outcome> {
        match self {
            Self::Put(command) => command.run(),
            Self::Get(command) => command.run(),
            Self::Delete(command) => command.run(),
            Self::Expire(command) => command.run(),
            Self::Clear(command) => command.run(),
            Self::Drop(command) => command.run(),
            Self::Keys(command) => command.run(),
            Self::Load(command) => command.run(),
            Self::Dump(command) => command.run(),
            Self::Watch(command) => command.run(),
            Self::Stats(command) => command.run(),
            Self::Configure(command) => command.run(),
            Self::Compact(command) => command.run(),
            Self::Verify(command) => command.run(),
            Self::Repair(command) => command.run(),
            Self::Rekey(command) => command.run(),
            Self::Reencrypt(command) => command.run(),
            Self::Backup(command) => command.run(),
            Self::Replicate(command) => command.run(),
            Self::Replica(command) => command.run(),
            Self::Restore(command) => command.run(),
            Self::Bench(command) => command.run(),
            Self::Completions(command) => command.run(Self::command()),
            Self::ManualPages(command) => command.run(Self::command()),
        }
    }
}
