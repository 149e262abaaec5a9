//! Writing again, at the end of the log, what old records say, unless a user's write has come first.

use super::{Pass, Run};
use crate::base::Result;
use crate::concurrency::Guard;
use crate::engine::{Write, WriteLock};
use crate::log::{Draft, Kind, Label, Record, Room, Segment, Summary};
use crate::state::{Stored, View};
use crate::sys::cpu::PREFETCH_GROUP;

/// Bounds how long writers wait for the write lock.
const COMMIT_RECORDS: usize = 16;
const COMMIT_TOMBSTONES: usize = 64;
const COMMIT_BYTES: u64 = 64 << 10;

impl Pass<'_> {
    /// Keeps the summaries of the puts that are still their key's current record, and of the other records that `wants`.
    pub fn keep_live(
        &self,
        segment: &Segment,
        block: &mut Vec<Summary>,
        wants: impl Fn(&View, &Summary) -> bool,
    ) -> Result<()> {
        let (view, guard) = (self.state()?.view.clone(), self.engine.pin());
        let mut kept = 0;
        for at in 0..block.len() {
            if at.is_multiple_of(PREFETCH_GROUP) {
                for ahead in block.iter().skip(at + 3 * PREFETCH_GROUP).take(PREFETCH_GROUP) {
                    view.catalog.by_id(ahead.keyspace).inspect(|keyspace| keyspace.index.prefetch(ahead.hash, &guard));
                }
            }
            let summary = block[at];
            let is_live = match view.catalog.by_id(summary.keyspace) {
                _ if !summary.kind.is_put() => wants(&view, &summary),
                Some(keyspace) => keyspace.index.holds(summary.hash, segment.location_of(summary.position), &guard)?,
                None => false,
            };
            block[kept] = summary;
            kept += usize::from(is_live);
        }
        block.truncate(kept);
        Ok(())
    }

    /// Writes a tombstone for each of these puts that is still its key's current record, and returns how many.
    pub fn delete(&self, segment: &Segment, summaries: &[Summary]) -> Result<u64> {
        in_commits(segment, summaries, COMMIT_TOMBSTONES, |summary| summary.len.into())
            .map(|summaries| self.delete_in_one_commit(segment, summaries))
            .sum()
    }

    fn delete_in_one_commit(&self, segment: &Segment, summaries: &[Summary]) -> Result<u64> {
        let mut records = Vec::with_capacity(summaries.len());
        for summary in summaries {
            let record = segment.unchecked_record(summary.position)?;
            // Only the key is needed, and the hash vouches for that.
            if self.engine.context().hasher.hash(record.key()) != summary.hash {
                segment.check(&record)?;
            }
            records.push(record);
        }
        let guard = self.engine.pin();
        let (view, now) = (self.engine.view(&guard)?, self.engine.clock().write_time());
        let mut writes = Vec::with_capacity(records.len());
        for (record, summary) in records.iter().zip(summaries) {
            if let Some(keyspace) = view.catalog.by_id(summary.keyspace) {
                let original = Stored::new(segment, summary.position, summary.len, summary.expires_at);
                let draft = tombstone(keyspace.id, record.key(), now);
                writes.push(Write::to_key(draft, keyspace, summary.hash, Some(original)));
            }
        }

        let mut lock = self.lock_writes(&guard)?;
        let (mut outcome, mut bytes) = (Ok(()), 0);
        writes.retain(|write| {
            let original = write.unchanged_original(&guard).unwrap_or_else(|error| {
                outcome = Err(error);
                None
            });
            let original = original.filter(|_| lock.still_has(view, write.keyspace()));
            original.inspect(|original| bytes += u64::from(original.len) + write.draft.len()).is_some()
        });
        outcome?;
        if !writes.is_empty() {
            lock.commit_unacknowledged(&mut writes, Room::Reserve)?;
            self.state()?.usage.excuse(bytes);
        }
        Ok(writes.len() as u64)
    }
}

