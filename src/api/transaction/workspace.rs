//! What a transaction has read and written, and its commit.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::api::instance::Instance;
use crate::api::snapshot::OpenSnapshot;
use crate::api::writer::Update;
use crate::base::limits::copy_of;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::Guard;
use crate::engine::{Edit, Engine, Hit, Payload};
use crate::log::{Kind, LargeValue};

pub struct Workspace {
    pub snapshot: Arc<OpenSnapshot>,
    namespaces: BTreeMap<Arc<str>, Touched>,
    first_deadline: Arc<FirstDeadline>,
}

/// The first deadline among the keys that a transaction has read, by a get or through a cursor.
struct FirstDeadline(AtomicU64);

impl FirstDeadline {
    fn note(&self, hit: &Hit<'_>) {
        if hit.expires_at != 0 && hit.record.is_some() {
            self.0.fetch_min(hit.expires_at, Relaxed);
        }
    }
}

/// What a cursor needs to know of its transaction, if it has one.
#[derive(Default)]
pub struct Overlay(Option<(Arc<Accesses>, Arc<FirstDeadline>)>);

impl Overlay {
    #[inline]
    pub fn pending(&self, key: &[u8]) -> Option<&Pending> {
        self.0.as_ref()?.0.get(key)?.write.as_ref()
    }

    /// The keys that have a write waiting, from `start` on or back.
    pub fn written_from<'a>(
        &'a self,
        start: Bound<&[u8]>,
        is_reversed: bool,
    ) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let bounds = if is_reversed { (Bound::Unbounded, start) } else { (start, Bound::Unbounded) };
        let mut range = self.0.as_ref().map(|(keys, _)| keys.range::<[u8], _>(bounds)).unwrap_or_default();
        let accesses = std::iter::from_fn(move || if is_reversed { range.next_back() } else { range.next() });
        accesses.filter(|(_, access)| access.write.is_some()).map(|(key, _)| &**key)
    }

    #[inline]
    pub fn note_read(&self, hit: &Hit<'_>) {
        self.0.iter().for_each(|(_, first_deadline)| first_deadline.note(hit));
    }
}

type Accesses = BTreeMap<Box<[u8]>, Access>;

/// The part of one namespace that the transaction has used.
#[derive(Default)]
struct Touched {
    /// Copied if it changes while a cursor has it.
    keys: Arc<Accesses>,
    is_read_whole: bool,
    /// Once the keys have been counted: how many there are, with the transaction's writes.
    count: Option<u64>,
}

#[derive(Clone, Default)]
struct Access {
    /// What the first read found: the position of a record, or none.
    read: Option<Option<u64>>,
    write: Option<Pending>,
}

/// A write that waits for the commit.
#[derive(Clone)]
pub struct Pending {
    pub kind: Kind,
    value: Arc<Vec<u8>>,
    expires_at: u64,
    written_at: u64,
}

impl Pending {
    pub fn new(engine: &Engine, update: Update<'_>) -> Result<Self> {
        let written_at = update.written_at.unwrap_or_else(|| engine.clock().write_time());
        Ok(Self {
            kind: update.kind,
            value: Arc::new(copy_of(&update.value)?),
            expires_at: update.expires_at,
            written_at,
        })
    }

