//! Runs one workload and times every call.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use hdrhistogram::Histogram;

use super::scale::Scale;
use super::workload::{self, Distribution, Workload};
use crate::api::{Batch, Db, Reader, Writer};
use crate::base::Options;
use crate::cli::failure::{Context, Result, fatal};
use crate::cli::meter::Meter;

const LOAD_BATCH_BYTES: u64 = 1 << 20;
const OPERATIONS_PER_TICK: u64 = 256;
const LONGEST_LATENCY_NS: u64 = 3_600_000_000_000;

pub struct Figures {
    pub latencies_ns: Histogram<u64>,
    pub writes: u64,
    pub keys: u64,
    pub write_amplification: f64,
    pub space_amplification: f64,
    elapsed: Duration,
}

impl Figures {
    pub fn operations_per_second(&self) -> f64 {
        self.latencies_ns.len() as f64 / self.elapsed.as_secs_f64()
    }
}

pub fn run(scale: &Scale, workload: Workload, dir: &Path, options: &Options) -> Result<Figures> {
    let mut value = vec![0; scale.value_size as usize];
    Rng::with_seed(0).fill(&mut value);
    if workload != Workload::WriteOnly {
        load(Db::open(dir, options.clone())?, scale.keys, &value)?;
    }
    // Write counters start when the store is opened. Reopening here keeps the initial load out of the figures.
    let db = Db::open(dir, options.clone())?;
    let run = Run {
        scale,
        db: &db,
        value: &value,
        write_percent: workload.write_percent(),
        distribution: workload.distribution(scale.keys),
        meter: Meter::items(workload.name(), scale.operations),
    };
    let started = Instant::now();
    let (latencies_ns, writes) = run.on_all_threads()?;
    db.sync()?;
    let elapsed = started.elapsed();
    let crate::api::Stats { keys, write_amplification, space_amplification, .. } = db.stats()?;
    db.close()?;
    Ok(Figures { latencies_ns, writes, keys, write_amplification, space_amplification, elapsed })
}

fn load(db: Db, keys: u64, value: &[u8]) -> Result<()> {
    let meter = Meter::items("loading", keys);
    let keys_per_batch = (LOAD_BATCH_BYTES / (16 + value.len() as u64)).max(1);
    for first in (0..keys).step_by(keys_per_batch as usize) {
        let mut batch = Batch::new();
        for number in first..keys.min(first + keys_per_batch) {
            batch.put(&workload::key(number), value)?;
        }
        db.write(&batch)?;
        meter.advance(batch.len() as u64);
    }
    Ok(db.close()?)
}

struct Run<'a> {
    scale: &'a Scale,
    db: &'a Db,
    value: &'a [u8],
    write_percent: u8,
    distribution: Distribution,
    meter: Meter,
}

/// The latencies, and how many of the calls were writes.
type Tally = (Histogram<u64>, u64);

fn empty_tally() -> Tally {
    (Histogram::new_with_max(LONGEST_LATENCY_NS, 3).expect("the bounds are constants"), 0)
}

impl Run<'_> {
    fn on_all_threads(&self) -> Result<Tally> {
        thread::scope(|scope| {
            let start = |index| thread::Builder::new().spawn_scoped(scope, move || self.on_thread(index));
            let threads: std::io::Result<Vec<_>> = (0..self.scale.threads).map(start).collect();
            let (mut all_latencies_ns, mut all_writes) = empty_tally();
            for thread in threads.context("cannot start a thread")? {
                let (latencies_ns, writes) = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
                all_latencies_ns += latencies_ns;
                all_writes += writes;
            }
            Ok((all_latencies_ns, all_writes))
        })
    }

    fn on_thread(&self, index: u64) -> Result<Tally> {
        let mut random = Rng::with_seed(index + 1);
        let mut buffer = vec![0; self.value.len()];
        let (mut latencies_ns, mut writes) = empty_tally();
        for operation in (index..self.scale.operations).step_by(self.scale.threads as usize) {
            let key = workload::key(self.distribution.pick(operation, &mut random));
            let is_write = random.u8(..100) < self.write_percent;
            let started = Instant::now();
            if is_write {
                self.db.put(&key, self.value)?;
            } else if self.db.get_into(&key, &mut buffer)? != Some(self.value.len()) {
                return fatal("a key that was loaded is missing");
            }
            latencies_ns.saturating_record(started.elapsed().as_nanos() as u64);
            writes += u64::from(is_write);
            if operation % OPERATIONS_PER_TICK == 0 {
                self.meter.advance(OPERATIONS_PER_TICK);
            }
        }
        Ok((latencies_ns, writes))
    }
}
