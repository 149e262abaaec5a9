//! Reading many keys, with the cache misses of each overlapping those of the next.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::read::{Lookup, Pattern};
use super::{Engine, Hit};
use crate::base::Result;
use crate::concurrency::Guard;
use crate::log::{KeyHash, read_ahead};
use crate::sys::cpu::PREFETCH_GROUP;

/// By how many groups of keys each pipeline stage lags the first stage, which hashes keys and prefetches index buckets.
const LOOKING_UP: usize = 1;
const FETCHING_THE_REST: usize = 2;
const READING: usize = 3;
const RING: usize = ((READING + 1) * PREFETCH_GROUP).next_power_of_two();
/// A group of keys that takes longer than this probably waited for the disk, unless its values are large.
const DISK_TIME: Duration = Duration::from_micros(20);
/// How many records are requested from the disk at once.
const DISK_QUEUE: usize = 256;

impl Engine {
    /// Visits the keys in order. Reads are monotonic: each key is read as of the same moment as the previous key, or
    /// later.
    pub fn read_many(
        &self,
        namespace: &str,
        keys: &[&[u8]],
        guard: &Guard<'_>,
        mut visit: impl FnMut(usize, Option<Hit<'_>>) -> Result<()>,
    ) -> Result<()> {
        self.catch_up()?;
        let keyspace = self.view(guard)?.catalog.get(namespace);
        let (mut hashes, mut lookups) = ([KeyHash::default(); RING], [None; RING]);
        let began = (keys.len() > PREFETCH_GROUP).then(Instant::now);
        let mut is_cold = began.is_some() && read_ahead::was_cold() && read_ahead::check_cold();
        let mut requested = 0;
        let mut last_len = 0;
        for step in 0..keys.len().div_ceil(PREFETCH_GROUP) + READING {
            let group = |behind: usize| -> Range<usize> {
                let start = |step: usize| keys.len().min(step.saturating_sub(behind) * PREFETCH_GROUP);
                start(step)..start(step + 1)
            };
            // Reading the clock is expensive, so do it only after 1, 4, 16 groups and so on.
            let done = step.saturating_sub(READING);
            if !is_cold && done.is_power_of_two() && done.ilog2().is_multiple_of(2) {
                is_cold = began.is_some_and(|began| began.elapsed() > DISK_TIME) && read_ahead::check_cold();
            }
            if is_cold && requested < group(READING).end {
                let next = group(READING).start..keys.len().min(group(READING).start + DISK_QUEUE);
                requested = next.end;
                if let Some(keyspace) = keyspace {
                    for key in &keys[next] {
                        self.view(guard)?.request(keyspace, self.context.hasher.hash(key), last_len, guard);
                    }
                }
            }
            group(0).for_each(|at| hashes[at % RING] = self.context.hasher.hash(keys[at]));
            if let Some(keyspace) = keyspace {
                group(0).for_each(|at| keyspace.index.prefetch(hashes[at % RING], guard));
            }
            // Without a mapping every record takes the slow path, so an early lookup would be wasted.
            let looked_up = if self.options.mmap { group(LOOKING_UP) } else { 0..0 };
            for at in looked_up.clone() {
                lookups[at % RING] = self.look_up(namespace, hashes[at % RING], Pattern::Pipelined, guard);
            }
            for (segment, position) in group(LOOKING_UP).filter_map(|at| Lookup::record_of(lookups[at % RING])) {
                segment.prefetch_start(position);
            }
            for (segment, position) in group(FETCHING_THE_REST).filter_map(|at| Lookup::record_of(lookups[at % RING])) {
                segment.prefetch(position);
                self.cache.prefetch(position);
            }
            for at in group(READING) {
                match self.find_fast(lookups[at % RING], keys[at], 0..0) {
                    Some(Some(found)) if !self.is_expired(&found) => {
                        last_len = found.record.value().len() as u64;
                        visit(at, Some(Hit::of_plain_put(&found)))?;
                        continue;
                    }
                    Some(None) => {
                        visit(at, None)?;
                        continue;
                    }
                    _ => {}
                }
                self.read_cold(namespace, (keys[at], hashes[at % RING]), guard, |hit| visit(at, hit))?;
                // That read is newer than the lookups already done for the next keys. Repeat them to keep reads
                // monotonic.
                for next in at + 1..looked_up.end {
                    lookups[next % RING] = self.look_up(namespace, hashes[next % RING], Pattern::Pipelined, guard);
                }
            }
        }
        Ok(())
    }
}
