//! One task on one store. Each job runs in a separate process, so that its memory and I/O are measured separately.

use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::scenarios::Task;
use crate::stores::{Kind, Setup};
use crate::workload::{Dataset, Limit};

/// Measured figures by name. A name ends with its unit.
pub type Figures = IndexMap<String, f64>;

/// What the command line sets for every job.
#[derive(Clone, clap::Args, Serialize, Deserialize)]
pub struct Settings {
    /// Keys in the standard store; every other size is in proportion
    #[arg(long, default_value_t = STANDARD_KEYS, value_parser = clap::value_parser!(u64).range(10_000..=100_000_000))]
    pub keys: u64,
    /// Milliseconds after which a phase of writes stops; every other limit is in proportion
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(10..=3_600_000))]
    pub time_box: u64,
    /// How long the expiry scenario runs
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(3..=86_400))]
    pub expiry_seconds: u64,
    /// The build of hashkv to measure
    #[arg(long, default_value = "target/release/libhashkv.so")]
    pub library: PathBuf,
    /// Another build of hashkv to compare with; its runs alternate with those of --library
    #[arg(long, value_name = "LIBRARY")]
    pub baseline: Option<PathBuf>,
    /// Access traces for the cache scenario: big-endian 32-bit keys, plain or as .xz
    #[arg(long, value_delimiter = ',')]
    pub traces: Vec<PathBuf>,
    /// Options for hashkv, such as segment_size=16MiB
    #[arg(long, default_value = "")]
    pub options: String,
}

/// The number of keys that the published figures use.
pub const STANDARD_KEYS: u64 = 2_000_000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Job {
    pub task: Task,
    pub store: Kind,
    pub dir: PathBuf,
    pub settings: Settings,
}

impl Job {
    /// Runs the job in a child process, and collects what it reports.
    pub fn run_in_child(&self) -> Result<Figures> {
        let output = Command::new(std::env::current_exe()?)
            .args(["job", &serde_json::to_string(self)?])
            .stderr(Stdio::inherit())
            .output()?;
        let killed = output.status.signal() == Some(libc::SIGKILL);
        let ended_as_expected = if self.task.ends_in_a_kill() { killed } else { output.status.success() };
        ensure!(ended_as_expected, "{:?} on {} ended with {}", self.task, self.store.name(), output.status);
        let figures = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
        Ok(figures.collect::<Result<Vec<(String, f64)>, _>>()?.into_iter().collect())
    }

    /// Runs another task on the same store, in a child process.
    pub fn run_subtask(&self, task: Task) -> Result<Figures> {
        Self { task, ..self.clone() }.run_in_child()
    }

    /// Creates a subfolder and returns a copy of this job that uses it, for a task that needs several stores.
    pub fn in_folder(&self, name: &str) -> Result<Self> {
        let dir = self.dir.join(name);
        std::fs::create_dir(&dir)?;
        Ok(Self { dir, ..self.clone() })
    }

    /// Sends a figure to the parent process immediately, so that it is not lost if this process is killed.
    pub fn report(&self, name: &str, figure: f64) {
        println!("{}", serde_json::json!([name, figure]));
    }

    pub fn data(&self) -> Dataset {
        Dataset::standard(self.settings.keys)
    }

    pub fn setup(&self, data: Dataset) -> Setup<'_> {
        Setup {
            dir: &self.dir,
            data,
            overwrites: 0,
            cold: false,
            memory_limit: None,
            shared: false,
            ordered: false,
            durable: false,
            copies_out: false,
            hashkv_library: &self.settings.library,
            hashkv_options: &self.settings.options,
        }
    }

    /// Returns `factor` times the duration that `--time-box` sets.
    pub fn time(&self, factor: f64) -> Duration {
        Duration::from_millis(self.settings.time_box).mul_f64(factor)
    }

    pub fn read_limit(&self) -> Limit {
        Limit::time(self.time(0.4))
    }

    /// Stops after one write per key of the standard store, or after `--time-box`, whichever comes first.
    pub fn write_limit(&self) -> Limit {
        Limit { operations: self.settings.keys, time: self.time(1.0) }
    }
}
