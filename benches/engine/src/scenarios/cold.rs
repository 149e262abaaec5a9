//! Reads that have to go to the disk.

use std::path::Path;

use anyhow::Result;

use super::Task;
use crate::job::Job;
use crate::stores::Setup;
use crate::system::cgroup::{self, MemoryGroup};
use crate::system::files::{evict, fill_page_cache};
use crate::system::process::bytes_read_from_disk;
use crate::workload::{Dataset, Driver, Limit, Mix, Timing, repeat};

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
    // Some stores read all their data at open, and others read their index during the first gets. So the open, the
    // early gets and the later gets are reported separately.
    let mut rounds = Vec::new();
    for name in ["early cold get", "cold get"] {
        evict(&job.dir)?;
        let before = bytes_read_from_disk()?;
        // Use few gets, so that they rarely hit a page that an earlier get loaded.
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

/// Values of 20 KB, read as a training job reads its samples. The peers keep their read-ahead.
pub fn in_written_order(job: &Job) -> Result<()> {
    let data = Dataset { keys: job.settings.keys / 200, value_len: 20_000, ..job.data() };
    let store = job.store.open(&job.setup(data))?;
    Driver::new(&*store, data).fill()?;
    drop(store);
    evict(&job.dir)?;
    let before = bytes_read_from_disk()?;
    let store = job.store.open(&job.setup(data))?;
    let mut client = Driver::new(&*store, data).client()?;
    let gets = repeat(Limit::operations(data.keys), |id| client.get(id).map(drop))?;
    let read = bytes_read_from_disk()? - before;
    if read == 0 {
        eprintln!("skipping the cold cache: nothing was read from a disk");
        return Ok(());
    }
    job.report("cold get, ns", gets.nanos_each());
    job.report("read per cold get, KiB", read as f64 / data.keys as f64 / 1024.0);
    Ok(())
}

pub fn cold_get_many(job: &Job) -> Result<()> {
    let data = job.data();
    evict(&job.dir)?;
    let store = job.store.open(&Setup { cold: true, ..job.setup(data) })?;
    let driver = Driver::new(&*store, data);
    // Load the index first, so that it is not part of the comparison.
    driver.run(Mix::GET, Limit::operations(data.keys / 1000))?;
    let calls = data.keys.div_ceil(1_000_000);
    let (mut single_timing, mut many_timing) = (Timing::default(), Timing::default());
    let (mut single_read, mut many_read) = (0, 0);
    for _ in 0..3 {
        evict(&job.dir)?;
        let before = bytes_read_from_disk()?;
        let many = driver.get_many(Limit::operations(calls))?;
        let between = bytes_read_from_disk()?;
        evict(&job.dir)?;
        let single = driver.run(Mix::GET, Limit::operations(many.operations))?;
        single_timing += single;
        single_read += bytes_read_from_disk()? - between;
        many_timing += many;
        many_read += between - before;
    }
    if single_read == 0 {
        eprintln!("skipping the cold cache: nothing was read from a disk");
        return Ok(());
    }
    for (name, timing, read) in [("get", single_timing, single_read), ("get_many", many_timing, many_read)] {
        job.report(&format!("{name} per key, ns"), timing.nanos_each());
        job.report(&format!("{name} reads per key, KiB"), read as f64 / timing.operations as f64 / 1024.0);
    }
    job.report("gain, ×", single_timing.nanos_each() / many_timing.nanos_each());
    Ok(())
}

/// Half the size of the keys and values, but at least 64 MiB so that the process can run.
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
    // Pages that are already cached are charged to another cgroup, so they would not count against the limit.
    evict(&job.dir)?;
    job.report("memory limit, MiB", memory_limit(job) as f64 / f64::from(1 << 20));
    for (name, figure) in job.run_subtask(Task::WithinLimit { group: group.path().to_owned() })? {
        job.report(&name, figure);
    }
    Ok(())
}

pub fn within_limit(job: &Job, group: &Path) -> Result<()> {
    cgroup::join(group)?;
    let data = job.data();
    let memory_limit = Some(memory_limit(job));
    let store = job.store.open(&Setup { cold: true, memory_limit, ..job.setup(data) })?;
    // With the memory full, each miss has to evict something, as it would after hours of use.
    fill_page_cache(&job.dir)?;
    let driver = Driver::new(&*store, data);
    driver.warm(job.time(0.5))?;
    let limit = Limit::time(job.time(0.5));
    job.report("get within the limit, ns", driver.run(Mix::GET, limit)?.nanos_each());
    job.report("overwrite within the limit, ns", driver.run(Mix::OVERWRITE, limit)?.nanos_each());
    Ok(())
}
