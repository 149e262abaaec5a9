//! A store at its size limit, which gets a new key with every put.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::job::Job;
use crate::stores::{Hashkv, Store};
use crate::system::files::disk_bytes;
use crate::system::process::{peak_during, prefault_memory};

/// The approximate size of a record's header plus its entry in the checkpoint.
const OVERHEAD_BYTES: u64 = 14 + 18;
const TIMED_BYTES: u64 = 256 << 20;

struct Writer {
    key: Vec<u8>,
    value: Vec<u8>,
    written: u64,
}

impl Writer {
    fn put(&mut self, store: &Hashkv, count: u64) -> Result<()> {
        for _ in 0..count {
            self.key[..8].copy_from_slice(&self.written.to_le_bytes());
            store.put_with_ttl(&self.key, &self.value, None)?;
            self.written += 1;
        }
        Ok(())
    }

    /// Returns the total time for these puts and a sync, and the longest time that any 16 KiB of puts took.
    fn time_puts(&mut self, store: &Hashkv, count: u64) -> Result<(Duration, Duration)> {
        let step = ((16 << 10) / (self.key.len() + self.value.len()) as u64).max(1);
        prefault_memory(TIMED_BYTES)?;
        let began = Instant::now();
        let mut longest = Duration::ZERO;
        for _ in 0..count / step {
            let before = Instant::now();
            self.put(store, step)?;
            longest = longest.max(before.elapsed());
        }
        store.settle()?;
        Ok((began.elapsed(), longest))
    }
}

pub fn measure(job: &Job, key_len: usize, value_len: usize, mebibytes: u64) -> Result<()> {
    let report = |name, figure| job.report(&format!("{key_len} + {value_len} in {mebibytes} MiB: {name}"), figure);
    let limit = mebibytes << 20;
    let entry_bytes = (key_len + value_len) as u64 + OVERHEAD_BYTES;
    let capacity = limit / entry_bytes;
    let timed_puts = TIMED_BYTES / entry_bytes;
    let mut writer = Writer { key: vec![b'k'; key_len], value: vec![7; value_len], written: 0 };

    let plain = job.in_folder("plain")?;
    let (unlimited_time, _) = writer.time_puts(&Hashkv::open(&plain.setup(job.data()), "")?, timed_puts)?;
    fs::remove_dir_all(&plain.dir)?;

    let cache = job.in_folder("cache")?;
    let open = || Hashkv::open(&cache.setup(job.data()), &format!("max_size={limit}"));
    let time_to_open = || -> Result<Duration> {
        let time_once = |_| {
            let began = Instant::now();
            let store = open()?;
            store.session()?.get(b"absent", &mut |_| {})?;
            Ok(began.elapsed())
        };
        Ok((0..5).map(time_once).collect::<Result<Vec<_>>>()?.into_iter().min().unwrap_or_default())
    };
    writer.put(&open()?, capacity / 2)?;
    let half_full_open = time_to_open()?;

    let store = open()?;
    writer.put(&store, capacity * 6 / 10)?;
    let mut fewest_keys = u64::MAX;
    let overflow = || {
        for _ in 0..100 {
            writer.put(&store, (capacity / 100).max(1))?;
            fewest_keys = fewest_keys.min(store.count()?);
        }
        Ok(())
    };
    let peak = peak_during(Duration::from_millis(1), || disk_bytes(&cache.dir), overflow)?;
    store.settle()?;
    let (full_time, longest) = writer.time_puts(&store, timed_puts)?;
    drop(store);

    report("fewest keys, % of those that fit", 100.0 * fewest_keys as f64 / capacity as f64);
    report("peak disk over the limit, ×", peak as f64 / limit as f64);
    report("put, ns", full_time.as_nanos() as f64 / timed_puts as f64);
    report("put over one without a limit, ×", full_time.div_duration_f64(unlimited_time));
    report("longest wait, ms", longest.as_secs_f64() * 1e3);
    report("open over that of a half-full one, ×", time_to_open()?.div_duration_f64(half_full_open));
    Ok(())
}
