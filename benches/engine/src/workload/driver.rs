//! The phases that scenarios are made of: load a store, then run mixes of reads and writes on it.

use std::ops::Range;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU16, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::data::scramble;
use super::{Client, Dataset, Limit, Picker, Timing, repeat};
use crate::stores::Store;

/// The version of the values that a load writes. Each later phase writes a version of its own.
pub const LOADED: u16 = 0;

#[derive(Clone, Copy)]
pub struct Mix<'a> {
    pub threads: u64,
    pub write_percent: u64,
    pub read_before_write: bool,
    pub picker: &'a Picker,
}

impl Mix<'_> {
    pub const GET: Self = Self { threads: 1, write_percent: 0, read_before_write: false, picker: &Picker::Uniform };
    pub const OVERWRITE: Self = Self { write_percent: 100, ..Self::GET };

    pub fn on_threads(self, threads: u64) -> Self {
        Self { threads, ..self }
    }
}

/// One thread's random numbers in one phase. Any of them can be computed again.
#[derive(Clone, Copy)]
pub struct Draws {
    pub version: u16,
    thread: u64,
    keys: u64,
}

impl Draws {
    fn for_thread(self, thread: u64) -> Self {
        Self { thread: self.thread + thread, ..self }
    }

    #[inline]
    pub fn draw(self, step: u64) -> u64 {
        scramble(u64::from(self.version) << 48 | self.thread << 40 | step)
    }

    #[inline]
    pub fn uniform_id(self, step: u64) -> u64 {
        Picker::Uniform.pick(self.keys, step, self.draw(step))
    }

    /// The key of this step, and whether the step writes it.
    #[inline]
    pub fn operation(self, mix: Mix, step: u64) -> (u64, bool) {
        let draw = self.draw(step);
        let percentile = ((draw & 0xffff) * 100) >> 16;
        (mix.picker.pick(self.keys, step, draw), percentile < mix.write_percent)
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
        Self { store, data, phases: AtomicU16::new(LOADED), first_thread: 0 }
    }

    /// Gives one of several drivers on a store random keys of its own.
    pub fn numbered(self, number: u8) -> Self {
        Self { first_thread: u64::from(number) * 64, ..self }
    }

    pub fn client(&self) -> Result<Client<'a>> {
        Client::new(self.store, self.data)
    }

    pub fn next_phase(&self) -> Draws {
        let version = self.phases.fetch_add(1, Ordering::Relaxed) + 1;
        Draws { version, thread: self.first_thread, keys: self.data.keys }
    }

    /// Loads every key with one put each, and returns the nanoseconds per put.
    pub fn load(&self, time: Duration) -> Result<f64> {
        self.load_with(time, |client, id| client.put(id, LOADED))
    }

    /// A store that is far quicker in batches gets `time` for its single puts, spread evenly over
    /// its growth, and is filled untimed in between. Any other is timed from first key to last.
    pub fn load_with(&self, time: Duration, mut put: impl FnMut(&mut Client, u64) -> Result<()>) -> Result<f64> {
        let sampled = self.store.fills_faster_in_batches();
        let (slices, time) = if sampled { (10, time / 10) } else { (1, Duration::MAX) };
        let mut client = self.client()?;
        let (mut total, mut slice_nanos) = (Timing::default(), Vec::new());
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
        // The filling can leave a stall for the next slice, which the single puts did not earn.
        slice_nanos.sort_by(f64::total_cmp);
        Ok(slice_nanos[slice_nanos.len() / 2])
    }

    /// Loads every key by the store's quickest way, and lets it settle.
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
            ids.chunks(1000).try_for_each(|batch| client.put_batch(batch, LOADED))?;
        }
        self.store.settle()
    }

    /// Reads the whole store in order, which must have exactly the keys `0..keys`.
    pub fn scan_all(&self, keys: u64) -> Result<()> {
        let first = (0..keys).min_by_key(|&id| scramble(id).swap_bytes()).expect("a store has at least one key");
        let seen = self.client()?.scan(first, u64::MAX)?;
        ensure!(seen == keys, "a scan of {keys} keys gave {seen}");
        Ok(())
    }

    fn fill_range(&self, client: &mut Client, mut ids: Range<u64>) -> Result<()> {
        if !self.store.fills_faster_in_batches() {
            return ids.try_for_each(|id| client.put(id, LOADED));
        }
        let batch_len = (24 << 20) / self.data.pair_len();
        ids.clone().step_by(batch_len).try_for_each(|first| {
            let mut batch: Vec<u64> = (first..ids.end).take(batch_len).collect();
            // In key order, which trees and skip lists take fastest.
            batch.sort_by_cached_key(|&id| scramble(id).to_le_bytes());
            client.put_batch(&batch, LOADED)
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
            let (mut client, started) = (client?, Instant::now());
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
            self.confirm(operations.filter(|&(_, writes)| writes).map(|(id, _)| id), phase.version)?;
        }
        let first_start = timings.iter().map(|&(started, _)| started).min();
        let last_end = timings.iter().map(|&(started, timing)| started + timing.elapsed).max();
        let (start, end) = first_start.zip(last_end).expect("a mix has a thread");
        let operations = timings.iter().map(|(_, timing)| timing.operations).sum();
        Ok(Timing { operations, elapsed: end - start })
    }

    /// A timed read cannot know which version is due without a table of its own to miss the cache
    /// in. So each phase's last writes are read back afterwards, untimed.
    pub fn confirm(&self, ids: impl IntoIterator<Item = u64>, version: u16) -> Result<()> {
        let mut client = self.client()?;
        ids.into_iter().try_for_each(|id| {
            let found = client.get(id)?;
            ensure!(found == version, "key {id} has version {found} after a write of {version}");
            Ok(())
        })
    }

    pub fn get_absent(&self, limit: Limit) -> Result<Timing> {
        let (mut client, phase) = (self.client()?, self.next_phase());
        repeat(limit, |step| {
            let id = self.data.keys + phase.uniform_id(step);
            ensure!(client.find(id)?.is_none(), "key {id} was never written, yet is there");
            Ok(())
        })
    }

    /// The timing counts keys, not calls.
    pub fn get_many(&self, limit: Limit) -> Result<Timing> {
        const KEYS_PER_CALL: usize = 256;
        let (mut client, phase) = (self.client()?, self.next_phase());
        let calls = repeat(limit, |call| {
            let first = call * KEYS_PER_CALL as u64;
            let ids: [u64; KEYS_PER_CALL] = std::array::from_fn(|index| phase.uniform_id(first + index as u64));
            client.get_many(&ids)
        })?;
        Ok(Timing { operations: calls.operations * KEYS_PER_CALL as u64, ..calls })
    }
}

fn run_mix(client: &mut Client, mix: Mix, draws: Draws, limit: Limit) -> Result<Timing> {
    repeat(limit, |step| {
        let (id, writes) = draws.operation(mix, step);
        if !writes || mix.read_before_write {
            client.get(id)?;
        }
        if writes { client.put(id, draws.version) } else { Ok(()) }
    })
}
