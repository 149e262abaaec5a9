//! Time per operation, with everything in memory.

use anyhow::Result;

use crate::job::Job;
use crate::stores::{Kind, Setup};
use crate::system::files::time_sequential_write;
use crate::system::process::{bytes_written_to_disk, prefault_memory};
use crate::workload::{Dataset, Driver, INITIAL_VERSION, KeyDistribution, Limit, Mix, alternate, repeat};

pub fn core(job: &Job) -> Result<()> {
    let data = job.data();
    let store = job.store.open(&Setup { overwrites: 2 * data.keys, ..job.setup(data) })?;
    let driver = Driver::new(&*store, data);
    prefault_memory(data.bytes())?;
    job.report("load, ns", driver.load(job.time(1.5))?);
    store.settle()?;
    driver.warm(job.time(1.5))?;

    let [one, two] =
        alternate(job.read_limit().time, |side, limit| driver.run(Mix::GET.on_threads(side as u64 + 1), limit))?;
    job.report("get, ns", one);
    job.report("get on two threads, ns", two);
    job.report("gain from a second thread, ×", one / two);
    job.report("absent get, ns", driver.get_absent(Limit::time(job.time(0.2)))?.nanos_each());
    if matches!(job.store, Kind::Hashkv | Kind::Floor) {
        job.report("get_many per key, ns", driver.get_many(job.read_limit())?.nanos_each());
    }

    prefault_memory(data.bytes())?;
    job.report("overwrite, ns", driver.run(Mix::OVERWRITE, job.write_limit())?.nanos_each());
    let half = Mix { write_percent: 50, ..Mix::GET }.on_threads(2);
    prefault_memory(data.bytes())?;
    job.report("50/50 on two threads, ns", driver.run(half, job.write_limit())?.nanos_each());
    Ok(())
}

pub fn batch(job: &Job) -> Result<()> {
    const BATCH_LEN: u64 = 1000;
    let data = job.data();
    let store = job.store.open(&job.setup(data))?;
    let driver = Driver::new(&*store, data);
    let mut client = driver.client()?;
    prefault_memory(data.bytes())?;
    let timing = repeat(Limit::operations(data.keys.div_ceil(BATCH_LEN)), |batch| {
        let ids: Vec<u64> = (batch * BATCH_LEN..data.keys.min((batch + 1) * BATCH_LEN)).collect();
        client.put_batch(&ids, INITIAL_VERSION)
    })?;
    job.report("load per key, ns", timing.elapsed.as_nanos() as f64 / data.keys as f64);
    driver.verify_version((0..data.keys).step_by(997), INITIAL_VERSION)
}

pub fn transaction(job: &Job) -> Result<()> {
    let data = job.data();
    let store = job.store.open(&job.setup(data))?;
    let driver = Driver::new(&*store, data);
    driver.fill()?;
    let mut client = driver.client()?;
    let phase = driver.next_phase();
    let pair = |step| [phase.uniform_id(2 * step), phase.uniform_id(2 * step + 1)];
    prefault_memory(data.bytes())?;
    let timing = repeat(job.write_limit(), |step| client.update_pair(pair(step), phase.version))?;
    job.report("transaction, ns", timing.nanos_each());
    driver.verify_version((0..timing.operations).rev().take(1000).flat_map(pair), phase.version)
}

pub fn ycsb(job: &Job) -> Result<()> {
    let data = job.data();
    let distribution = KeyDistribution::zipfian(job.settings.keys);
    let store = job.store.open(&Setup { overwrites: 2 * data.keys, ..job.setup(data) })?;
    let driver = Driver::new(&*store, data);
    driver.fill()?;
    driver.warm(job.time(0.7))?;
    // The workloads that write least run first, so that none is slowed by background work left by a heavier one.
    for (name, write_percent, read_before_write) in [
        ("C (reads), ns", 0, false),
        ("B (5% updates), ns", 5, false),
        ("A (50% updates), ns", 50, false),
        ("F (50% read-modify-writes), ns", 50, true),
    ] {
        let mix = Mix { threads: 1, write_percent, read_before_write, distribution: &distribution };
        let limit = Limit { time: job.time(0.4), ..job.write_limit() };
        prefault_memory(data.bytes() * write_percent / 100)?;
        job.report(name, driver.run(mix, limit)?.nanos_each());
    }
    Ok(())
}

/// Half the standard store's bytes, or a quarter of its keys if that is less.
fn data_with_values_of(job: &Job, value_len: usize) -> Dataset {
    let standard = job.data();
    let keys = (standard.bytes() / 2 / value_len as u64).clamp(10, standard.keys / 4);
    Dataset { keys, value_len, ..standard }
}

fn size_name(len: usize) -> String {
    match len {
        ..0x400 => format!("{len} B"),
        0x400..0x10_0000 => format!("{} KiB", len >> 10),
        _ => format!("{} MiB", len >> 20),
    }
}

/// The overwrites run for several sync intervals. For a store that syncs, the time includes a final sync.
pub fn large_values(job: &Job, value_len: usize) -> Result<()> {
    let data = data_with_values_of(job, value_len);
    let size = size_name(value_len);
    let store = job.store.open(&Setup { copies_out: true, ..job.setup(data) })?;
    let driver = Driver::new(&*store, data);
    driver.fill()?;
    driver.run(Mix::GET, Limit::operations(4 * data.keys))?;
    job.report(&format!("{size} get, copied out, ns"), driver.run(Mix::GET, job.read_limit())?.nanos_each());

    prefault_memory(4 * data.bytes())?;
    let mut client = driver.client()?;
    let phase = driver.next_phase();
    let written_before = bytes_written_to_disk()?;
    let mut timing = repeat(Limit::time(job.time(2.5)), |step| client.put(phase.uniform_id(step), phase.version))?;
    timing.elapsed += repeat(Limit::operations(1), |_| store.settle())?.elapsed;
    job.report(&format!("{size} steady overwrite, ns"), timing.nanos_each());
    let written = bytes_written_to_disk()? - written_before;
    driver.verify_version((0..timing.operations).rev().take(100).map(|step| phase.uniform_id(step)), phase.version)?;

    if job.store == Kind::Hashkv {
        drop(client);
        drop(store);
        let user_bytes = timing.operations * data.pair_len() as u64;
        prefault_memory(4 * data.bytes())?;
        let disk_time = time_sequential_write(&job.dir, user_bytes)?;
        job.report(&format!("{size} overwrite over the disk's time, ×"), timing.elapsed.div_duration_f64(disk_time));
        job.report(&format!("{size} write amplification, ×"), written as f64 / user_bytes as f64);
    }
    Ok(())
}

pub fn values(job: &Job, value_len: usize) -> Result<()> {
    let data = data_with_values_of(job, value_len);
    let size = size_name(value_len);
    let keys = data.keys;
    let store = job.store.open(&Setup { overwrites: keys, ..job.setup(data) })?;
    let driver = Driver::new(&*store, data);
    prefault_memory(data.bytes())?;
    job.report(&format!("{size} load, ns"), driver.load(job.time(0.5))?);
    store.settle()?;
    driver.warm(job.time(0.3))?;
    let time = job.time(0.25);
    job.report(&format!("{size} get, ns"), driver.run(Mix::GET, Limit::time(time))?.nanos_each());
    prefault_memory(data.bytes())?;
    let overwrites = driver.run(Mix::OVERWRITE, Limit { operations: keys, time })?;
    job.report(&format!("{size} overwrite, ns"), overwrites.nanos_each());
    Ok(())
}
