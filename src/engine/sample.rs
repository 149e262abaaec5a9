//! Some of a keyspace's records, taken in the order of their hashes and so at random.

use super::Engine;
use crate::base::Result;
use crate::log::{KeyHash, Record, Segment};
use crate::state::{Keyspace, View};

/// About how many entries of the index are taken at a time, and in all.
const STEP: u64 = 256;
const MAX_ENTRIES: u64 = 1 << 19;

impl Engine {
    /// Visits current records from position `since` on, until `visit` returns false. Damaged ones are passed over.
    pub fn sample(
        &self,
        view: &View,
        keyspace: &Keyspace,
        since: u64,
        mut visit: impl FnMut(&Segment, &Record<'_>) -> Result<bool>,
    ) -> Result<()> {
        let (hashes, keys) = (KeyHash::ALL.end, keyspace.index.len().max(1));
        let step = match keyspace.index.shards() {
            Some(_) => (hashes * STEP / keys).next_power_of_two().min(KeyHash::IN_SHARD),
            None => hashes,
        };
        let mut places = Vec::new();
        for start in (0..hashes.min(hashes * MAX_ENTRIES / keys)).step_by(step as usize) {
            let gather = |location| places.extend(view.segments.resolve(location).filter(|place| place.1 >= since));
            keyspace.index.for_each(start..start + step, &self.pin(), gather)?;
            for (segment, position) in places.drain(..) {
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
