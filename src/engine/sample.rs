//! Sampling a keyspace's records. They are taken in hash order, which is effectively random.

use super::Engine;
use crate::base::Result;
use crate::log::{KeyHash, Record, Segment};
use crate::state::{Keyspace, View};

/// About how many index entries are read in one step. `MAX_ENTRIES` limits the total.
const STEP: u64 = 256;
const MAX_ENTRIES: u64 = 1 << 19;

impl Engine {
    /// Visits live records at position `since` or later, until `visit` returns false. Damaged records are skipped.
    pub fn sample(
        &self,
        view: &View,
        keyspace: &Keyspace,
        since: u64,
        visit: impl FnMut(&Segment, &Record<'_>) -> Result<bool>,
    ) -> Result<()> {
        self.sample_up_to(view, keyspace, since, KeyHash::ALL.end, visit)
    }

    /// Like [`Engine::sample`], but stops soon after it has visited the keys whose hashes are below `hashes_end`.
    pub fn sample_up_to(
        &self,
        view: &View,
        keyspace: &Keyspace,
        since: u64,
        hashes_end: u64,
        mut visit: impl FnMut(&Segment, &Record<'_>) -> Result<bool>,
    ) -> Result<()> {
        let (hash_count, key_count) = (KeyHash::ALL.end, keyspace.index.len().max(1));
        let step = match keyspace.index.shards() {
            Some(_) => (hash_count * STEP / key_count).next_power_of_two().min(KeyHash::IN_SHARD),
            None => hash_count,
        };
        let mut records = Vec::new();
        for start in (0..hashes_end.min(hash_count).min(hash_count * MAX_ENTRIES / key_count)).step_by(step as usize) {
            let gather = |location| records.extend(view.segments.resolve(location).filter(|found| found.1 >= since));
            keyspace.index.for_each(start..start + step, &self.pin(), gather)?;
            for (segment, position) in records.drain(..) {
                match segment.record(position).and_then(|record| visit(segment, &record)) {
                    Ok(false) => return Ok(()),
                    Err(error) if error.damage().is_none() => return Err(error),
                    _ => {}
                }
            }
        }
        Ok(())
    }
}
