//! The phases that scenarios are made of: load a store, then run mixes of reads and writes on it.

use std::ops::Range;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU16, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::data::scramble;
use super::{Client, Dataset, KeyDistribution, Limit, Timing, repeat};
use crate::stores::Store;

/// The version of the values that a load writes. Each later phase writes a version of its own.
pub const INITIAL_VERSION: u16 = 0;

#[derive(Clone, Copy)]
pub struct Mix<'a> {
    pub threads: u64,
    pub write_percent: u64,
    pub read_before_write: bool,
    pub distribution: &'a KeyDistribution,
}

impl Mix<'_> {
    pub const GET: Self =
        Self { threads: 1, write_percent: 0, read_before_write: false, distribution: &KeyDistribution::Uniform };
    pub const OVERWRITE: Self = Self { write_percent: 100, ..Self::GET };

    pub fn on_threads(self, threads: u64) -> Self {
        Self { threads, ..self }
    }
}

/// One thread's random numbers in one phase. Each depends only on the step, so it can be recomputed for verification.
#[derive(Clone, Copy)]
pub struct Phase {
    pub version: u16,
    thread: u64,
    keys: u64,
}

impl Phase {
    fn for_thread(self, thread: u64) -> Self {
        Self { thread: self.thread + thread, ..self }
    }

    #[inline]
    pub fn draw(self, step: u64) -> u64 {
        scramble(u64::from(self.version) << 48 | self.thread << 40 | step)
    }

    #[inline]
    pub fn uniform_id(self, step: u64) -> u64 {
        KeyDistribution::Uniform.pick(self.keys, step, self.draw(step))
    }

    /// The key of this step, and whether the step writes it.
    #[inline]
    pub fn operation(self, mix: Mix, step: u64) -> (u64, bool) {
        let draw = self.draw(step);
        let percentile = ((draw & 0xffff) * 100) >> 16;
        (mix.distribution.pick(self.keys, step, draw), percentile < mix.write_percent)
    }
}

pub struct Driver<'a> {
    store: &'a dyn Store,
    data: Dataset,
    phases: AtomicU16,
    first_thread: u64,
}

impl<'a> Driver<'a> {
    pub fn new(store: &'a dyn Store, data: Dataset) -> Self {
        Self { store, data, phases: AtomicU16::new(INITIAL_VERSION), first_thread: 0 }
    }

    /// Gives this driver its own sequence of random keys, for when several drivers use one store.
    pub fn numbered(self, number: u8) -> Self {
        Self { first_thread: u64::from(number) * 64, ..self }
    }

