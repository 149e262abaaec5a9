//! A store with a size limit, used as a cache: each miss is followed by a put.

use std::fs;
use std::time::Duration;

use anyhow::Result;

use crate::job::Job;
use crate::stores::{Hashkv, Store};
use crate::system::files::disk_bytes;
use crate::system::process::{bytes_written_to_disk, peak_during};
use crate::workload::trace::Trace;
use crate::workload::{Dataset, Driver, LOADED};

const SMALLEST_LIMIT: u64 = 4 << 20;

pub fn traces(job: &Job) -> Result<()> {
    if job.settings.traces.is_empty() {
        eprintln!("skipping the cache: --traces names no files");
    }
    for path in &job.settings.traces {
        let trace = Trace::read(path)?;
        for percent in [10, 25] {
            let job = job.in_folder("cache")?;
            replay(&job, &trace, percent)?;
            fs::remove_dir_all(&job.dir)?;
        }
    }
    Ok(())
}

/// The limit is the bytes of this share of the keys and their values, so the store's overhead counts against it.
fn replay(job: &Job, trace: &Trace, percent: u64) -> Result<()> {
    let room = (trace.keys * percent / 100).max(1);
    let value_len = SMALLEST_LIMIT.div_ceil(room).max(1000) as usize;
    let data = Dataset { keys: room, value_len, ..job.data() };
    let written_before = bytes_written_to_disk()?;
    let store = Hashkv::open(&job.setup(data), &format!("max_size={}", data.bytes()))?;
    let (mut client, mut misses) = (Driver::new(&store, data).client()?, 0);
    let work = || {
        for &id in &trace.accesses {
            if client.find(id.into())?.is_none() {
                misses += 1;
                client.put(id.into(), LOADED)?;
            }
        }
        store.settle()
    };
    let peak = peak_during(Duration::from_millis(1), || disk_bytes(&job.dir), work)?;
    let written = bytes_written_to_disk()? - written_before;

    let report = |name, figure| job.report(&format!("{} at {percent}%: {name}", trace.name), figure);
    report("hits, %", 100.0 - 100.0 * misses as f64 / trace.accesses.len() as f64);
    report("LRU's in 85% of the limit, %", 100.0 * trace.lru_hit_rate(room * 85 / 100));
    // A file system in memory counts no writes.
    if written > 0 {
        report("write amplification, ×", written as f64 / (misses * data.pair_len()) as f64);
    }
    report("peak disk over the limit, ×", peak as f64 / data.bytes() as f64);
    Ok(())
}
