//! Tail latency while a store runs its background maintenance.

use std::time::{Duration, Instant};
use std::{hint, thread};

use anyhow::{Result, ensure};

use crate::job::{Job, STANDARD_KEYS};
use crate::stores::{Hashkv, Kind, Setup, Store};
use crate::system::process::{bytes_written_to_disk, prefault_memory};
use crate::workload::{Driver, INITIAL_VERSION, Latencies, Limit, Mix, repeat};

pub fn puts(job: &Job) -> Result<()> {
    let setup = job.setup(job.data());
    if job.store != Kind::Hashkv {
        return time_puts(job, &*job.store.open(&setup)?, Limit::time(job.time(2.0)));
    }
    // hashkv has no time limit, because it must write enough to trigger compaction.
    let store = Hashkv::open(&setup, "")?;
    time_puts(job, &store, Limit::operations((4 * job.settings.keys).max(STANDARD_KEYS)))?;
    ensure!(store.compactions()? > 0, "no compaction ran during the overwrites");
    job.report("compactions meanwhile", store.compactions()? as f64);
    Ok(())
}

fn time_puts(job: &Job, store: &dyn Store, overwrites: Limit) -> Result<()> {
    let report = |phase: &str, latencies: &Latencies| {
        for (name, quantile) in [("p50", 0.5), ("p99.9", 0.999), ("p99.99", 0.9999)] {
            job.report(&format!("{phase} {name}, ns"), latencies.nanos_at(quantile));
        }
    };
    let driver = Driver::new(store, job.data());
    let mut latencies = Latencies::new();
    prefault_memory(job.data().bytes())?;
    driver.load_with(job.time(1.5), |client, id| latencies.time(|| client.put(id, INITIAL_VERSION)))?;
    report("growth", &latencies);
    // If only some puts of the load are timed, the longest may be waiting for work left by the untimed batches.
    if !store.fills_faster_in_batches() {
        job.report("growth longest, ns", latencies.nanos_at(1.0));
    }

    store.settle()?;
    let mut client = driver.client()?;
    let phase = driver.next_phase();
    let mut latencies = Latencies::new();
    prefault_memory(2 * job.data().bytes())?;
    let timing = repeat(overwrites, |step| latencies.time(|| client.put(phase.uniform_id(step), phase.version)))?;
    report("overwrite", &latencies);
    job.report("overwrite longest, ns", latencies.nanos_at(1.0));
    let last_steps = (0..timing.operations).rev().take(1000);
    driver.verify_version(last_steps.map(|step| phase.uniform_id(step)), phase.version)
}

pub fn puts_at_a_fixed_rate(job: &Job) -> Result<()> {
    let data = job.data();
    let setup = Setup { overwrites: 2 * data.keys, ..job.setup(data) };
    if job.store != Kind::Hashkv {
        return time_puts_at_a_fixed_rate(job, &*job.store.open(&setup)?);
    }
    let store = Hashkv::open(&setup, "")?;
    time_puts_at_a_fixed_rate(job, &store)?;
    ensure!(store.compactions()? > 0, "no compaction ran during the overwrites");
    job.report("compactions meanwhile", store.compactions()? as f64);
    Ok(())
}

/// A put that is behind schedule starts immediately. Its latency from the intended start includes the time spent
/// waiting for earlier puts, which avoids coordinated omission.
fn time_puts_at_a_fixed_rate(job: &Job, store: &dyn Store) -> Result<()> {
    const PUTS_A_SECOND: u64 = 150_000;
    const SLOW_PUT: Duration = Duration::from_micros(500);
    let data = job.data();
    let driver = Driver::new(store, data);
    driver.fill()?;
    // After this, hashkv has as much garbage as it allows, so compaction runs throughout the timed puts.
    driver.run(Mix::OVERWRITE, Limit::operations(data.keys))?;
    store.settle()?;
    prefault_memory(2 * data.bytes())?;

    let mut client = driver.client()?;
    let phase = driver.next_phase();
    let (mut durations, mut from_intended_start) = (Latencies::new(), Latencies::new());
    let written_before = bytes_written_to_disk()?;
    let began = Instant::now();
    for step in 0..data.keys {
        let intended_start = began + Duration::from_nanos(step * 1_000_000_000 / PUTS_A_SECOND);
        let mut start = Instant::now();
        while start < intended_start {
            hint::spin_loop();
            start = Instant::now();
        }
        client.put(phase.uniform_id(step), phase.version)?;
        let end = Instant::now();
        durations.record(end - start);
        from_intended_start.record(end - intended_start);
    }
    job.report("puts over 500 µs", durations.count_over(SLOW_PUT) as f64);
    for (name, quantile) in [("p50", 0.5), ("p99.9", 0.999), ("p99.99", 0.9999), ("longest", 1.0)] {
        job.report(&format!("{name}, ns"), durations.nanos_at(quantile));
    }
    for (name, quantile) in [("p99", 0.99), ("p99.9", 0.999), ("p99.99", 0.9999)] {
        job.report(&format!("{name} from the intended start, ns"), from_intended_start.nanos_at(quantile));
    }
    if job.store == Kind::Hashkv {
        let written = bytes_written_to_disk()? - written_before;
        job.report("write amplification, ×", written as f64 / data.bytes() as f64);
    }
    driver.verify_version((0..data.keys).rev().take(1000).map(|step| phase.uniform_id(step)), phase.version)
}

pub fn gets(job: &Job) -> Result<()> {
    let data = job.data();
    let store = Hashkv::open(&job.setup(data), "auto_compact=false")?;
    let driver = Driver::new(&store, data);
    driver.fill()?;
    driver.run(Mix::OVERWRITE, Limit::operations(data.keys))?;
    store.settle()?;
    driver.warm(job.time(0.7))?;

    let mut client = driver.client()?;
    let phase = driver.next_phase();
    let mut idle = Latencies::new();
    repeat(job.read_limit(), |step| idle.time(|| client.get(phase.uniform_id(step))))?;

    let phase = driver.next_phase();
    let mut busy = Latencies::new();
    prefault_memory(data.bytes())?;
    thread::scope(|scope| {
        let compactor = scope.spawn(|| store.compact());
        for step in (0..).take_while(|_| !compactor.is_finished()) {
            busy.time(|| client.get(phase.uniform_id(step)))?;
        }
        compactor.join().expect("the compacting thread panicked")
    })?;
    ensure!(store.compactions()? > 0, "nothing was compacted");
    job.report("idle p99, ns", idle.nanos_at(0.99));
    job.report("compacting p99, ns", busy.nanos_at(0.99));
    job.report("idle p99.9, ns", idle.nanos_at(0.999));
    job.report("compacting p99.9, ns", busy.nanos_at(0.999));
    Ok(())
}
