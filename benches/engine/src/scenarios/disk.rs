//! Write amplification and disk usage.

use std::time::Duration;

use anyhow::Result;

use crate::job::Job;
use crate::stores::{Hashkv, Store};
use crate::system::files::disk_bytes;
use crate::system::process::{bytes_written_to_disk, peak_during, prefault_memory};
use crate::workload::{Dataset, Driver, Limit, Mix};

pub fn churn(job: &Job) -> Result<()> {
    const ROUNDS: u64 = 10;
    let data = job.data();
    let over_live = |bytes: u64| bytes as f64 / data.bytes() as f64;
    let store = Hashkv::open(&job.setup(data), "")?;
    let driver = Driver::new(&store, data);
    driver.fill()?;

    prefault_memory(2 * data.bytes())?;
    let written_before = bytes_written_to_disk()?;
    let overwrite = || {
        let timing = driver.run(Mix::OVERWRITE, Limit::operations(ROUNDS * data.keys))?;
        job.report("steady overwrite, ns", timing.nanos_each());
        store.settle()
    };
    let peak = peak_during(Duration::from_millis(20), || disk_bytes(&job.dir), overwrite)?;
    let written = bytes_written_to_disk()? - written_before;
    // The kernel reports no disk writes for an in-memory file system.
    if written > 0 {
        job.report("write amplification, ×", over_live(written) / ROUNDS as f64);
    }
    job.report("peak disk over live data, ×", over_live(peak));

    store.compact()?;
    driver.warm(job.time(0.2))?;
    drop(store);
    job.report("compacted disk over live data, ×", over_live(disk_bytes(&job.dir)?));
    Ok(())
}

pub fn ten_keys(job: &Job) -> Result<()> {
    let data = Dataset::standard(10);
    Driver::new(&Hashkv::open(&job.setup(data), "")?, data).fill()?;
    job.report("store of ten keys, KiB", disk_bytes(&job.dir)? as f64 / 1024.0);
    Ok(())
}
