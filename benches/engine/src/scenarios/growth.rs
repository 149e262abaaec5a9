//! Times each operation at one size and at ten times that size, and reports the ratio of the times per item.

use std::time::Instant;
use std::{fs, thread};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::job::{Figures, Job};
use crate::stores::{Hashkv, Store};

const FACTOR: u64 = 10;
/// Runs at the smaller size are short and therefore noisy, so take the median of this many.
const SMALL_RUNS: usize = 3;
const VALUE: [u8; 100] = [7; 100];
/// This many values exceed the 64 KiB that a namespace needs to train a dictionary.
const VALUES_FOR_A_DICTIONARY: u64 = 800;

/// The quantity that grows tenfold.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Dimension {
    Keys,
    Namespaces,
    Dictionaries,
    Blobs,
    Threads,
    Snapshots,
    Transaction,
}

/// One run at one size, in a folder of its own.
struct Trial {
    job: Job,
    size: u64,
    /// Seconds for each item, by operation.
    times: Figures,
}

pub fn measure(job: &Job, dimension: Dimension) -> Result<()> {
    let keys = job.settings.keys;
    let (name, size, operations): (_, _, fn(&mut Trial) -> Result<()>) = match dimension {
        Dimension::Keys => ("keys", keys / 20, many_keys),
        Dimension::Namespaces => ("namespaces", keys / 1_000, many_namespaces),
        Dimension::Dictionaries => ("dictionaries", (keys / 100_000).max(1), many_dictionaries),
        Dimension::Blobs => ("blobs", keys / 5_000, many_blobs),
        Dimension::Threads => ("threads", 4, many_threads),
        Dimension::Snapshots => ("snapshots", keys / 400, many_snapshots),
        Dimension::Transaction => ("steps of a transaction", keys / 400, long_transaction),
    };
    let run = |size| -> Result<Figures> {
        let mut trial = Trial { job: job.in_folder("store")?, size, times: Figures::new() };
        operations(&mut trial)?;
        fs::remove_dir_all(&trial.job.dir)?;
        Ok(trial.times)
    };
    let small_runs = (0..SMALL_RUNS).map(|_| run(size)).collect::<Result<Vec<_>>>()?;
    for (operation, large) in run(size * FACTOR)? {
        let mut small: Vec<f64> = small_runs.iter().map(|times| times[&operation]).collect();
        small.sort_by(f64::total_cmp);
        job.report(&format!("{name}: {operation}, ×"), large / small[SMALL_RUNS / 2]);
    }
    Ok(())
}

impl Trial {
    fn open(&self, options: &str) -> Result<Hashkv> {
        Hashkv::open(&self.job.setup(self.job.data()), options)
    }

    /// Times one call that deals with `items` items.
    fn time<T>(&mut self, operation: &str, items: u64, call: impl FnOnce() -> Result<T>) -> Result<T> {
        let began = Instant::now();
        let result = call()?;
        self.times.insert(operation.to_owned(), began.elapsed().as_secs_f64() / items as f64);
        Ok(result)
    }

    /// Times one call for each number below `items`.
    fn time_each(&mut self, operation: &str, items: u64, call: impl FnMut(u64) -> Result<()>) -> Result<()> {
        self.time(operation, items, || (0..items).try_for_each(call))
    }

    /// Closes the store, and times an open up to the end of its first get.
    fn time_reopening(&mut self, store: Hashkv, options: &str) -> Result<Hashkv> {
        drop(store);
        let job = self.job.clone();
        self.time("open", self.size, || {
            let store = Hashkv::open(&job.setup(job.data()), options)?;
            store.session()?.get(b"absent", &mut |_| {})?;
            Ok(store)
        })
    }
}

/// The multiplier is odd, so different numbers give different keys, in a scattered order.
fn key(number: u64) -> [u8; 8] {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes()
}

fn name(number: u64) -> String {
    format!("namespace-{number}")
}

fn many_keys(trial: &mut Trial) -> Result<()> {
    let size = trial.size;
    let store = trial.open("auto_compact=false")?;
    let keys = store.namespace("")?;
    let mut buffer = VALUE;
    trial.time_each("put", size, |number| keys.put(&key(number), &VALUE))?;
    store.settle()?;
    // The large prime spreads the gets over the log.
    trial.time_each("get", size, |number| keys.get(&key(number * 1_000_003 % size), &mut buffer))?;
    let scanned = trial.time("scan", size, || keys.scan(None, u64::MAX, |_| Ok(())))?;
    ensure!(scanned == size, "the scan found {scanned} of {size} keys");
    (0..size).step_by(2).try_for_each(|number| keys.put(&key(number), &VALUE))?;
    store.settle()?;
    trial.time("compact", size, || store.compact())?;
    drop(keys);
    trial.time_reopening(store, "").map(drop)
}

fn many_namespaces(trial: &mut Trial) -> Result<()> {
    let size = trial.size;
    let store = trial.open("")?;
    let namespaces: Vec<_> =
        trial.time("create", size, || (0..size).map(|number| store.namespace(&name(number))).collect())?;
    let put = |number: u64| namespaces[(number % size) as usize].put(&key(number), &VALUE);
    trial.time_each("put", size * 10, put)?;
    let snapshot = store.snapshot()?;
    trial.time_each("put beside a snapshot", size * 10, put)?;
    drop(snapshot);
    trial.time("stats", size, || store.compactions())?;
    drop(namespaces);

    let store = trial.time_reopening(store, "")?;
    let namespaces = (0..size).map(|number| store.namespace(&name(number))).collect::<Result<Vec<_>>>()?;
    trial.time_each("clear", size, |number| namespaces[number as usize].clear())?;
    trial.time_each("drop", size, |number| store.drop_namespace(&name(number)))
}

