//! What more threads gain when they write.

use anyhow::Result;

use crate::job::Job;
use crate::stores::Setup;
use crate::system::process::wake_memory;
use crate::workload::{Driver, Limit, Mix, Timing};

const THREADS: [u64; 3] = [1, 2, 16];
const ROUNDS: u64 = 5;

/// The numbers of threads take turns, so that drift and compaction fall on all alike.
pub fn mixes(job: &Job) -> Result<()> {
    let data = job.data();
    // Each of the floor's threads leaves part of its last claim on the log unused.
    let store = job.store.open(&Setup { overwrites: 5 * data.keys + 200_000, ..job.setup(data) })?;
    let driver = Driver::new(&*store, data);
    driver.fill()?;
    driver.warm(job.time(0.7))?;
    let limit = Limit { operations: data.keys / ROUNDS, time: job.time(0.15) };
    for (name, write_percent) in [("50/50", 50), ("puts", 100)] {
        wake_memory(2 * data.bytes())?;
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
