//! Checking at commit that what a transaction has read is unchanged: single keys, and the ranges that it scanned.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::api::key_range::KeyRanges;
use crate::api::snapshot::OpenSnapshot;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Guard;
use crate::engine::Engine;
use crate::log::{KeyHash, Kind};
use crate::state::Found;

pub fn conflict(what: &str) -> Error {
    Error::new(ErrorKind::Conflict, format!("the transaction was not committed: {what} since it began; run it again"))
}

pub fn quote(key: &[u8]) -> String {
    format!("\"{}\"", key[..key.len().min(80)].escape_ascii())
}

/// Fails if a key no longer has the record at position `seen`, where `None` means that the key was absent.
///
/// If compaction has only moved the record, that is no conflict, and the copy is returned.
pub fn check_unchanged<'a>(
    engine: &'a Engine,
    snapshot: &OpenSnapshot,
    (namespace, key): (&str, &[u8]),
    seen: Option<u64>,
    guard: &'a Guard<'_>,
) -> Result<Option<Found<'a>>> {
    let found = engine.find(namespace, engine.context().hash(key), key, guard)?;
    let is_absent = found.as_ref().is_none_or(|found| engine.is_expired(found));
    if found.as_ref().map(|found| found.record.position) == seen || is_absent && seen.is_none() {
        return Ok(None);
    }
    if let (Some(position), Some(now)) = (seen, found)
        && now.record.header().moved
        && engine.is_copy_of(&snapshot.record(position)?, &now, guard)?
    {
        return Ok(Some(now));
    }
    Err(conflict(&format!("key {} has changed", quote(key))))
}

/// The ranges that a transaction has scanned. They are validated by reading the log that was written since its snapshot.
pub struct ScannedRanges<'a> {
    namespaces: Vec<(&'a str, KeyRanges)>,
    /// The commits before this position have been checked.
    checked_to: u64,
    /// The positions of the replaced records that are known to be outside the ranges.
    outside: HashSet<u64>,
}

impl<'a> ScannedRanges<'a> {
    pub fn new(namespaces: Vec<(&'a str, KeyRanges)>, snapshot: &OpenSnapshot) -> Self {
        Self { namespaces, checked_to: snapshot.position, outside: HashSet::new() }
    }

    /// Does most of [`ScannedRanges::validate`] before the write lock is taken, so that little is left to do under it.
    pub fn validate_early(&mut self, engine: &Engine, snapshot: &OpenSnapshot, guard: &Guard<'_>) -> Result<()> {
        if self.namespaces.is_empty() {
            return Ok(());
        }
        match engine.catch_up().and_then(|()| self.validate(engine, snapshot, guard)) {
            // Without the lock, the index may point into a segment that another process has just removed.
            Err(error) if error.missing_file().is_some() => Ok(()),
            outcome => outcome,
        }
    }

    /// Fails if a commit that has not been checked yet has changed, added or removed a key in one of the ranges.
    pub fn validate(&mut self, engine: &Engine, snapshot: &OpenSnapshot, guard: &Guard<'_>) -> Result<()> {
        if self.namespaces.is_empty() {
            return Ok(());
        }
        let state = engine.current_state();
        let (view, end) = (state.view.clone(), state.position);
        let mut changed = HashMap::new();
        let mut lacks_tombstones = false;
        for (name, ranges) in self.namespaces.iter().filter(|(name, _)| !snapshot.is_unchanged(&state, name)) {
            let keyspace = match (snapshot.view.catalog.get(name), view.catalog.get(name)) {
                // A state that was reloaded has a new history, and new keyspaces.
                _ if !Arc::ptr_eq(&snapshot.history, &state.history) => None,
                (Some(then), Some(now)) if Arc::ptr_eq(then, now) => Some(now),
                (None, now) => now,
                // Eviction drops a namespace once it is empty.
                (Some(then), None) if then.index.len() == 0 => {
                    lacks_tombstones = true;
                    Some(then)
                }
                _ => None,
            };
            let keyspace =
                keyspace.ok_or_else(|| conflict("a namespace that it scanned has been cleared or reloaded"))?;
            changed.insert(keyspace.id, (*name, ranges));
        }
        drop(state);
        if changed.is_empty() {
            self.checked_to = end;
            return Ok(());
        }

        let check_key = |namespace: &str, key: &[u8]| {
            let seen = snapshot.find(engine, namespace, key, guard)?.filter(|found| !engine.is_expired(found));
            check_unchanged(engine, snapshot, (namespace, key), seen.map(|found| found.record.position), guard)
                .map(drop)
        };
        let is_complete = view.segments.for_each_record(self.checked_to..end, |record| {
            let header = record.header();
            lacks_tombstones |= header.kind == Kind::EVICT;
            let is_about_key = header.kind.is_put() || header.kind == Kind::DELETE;
            match changed.get(&header.keyspace) {
                Some((namespace, ranges)) if is_about_key && ranges.contains(record.key()) => {
                    if header.kind.is_put() && !header.moved {
                        return Err(conflict(&format!("key {} has changed in a scanned range", quote(record.key()))));
                    }
                    // A copy may stand for a put whose segment is gone, and a tombstone may be for an expired key.
                    check_key(namespace, record.key())
                }
                _ => Ok(()),
            }
        })?;
        // Keys may have been removed without a tombstone that is still in the log. The history has their last records.
        if lacks_tombstones || !is_complete {
            for (&keyspace, (namespace, ranges)) in &changed {
                let mut replaced = Vec::new();
                snapshot.history.seen_by(snapshot.position, keyspace, KeyHash::ALL, &mut replaced);
                replaced.retain(|position| !self.outside.contains(position));
                for position in replaced {
                    let found = snapshot.record(position)?;
                    if ranges.contains(found.record.key()) {
                        check_key(namespace, found.record.key())?;
                    } else {
                        self.outside.insert(position);
                    }
                }
            }
        }
        self.checked_to = end;
        Ok(())
    }
}
