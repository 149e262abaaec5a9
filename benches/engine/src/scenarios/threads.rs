//! How write throughput scales with the number of threads.

use anyhow::Result;

use crate::job::Job;
use crate::stores::Setup;
use crate::system::process::prefault_memory;
use crate::workload::{Driver, Limit, Mix, Timing};

const THREADS: [u64; 3] = [1, 2, 16];
const ROUNDS: u64 = 5;

/// Alternates between the thread counts, so that drift and compaction affect all of them equally.
pub fn mixes(job: &Job) -> Result<()> {
    let data = job.data();
    // The extra room is for the floor store, where each thread leaves part of its last claimed range of the log unused.
    let store = job.store.open(&Setup { overwrites: 5 * data.keys + 200_000, ..job.setup(data) })?;
    let driver = Driver::new(&*store, data);
    driver.fill()?;
    driver.warm(job.time(0.7))?;
    let limit = Limit { operations: data.keys / ROUNDS, time: job.time(0.15) };
    for (name, write_percent) in [("50/50", 50), ("puts", 100)] {
        prefault_memory(2 * data.bytes())?;
        let mut totals = [Timing::default(); THREADS.len()];
        for _ in 0..ROUNDS {
            for (total, threads) in totals.iter_mut().zip(THREADS) {
                *total += driver.run(Mix { write_percent, threads, ..Mix::GET }, limit)?;
            }
        }
        let [one, two, sixteen] = totals.map(Timing::nanos_each);
        job.report(&format!("{name} on one thread, ns"), one);
        job.report(&format!("{name} on two, ns"), two);
        job.report(&format!("{name} on 16, ns"), sixteen);
        job.report(&format!("{name}: gain from two, ×"), one / two);
        job.report(&format!("{name}: gain from 16, ×"), one / sixteen);
    }
    Ok(())
}