    pub fn client(&self) -> Result<Client<'a>> {
        Client::new(self.store, self.data)
    }

    pub fn next_phase(&self) -> Phase {
        let version = self.phases.fetch_add(1, Ordering::Relaxed) + 1;
        Phase { version, thread: self.first_thread, keys: self.data.keys }
    }

    /// Loads every key with one put each, and returns the nanoseconds per put.
    pub fn load(&self, time: Duration) -> Result<f64> {
        self.load_with(time, |client, id| client.put(id, INITIAL_VERSION))
    }

    /// Loads every key, and returns the nanoseconds per put. Most stores are timed from the first key to the last. A
    /// store that loads much faster in batches is sampled instead: single puts are timed for `time` in total, at ten
    /// evenly spaced points, and the keys in between are loaded in untimed batches.
    pub fn load_with(&self, time: Duration, mut put: impl FnMut(&mut Client, u64) -> Result<()>) -> Result<f64> {
        let sampled = self.store.fills_faster_in_batches();
        let (slices, time) = if sampled { (10, time / 10) } else { (1, Duration::MAX) };
        let mut client = self.client()?;
        let mut total = Timing::default();
        let mut slice_nanos = Vec::new();
        for slice in 0..slices {
            let ids = self.data.keys * slice / slices..self.data.keys * (slice + 1) / slices;
            let limit = Limit { operations: ids.end - ids.start, time };
            let timing = repeat(limit, |step| put(&mut client, ids.start + step))?;
            total += timing;
            slice_nanos.push(timing.nanos_each());
            self.fill_range(&mut client, ids.start + timing.operations..ids.end)?;
        }
        if total.operations == self.data.keys {
            return Ok(total.nanos_each());
        }
        // Use the median, because the untimed batches can cause a stall in the next slice of single puts.
        slice_nanos.sort_by(f64::total_cmp);
        Ok(slice_nanos[slice_nanos.len() / 2])
    }

    /// Loads every key by the store's fastest method, and waits for its background work.
    pub fn fill(&self) -> Result<()> {
        self.fill_range(&mut self.client()?, 0..self.data.keys)?;
        self.store.settle()
    }

    /// Loads a tree quickly, in sorted passes over the whole range of keys. A single pass would leave its pages
    /// fuller than they are in use.
    pub fn fill_in_sorted_passes(&self) -> Result<()> {
        const PASSES: u64 = 8;
        let mut client = self.client()?;
        for pass in 0..PASSES {
            let mut ids: Vec<u64> = (self.data.keys * pass / PASSES..self.data.keys * (pass + 1) / PASSES).collect();
            ids.sort_unstable_by_key(|&id| scramble(id).swap_bytes());
            ids.chunks(1000).try_for_each(|batch| client.put_batch(batch, INITIAL_VERSION))?;
        }
        self.store.settle()
    }

    /// Reads the whole store in order, which must have exactly the keys `0..keys`.
    pub fn scan_all(&self, keys: u64) -> Result<()> {
        self.scan_exactly(0..keys)
    }

    /// Reads the whole store in order, which must have exactly these keys.
    pub fn scan_exactly(&self, ids: Range<u64>) -> Result<()> {
        let keys = ids.end - ids.start;
        let first = ids.min_by_key(|&id| scramble(id).swap_bytes()).expect("a store has at least one key");
        let seen = self.client()?.scan(first, u64::MAX)?;
        ensure!(seen == keys, "a scan of {keys} keys gave {seen}");
        Ok(())
    }

    fn fill_range(&self, client: &mut Client, mut ids: Range<u64>) -> Result<()> {
        if !self.store.fills_faster_in_batches() {
            return ids.try_for_each(|id| client.put(id, INITIAL_VERSION));
        }
        let batch_len = (24 << 20) / self.data.pair_len();
        ids.clone().step_by(batch_len).try_for_each(|first| {
            let mut batch: Vec<u64> = (first..ids.end).take(batch_len).collect();
            // Sort by key, because trees and skip lists insert fastest in key order.
            batch.sort_by_cached_key(|&id| scramble(id).to_le_bytes());
            client.put_batch(&batch, INITIAL_VERSION)
        })
    }

    /// Fills the store's own caches and the process's page tables, by touching each page about
    /// eight times.
    pub fn warm(&self, time: Duration) -> Result<()> {
        self.run(Mix::GET, Limit { operations: self.data.keys.div_ceil(4), time }).map(drop)
    }

    /// Runs a mix. The timing counts all threads' operations against the time from the first
    /// thread's start to the last one's end.
    pub fn run(&self, mix: Mix, limit: Limit) -> Result<Timing> {
        let phase = self.next_phase();
        let limit = Limit { operations: limit.operations.div_ceil(mix.threads), ..limit };
        let start = Barrier::new(mix.threads as usize);
        let run_thread = |thread| {
            let client = self.client();
            start.wait();
            let mut client = client?;
            let started = Instant::now();
            Ok((started, run_mix(&mut client, mix, phase.for_thread(thread), limit)?))
        };
        let timings = thread::scope(|scope| {
            let others: Vec<_> = (1..mix.threads).map(|thread| scope.spawn(move || run_thread(thread))).collect();
            let first = run_thread(0);
            let others = others.into_iter().map(|other| other.join().expect("a thread panicked"));
            [first].into_iter().chain(others).collect::<Result<Vec<_>>>()
        })?;

        for (thread, (_, timing)) in (0..).zip(&timings) {
            let steps = (0..timing.operations).rev().take(1000);
            let operations = steps.map(|step| phase.for_thread(thread).operation(mix, step));
            self.verify_version(operations.filter(|&(_, writes)| writes).map(|(id, _)| id), phase.version)?;
        }
        let first_start = timings.iter().map(|&(started, _)| started).min();
        let last_end = timings.iter().map(|&(started, timing)| started + timing.elapsed).max();
        let (start, end) = first_start.zip(last_end).expect("a mix has a thread");
        let operations = timings.iter().map(|(_, timing)| timing.operations).sum();
        Ok(Timing { operations, elapsed: end - start })
    }

    /// Checks that these keys have this version. A timed read cannot check the version, because that needs a table
    /// whose cache misses would distort the timing. So the last writes of each phase are read back afterwards, untimed.
    pub fn verify_version(&self, ids: impl IntoIterator<Item = u64>, version: u16) -> Result<()> {
        let mut client = self.client()?;
        ids.into_iter().try_for_each(|id| {
            let found = client.get(id)?;
            ensure!(found == version, "key {id} has version {found} after a write of {version}");
            Ok(())
        })
    }

    pub fn get_absent(&self, limit: Limit) -> Result<Timing> {
        let mut client = self.client()?;
        let phase = self.next_phase();
        repeat(limit, |step| {
            let id = self.data.keys + phase.uniform_id(step);
            ensure!(client.find(id)?.is_none(), "key {id} was found, but was never written");
            Ok(())
        })
    }

    /// The timing counts keys, not calls.
    pub fn get_many(&self, limit: Limit) -> Result<Timing> {
        const KEYS_PER_CALL: usize = 256;
        let mut client = self.client()?;
        let phase = self.next_phase();
        let calls = repeat(limit, |call| {
            let first = call * KEYS_PER_CALL as u64;
            let ids: [u64; KEYS_PER_CALL] = std::array::from_fn(|index| phase.uniform_id(first + index as u64));
            client.get_many(&ids)
        })?;
        Ok(Timing { operations: calls.operations * KEYS_PER_CALL as u64, ..calls })
    }
}

fn run_mix(client: &mut Client, mix: Mix, phase: Phase, limit: Limit) -> Result<Timing> {
    repeat(limit, |step| {
        let (id, writes) = phase.operation(mix, step);
        if !writes || mix.read_before_write {
            client.get(id)?;
        }
        if writes { client.put(id, phase.version) } else { Ok(()) }
    })
}
