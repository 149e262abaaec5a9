//! Reading many keys, with the cache misses of each overlapping those of the next.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::read::{Lookup, Pattern};
use super::{Engine, Hit};
use crate::base::Result;
use crate::concurrency::Guard;
use crate::log::{KeyHash, read_ahead};
use crate::sys::cpu::PREFETCH_GROUP;

/// How many groups of keys each stage is behind the first, which hashes and prefetches the index.
const LOOKING_UP: usize = 1;
const FETCHING_THE_REST: usize = 2;
const READING: usize = 3;
const RING: usize = ((READING + 1) * PREFETCH_GROUP).next_power_of_two();
/// No group of keys takes this long from memory, unless the values are large.
const DISK_TIME: Duration = Duration::from_micros(20);
/// How many keys' records the disk is asked for at once.
const DISK_QUEUE: usize = 256;

impl Engine {
    /// Visits the keys in order. None is read as of an earlier moment than the one before it.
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
        let (began, mut requested) = ((keys.len() > PREFETCH_GROUP).then(Instant::now), 0);
        let (mut is_cold, mut last_len) = (began.is_some() && read_ahead::was_cold() && read_ahead::check_cold(), 0);
        for step in 0..keys.len().div_ceil(PREFETCH_GROUP) + READING {
            let group = |behind: usize| -> Range<usize> {
                let start = |step: usize| keys.len().min(step.saturating_sub(behind) * PREFETCH_GROUP);
                start(step)..start(step + 1)
            };
            // The clock is read ever more rarely: after 1, 4, 16 groups and so on.
            let done = step.saturating_sub(READING);
            if !is_cold && done.is_power_of_two() && done.ilog2().is_multiple_of(2) {
                is_cold = began.is_some_and(|began| began.elapsed() > DISK_TIME) && read_ahead::check_cold();
            }
            if is_cold && requested < group(READING).end {
                let next = group(READING).start..keys.len().min(group(READING).start + DISK_QUEUE);
                requested = next.end;
                for (key, keyspace) in keys[next].iter().zip(keyspace.iter().cycle()) {
                    self.view(guard)?.request(keyspace, self.context.hasher.hash(key), last_len, guard);
                }
            }
            group(0).for_each(|at| hashes[at % RING] = self.context.hasher.hash(keys[at]));
            if let Some(keyspace) = keyspace {
                group(0).for_each(|at| keyspace.index.prefetch(hashes[at % RING], guard));
            }
            // Without a mapping every record is read the careful way, and a first lookup would be wasted.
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
                match self.find_quickly(lookups[at % RING], keys[at], 0..0) {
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
                self.read_after_all(namespace, (keys[at], hashes[at % RING]), guard, |hit| visit(at, hit))?;
                // That read was later than the lookups of the next keys.
                for next in at + 1..looked_up.end {
                    lookups[next % RING] = self.look_up(namespace, hashes[next % RING], Pattern::Pipelined, guard);
                }
            }
        }
        Ok(())
    }
}
