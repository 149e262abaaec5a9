//! The commits that carry out a policy's verdicts. Each skips a record if a user's write has replaced it meanwhile.

use std::sync::atomic::Ordering::Relaxed;

use super::Job;
use super::compression::Encoding;
use crate::base::Result;
use crate::concurrency::Guard;
use crate::engine::{Committer, Write};
use crate::log::{Draft, Kind, NamespaceName, Record, RecordHeader, Room, Segment, Summary, Word};
use crate::state::{Stored, View};

/// Limits on the size of one commit. They bound how long writers wait for the write lock.
const COMMIT_RECORDS: usize = 16;
const COMMIT_TOMBSTONES: usize = 64;
const COMMIT_BYTES: u64 = 64 << 10;

/// A record to copy to the end of the log.
pub struct Move<'a> {
    pub segment: &'a Segment,
    pub record: Summary,
    /// `None` keeps the value's bytes as they are.
    pub encoding: Option<Encoding>,
}

/// Evicts every key whose record is before a position. See [`Committer::evict`].
pub fn evict(job: &Job<'_>, before: u64, records: Option<(&Segment, &[Summary])>) -> Result<()> {
    let keys = job.begin_commit(&job.engine.pin())?.evict(before, records)?;
    job.maintenance.evictions.fetch_add(keys, Relaxed);
    job.engine.add_to_total(Word::Evictions, keys);
    Ok(())
}

/// Writes a tombstone for each of these puts.
pub fn delete(job: &Job<'_>, segment: &Segment, puts: &[Summary]) -> Result<()> {
    in_commits(puts, COMMIT_TOMBSTONES, |put| (segment, put.position, put.len.into()))
        .try_for_each(|puts| delete_in_one_commit(job, segment, puts))
}

fn delete_in_one_commit(job: &Job<'_>, segment: &Segment, puts: &[Summary]) -> Result<()> {
    let engine = job.engine;
    let mut records = Vec::with_capacity(puts.len());
    for put in puts {
        let record = segment.peek_record(put.position)?;
        // Only the key is needed. If it matches the hash it is intact, so the record's checksum need not be verified.
        if engine.context().hasher.hash(record.stored_key()) != put.hash {
            segment.stored_record(put.position)?;
        }
        records.push(record);
    }
    let guard = engine.pin();
    let view = engine.view(&guard)?;
    let now = engine.clock().write_time();
    let mut prepared = Vec::with_capacity(records.len());
    for (record, put) in records.iter().zip(puts) {
        if let Some(keyspace) = view.catalog.by_id(put.keyspace) {
            let original = Stored::new(segment, put.position, put.len, put.expires_at);
            prepared.push(Write::to_key(
                tombstone(job, keyspace.id, record.key(), now)?,
                keyspace,
                put.hash,
                Some(original),
            ));
        }
    }

    let mut committer = job.begin_commit(&guard)?;
    let mut writes = Vec::with_capacity(prepared.len());
    let mut garbage_bytes = 0;
    for write in prepared {
        if let Some(original) = write.unchanged_original(&guard)?
            && committer.keyspaces_are_current(view, write.keyspace())
        {
            garbage_bytes += u64::from(original.len) + write.draft.len();
            writes.push(write);
        }
    }
    if !writes.is_empty() {
        committer.commit_unacknowledged(&mut writes, Room::Deletes)?;
        job.state()?.usage.exempt_from_throttle(garbage_bytes);
    }
    Ok(())
}

/// Copies these records to the end of the log. One that has expired becomes a tombstone.
pub fn copy(job: &Job<'_>, moves: &[Move<'_>]) -> Result<()> {
    let mut commits = in_commits(moves, COMMIT_RECORDS, |&Move { segment, ref record, encoding }| {
        let len = encoding.map_or(record.len.into(), |encoding| encoding.len_of_copy(segment, record));
        (segment, record.position, len)
    });
    commits.try_for_each(|moves| copy_in_one_commit(job, moves))
}

