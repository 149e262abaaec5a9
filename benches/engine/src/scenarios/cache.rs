//! A store with a size limit, used as a cache: each miss is followed by a put.

use std::fs;
use std::time::Duration;

use anyhow::Result;

use crate::job::Job;
use crate::stores::{Hashkv, Store};
use crate::system::files::disk_bytes;
use crate::system::process::{bytes_written_to_disk, peak_during};
use crate::workload::trace::Trace;
use crate::workload::{Dataset, Driver, INITIAL_VERSION};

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

/// Sets `max_size` to the raw size of `percent` of the trace's keys and values. The store's overhead must fit in that
/// limit too.
fn replay(job: &Job, trace: &Trace, percent: u64) -> Result<()> {
    let capacity = (trace.keys * percent / 100).max(1);
    let value_len = SMALLEST_LIMIT.div_ceil(capacity).max(1000) as usize;
    let data = Dataset { keys: capacity, value_len, ..job.data() };
    let written_before = bytes_written_to_disk()?;
    let store = Hashkv::open(&job.setup(data), &format!("max_size={}", data.bytes()))?;
    let mut client = Driver::new(&store, data).client()?;
    let mut misses = 0;
    let work = || {
        for &id in &trace.accesses {
            if client.find(id.into())?.is_none() {
                misses += 1;
                client.put(id.into(), INITIAL_VERSION)?;
            }
        }
        store.settle()
    };
    let peak = peak_during(Duration::from_millis(1), || disk_bytes(&job.dir), work)?;
    let written = bytes_written_to_disk()? - written_before;

    let report = |name, figure| job.report(&format!("{} at {percent}%: {name}", trace.name), figure);
    report("hits, %", 100.0 - 100.0 * misses as f64 / trace.accesses.len() as f64);
    report("LRU's in 85% of the limit, %", 100.0 * trace.lru_hit_rate(capacity * 85 / 100));
    // The kernel reports no disk writes for an in-memory file system.
    if written > 0 {
        report("write amplification, ×", written as f64 / (misses * data.pair_len()) as f64);
    }
    report("peak disk over the limit, ×", peak as f64 / data.bytes() as f64);
    Ok(())
}
