//! What a transaction has read and written, and its commit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::overlay::{FirstDeadline, Overlay, Scans};
use super::pending::Pending;
use super::validation::{ScannedRanges, check_unchanged, conflict, quote};
use super::writes::Writes;
use crate::api::instance::Instance;
use crate::api::key_range::KeyRanges;
use crate::api::snapshot::OpenSnapshot;
use crate::base::Result;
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
    scans: Option<Arc<Lock<Scans>>>,
    /// The number of keys, including the transaction's writes. `None` until the first count. After that, any change to
    /// the namespace is a conflict.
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
        Overlay::new(touched.writes.clone(), first_deadline, touched.scans.get_or_insert_default().clone())
    }

    pub fn count(&mut self, engine: &Engine, namespace: &Arc<str>, guard: &Guard<'_>) -> Result<u64> {
        let snapshot = &self.snapshot;
        let touched = self.namespaces.entry(namespace.clone()).or_default();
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
        let mut scanned = Vec::new();
        for (namespace, touched) in &namespaces {
            let covered = touched.scans.as_ref().map_or(Vec::new(), |scans| scans.lock().covered.clone());
            let ranges = KeyRanges::new(covered);
            if !ranges.is_empty() {
                scanned.push((&**namespace, ranges));
            }
        }
        let mut scanned = ScannedRanges::new(scanned, &snapshot);
        let mut snapshot = Some(snapshot);
        instance.write(|engine, guard| {
            if edits.is_empty() {
                return Ok(());
            }
            if let Some(snapshot) = &snapshot {
                scanned.validate_early(engine, snapshot, guard)?;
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
                scanned.validate(engine, &snapshot, guard)?;
                namespaces.iter().try_for_each(|(name, touched)| touched.validate(name, engine, &snapshot, guard))
            })
        })
    }
}

impl ReadWriteSet {
    /// Validates the read set, under the write lock. If every read would return the same result now, the transaction
    /// can be serialized at this point.
    fn validate(&self, name: &str, engine: &Engine, snapshot: &OpenSnapshot, guard: &Guard<'_>) -> Result<()> {
        if self.count.is_some() && !snapshot.is_unchanged(&engine.current_state(), name) {
            return Err(conflict("a namespace that it counted has changed"));
        }
        for (key, &seen) in &self.reads {
            let Some(copy) = check_unchanged(engine, snapshot, (name, key), seen, guard)? else { continue };
            // `set_ttl` on a large value writes a reference to its blob. If the blob has since been compressed or
            // decompressed into a new file, that reference is stale.
            let renewed = self.writes.get(key).filter(|write| write.kind == Kind::PUT_BLOB);
            if renewed.is_some_and(|write| **write.value != *copy.record.value()) {
                return Err(conflict(&format!("the large value of key {} has been converted", quote(key))));
            }
        }
        Ok(())
    }
}
