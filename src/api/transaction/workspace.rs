//! What a transaction has read and written, and its commit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::overlay::{FirstDeadline, Overlay, Shortcuts};
use super::pending::Pending;
use super::writes::Writes;
use crate::api::instance::Instance;
use crate::api::snapshot::OpenSnapshot;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::{Guard, Lock};
use crate::engine::{Edit, Engine, Hit};
use crate::log::Kind;

pub struct Workspace {
    pub snapshot: Arc<OpenSnapshot>,
    namespaces: BTreeMap<Arc<str>, ReadWriteSet>,
    first_deadline: Arc<FirstDeadline>,
}

/// The transaction's read set and write set for one namespace.
#[derive(Default)]
struct ReadWriteSet {
    /// For each key that was read, the position of the record that the first read found. `None` if it was absent.
    reads: BTreeMap<Box<[u8]>, Option<u64>>,
    writes: Writes,
    /// Created for the first cursor, and shared by all.
    shortcuts: Option<Arc<Lock<Shortcuts>>>,
    /// Whether the namespace was scanned or counted. If so, any change to it is a conflict.
    is_read_whole: bool,
    /// The number of keys, including the transaction's writes. `None` until the first count.
    count: Option<u64>,
}

impl Workspace {
    pub fn new(snapshot: OpenSnapshot) -> Self {
        Self {
            snapshot: Arc::new(snapshot),
            namespaces: BTreeMap::new(),
            first_deadline: Arc::new(FirstDeadline(u64::MAX.into())),
        }
    }

    pub fn pending(&self, namespace: &str, key: &[u8]) -> Option<&Pending> {
        self.namespaces.get(namespace)?.writes.get(key)
    }

    pub fn note_read(&mut self, namespace: &Arc<str>, key: &[u8], hit: Option<&Hit<'_>>) {
        if let Some(hit) = hit {
            self.first_deadline.note(hit);
        }
        self.touch(namespace).reads.entry(key.into()).or_insert(hit.and_then(Hit::position));
    }

    pub fn note_write(&mut self, engine: &Engine, namespace: &Arc<str>, key: &[u8], pending: Pending) -> Result<()> {
        let touched = self.namespaces.entry(namespace.clone()).or_default();
        if let Some(count) = touched.count {
            let was_there = match touched.writes.get(key) {
                Some(earlier) => earlier.kind != Kind::DELETE,
                None => self.snapshot.find(engine, namespace, key, &engine.pin())?.is_some(),
            };
            touched.count = Some(count + u64::from(pending.kind != Kind::DELETE) - u64::from(was_there));
        }
        touched.writes.insert(key, pending);
        Ok(())
    }

    pub fn note_scan(&mut self, namespace: &Arc<str>) -> Overlay {
        let first_deadline = self.first_deadline.clone();
        let touched = self.touch(namespace);
        touched.is_read_whole = true;
        Overlay::new(touched.writes.clone(), first_deadline, touched.shortcuts.get_or_insert_default().clone())
    }

    pub fn count(&mut self, engine: &Engine, namespace: &Arc<str>, guard: &Guard<'_>) -> Result<u64> {
        let snapshot = &self.snapshot;
        let touched = self.namespaces.entry(namespace.clone()).or_default();
        touched.is_read_whole = true;
        if let Some(count) = touched.count {
            return Ok(count);
        }
        let mut count = snapshot.count(engine, namespace, guard)?;
        let mut writes = Vec::new();
        touched.writes.for_each(&mut |key, pending| writes.push((key, pending)));
        for (key, pending) in writes {
            let was_there = snapshot.find(engine, namespace, key, guard)?.is_some();
            count = count + u64::from(pending.kind != Kind::DELETE) - u64::from(was_there);
        }
        Ok(*touched.count.insert(count))
    }

    fn touch(&mut self, name: &Arc<str>) -> &mut ReadWriteSet {
        self.namespaces.entry(name.clone()).or_default()
    }

    /// A transaction without writes is serialized at its snapshot, so it needs no validation.
    pub fn commit(self, instance: &Instance) -> Result<()> {
        let Self { snapshot, namespaces, first_deadline } = self;
        let mut edits = Vec::new();
        for (namespace, touched) in &namespaces {
            touched.writes.for_each(&mut |key, pending| {
                let Pending { kind, ref value, expires_at, written_at } = *pending;
                edits.push(Edit { namespace, key, kind, value, expires_at, written_at: Some(written_at) });
            });
        }
        let mut snapshot = Some(snapshot);
        instance.write(|engine, guard| {
            if edits.is_empty() {
                return Ok(());
            }
            engine.write_all(edits.iter().copied(), guard, |committer| {
                // The snapshot is released here, so that the commit keeps no history for it. A second attempt to commit
                // therefore has nothing to validate against, and must fail.
                let snapshot = snapshot.take().ok_or_else(|| conflict("the store may have changed"))?;
                // An expired read is a conflict. Otherwise a transaction could renew a lease that has already expired.
                if engine.has_expired(first_deadline.0.load(Relaxed), snapshot.position - 1) {
                    return Err(conflict("a key that it read has expired"));
                }
                if committer.view.segments.active().end() == snapshot.position {
                    return Ok(());
                }
                namespaces.iter().try_for_each(|(name, touched)| touched.validate(name, engine, &snapshot, guard))
            })
        })
    }
}

impl ReadWriteSet {
    /// Validates the read set, under the write lock. If every read would return the same result now, the transaction
    /// can be serialized at this point.
    fn validate(&self, name: &str, engine: &Engine, snapshot: &OpenSnapshot, guard: &Guard<'_>) -> Result<()> {
        if self.is_read_whole && !snapshot.is_unchanged(&engine.current_state(), name) {
            return Err(conflict("a namespace that it counted or scanned has changed"));
        }
        for (key, &seen) in &self.reads {
            let found = engine.find(name, engine.context().hasher.hash(key), key, guard)?;
            let current = found.as_ref().map(|found| engine.hit(found)).transpose()?.flatten();
            if found.as_ref().map(|found| found.record.position) == seen || (current.is_none() && seen.is_none()) {
                continue;
            }
            // The position has changed, but that is not a conflict if compaction only moved the record.
            let is_moved_copy = match (seen, &found) {
                (Some(position), Some(now)) if now.record.header().moved => {
                    engine.is_copy_of(&snapshot.record(position)?, now, guard)?
                }
                _ => false,
            };
            let write = self.writes.get(key);
            let key = key[..key.len().min(80)].escape_ascii();
            if !is_moved_copy {
                return Err(conflict(&format!("key \"{key}\" has changed")));
            }
            // `set_ttl` on a large value writes a reference to its blob. If the blob has since been compressed or
            // decompressed into a new file, that reference is stale.
            let renewed = write.filter(|write| write.kind == Kind::PUT_BLOB);
            if renewed.zip(found).is_some_and(|(write, now)| **write.value != *now.record.value()) {
                return Err(conflict(&format!("the large value of key \"{key}\" has been converted")));
            }
        }
        Ok(())
    }
}

fn conflict(what: &str) -> Error {
    Error::new(ErrorKind::Conflict, format!("the transaction was not committed: {what} since it began; run it again"))
}
