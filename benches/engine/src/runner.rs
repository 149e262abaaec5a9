//! Runs the chosen scenarios on the chosen stores, one job at a time.

use std::path::PathBuf;
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};

use crate::job::{Figures, Job, Settings};
use crate::report;
use crate::results::{Entry, Results};
use crate::scenarios::{self, Scenario};
use crate::stores::Kind;
use crate::system::files::Scratch;

#[derive(clap::Args)]
pub struct Plan {
    #[arg(required = true, value_parser = scenario_names())]
    scenarios: Vec<String>,
    /// Only these stores [default: all that a scenario compares]
    #[arg(long, value_delimiter = ',')]
    stores: Vec<Kind>,
    /// Runs to take the median of [default: each scenario's own]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    runs: Option<u32>,
    #[command(flatten)]
    settings: Settings,
    /// Where the stores are made: a real disk, not tmpfs
    #[arg(long, default_value = "build/bench")]
    scratch: PathBuf,
    /// The file to update [default: build/bench/engine-KEYS.json]
    #[arg(long)]
    results: Option<PathBuf>,
}

fn scenario_names() -> PossibleValuesParser {
    let names = scenarios::ALL.iter().map(|each| PossibleValue::new(each.name).help(each.title));
    PossibleValuesParser::new(names.chain([PossibleValue::new("all")]))
}

impl Plan {
    pub fn run(&self) -> Result<()> {
        let keys = self.settings.keys;
        let path = self.results.clone().unwrap_or_else(|| Results::default_path(keys));
        let mut results = if path.exists() { Results::read(&path)? } else { Results::new(keys) };
        ensure!(results.keys == keys, "{} is for {} keys", path.display(), results.keys);
        let chosen: Vec<&Scenario> = scenarios::ALL
            .iter()
            .copied()
            .filter(|each| self.scenarios.iter().any(|name| name == each.name || name == "all"))
            .filter(|each| !self.stores_in(each).is_empty())
            .collect();
        ensure!(!chosen.is_empty(), "those scenarios measure none of those stores");
        let library = &self.settings.library;
        let needs_library = self.stores.is_empty() || self.stores.contains(&Kind::Hashkv);
        ensure!(!needs_library || library.exists(), "no {}: run `make library`", library.display());
        for file in self.settings.baseline.iter().chain(&self.settings.traces) {
            file.metadata().with_context(|| format!("cannot read {}", file.display()))?;
        }

        let started = SystemTime::now();
        let mut failures = 0;
        for scenario in &chosen {
            results.forget_baseline(scenario.name);
            for (store, entry) in self.measure(scenario, started) {
                failures += usize::from(entry.failure.is_some());
                results.set(scenario.name, store, entry);
            }
            results.write(&path)?;
        }
        print!("{}", report::summary(&results, &chosen));
        ensure!(failures == 0, "{failures} of the measurements failed");
        Ok(())
    }

    fn stores_in(&self, scenario: &Scenario) -> Vec<Kind> {
        let chosen = |store: Kind| self.stores.is_empty() || self.stores.contains(&store);
        let wanted = |&store: &Kind| match store {
            Kind::Baseline => self.settings.baseline.is_some() && (chosen(Kind::Hashkv) || chosen(store)),
            _ => chosen(store),
        };
        scenario.columns().filter(wanted).collect()
    }

    /// Each run measures every store, so that a period of noise affects all of them. Every second run uses the reverse
    /// order, because each store's speed depends on the state in which the previous one left the machine's memory.
    fn measure(&self, scenario: &Scenario, started: SystemTime) -> Vec<(Kind, Entry)> {
        let entry = |store| (store, Entry::new(started, &self.settings.options));
        let mut entries: Vec<_> = self.stores_in(scenario).into_iter().map(entry).collect();
        for run in 1..=self.runs.unwrap_or(scenario.runs) {
            let mut order: Vec<_> = entries.iter_mut().filter(|(_, entry)| entry.failure.is_none()).collect();
            if run % 2 == 0 {
                order.reverse();
            }
            for (store, entry) in order {
                let start = Instant::now();
                entry.add(self.run_once(scenario, *store));
                let seconds = start.elapsed().as_secs_f64();
                let outcome = match &entry.failure {
                    Some(failure) => failure.clone(),
                    None => format!("{seconds:.1} s"),
                };
                eprintln!("{}, {}, run {run}: {outcome}", scenario.name, store.name());
            }
        }
        entries
    }

    fn run_once(&self, scenario: &Scenario, store: Kind) -> Result<Figures> {
        let mut figures = Figures::new();
        for trial in scenario.trials {
            let scratch = Scratch::create(&self.scratch)?;
            for task in *trial {
                let dir = scratch.path().to_owned();
                let settings = self.settings.clone();
                figures.extend(Job { task: task.clone(), store, dir, settings }.run_in_child()?);
            }
        }
        Ok(figures)
    }
}
