//! `bench`: four workloads, each on a scratch store of its own.

mod measure;
mod scale;
mod workload;

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use clap::{ValueEnum, ValueHint};

use self::measure::Figures;
use self::scale::Scale;
use self::workload::Workload;
use crate::cli::failure::{Context, Outcome, Result, fatal};
use crate::cli::folder;
use crate::cli::json;
use crate::cli::output::{self, Output};
use crate::cli::readable::{count, number, size};
use crate::cli::store::StoreOptions;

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
    #[arg(value_hint = ValueHint::DirPath, value_parser = folder::parser())]
    dir: Option<PathBuf>,
    /// Run only this workload; may be repeated
    #[arg(short, long, value_name = "NAME")]
    workload: Vec<Workload>,
    #[command(flatten)]
    scale: Scale,
    /// Print one JSON object for each workload
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    options: StoreOptions,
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

    fn run_in(&self, dir: &Path, options: &crate::base::Options) -> Result<Outcome> {
        if !self.json {
            output::print(format_args!(
                "{}, values of {}, {}, {}\n\n{}",
                count(self.scale.keys, "key"),
                size(self.scale.value_size),
                count(self.scale.operations, "operation"),
                count(self.scale.threads, "thread"),
                table_row("workload", ["ops/s", "p50", "p99", "p99.9", "write amp", "space amp"].map(String::from))
            ))?;
        }
        let workloads = if self.workload.is_empty() { Workload::value_variants() } else { &self.workload };
        for &workload in workloads {
            let scratch = tempfile::Builder::new().prefix("hashkv-bench-").tempdir_in(dir);
            let scratch = scratch.context(format_args!("cannot make a scratch folder in {dir:?}"))?;
            let figures = measure::run(&self.scale, workload, scratch.path(), options)?;
            let line = if self.json { self.to_json(workload, &figures) } else { to_text(workload, &figures) };
            let mut output = Output::new();
            output.write(line + "\n")?;
            output.finish()?;
        }
        Ok(Outcome::Done)
    }

    fn to_json(&self, workload: Workload, figures: &Figures) -> String {
        json::object([
            ("workload", json::string(workload.name())),
            ("keys", figures.keys.to_string()),
            ("value_bytes", self.scale.value_size.to_string()),
            ("threads", self.scale.threads.to_string()),
            ("operations", figures.latencies_ns.len().to_string()),
            ("writes", figures.writes.to_string()),
            ("operations_per_second", json::float(figures.operations_per_second())),
            ("p50_ns", figures.latencies_ns.value_at_quantile(0.5).to_string()),
            ("p99_ns", figures.latencies_ns.value_at_quantile(0.99).to_string()),
            ("p999_ns", figures.latencies_ns.value_at_quantile(0.999).to_string()),
            ("write_amplification", json::float(figures.write_amplification)),
            ("space_amplification", json::float(figures.space_amplification)),
        ])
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
