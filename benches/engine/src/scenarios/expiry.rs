//! Puts new keys with a TTL of one second, as fast as possible.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::Result;

use crate::job::Job;
use crate::stores::{Hashkv, Setup};
use crate::system::files::disk_bytes;
use crate::system::process::{anonymous_bytes, prefault_memory};
use crate::workload::{write_key, write_value};

const TTL: Duration = Duration::from_secs(1);
const SAMPLING_PERIOD: Duration = Duration::from_millis(100);
/// Without a TTL the store only grows, so that phase stops after this many times the standard number of keys.
const NO_TTL_KEY_FACTOR: u64 = 5;

struct Sample {
    at: Duration,
    puts: u64,
    count: u64,
    memory: u64,
    disk: u64,
}

pub fn under_load(job: &Job) -> Result<()> {
    let plain = time_puts_without_ttl(job, false)?;
    let on_prefaulted_memory = time_puts_without_ttl(job, true)?;
    let store = Hashkv::open(&job.setup(job.data()), "")?;
    let puts = AtomicU64::new(0);
    let should_stop = AtomicBool::new(false);
    let began = Instant::now();
    let sample = || -> Result<Sample> {
        thread::sleep(SAMPLING_PERIOD);
        let count = store.count()?;
        let puts = puts.load(Relaxed);
        let at = began.elapsed();
        Ok(Sample { at, puts, count, memory: anonymous_bytes()?, disk: disk_bytes(&job.dir)? })
    };
    let duration = Duration::from_secs(job.settings.expiry_seconds);
    let samples = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            put_fresh_keys(job, &store, Some(TTL), |done| {
                puts.store(done, Relaxed);
                !should_stop.load(Relaxed)
            })
        });
        let samples: Result<Vec<_>> = std::iter::from_fn(|| (began.elapsed() < duration).then(sample)).collect();
        should_stop.store(true, Relaxed);
        writer.join().expect("the writer panicked").and(samples)
    })?;

    let with_ttl = began.elapsed().as_nanos() as f64 / puts.load(Relaxed) as f64;
    job.report("duration, s", duration.as_secs_f64());
    job.report("put without a TTL, ns", plain);
    job.report("the same on memory just touched, ns", on_prefaulted_memory);
    job.report("put with one, ns", with_ttl);
    job.report("share of the speed kept, ×", plain / with_ttl);
    job.report("share of that on memory just touched, ×", on_prefaulted_memory / with_ttl);
    let mut ratios = counts_over_unexpired(&samples);
    ratios.sort_by(f64::total_cmp);
    job.report("median count over unexpired keys, ×", ratios[ratios.len() / 2]);
    job.report("99th percentile, ×", ratios[ratios.len() * 99 / 100]);
    job.report("highest, ×", ratios[ratios.len() - 1]);
    let thirds = || ["first", "second", "last"].into_iter().zip(samples.chunks(samples.len().div_ceil(3)));
    let peak = |part: &[Sample], gauge: fn(&Sample) -> u64| part.iter().map(gauge).max().unwrap_or(0) as f64 / 1e6;
    for (name, part) in thirds() {
        job.report(&format!("peak memory in the {name} third, MB"), peak(part, |sample| sample.memory));
    }
    for (name, part) in thirds() {
        job.report(&format!("peak disk in the {name} third, MB"), peak(part, |sample| sample.disk));
    }
    Ok(())
}

fn time_puts_without_ttl(job: &Job, prefault: bool) -> Result<f64> {
    let dir = job.dir.join("plain");
    let keys = NO_TTL_KEY_FACTOR * job.settings.keys;
    let store = Hashkv::open(&Setup { dir: &dir, ..job.setup(job.data()) }, "")?;
    if prefault {
        prefault_memory(NO_TTL_KEY_FACTOR * job.data().bytes())?;
    }
    let began = Instant::now();
    put_fresh_keys(job, &store, None, |done| done < keys)?;
    let nanos = began.elapsed().as_nanos() as f64 / keys as f64;
    drop(store);
    fs::remove_dir_all(dir)?;
    Ok(nanos)
}

fn put_fresh_keys(
    job: &Job,
    store: &Hashkv,
    ttl: Option<Duration>,
    should_continue: impl Fn(u64) -> bool,
) -> Result<()> {
    let mut key = vec![0; job.data().key_len];
    let mut value = vec![0; job.data().value_len];
    (0..).take_while(|&done| should_continue(done)).try_for_each(|id| {
        write_key(&mut key, id);
        write_value(&mut value, id, 0);
        store.put_with_ttl(&key, &value, ttl)
    })
}

/// For each sample, returns the store's key count divided by the number of unexpired keys. Those are the keys put
/// during the last TTL. The number of puts one TTL earlier is interpolated between the two nearest samples.
fn counts_over_unexpired(samples: &[Sample]) -> Vec<f64> {
    let ratio = |sample: &Sample| {
        let start = sample.at.checked_sub(TTL)?;
        let next = samples.partition_point(|earlier| earlier.at <= start);
        let before = &samples[next.checked_sub(1)?];
        let after = &samples[next];
        let share = (start - before.at).div_duration_f64(after.at - before.at);
        let expired = before.puts as f64 + share * (after.puts - before.puts) as f64;
        Some(sample.count as f64 / (sample.puts as f64 - expired))
    };
    samples.iter().filter_map(ratio).collect()
}
