//! Measures libhashkv beside other embedded stores. docs/benchmarks.md gives the method.

mod baseline;
mod job;
mod report;
mod results;
mod runner;
mod scenarios;
mod stores;
mod system;
mod workload;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::job::{Job, STANDARD_KEYS};
use crate::results::Results;
use crate::stores::Kind;

/// Measures libhashkv beside other embedded stores. Run it from the repository's root.
#[derive(Parser)]
#[command(name = "bench", args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    plan: runner::Plan,
}

#[derive(Subcommand)]
enum Command {
    /// Prints the results so far as Markdown
    Report {
        #[arg(long, default_value_os_t = Results::default_path(STANDARD_KEYS))]
        results: PathBuf,
        /// Also rewrites the measured tables in this page, and the chart beside it
        #[arg(long, value_name = "PAGE")]
        write: Option<PathBuf>,
    },
    /// Runs one job, given as JSON, in this process
    #[command(hide = true)]
    Job { json: String },
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    match arguments.command {
        None => arguments.plan.run(),
        Some(Command::Job { json }) => match serde_json::from_str::<Job>(&json)? {
            job if job.store == Kind::Baseline => baseline::perform(job),
            job => scenarios::perform(&job),
        },
        Some(Command::Report { results, write }) => {
            let results = Results::read(&results)?.without_baseline();
            print!("{}", report::full(&results));
            if let Some(page) = write {
                report::rewrite_page(&results, &page)?;
            }
            Ok(())
        }
    }
}