    pub fn hit(&self, engine: &Engine) -> Option<Hit<'_>> {
        let payload = match self.kind {
            Kind::PUT => Payload::Inline(&self.value),
            Kind::PUT_BLOB => Payload::Blob(LargeValue::decode(&self.value)?),
            _ => return None,
        };
        let Self { written_at, expires_at, .. } = *self;
        (expires_at == 0 || expires_at > engine.clock().now()).then_some(Hit {
            payload,
            written_at,
            expires_at,
            record: None,
        })
    }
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
        self.namespaces.get(namespace)?.keys.get(key)?.write.as_ref()
    }

    pub fn note_read(&mut self, namespace: &Arc<str>, key: &[u8], hit: Option<&Hit<'_>>) {
        hit.inspect(|hit| self.first_deadline.note(hit));
        self.touch(namespace).change(key, |access| _ = access.read.get_or_insert(hit.and_then(Hit::position)));
    }

    pub fn note_write(&mut self, engine: &Engine, namespace: &Arc<str>, key: &[u8], pending: Pending) -> Result<()> {
        let touched = self.namespaces.entry(namespace.clone()).or_default();
        if let Some(count) = touched.count {
            let was_there = match touched.keys.get(key).and_then(|access| access.write.as_ref()) {
                Some(earlier) => earlier.kind != Kind::DELETE,
                None => self.snapshot.find(engine, namespace, key, &engine.pin())?.is_some(),
            };
            touched.count = Some(count + u64::from(pending.kind != Kind::DELETE) - u64::from(was_there));
        }
        touched.change(key, |access| access.write = Some(pending));
        Ok(())
    }

    pub fn note_read_of_all(&mut self, namespace: &Arc<str>) -> Overlay {
        let touched = self.touch(namespace);
        touched.is_read_whole = true;
        Overlay(Some((touched.keys.clone(), self.first_deadline.clone())))
    }

    pub fn count(&mut self, engine: &Engine, namespace: &Arc<str>, guard: &Guard<'_>) -> Result<u64> {
        let (snapshot, touched) = (&self.snapshot, self.namespaces.entry(namespace.clone()).or_default());
        touched.is_read_whole = true;
        if let Some(count) = touched.count {
            return Ok(count);
        }
        let mut count = snapshot.count(engine, namespace, guard)?;
        for (key, pending) in touched.keys.iter().filter_map(|(key, access)| Some((key, access.write.as_ref()?))) {
            let was_there = snapshot.find(engine, namespace, key, guard)?.is_some();
            count = count + u64::from(pending.kind != Kind::DELETE) - u64::from(was_there);
        }
        Ok(*touched.count.insert(count))
    }

    fn touch(&mut self, name: &Arc<str>) -> &mut Touched {
        self.namespaces.entry(name.clone()).or_default()
    }

    /// A transaction that wrote nothing took place at its start, and needs no check.
    pub fn commit(self, instance: &Instance) -> Result<()> {
        let Self { snapshot, namespaces, first_deadline } = self;
        let edits = namespaces.iter().flat_map(|(namespace, touched)| {
            touched.keys.iter().filter_map(|(key, access)| {
                let Pending { kind, ref value, expires_at, written_at } = *access.write.as_ref()?;
                Some(Edit { namespace, key, kind, value, expires_at, written_at: Some(written_at) })
            })
        });
        let mut snapshot = Some(snapshot);
        instance.write(|engine, guard| {
            if edits.clone().next().is_none() {
                return Ok(());
            }
            engine.write_all(edits.clone(), guard, |lock| {
                // The snapshot is released here, so that the commit keeps no history for it.
                let Some(snapshot) = snapshot.take() else { return Ok(()) };
                // Otherwise renewing a lease that has run out would bring it back.
                if engine.has_expired(first_deadline.0.load(Relaxed), snapshot.position - 1) {
                    return Err(conflict("a key that it read has expired"));
                }
                if lock.view.segments.active().end() == snapshot.position {
                    return Ok(());
                }
                namespaces.iter().try_for_each(|(name, touched)| touched.validate(name, engine, &snapshot, guard))
            })
        })
    }
}

impl Touched {
    fn change(&mut self, key: &[u8], change: impl FnOnce(&mut Access)) {
        let keys = Arc::make_mut(&mut self.keys);
        match keys.get_mut(key) {
            Some(access) => change(access),
            None => change(keys.entry(key.into()).or_default()),
        }
    }

    /// Runs under the write lock. If every read would give the same now, the transaction may take place now.
    fn validate(&self, name: &str, engine: &Engine, snapshot: &OpenSnapshot, guard: &Guard<'_>) -> Result<()> {
        if self.is_read_whole && !snapshot.is_unchanged(&engine.state(), name) {
            return Err(conflict("a namespace that it counted or scanned has changed"));
        }
        for (key, access) in &*self.keys {
            let Some(seen) = access.read else { continue };
            let found = engine.find(name, engine.context().hasher.hash(key), key, guard)?;
            let current = found.as_ref().map(|found| engine.hit(found)).transpose()?.flatten();
            if found.as_ref().map(|found| found.record.position) == seen || (current.is_none() && seen.is_none()) {
                continue;
            }
            // A compaction may only have moved it.
            let is_moved_copy = match (seen, &found) {
                (Some(position), Some(now)) if now.record.label().moved => {
                    engine.is_copy_of(&snapshot.record(position)?, now, guard)?
                }
                _ => false,
            };
            let key = key[..key.len().min(80)].escape_ascii();
            if !is_moved_copy {
                return Err(conflict(&format!("key \"{key}\" has changed")));
            }
            // A new deadline for a large value names its blob, which a conversion has replaced.
            let renewed = access.write.as_ref().filter(|write| write.kind == Kind::PUT_BLOB);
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