fn many_dictionaries(trial: &mut Trial) -> Result<()> {
    let size = trial.size;
    let store = trial.open("compression=zstd,auto_compact=false")?;
    let namespaces = (0..size).map(|number| store.namespace(&name(number))).collect::<Result<Vec<_>>>()?;
    let put = |number: u64| {
        let user = number * 7_919 % 100_003;
        let amount = number % 997;
        let value = format!(
            r#"{{"id":{number},"user":"user-{user}","event":"checkout","amount":{amount},"currency":"EUR","status":"confirmed"}}"#
        );
        namespaces[(number % size) as usize].put(&key(number), value.as_bytes())
    };
    let values = size * VALUES_FOR_A_DICTIONARY;
    (0..values).try_for_each(put)?;
    trial.time("compact", size, || store.compact())?;
    trial.time_each("put", values, put)?;
    // The compaction is timed too, since maintenance removes the dictionaries after the drops have returned.
    trial.time("drop", size, || {
        (0..size).try_for_each(|number| store.drop_namespace(&name(number)))?;
        store.compact()
    })
}

/// Each blob is in a separate namespace, so that a clear or a drop affects only one of the many blobs.
fn many_blobs(trial: &mut Trial) -> Result<()> {
    const OPTIONS: &str = "blob_threshold=4KiB";
    let size = trial.size;
    let store = trial.open(OPTIONS)?;
    let value = vec![7; 5_000];
    let namespaces = (0..size).map(|number| store.namespace(&name(number))).collect::<Result<Vec<_>>>()?;
    trial.time_each("put", size, |number| namespaces[number as usize].put(b"blob", &value))?;
    drop(namespaces);

    let store = trial.time_reopening(store, OPTIONS)?;
    let half = size / 2;
    trial.time_each("clear", half, |number| store.namespace(&name(number))?.clear())?;
    trial.time_each("drop", half, |number| store.drop_namespace(&name(half + number)))
}

/// The total number of operations is the same at both sizes, and is divided among the threads.
fn many_threads(trial: &mut Trial) -> Result<()> {
    let threads = trial.size;
    let store = trial.open("")?;
    let share = trial.job.settings.keys / 4 / threads;
    let work = |thread: u64, is_put: bool| -> Result<()> {
        let keys = store.namespace("")?;
        let mut buffer = VALUE;
        for key in (thread * share..(thread + 1) * share).map(key) {
            if is_put { keys.put(&key, &VALUE)? } else { keys.get(&key, &mut buffer)? }
        }
        Ok(())
    };
    for (operation, is_put) in [("put", true), ("get", false)] {
        trial.time(operation, share * threads, || {
            thread::scope(|scope| {
                let workers: Vec<_> = (0..threads).map(|thread| scope.spawn(move || work(thread, is_put))).collect();
                workers.into_iter().try_for_each(|worker| worker.join().expect("a thread does not panic"))
            })
        })?;
        store.settle()?;
    }
    Ok(())
}

/// One key is overwritten before each snapshot, so that each sees a value of its own.
fn many_snapshots(trial: &mut Trial) -> Result<()> {
    let size = trial.size;
    let store = trial.open("")?;
    let keys = store.namespace("")?;
    let mut snapshots = Vec::new();
    let mut buffer = VALUE;
    (0..size).try_for_each(|number| keys.put(&key(number), &VALUE))?;
    trial.time_each("open", size, |_| {
        keys.put(b"hot", &VALUE)?;
        snapshots.push(store.snapshot()?);
        Ok(())
    })?;
    trial.time_each("put", size, |number| keys.put(&key(number), &VALUE))?;
    trial.time_each("get", size, |number| snapshots[number as usize].get(b"hot", &mut buffer))?;
    // A vector drops its first item first, so the oldest snapshot closes first.
    trial.time("close", size, || {
        drop(snapshots);
        Ok(())
    })
}

fn long_transaction(trial: &mut Trial) -> Result<()> {
    let size = trial.size;
    let store = trial.open("ordered=true")?;
    let keys = store.namespace("")?;
    let mut buffer = VALUE;
    (0..size).try_for_each(|number| keys.put(&key(number), &VALUE))?;
    // This scan builds the ordered index, so that building it is not timed as part of the transaction.
    keys.scan(Some(&key(0)), 1, |_| Ok(()))?;

    let transaction = store.transaction()?;
    trial.time_each("read", size, |number| transaction.get(&key(number), &mut buffer))?;
    trial.time_each("write", size, |number| transaction.put(&key(number), &VALUE))?;
    trial.time_each("write within a scan", size, |number| {
        transaction.scan(Some(&key(number)), u64::MAX, |key| transaction.put(key, &VALUE)).map(drop)
    })?;
    trial.time("commit", size, || transaction.commit())?;

    for (operation, prefix) in [("delete the first key", Some(&b""[..])), ("delete any key", None)] {
        let transaction = store.transaction()?;
        trial.time_each(operation, size, |_| transaction.scan(prefix, 1, |key| transaction.delete(key)).map(drop))?;
    }
    Ok(())
}
