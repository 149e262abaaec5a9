//! The workload of the comparison table in redb's README. Every store syncs every commit.

use std::ops::Range;

use anyhow::{Result, ensure};

use crate::job::Job;
use crate::stores::{Session, Setup, Store};
use crate::system::files::disk_bytes;
use crate::system::process::prefault_memory;
use crate::workload::{Client, Dataset, Driver, INITIAL_VERSION, Limit, Mix, Timing, repeat};

const KEY_LEN: usize = 24;
const VALUE_LEN: usize = 150;
const SINGLE_COMMITS: u64 = 1_000;
const BATCHES: u64 = 100;
const BATCH_LEN: u64 = 1_000;
const READS: u64 = 1_000_000;
const RANGE_READS: u64 = 500_000;
const RANGE_LEN: u64 = 10;

pub fn measure(job: &Job) -> Result<()> {
    // At the standard size, this is a tenth of the 5 million keys that redb loads.
    let loaded_keys = job.settings.keys / 4;
    let keys = loaded_keys + SINGLE_COMMITS + BATCHES * BATCH_LEN;
    let data = Dataset { keys, key_len: KEY_LEN, value_len: VALUE_LEN };
    let setup = Setup { durable: true, ordered: true, ..job.setup(data) };
    let removed = 0..keys / 2;

    let store = job.store.open(&setup)?;
    writes(job, &*store, data, loaded_keys)?;
    store.settle()?;
    reads(job, &LongReads(&*store), data)?;
    removals(job, &*store, data, removed.clone())?;
    drop(store);

    job.report("disk before compaction, MiB", verify_and_measure_disk(job, &setup, removed.clone())?);
    job.store.open(&setup)?.compact_and_close()?;
    job.report("disk after compaction, MiB", verify_and_measure_disk(job, &setup, removed)?);
    Ok(())
}

/// Adds every key of `data`: first the bulk load, then the single commits, and then the batches.
fn writes(job: &Job, store: &dyn Store, data: Dataset, loaded_keys: u64) -> Result<()> {
    let mut client = Client::new(store, data)?;
    // The harness, the store's transaction and the page cache each hold a copy of the load.
    prefault_memory(3 * data.bytes())?;
    let load = commit_new_keys(&mut client, 0..loaded_keys, loaded_keys, job)?;
    job.report("bulk load per key, ns", load);

    let singles = loaded_keys..loaded_keys + SINGLE_COMMITS;
    let batches = singles.end..data.keys;
    job.report("individual commit, ns", commit_new_keys(&mut client, singles, 1, job)?);
    job.report("batched commits per key, ns", commit_new_keys(&mut client, batches, BATCH_LEN, job)?);
    Ok(())
}

/// Adds these keys in commits of `commit_len` each, and returns the nanoseconds per key. The keys that are left at the
/// time limit are added in one untimed commit, so that every store ends with the same contents.
fn commit_new_keys(client: &mut Client, ids: Range<u64>, commit_len: u64, job: &Job) -> Result<f64> {
    let ids: Vec<u64> = ids.collect();
    let mut commits = ids.chunks_exact(commit_len as usize);
    let limit = Limit { operations: commits.len() as u64, time: job.time(1.5) };
    let timing = repeat(limit, |_| match commits.next().expect("the limit is the number of commits") {
        &[id] => client.put(id, INITIAL_VERSION),
        batch => client.put_batch(batch, INITIAL_VERSION),
    })?;
    let timed_keys = timing.operations * commit_len;
    let elapsed = timing.elapsed + time_deferred_sorting(client, ids[0])?.elapsed;

    let rest = &ids[timed_keys as usize..];
    if !rest.is_empty() {
        client.put_batch(rest, INITIAL_VERSION)?;
    }
    Ok(elapsed.as_nanos() as f64 / timed_keys as f64)
}

/// Times one range read. It counts as part of the writes before it, because a store may put off sorting until then.
fn time_deferred_sorting(client: &mut Client, id: u64) -> Result<Timing> {
    repeat(Limit::operations(1), |_| client.scan(id, RANGE_LEN).map(drop))
}

/// A store whose sessions each keep one read transaction open, as the readers in redb's benchmark do.
struct LongReads<'a>(&'a dyn Store);

impl Store for LongReads<'_> {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        self.0.read_session()
    }
}

fn reads(job: &Job, store: &dyn Store, data: Dataset) -> Result<()> {
    let driver = Driver::new(store, data);
    // Also fills the store's caches.
    driver.scan_all(data.keys)?;
    driver.warm(job.time(0.5))?;

    let mut client = driver.client()?;
    let counts = repeat(Limit::time(job.time(0.1)), |_| client.verify_count(data.keys))?;
    job.report("count of keys, ns", counts.nanos_each());

    let limit = Limit { operations: READS, time: job.time(0.5) };
    job.report("random read, ns", driver.run(Mix::GET, limit)?.nanos_each());

    let phase = driver.next_phase();
    let range_limit = Limit { operations: RANGE_READS, ..limit };
    let ranges = repeat(range_limit, |step| client.scan(phase.uniform_id(step), RANGE_LEN).map(drop))?;
    job.report(&format!("random range read of {RANGE_LEN}, ns"), ranges.nanos_each());

    for threads in [2, 4] {
        let gets = driver.run(Mix::GET.on_threads(threads), limit)?;
        job.report(&format!("random read on {threads} threads, ns"), gets.nanos_each());
    }
    Ok(())
}

/// Removes these keys in one commit.
fn removals(job: &Job, store: &dyn Store, data: Dataset, ids: Range<u64>) -> Result<()> {
    let mut client = Client::new(store, data)?;
    let kept_id = ids.end;
    let ids: Vec<u64> = ids.collect();
    prefault_memory(2 * data.bytes())?;
    let commit = repeat(Limit::operations(1), |_| client.delete_batch(&ids))?;
    let elapsed = commit.elapsed + time_deferred_sorting(&mut client, kept_id)?.elapsed;
    job.report("removal per key, ns", elapsed.as_nanos() as f64 / ids.len() as f64);
    Ok(())
}

/// Reopens the closed store, checks its contents, closes it, and returns its size in MiB. An open store would count its
/// preallocated space, and fjall can keep the files that a compaction replaced until it is next opened.
fn verify_and_measure_disk(job: &Job, setup: &Setup, removed: Range<u64>) -> Result<f64> {
    {
        let store = job.store.open(setup)?;
        let driver = Driver::new(&*store, setup.data);
        driver.scan_exactly(removed.end..setup.data.keys)?;
        let mut client = driver.client()?;
        for id in removed.step_by(97) {
            ensure!(client.find(id)?.is_none(), "key {id} was found after its removal");
        }
    }
    Ok(disk_bytes(setup.dir)? as f64 / f64::from(1 << 20))
}
