//! Anonymous memory, and speed, as stores and values grow large.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::job::{Job, STANDARD_KEYS};
use crate::stores::{Hashkv, Setup};
use crate::system::process::{anonymous_bytes, peak_during, prefault_memory};
use crate::workload::{Dataset, Driver, Limit, Mix, check_value, write_value};

const SAMPLING_PERIOD: Duration = Duration::from_millis(1);
const MIB: usize = 1 << 20;

fn bytes_per_key(bytes_before: u64, data: Dataset) -> Result<f64> {
    Ok(anonymous_bytes()?.saturating_sub(bytes_before) as f64 / data.keys as f64)
}

pub fn per_key(job: &Job, key_len: usize) -> Result<()> {
    let data = Dataset { key_len, ..job.data() };
    let before = anonymous_bytes()?;
    let store = Hashkv::open(&job.setup(data), "")?;
    let driver = Driver::new(&store, data);
    driver.fill()?;
    driver.warm(job.time(0.2))?;
    // Gets of absent keys make hashkv build its Bloom filters, which count as memory too.
    driver.get_absent(Limit::operations(data.keys / 4))?;
    job.report(&format!("per key of {key_len} bytes, B"), bytes_per_key(before, data)?);
    Ok(())
}

pub fn scale(job: &Job, times: u64) -> Result<()> {
    let data = Dataset::standard(times * job.settings.keys);
    let before = anonymous_bytes()?;
    let store = job.store.open(&Setup { overwrites: job.settings.keys, ..job.setup(data) })?;
    let driver = Driver::new(&*store, data);
    let report = |name, figure| job.report(&format!("{times}× keys: {name}"), figure);
    prefault_memory(data.bytes())?;
    report("load, ns", driver.load(Duration::MAX)?);
    store.settle()?;
    driver.warm(job.time(0.7))?;
    report("memory per key, B", bytes_per_key(before, data)?);
    report("get, ns", driver.run(Mix::GET, job.read_limit())?.nanos_each());
    report("get_many per key, ns", driver.get_many(job.read_limit())?.nanos_each());
    report("absent get, ns", driver.get_absent(job.read_limit())?.nanos_each());
    prefault_memory(job.data().bytes())?;
    report("overwrite, ns", driver.run(Mix::OVERWRITE, job.write_limit())?.nanos_each());
    Ok(())
}

/// The peak is that of the whole process, through a load, a close, a reopening and reads.
pub fn huge(job: &Job) -> Result<()> {
    let data = Dataset::standard(job.settings.keys * 45 / 2);
    let peak = peak_during(SAMPLING_PERIOD, anonymous_bytes, || {
        let store = Hashkv::open(&job.setup(data), "")?;
        job.report("load, ns", Driver::new(&store, data).load(Duration::MAX)?);
        job.report("after the load, MB", anonymous_bytes()? as f64 / 1e6);
        drop(store);
        let store = Hashkv::open(&job.setup(data), "")?;
        let driver = Driver::new(&store, data);
        driver.warm(job.time(1.0))?;
        job.report("get soon after reopening, ns", driver.run(Mix::GET, job.read_limit())?.nanos_each());
        Ok(())
    })?;
    job.report("peak, MB", peak as f64 / 1e6);
    Ok(())
}

/// Writes one value as a stream and reads it back, in pieces of 1 MiB. The value is 5 GiB at the standard size.
pub fn stream(job: &Job) -> Result<()> {
    let pieces = 5 * 1024 * job.settings.keys / STANDARD_KEYS;
    let store = Hashkv::open(&job.setup(Dataset { value_len: MIB, ..job.data() }), "")?;
    let rate_since = |start: Instant| pieces as f64 / start.elapsed().as_secs_f64();
    job.report("size, MiB", pieces as f64);
    let peak = peak_during(SAMPLING_PERIOD, anonymous_bytes, || {
        let start = Instant::now();
        store.write_stream(b"stream", pieces, |number, piece| write_value(piece, number, 0))?;
        job.report("write, MiB/s", rate_since(start));
        let start = Instant::now();
        let is_correct = |number, piece: &[u8]| check_value(piece, number, MIB).is_some();
        let right = store.read_stream(b"stream", is_correct)?;
        ensure!(right == pieces, "{right} of {pieces} pieces came back right");
        job.report("read, MiB/s", rate_since(start));
        Ok(())
    })?;
    job.report("peak anonymous memory, MiB", peak as f64 / MIB as f64);
    Ok(())
}
