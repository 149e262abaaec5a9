//! Reads that have to go to the disk.

use std::path::Path;

use anyhow::Result;

use super::Task;
use crate::job::Job;
use crate::stores::Setup;
use crate::system::cgroup::{self, MemoryGroup};
use crate::system::files::{evict, read_through};
use crate::system::process::bytes_read_from_disk;
use crate::workload::{Driver, Limit, Mix};

/// Leaves a closed standard store for the tasks that follow.
pub fn fill(job: &Job) -> Result<()> {
    let store = job.store.open(&job.setup(job.data()))?;
    Driver::new(&*store, job.data()).fill()
}

pub fn cold_gets(job: &Job) -> Result<()> {
    let data = job.data();
    evict(&job.dir)?;
    let before_open = bytes_read_from_disk()?;
    let store = job.store.open(&Setup { cold: true, ..job.setup(data) })?;
    let read_by_open = bytes_read_from_disk()? - before_open;
    let driver = Driver::new(&*store, data);
    // Some stores read all their data to open, and some their index at the first gets. Each is reported.
    let mut rounds = Vec::new();
    for name in ["early cold get", "cold get"] {
        evict(&job.dir)?;
        let before = bytes_read_from_disk()?;
        // So few that they seldom meet a page that an earlier one brought in.
        let gets = driver.run(Mix::GET, Limit { operations: data.keys / 1000, time: job.time(1.0) })?;
        rounds.push((name, gets.nanos_each(), (bytes_read_from_disk()? - before) as f64 / gets.operations as f64));
    }
    if bytes_read_from_disk()? == before_open {
        eprintln!("skipping the cold cache: nothing was read from a disk");
        return Ok(());
    }
    job.report("read by a cold open, MiB", read_by_open as f64 / f64::from(1 << 20));
    for (name, nanos_each, bytes_each) in rounds {
        job.report(&format!("{name}, ns"), nanos_each);
        job.report(&format!("read per {name}, KiB"), bytes_each / 1024.0);
    }
    Ok(())
}

/// Half the keys and values, but enough for a process to run in.
fn memory_limit(job: &Job) -> u64 {
    (job.data().bytes() / 2).max(64 << 20)
}

pub fn limit_memory(job: &Job) -> Result<()> {
    let group = match MemoryGroup::create(memory_limit(job)) {
        Ok(group) => group,
        Err(error) => {
            eprintln!("skipping the store larger than its memory: {error:#}");
            return Ok(());
        }
    };
    // Pages that are cached already would be charged to another group.
    evict(&job.dir)?;
    job.report("memory limit, MiB", memory_limit(job) as f64 / f64::from(1 << 20));
    for (name, figure) in job.delegate(Task::WithinLimit { group: group.path().to_owned() })? {
        job.report(&name, figure);
    }
    Ok(())
}

pub fn within_limit(job: &Job, group: &Path) -> Result<()> {
    cgroup::join(group)?;
    let (data, memory_limit) = (job.data(), Some(memory_limit(job)));
    let store = job.store.open(&Setup { cold: true, memory_limit, ..job.setup(data) })?;
    // With the memory full, each miss has to evict something, as it would after hours of use.
    read_through(&job.dir)?;
    let driver = Driver::new(&*store, data);
    driver.warm(job.time(0.5))?;
    let limit = Limit::time(job.time(0.5));
    job.report("get within the limit, ns", driver.run(Mix::GET, limit)?.nanos_each());
    job.report("overwrite within the limit, ns", driver.run(Mix::OVERWRITE, limit)?.nanos_each());
    Ok(())
}
