//! `bench`: four workloads, each on a scratch store of its own.

mod measure;
mod workload;

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use clap::{ValueEnum, ValueHint, value_parser};
use serde_json::json;

use self::measure::Figures;
use self::workload::Workload;
use crate::cli::failure::{Context, Outcome, Result, fatal};
use crate::cli::output::{self, Output};
use crate::cli::readable::{count, number, size};
use crate::cli::store::StoreOptions;

const MAX_VALUE_BYTES: u64 = 64 << 20;

/// Measure this machine with four workloads, on scratch stores
///
/// A latency is that of one get or put, with one reading of the clock. Throughput includes a final
/// sync. Write amplification is the bytes written to files for each byte put, and space
/// amplification the bytes on disk for each live byte.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv bench
  hashkv bench /mnt/fast/scratch --keys 10000000 --threads 4
  hashkv bench --workload write-heavy --operations 10000 -o sync=always --json")]
pub struct Bench {
    /// A new or empty folder on the disk to measure [default: a temporary one in the current folder]
    #[arg(value_hint = ValueHint::DirPath)]
    dir: Option<PathBuf>,
    /// Run only this workload; may be repeated
    #[arg(short, long, value_name = "NAME")]
    workload: Vec<Workload>,
    /// The keys, of 16 bytes, that are loaded before a workload that reads
    #[arg(long, value_name = "COUNT", default_value_t = 500_000, value_parser = value_parser!(u64).range(1..=1 << 32))]
    keys: u64,
    /// The gets and puts of each workload, over all threads
    #[arg(long, value_name = "COUNT", default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..=1 << 48))]
    operations: u64,
    /// The size of a value, such as 100 or 4KiB
    #[arg(long, value_name = "SIZE", default_value = "100", value_parser = parse_value_size)]
    value_size: u64,
    /// The threads that share the store
    #[arg(short, long, value_name = "COUNT", default_value_t = 1, value_parser = value_parser!(u64).range(1..=1024))]
    threads: u64,
    /// Print one JSON object for each workload
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    options: StoreOptions,
}

fn parse_value_size(text: &str) -> std::result::Result<u64, String> {
    match crate::unstable::parse_size(text) {
        Ok(bytes) if bytes > MAX_VALUE_BYTES => Err(format!("the limit is {}", size(MAX_VALUE_BYTES))),
        other => other.map_err(|error| error.to_string()),
    }
}

impl Bench {
    pub fn run(self) -> Result<Outcome> {
        let options = self.options.parse()?;
        let Some(dir) = &self.dir else { return self.run_in(Path::new("."), &options) };
        match fs::read_dir(dir).map(|mut entries| entries.next().is_none()) {
            Ok(true) => return self.run_in(dir, &options),
            Ok(false) => {
                return fatal(format!(
                    "{dir:?} is not empty; bench takes a new or empty folder, so that it never touches a store"
                ));
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error).context(format_args!("cannot use {dir:?}")),
        }
        fs::create_dir(dir).context(format_args!("cannot create {dir:?}"))?;
        let outcome = self.run_in(dir, &options);
        fs::remove_dir(dir).context(format_args!("cannot remove {dir:?}"))?;
        outcome
    }

    fn run_in(&self, dir: &Path, options: &crate::Options) -> Result<Outcome> {
        if !self.json {
            output::print(format_args!(
                "{}, values of {}, {}, {}\n\n{}",
                count(self.keys, "key"),
                size(self.value_size),
                count(self.operations, "operation"),
                count(self.threads, "thread"),
                table_row("workload", ["ops/s", "p50", "p99", "p99.9", "write amp", "space amp"].map(String::from))
            ))?;
        }
        let workloads = if self.workload.is_empty() { Workload::value_variants() } else { &self.workload };
        for &workload in workloads {
            let scratch = tempfile::Builder::new().prefix("hashkv-bench-").tempdir_in(dir);
            let scratch = scratch.context(format_args!("cannot make a scratch folder in {dir:?}"))?;
            let figures = measure::run(self, workload, scratch.path(), options)?;
            let line = if self.json { self.to_json(workload, &figures) } else { to_text(workload, &figures) };
            let mut output = Output::new();
            output.write(line + "\n")?;
            output.finish()?;
        }
        Ok(Outcome::Done)
    }

    fn to_json(&self, workload: Workload, figures: &Figures) -> String {
        let object = json!({
            "workload": workload.name(),
            "keys": figures.keys,
            "value_bytes": self.value_size,
            "threads": self.threads,
            "operations": figures.latencies_ns.len(),
            "writes": figures.writes,
            "operations_per_second": figures.operations_per_second(),
            "p50_ns": figures.latencies_ns.value_at_quantile(0.5),
            "p99_ns": figures.latencies_ns.value_at_quantile(0.99),
            "p999_ns": figures.latencies_ns.value_at_quantile(0.999),
            "write_amplification": figures.write_amplification,
            "space_amplification": figures.space_amplification,
        });
        object.to_string()
    }
}

fn to_text(workload: Workload, figures: &Figures) -> String {
    let latency = |quantile| match figures.latencies_ns.value_at_quantile(quantile) {
        nanoseconds @ 0..1_000 => format!("{nanoseconds} ns"),
        nanoseconds @ 1_000..1_000_000 => format!("{:.1} us", nanoseconds as f64 / 1e3),
        nanoseconds => format!("{:.1} ms", nanoseconds as f64 / 1e6),
    };
    let cells = [
        number(figures.operations_per_second() as u64),
        latency(0.5),
        latency(0.99),
        latency(0.999),
        format!("{:.2}", figures.write_amplification),
        format!("{:.2}", figures.space_amplification),
    ];
    table_row(workload.name(), cells)
}

fn table_row(name: &str, cells: [String; 6]) -> String {
    format!("{name:<12}{}", cells.map(|cell| format!("{cell:>11}")).concat())
}