fn copy_in_one_commit(job: &Job<'_>, moves: &[Move<'_>]) -> Result<()> {
    let engine = job.engine;
    let guard = engine.pin();
    let view = engine.view(&guard)?;
    let mut originals = Vec::with_capacity(moves.len());
    for Move { segment, record: summary, encoding } in moves {
        let stored = segment.stored_record(summary.position)?;
        // Most records are copied as they are stored, and so need not be decrypted.
        // The record's own flag must not decide this: a forged plain record would then be sealed as if it were real.
        let is_copied_as_stored = stored.header().encrypted && encoding.is_none() && stored.header().expires_at == 0;
        let needs_decrypting = job.files.encryption.is_on() && !is_copied_as_stored;
        let mut decrypted = needs_decrypting.then(|| stored.clone());
        if let Some(record) = &mut decrypted {
            segment.decrypt(record)?;
        }
        let new_value = match encoding {
            Some(encoding) => encoding.apply(engine, view, segment, decrypted.as_ref().unwrap_or(&stored), &guard)?,
            None => None,
        };
        originals.push((segment, summary, stored, decrypted, new_value));
    }
    let encryption = &engine.context().encryption;
    let mut prepared = Vec::with_capacity(moves.len());
    for (segment, summary, stored, decrypted, new_value) in &originals {
        let record = decrypted.as_ref().unwrap_or(stored);
        let header = RecordHeader { continues: false, moved: true, ..*stored.header() };
        let draft = match new_value {
            Some(new) => {
                let header = RecordHeader { compressed: new.is_compressed, ..header };
                encryption.draft(header, encryption.stored_key(record.key()), &new.bytes)?
            }
            None => Draft::new(header, stored.key(), stored.value()),
        };
        if !summary.kind.is_put() && summary.kind != Kind::DELETE {
            prepared.push((segment, record, Write::other(draft)));
        } else if let Some(keyspace) = view.catalog.by_id(summary.keyspace) {
            keyspace.index.prefetch(summary.hash, &guard);
            let original = Stored::new(segment, summary.position, summary.len, summary.expires_at);
            let replaces = summary.kind.is_put().then_some(original);
            prepared.push((segment, record, Write::to_key(draft, keyspace, summary.hash, replaces)));
        }
    }

    let mut committer = job.begin_commit(&guard)?;
    let id_ceiling = job.state()?.id_ceiling;
    let mut writes = Vec::with_capacity(prepared.len());
    for (segment, record, mut write) in prepared {
        if !is_still_current(&committer, view, (segment, record), &write, id_ceiling, &guard)? {
            continue;
        }
        // Write a tombstone instead of copying an expired record. The copy would lie after the expiry mark that covers
        // the original, so the key could come back if the clock is set back.
        if engine.has_expired(record.header().expires_at, record.position) {
            write.draft = tombstone(job, record.header().keyspace, record.key(), engine.clock().write_time())?;
        }
        writes.push(write);
    }
    if !writes.is_empty() {
        committer.commit_unacknowledged(&mut writes, Room::Copies)?;
    }
    drop(committer);
    if let Some(counts) = engine.cache().read_counts() {
        for (from, to) in writes.iter().filter_map(Write::moved) {
            counts.set(to, counts.get(from));
        }
    }
    Ok(())
}

/// Splits `items` into commits of at most `max_items` items. Prefetches each commit's records during the previous
/// commit.
///
/// `measure` returns the segment and position of an item's record, and the bytes that it adds to a commit.
fn in_commits<'s, T>(
    mut items: &'s [T],
    max_items: usize,
    measure: impl Fn(&'s T) -> (&'s Segment, u64, u64),
) -> impl Iterator<Item = &'s [T]> {
    std::iter::from_fn(move || {
        let (mut count, mut bytes) = (0, 0);
        while count < items.len().min(max_items) && bytes < COMMIT_BYTES {
            bytes += measure(&items[count]).2;
            count += 1;
        }
        let commit = items.split_off(..count).filter(|commit| !commit.is_empty())?;
        for next in items.iter().take(max_items) {
            let (segment, position, _) = measure(next);
            segment.prefetch(position);
        }
        Some(commit)
    })
}

fn tombstone<'k>(job: &Job<'_>, keyspace: u64, key: &'k [u8], now: u64) -> Result<Draft<'k>> {
    let encryption = &job.files.encryption;
    encryption.draft(RecordHeader::new(Kind::DELETE, keyspace, now), encryption.stored_key(key), &[])
}

/// Whether no later record has replaced or undone this one.
fn is_still_current(
    committer: &Committer<'_>,
    earlier: &View,
    (segment, record): (&Segment, &Record<'_>),
    write: &Write<'_>,
    id_ceiling: u64,
    guard: &Guard<'_>,
) -> Result<bool> {
    let (header, catalog) = (record.header(), &committer.view.catalog);
    Ok(match header.kind {
        Kind::BIND_NAMESPACE => catalog.by_id(header.keyspace).is_some(),
        Kind::DROP_NAMESPACE => {
            NamespaceName::of_whole_record(segment, record).is_ok_and(|name| catalog.get(&name.text).is_none())
        }
        Kind::RESERVE_IDS => record.number() == Some(id_ceiling),
        kind => {
            committer.keyspaces_are_current(earlier, write.keyspace())
                && write.find_replaced(committer.view, guard)?.map(|current| current.position)
                    == kind.is_put().then_some(record.position)
        }
    })
}