impl Run<'_> {
    /// Copies each of these records that is still the last word. One that has expired becomes a tombstone.
    pub fn move_records(&self, segment: &Segment, summaries: &[Summary]) -> Result<()> {
        in_commits(segment, summaries, COMMIT_RECORDS, |summary| self.len_when_moved(segment, summary))
            .try_for_each(|summaries| self.move_in_one_commit(segment, summaries))
    }

    fn move_in_one_commit(&self, segment: &Segment, summaries: &[Summary]) -> Result<()> {
        let records: Vec<Record<'_>> =
            summaries.iter().map(|summary| segment.record(summary.position)).collect::<Result<_>>()?;
        let recoded = self.recode(segment, &records)?;
        let guard = self.engine.pin();
        let view = self.engine.view(&guard)?;
        let mut prepared = Vec::with_capacity(records.len());
        for (at, (record, summary)) in records.iter().zip(summaries).enumerate() {
            let (value, compressed) = match recoded.get(at) {
                Some(Some((value, compressed))) => (&value[..], *compressed),
                _ => (record.value(), record.label().compressed),
            };
            let label = Label { continues: false, moved: true, compressed, ..*record.label() };
            let draft = Draft::new(label, record.key(), value);
            if !summary.kind.is_put() && summary.kind != Kind::DELETE {
                prepared.push((record, Write::other(draft)));
            } else if let Some(keyspace) = view.catalog.by_id(summary.keyspace) {
                keyspace.index.prefetch(summary.hash, &guard);
                let original = Stored::new(segment, summary.position, summary.len, summary.expires_at);
                prepared.push((
                    record,
                    Write::to_key(draft, keyspace, summary.hash, summary.kind.is_put().then_some(original)),
                ));
            }
        }

        let mut lock = self.lock_writes(&guard)?;
        let id_ceiling = self.state()?.id_ceiling;
        let mut writes = Vec::with_capacity(prepared.len());
        for (record, mut write) in prepared {
            if !still_holds(&lock, view, record, &write, id_ceiling, &guard)? {
                continue;
            }
            // A copy would lie past the mark that keeps the original expired if the clock is set back.
            if self.engine.has_expired(record.label().expires_at, record.position) {
                write.draft = tombstone(record.label().keyspace, record.key(), self.engine.clock().write_time());
            }
            writes.push(write);
        }
        if !writes.is_empty() {
            lock.commit_unacknowledged(&mut writes, Room::Reserve)?;
        }
        drop(lock);
        if let Some(counts) = self.engine.cache().read_counts() {
            writes.iter().filter_map(Write::moved).for_each(|(from, to)| counts.set(to, counts.get(from)));
        }
        Ok(())
    }
}

/// Splits the summaries into commits of at most `most`, and prefetches the records of each during the one before.
fn in_commits<'s>(
    segment: &Segment,
    mut summaries: &'s [Summary],
    most: usize,
    len_of: impl Fn(&Summary) -> u64,
) -> impl Iterator<Item = &'s [Summary]> {
    std::iter::from_fn(move || {
        let (mut count, mut bytes) = (0, 0);
        while count < summaries.len().min(most) && bytes < COMMIT_BYTES {
            bytes += len_of(&summaries[count]);
            count += 1;
        }
        let commit = summaries.split_off(..count).filter(|commit| !commit.is_empty())?;
        summaries.iter().take(most).for_each(|next| segment.prefetch(next.position));
        Some(commit)
    })
}

#[inline(always)]
fn tombstone(keyspace: u64, key: &[u8], now: u64) -> Draft<'_> {
    Draft::new(Label::new(Kind::DELETE, keyspace, now), key, &[])
}

/// Whether what the record says is still the last word.
fn still_holds(
    lock: &WriteLock<'_>,
    earlier: &View,
    record: &Record<'_>,
    write: &Write<'_>,
    id_ceiling: u64,
    guard: &Guard<'_>,
) -> Result<bool> {
    let (label, catalog) = (record.label(), &lock.view.catalog);
    Ok(match label.kind {
        Kind::BIND_NAMESPACE => catalog.by_id(label.keyspace).is_some(),
        Kind::DROP_NAMESPACE => str::from_utf8(record.key()).is_ok_and(|name| catalog.get(name).is_none()),
        Kind::RESERVE_IDS => record.number() == Some(id_ceiling),
        kind => {
            lock.still_has(earlier, write.keyspace())
                && write.find_replaced(lock.view, guard)?.map(|current| current.position)
                    == kind.is_put().then_some(record.position)
        }
    })
}
