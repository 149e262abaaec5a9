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
    /// When the command that measured it began. Equal times mean side by side.
    pub started: SystemTime,
    pub hashkv_options: String,
    /// Each figure, once for each run.
    pub samples: IndexMap<String, Vec<f64>>,
    pub failure: Option<String>,
}

impl Entry {
    pub fn new(started: SystemTime, hashkv_options: &str) -> Self {
        let hashkv_options = hashkv_options.to_owned();
        Self { started, hashkv_options, samples: IndexMap::new(), failure: None }
    }

    /// A failed run voids the others: a store that gave a wrong value has no speed.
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
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let temporary = path.with_extension("tmp");
        fs::write(&temporary, serde_json::to_string_pretty(self)?)?;
        Ok(fs::rename(temporary, path)?)
    }

    pub fn set(&mut self, scenario: &str, store: Kind, entry: Entry) {
        self.scenarios.entry(scenario.to_owned()).or_default().insert(store, entry);
    }

    /// A baseline means something only beside the build that it took turns with.
    pub fn forget_baseline(&mut self, scenario: &str) {
        self.scenarios.get_mut(scenario).and_then(|entries| entries.shift_remove(&Kind::Baseline));
    }

    pub fn without_baseline(mut self) -> Self {
        self.scenarios.values_mut().for_each(|entries| entries.retain(|store, _| *store != Kind::Baseline));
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
