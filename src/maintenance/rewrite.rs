//! Writing again, at the end of the log, what old records say, unless a user's write has come first.

use super::Run;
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rewrite {
    /// As a copy of itself, unless it has expired.
    Move,
    /// As the tombstone of its key.
    Delete,
}

impl Run<'_> {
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

    /// Returns how many records it wrote.
    pub fn rewrite(&self, segment: &Segment, mut summaries: &[Summary], how: Rewrite) -> Result<u64> {
        let mut written = 0;
        let most = if how == Rewrite::Delete { COMMIT_TOMBSTONES } else { COMMIT_RECORDS };
        while !summaries.is_empty() {
            let (mut count, mut bytes) = (0, 0);
            while count < summaries.len().min(most) && bytes < COMMIT_BYTES {
                bytes += self.len_when_moved(segment, &summaries[count]);
                count += 1;
            }
            let (now, later) = summaries.split_at(count);
            later.iter().take(most).for_each(|next| segment.prefetch(next.position));
            written += self.rewrite_in_one_commit(segment, now, how)?;
            summaries = later;
        }
        Ok(written)
    }

    fn rewrite_in_one_commit(&self, segment: &Segment, summaries: &[Summary], how: Rewrite) -> Result<u64> {
        let records: Vec<Record<'_>> =
            summaries.iter().map(|summary| segment.record(summary.position)).collect::<Result<_>>()?;
        let recoded = if how == Rewrite::Move { self.recode(segment, &records)? } else { Vec::new() };
        let guard = self.engine.pin();
        let view = self.engine.view(&guard)?;
        let now = self.engine.clock().write_time();
        let mut prepared = Vec::with_capacity(records.len());
        for (at, (record, summary)) in records.iter().zip(summaries).enumerate() {
            let draft = match how {
                Rewrite::Move => {
                    let (value, compressed) = match recoded.get(at) {
                        Some(Some((value, compressed))) => (&value[..], *compressed),
                        _ => (record.value(), record.label().compressed),
                    };
                    Draft::new(
                        Label { continues: false, moved: true, compressed, ..*record.label() },
                        record.key(),
                        value,
                    )
                }
                Rewrite::Delete => tombstone(record, now),
            };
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

        // Locking the state applies the deferred puts, which writers would otherwise have to wait for.
        drop(self.state()?);
        let mut lock = self.lock_writes(&guard)?;
        let id_ceiling = self.state()?.id_ceiling;
        let (mut writes, mut deleted_bytes) = (Vec::with_capacity(prepared.len()), 0);
        for (record, mut write) in prepared {
            if !still_holds(&lock, view, record, &write, id_ceiling, &guard)? {
                continue;
            }
            // A copy would lie past the mark that keeps the original expired if the clock is set back.
            if how == Rewrite::Move && self.engine.has_expired(record.label().expires_at, record.position) {
                write.draft = tombstone(record, now);
            }
            deleted_bytes += if how == Rewrite::Delete { record.bytes.len() as u64 + write.draft.len() } else { 0 };
            writes.push(write);
        }
        if !writes.is_empty() {
            lock.commit_unacknowledged(&mut writes, Room::Reserve)?;
        }
        if deleted_bytes > 0 {
            self.state()?.usage.excuse(deleted_bytes);
        }
        drop(lock);
        if let Some(counts) = self.engine.cache().read_counts().filter(|_| how == Rewrite::Move) {
            writes.iter().filter_map(Write::moved).for_each(|(from, to)| counts.set(to, counts.get(from)));
        }
        Ok(writes.len() as u64)
    }
}

fn tombstone<'a>(record: &'a Record<'_>, now: u64) -> Draft<'a> {
    Draft::new(Label::new(Kind::DELETE, record.label().keyspace, now), record.key(), &[])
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
