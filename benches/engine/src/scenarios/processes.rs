//! Several processes on one store.

use std::fs::File;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::Task;
use crate::job::Job;
use crate::stores::{Hashkv, Setup};
use crate::system::process::prefault_memory;
use crate::workload::{Driver, Limit, Mix};

/// The writer's gets are timed both before and after the follower's, to cancel out drift in the machine's speed.
pub fn writer_and_follower(job: &Job) -> Result<()> {
    let store = Hashkv::open(&job.setup(job.data()), "")?;
    let driver = Driver::new(&store, job.data());
    driver.fill()?;
    driver.warm(job.time(0.7))?;
    let limit = Limit::time(job.read_limit().time / 2);
    let mut writer_gets = driver.run(Mix::GET, limit)?;
    job.report("follower's get, ns", job.run_subtask(Task::Follower)?["get"]);
    writer_gets += driver.run(Mix::GET, limit)?;
    job.report("writer's get, ns", writer_gets.nanos_each());
    Ok(())
}

pub fn follower(job: &Job) -> Result<()> {
    let store = Hashkv::open(&job.setup(job.data()), "read_only=true")?;
    let driver = Driver::new(&store, job.data());
    driver.warm(job.time(0.7))?;
    job.report("get", driver.run(Mix::GET, job.read_limit())?.nanos_each());
    Ok(())
}

pub fn two_writers(job: &Job) -> Result<()> {
    let (first, second) = thread::scope(|scope| {
        let second = scope.spawn(|| job.run_subtask(Task::SharedWriter { number: 1 }));
        (job.run_subtask(Task::SharedWriter { number: 0 }), second.join().expect("a thread panicked"))
    });
    let first = first?;
    let second = second?;
    let nanos = first["nanos"].max(second["nanos"]);
    job.report("overwrite, ns", nanos / (first["puts"] + second["puts"]));
    Ok(())
}

pub fn shared_writer(job: &Job, number: u8) -> Result<()> {
    let store = job.store.open(&Setup { shared: true, ..job.setup(job.data()) })?;
    let driver = Driver::new(&*store, job.data()).numbered(number);
    driver.warm(job.time(0.3))?;
    prefault_memory(job.data().bytes())?;
    wait_for_other_writer(job, number)?;
    let timing = driver.run(Mix::OVERWRITE, Limit::time(job.time(1.0)))?;
    job.report("puts", timing.operations as f64);
    job.report("nanos", timing.elapsed.as_nanos() as f64);
    Ok(())
}

fn wait_for_other_writer(job: &Job, number: u8) -> Result<()> {
    let marker = |number| job.dir.join(format!("ready-{number}"));
    let start = Instant::now();
    File::create_new(marker(number))?;
    while !marker(1 - number).exists() {
        ensure!(start.elapsed() < Duration::from_secs(60), "the other writer never got ready");
        thread::sleep(Duration::from_micros(100));
    }
    Ok(())
}
