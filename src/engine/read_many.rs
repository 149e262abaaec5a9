//! Reading many keys, with the cache misses of each overlapping those of the next.

use std::ops::Range;

use super::read::{Aim, Lookups};
use super::{Engine, Hit};
use crate::Result;
use crate::concurrency::Guard;
use crate::index::KeyHash;
use crate::sys::cpu::PREFETCH_GROUP;

/// How many groups of keys each stage is behind the first, which hashes and prefetches the index.
const AIMING: usize = 2;
const FETCHING_THE_REST: usize = 3;
const READING: usize = 4;
const RING: usize = ((READING + 1) * PREFETCH_GROUP).next_power_of_two();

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
        let (mut hashes, mut aims) = ([KeyHash::default(); RING], [None; RING]);
        for step in 0..keys.len().div_ceil(PREFETCH_GROUP) + READING {
            let group = |behind: usize| -> Range<usize> {
                let start = |step: usize| keys.len().min(step.saturating_sub(behind) * PREFETCH_GROUP);
                start(step)..start(step + 1)
            };
            group(0).for_each(|at| hashes[at % RING] = self.context.hasher.hash(keys[at]));
            if let Some(keyspace) = keyspace {
                group(0).for_each(|at| keyspace.index.prefetch(hashes[at % RING], guard));
            }
            // Without a mapping every record is read the careful way, and aiming would be wasted.
            let aimed = if self.options.mmap { group(AIMING) } else { 0..0 };
            for at in aimed.clone() {
                aims[at % RING] = self.aim(namespace, hashes[at % RING], Lookups::Pipelined, guard);
            }
            for (segment, position) in group(AIMING).filter_map(|at| Aim::record_of(aims[at % RING])) {
                segment.prefetch_start(position);
            }
            for (segment, position) in group(FETCHING_THE_REST).filter_map(|at| Aim::record_of(aims[at % RING])) {
                segment.prefetch(position);
            }
            for at in group(READING) {
                match self.find_quickly(aims[at % RING], keys[at]) {
                    Some(Some(found)) => {
                        if let Some(hit) = self.hit(&found)? {
                            visit(at, Some(hit))?;
                            continue;
                        }
                    }
                    Some(None) => {
                        visit(at, None)?;
                        continue;
                    }
                    None => {}
                }
                self.read_carefully(namespace, (keys[at], hashes[at % RING]), guard, &mut |hit| visit(at, hit))?;
                // That read was later than the aims of the next keys.
                for next in at + 1..aimed.end {
                    aims[next % RING] = self.aim(namespace, hashes[next % RING], Lookups::Pipelined, guard);
                }
            }
        }
        Ok(())
    }
}
