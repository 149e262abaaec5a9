//! What small stores cost a process that has a thousand of them open.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::time::{ClockId, clock_gettime};

use crate::job::Job;
use crate::stores::{Hashkv, Setup, Store};
use crate::system::files::disk_bytes;
use crate::system::process::{anonymous_bytes, number, peak_during};
use crate::workload::{Dataset, Driver};

const STORES: usize = 1_000;
/// Maintenance runs on an idle store once per this period.
const IDLE_PERIOD: Duration = Duration::from_secs(10);

fn threads() -> Result<u64> {
    number("/proc/self/status", "Threads")
}

fn descriptors() -> Result<usize> {
    Ok(fs::read_dir("/proc/self/fd")?.count())
}

fn processor_time() -> Result<Duration> {
    Ok(clock_gettime(ClockId::ProcessCPUTime).try_into()?)
}

pub fn open_and_idle(job: &Job) -> Result<()> {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?;
    let data = Dataset::standard(100);
    let mut stores = Vec::new();
    let threads_before = threads()?;
    let descriptors_before = descriptors()?;
    let memory_before = anonymous_bytes()?;
    let peak_threads = peak_during(Duration::from_millis(5), threads, || {
        for number in 0..STORES {
            let store = Hashkv::open(&Setup { dir: &job.dir.join(number.to_string()), ..job.setup(data) }, "")?;
            Driver::new(&store, data).load(Duration::MAX)?;
            stores.push(store);
        }
        stores.iter().try_for_each(Store::settle)
    })?;
    thread::sleep(IDLE_PERIOD / 2);

    let began = Instant::now();
    let used = processor_time()?;
    thread::sleep(IDLE_PERIOD);
    let share = (processor_time()? - used).div_duration_f64(began.elapsed());
    let each = |total: u64| total as f64 / STORES as f64;
    // Subtract one for the sampling thread.
    job.report("most in the background, threads", (peak_threads - threads_before - 1) as f64);
    job.report("when idle, threads", (threads()? - threads_before) as f64);
    job.report("each idle store, descriptors", each((descriptors()? - descriptors_before) as u64));
    job.report("memory of each, KiB", each(anonymous_bytes()? - memory_before) / 1024.0);
    job.report("disk of each, KiB", each(disk_bytes(&job.dir)?) / 1024.0);
    job.report("all of them idle, % of a core", 100.0 * share);
    Ok(())
}
