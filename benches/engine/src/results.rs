//! The results file. A partial run replaces its own entries and keeps the rest.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::job::Figures;
use crate::stores::Kind;
use crate::system::process;

#[derive(Serialize, Deserialize)]
pub struct Results {
    pub machine: String,
    pub keys: u64,
    scenarios: IndexMap<String, IndexMap<Kind, Entry>>,
}

/// One store in one scenario.
#[derive(Serialize, Deserialize)]
pub struct Entry {
    /// When the command that measured it started. Entries with equal times were measured by the same command.
    pub started: SystemTime,
    pub hashkv_options: String,
    /// The values of each figure, one per run.
    pub samples: IndexMap<String, Vec<f64>>,
    pub failure: Option<String>,
}

impl Entry {
    pub fn new(started: SystemTime, hashkv_options: &str) -> Self {
        let hashkv_options = hashkv_options.to_owned();
        Self { started, hashkv_options, samples: IndexMap::new(), failure: None }
    }

    /// Adds a run. A failed run discards all samples, because timings are meaningless if the store returned a wrong
    /// value.
    pub fn add(&mut self, run: Result<Figures>) {
        match run {
            Ok(figures) => {
                for (name, figure) in figures {
                    self.samples.entry(name).or_default().push(figure);
                }
            }
            Err(error) => {
                self.samples.clear();
                self.failure = Some(format!("{error:#}"));
            }
        }
    }

    pub fn median(&self, figure: &str) -> Option<f64> {
        let mut samples = self.samples.get(figure)?.clone();
        samples.sort_by(f64::total_cmp);
        Some((samples.get(samples.len() / 2)? + samples[(samples.len() - 1) / 2]) / 2.0)
    }
}

impl Results {
    pub fn default_path(keys: u64) -> PathBuf {
        format!("build/bench/engine-{keys}.json").into()
    }

    pub fn new(keys: u64) -> Self {
        Self { machine: describe_machine(), keys, scenarios: IndexMap::new() }
    }

    pub fn read(path: &Path) -> Result<Self> {
        let context = || format!("cannot read results from {}", path.display());
        serde_json::from_slice(&fs::read(path).with_context(context)?).with_context(context)
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        if let Some(parent) = path.parent() {
            fs::create_dir_all(parent)?;
        }
        let temporary = path.with_extension("tmp");
        fs::write(&temporary, serde_json::to_string_pretty(self)?)?;
        Ok(fs::rename(temporary, path)?)
    }

    pub fn set(&mut self, scenario: &str, store: Kind, entry: Entry) {
        self.scenarios.entry(scenario.to_owned()).or_default().insert(store, entry);
    }

    /// Removes the baseline's entry, which is comparable only with the build that was measured in the same command.
    pub fn forget_baseline(&mut self, scenario: &str) {
        if let Some(entries) = self.scenarios.get_mut(scenario) {
            entries.shift_remove(&Kind::Baseline);
        }
    }

    pub fn without_baseline(mut self) -> Self {
        for entries in self.scenarios.values_mut() {
            entries.shift_remove(&Kind::Baseline);
        }
        self
    }

    pub fn entry(&self, scenario: &str, store: Kind) -> Option<&Entry> {
        self.scenarios.get(scenario)?.get(&store)
    }

    pub fn median(&self, scenario: &str, store: Kind, figure: &str) -> Option<f64> {
        self.entry(scenario, store)?.median(figure)
    }
}

fn describe_machine() -> String {
    let processor = process::field("/proc/cpuinfo", "model name");
    let processor = processor.unwrap_or_else(|_| std::env::consts::ARCH.to_owned());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let gibibytes = process::number("/proc/meminfo", "MemTotal").unwrap_or(0).div_ceil(1 << 20);
    let kernel = rustix::system::uname().release().to_string_lossy().into_owned();
    let kernel = kernel.split('-').next().unwrap_or_default();
    format!("{processor}, {cores} cores, {gibibytes} GiB, Linux {kernel}")
}
