//! What a sync costs, what a kill loses, and how long a restart takes.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::job::Job;
use crate::stores::{Hashkv, Store};
use crate::system::process::{kill_self, prefault_memory};
use crate::workload::{Dataset, Driver, INITIAL_VERSION, Limit, Mix, alternate, repeat};

/// Few enough keys to load quickly when every put is synced, or a store is slow.
const FEW_KEYS: u64 = 10_000;

pub fn sync_always(job: &Job) -> Result<()> {
    const PAGE: usize = 4096;
    const BARE_LEN: usize = 1024 * PAGE;
    let data = Dataset::standard(FEW_KEYS);
    Driver::new(&Hashkv::open(&job.setup(data), "")?, data).fill()?;
    let store = Hashkv::open(&job.setup(data), "sync=always")?;
    let driver = Driver::new(&store, data);

    // The best case for the disk: blocks written beforehand, and cached as small pages.
    let bare = File::create_new(job.dir.join("bare"))?;
    (0..BARE_LEN).step_by(PAGE).try_for_each(|at| bare.write_all_at(&[1; PAGE], at as u64))?;
    bare.sync_all()?;
    let record = vec![2; data.pair_len()];
    let mut offset = 0;
    let mut append = |_| {
        offset = (offset + record.len()) % (BARE_LEN - record.len());
        bare.write_all_at(&record, offset as u64)?;
        Ok(bare.sync_data()?)
    };

    let [bare, one, sixteen] = alternate(job.time(1.0), |side, limit| match side {
        0 => repeat(limit, &mut append),
        1 => driver.run(Mix::OVERWRITE, limit),
        _ => driver.run(Mix::OVERWRITE.on_threads(16), limit),
    })?;
    job.report("bare write and sync, ns", bare);
    job.report("put on one thread, ns", one);
    job.report("put on 16 threads, ns", sixteen);
    Ok(())
}

pub fn put_and_die(job: &Job) -> Result<()> {
    let data = Dataset::standard(FEW_KEYS);
    let store = job.store.open(&job.setup(data))?;
    Driver::new(&*store, data).load(Duration::MAX)?;
    kill_self()
}

pub fn count_survivors(job: &Job) -> Result<()> {
    let data = Dataset::standard(FEW_KEYS);
    let store = job.store.open(&job.setup(data))?;
    let mut client = Driver::new(&*store, data).client()?;
    let mut survivors = 0;
    for id in 0..data.keys {
        survivors += u32::from(client.find(id)?.is_some());
    }
    job.report("survivors, %", f64::from(survivors) * 100.0 / data.keys as f64);
    Ok(())
}

fn restart_data(job: &Job) -> Dataset {
    Dataset::standard(5 * job.settings.keys)
}

fn ending(kill: bool) -> &'static str {
    if kill { "a kill" } else { "a close" }
}

fn millis_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1000.0
}

/// The kill comes right after the last put, when recovery has the most log to replay.
pub fn load_and_stop(job: &Job, kill: bool) -> Result<()> {
    let data = restart_data(job);
    let store = Hashkv::open(&job.setup(data), "")?;
    prefault_memory(data.bytes())?;
    let start = Instant::now();
    Driver::new(&store, data).load(Duration::MAX)?;
    job.report(&format!("load before {}, ms", ending(kill)), millis_since(start));
    if kill {
        return kill_self();
    }
    let start = Instant::now();
    drop(store);
    job.report("close, ms", millis_since(start));
    Ok(())
}

pub fn reopen(job: &Job, killed: bool) -> Result<()> {
    let data = restart_data(job);
    prefault_memory(job.data().bytes())?;
    // Loading the library is timed too.
    let start = Instant::now();
    let store = Hashkv::open(&job.setup(data), "")?;
    let driver = Driver::new(&store, data);
    driver.verify_version([data.keys - 1], INITIAL_VERSION)?;
    job.report(&format!("open after {}, ms", ending(killed)), millis_since(start));

    // These gets reveal any work that the open deferred.
    let gets = driver.run(Mix::GET, Limit::operations(data.keys / 100))?;
    job.report(&format!("early gets after {}, ns", ending(killed)), gets.nanos_each());
    store.settle()
}
