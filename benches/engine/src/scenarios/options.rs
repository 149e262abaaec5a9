//! The overhead of `ordered` and `max_size` on operations that do not need them.

use anyhow::{Result, ensure};

use super::Task;
use crate::job::Job;
use crate::stores::{Hashkv, Store};
use crate::system::process::{anonymous_bytes, prefault_memory};
use crate::workload::{Dataset, Driver, INITIAL_VERSION, Mix, alternate, write_key, write_value};

fn share_of_keys(job: &Job, percent: u64) -> Dataset {
    Dataset::standard(job.settings.keys * percent / 100)
}

pub fn order_speed(job: &Job, percent: u64) -> Result<()> {
    let mixes = [("get", Mix::GET), ("overwrite", Mix::OVERWRITE)];
    // The store maintains its ordered index only after the first sorted scan.
    compare_with_and_without(job, share_of_keys(job, percent), "ordered=true", &mixes, |on| {
        on.client()?.scan(0, 10).map(drop)
    })
}

/// The limit leaves room for every key, so both stores answer the same gets.
pub fn limit_speed(job: &Job) -> Result<()> {
    let option = format!("max_size={}", 4 * job.data().bytes());
    compare_with_and_without(job, job.data(), &option, &[("get", Mix::GET)], |_| Ok(()))
}

/// Alternates short runs between a store without the option and a store with it.
fn compare_with_and_without(
    job: &Job,
    data: Dataset,
    option: &str,
    mixes: &[(&str, Mix)],
    prepare: impl FnOnce(&Driver) -> Result<()>,
) -> Result<()> {
    let open = |folder, options| Hashkv::open(&job.in_folder(folder)?.setup(data), options);
    let stores = [open("off", "")?, open("on", option)?];
    let drivers = stores.each_ref().map(|store| Driver::new(store, data));
    prefault_memory(2 * data.bytes())?;
    drivers.iter().try_for_each(Driver::fill)?;
    prepare(&drivers[1])?;
    drivers.iter().try_for_each(|driver| driver.warm(job.time(1.5)))?;
    for &(name, mix) in mixes {
        prefault_memory(job.data().bytes())?;
        let [off, on] = alternate(job.time(0.7), |side, limit| drivers[side].run(mix, limit))?;
        job.report(&format!("{name} without, ns"), off);
        job.report(&format!("{name} with, ns"), on);
        job.report(&format!("{name} with over without, ×"), on / off);
    }
    Ok(())
}

/// Measures the anonymous memory of the ordered index in two cases: when the first scan builds it in bulk, and when it
/// is updated incrementally from the first key on.
pub fn order_memory(job: &Job, percent: u64, prefix_len: usize) -> Result<()> {
    let incremental =
        job.in_folder("kept")?.run_subtask(Task::IncrementalOrderMemory { percent, prefix_len })?["bytes"];
    let data = share_of_keys(job, percent);
    let store = Hashkv::open(&job.in_folder("built")?.setup(data), "ordered=true")?;
    load_with_prefix(&store, data, prefix_len, false)?;
    let without = anonymous_bytes()? as f64;
    scan_one(&store)?;
    let keys = match prefix_len {
        0 => "a random key of 16 bytes".to_owned(),
        _ => format!("a key of {} bytes with {prefix_len} in common", prefix_len + data.key_len),
    };
    job.report(&format!("{keys}, sorted at once, B"), (anonymous_bytes()? as f64 - without) / data.keys as f64);
    job.report(&format!("{keys}, as inserted, B"), (incremental - without) / data.keys as f64);
    Ok(())
}

pub fn incremental_order_memory(job: &Job, percent: u64, prefix_len: usize) -> Result<()> {
    let data = share_of_keys(job, percent);
    let store = Hashkv::open(&job.setup(data), "ordered=true")?;
    load_with_prefix(&store, data, prefix_len, true)?;
    scan_one(&store)?;
    job.report("bytes", anonymous_bytes()? as f64);
    Ok(())
}

/// Values are short, because the ordered index holds only keys. If `scans` is true, periodic scans make the store
/// maintain that index throughout the load.
fn load_with_prefix(store: &Hashkv, data: Dataset, prefix_len: usize, scans: bool) -> Result<()> {
    let mut session = store.session()?;
    let mut key = vec![b'p'; prefix_len + data.key_len];
    let mut value = [0; 8];
    for id in 0..data.keys {
        write_key(&mut key[prefix_len..], id);
        write_value(&mut value, id, INITIAL_VERSION);
        session.put(&key, &value)?;
        if scans && id % 100_000 == 0 {
            scan_one(store)?;
        }
    }
    store.settle()
}

fn scan_one(store: &Hashkv) -> Result<()> {
    let mut found = false;
    store.session()?.scan(&[0], 1, &mut |_, _| found = true)?;
    ensure!(found, "a scan found nothing");
    Ok(())
}
