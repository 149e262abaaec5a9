//! Sorted scans, and inserts into a store that keeps its keys ordered.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Task;
use crate::job::Job;
use crate::stores::{Hashkv, Kind, Setup};
use crate::system::process::prefault_memory;
use crate::workload::{Dataset, Driver, INITIAL_VERSION, KeyDistribution, Limit, Mix, repeat};

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

pub fn sorted(job: &Job, percent: u64) -> Result<()> {
    let data = Dataset::standard(job.settings.keys * percent / 100);
    let main_job = job.in_folder("main")?;
    let setup = Setup { ordered: true, ..main_job.setup(data) };
    let open_figures = if job.store == Kind::Hashkv { load_and_reopen(&main_job, &setup)? } else { Vec::new() };
    let store = job.store.open(&setup)?;
    let driver = Driver::new(&*store, data);
    if job.store != Kind::Hashkv {
        driver.fill_in_sorted_passes()?;
    }
    // Also fills the store's caches.
    driver.scan_all(data.keys)?;

    let mut client = driver.client()?;
    for count in [10, 100] {
        let nanos = time_seeks(job, &driver, |id| client.scan(id, count))?;
        job.report(&format!("seek and read {count}, ns"), nanos);
    }
    if store.has_scan_many() {
        job.report("seek and read 100 in one call, ns", time_seeks(job, &driver, |id| client.scan_many(id, 100))?);
    }
    let after_compact = match job.store {
        Kind::Hashkv => time_seeks_after_compact(&job.in_folder("compacted")?, data)?,
        // The load has already left the peers compacted.
        _ => time_seeks(job, &driver, |id| client.scan(id, 100))?,
    };
    job.report("seek and read 100 after compact, ns", after_compact);
    // The first store was unused while the second was loaded, and the kernel may have reclaimed its pages.
    driver.scan_all(data.keys)?;

    let distribution = KeyDistribution::zipfian(data.keys);
    let phase = driver.next_phase();
    let mut keys = data.keys;
    let mix = Mix { write_percent: 5, distribution: &distribution, ..Mix::GET };
    let ycsb = repeat(Limit::time(job.time(1.0)), |step| match phase.operation(mix, step) {
        (id, false) => client.scan(id, 1 + (phase.draw(step) >> 32) % 100).map(drop),
        (_, true) => {
            keys += 1;
            client.put(keys - 1, INITIAL_VERSION)
        }
    })?;
    job.report("YCSB E, ns", ycsb.nanos_each());

    prefault_memory(data.bytes() / 2)?;
    let limit = Limit { operations: data.keys / 2, time: job.time(2.0) };
    let mut inserts = repeat(limit, |step| client.put(keys + step, INITIAL_VERSION))?;
    keys += inserts.operations;
    // A store may put off sorting until the next scan.
    inserts.elapsed += repeat(Limit::operations(1), |_| client.scan(keys - 1, 10).map(drop))?.elapsed;
    job.report("insert of a new key, ns", inserts.nanos_each());
    for (name, figure) in open_figures {
        job.report(name, figure);
    }
    driver.scan_all(keys)
}

/// Returns the nanoseconds per call of `scan`, which gets the id of a random key to start from.
fn time_seeks(job: &Job, driver: &Driver, mut scan: impl FnMut(u64) -> Result<u64>) -> Result<f64> {
    let phase = driver.next_phase();
    Ok(repeat(job.read_limit(), |step| scan(phase.uniform_id(step)).map(drop))?.nanos_each())
}

/// Loads, compacts, measures and removes a second hashkv store with the same contents. The first store must stay
/// uncompacted for the phases that follow.
fn time_seeks_after_compact(job: &Job, data: Dataset) -> Result<f64> {
    let store = Hashkv::open(&Setup { ordered: true, ..job.setup(data) }, "")?;
    let driver = Driver::new(&store, data);
    driver.fill()?;
    let mut client = driver.client()?;
    // Build the ordered index first, as a store that is in use has one.
    client.scan(0, 10)?;
    store.compact()?;
    // Also fills the page tables for the rewritten files.
    driver.scan_all(data.keys)?;
    let nanos = time_seeks(job, &driver, |id| client.scan(id, 100))?;
    drop(client);
    drop(store);
    fs::remove_dir_all(&job.dir)?;
    Ok(nanos)
}

/// Loads and closes the store. Only hashkv runs this, because only it builds its ordered index on the first scan and
/// must restore it after a close.
fn load_and_reopen(job: &Job, setup: &Setup) -> Result<Vec<(&'static str, f64)>> {
    let store = job.store.open(setup)?;
    let driver = Driver::new(&*store, setup.data);
    prefault_memory(setup.data.bytes())?;
    let load = driver.load(Duration::MAX)? * setup.data.keys as f64 / 1e6;
    let start = Instant::now();
    driver.client()?.scan(0, 10)?;
    let first = millis(start.elapsed());
    drop(store);
    let reopened = job.run_subtask(Task::FirstScan { keys: setup.data.keys })?["ms"];
    Ok(vec![
        ("load, ms", load),
        ("first scan ever, ms", first),
        ("open and first scan after a close, ms", reopened),
        ("the same over the load, %", 100.0 * reopened / load),
    ])
}

pub fn first_after_close(job: &Job, keys: u64) -> Result<()> {
    let data = Dataset::standard(keys);
    let start = Instant::now();
    let store = job.store.open(&Setup { ordered: true, ..job.setup(data) })?;
    Driver::new(&*store, data).client()?.scan(0, 10)?;
    job.report("ms", millis(start.elapsed()));
    Ok(())
}
