//! A snapshot that is registered with the engine. `Snapshot`, transactions, cursors and backups are built on it.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use crate::api::instance::{Instance, check_generation};
use crate::base::{Error, Result};
use crate::concurrency::{Guard, Lock};
use crate::engine::{Engine, SnapshotView};
use crate::index::KeySet;
use crate::state::{Keyspace, SavedKeys, State};
use crate::sys::fork;

/// Closed when dropped.
pub struct OpenSnapshot {
    instance: Arc<Instance>,
    generation: u32,
    snapshot: SnapshotView,
    /// One plan for each keyspace id, so that all scans of this snapshot return keys in the same order.
    plans: Lock<BTreeMap<u64, Option<WalkPlan>>>,
}

/// The order in which an unordered scan visits a keyspace.
#[derive(Clone, Copy)]
pub struct WalkPlan {
    /// The hash at which the scan starts.
    pub start: u64,
    /// The width of the hash range that each of the first steps covers.
    pub step: u64,
    /// Whether the rest of the scan reads the log instead of the index. `None` until the first steps are done.
    pub uses_log_order: Option<bool>,
}

impl OpenSnapshot {
    pub fn take(instance: &Arc<Instance>) -> Result<Self> {
        Ok(Self::take_with(instance, |_, _| ())?.0)
    }

    /// Takes a snapshot, and calls `capture` with the state at the same point in the log.
    pub fn take_with<T>(instance: &Arc<Instance>, capture: impl FnOnce(&Engine, &State) -> T) -> Result<(Self, T)> {
        let (snapshot, captured) =
            instance.enter(|engine, guard| engine.open_snapshot(guard, |state| capture(engine, state)))?;
        Ok((
            Self { instance: instance.clone(), generation: fork::generation(), snapshot, plans: Lock::default() },
            captured,
        ))
    }

    /// The keys of the keyspace in sorted order. Building them can be slow, so do not call this within
    /// [`OpenSnapshot::enter`], which holds an RCU guard.
    pub fn key_order(&self, keyspace: &Arc<Keyspace>) -> Result<KeySet> {
        match self.enter(|engine, _| Ok(engine.ready_key_order(&self.snapshot, keyspace)))? {
            Some(keys) => Ok(keys),
            None => {
                let engine = self.instance.engine()?;
                let keys = engine.key_order(&self.snapshot, keyspace);
                keys.map_err(|error| engine.explain_snapshot_error(&self.snapshot, error))
            }
        }
    }

    /// See [`Engine::saved_keys`].
    pub fn saved_keys(&self, keyspace: &Keyspace) -> Result<Option<SavedKeys>> {
        self.enter(|engine, _| Ok(engine.saved_keys(&self.snapshot, keyspace)))
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        check_generation(self.generation)?;
        if self.instance.is_closed() { Err(Error::closed()) } else { Ok(()) }
    }

    pub fn is_ordered(&self) -> bool {
        self.instance.options.ordered
    }

    pub fn plan_for<T>(&self, keyspace: &Keyspace, decide: impl FnOnce(&mut Option<WalkPlan>) -> T) -> T {
        decide(self.plans.lock().entry(keyspace.id).or_default())
    }

    #[inline]
    pub fn enter<T>(&self, call: impl FnOnce(&Engine, &Guard<'_>) -> Result<T>) -> Result<T> {
        self.instance.enter_unless_forked(self.generation, |engine, guard| {
            engine.view(guard).or_else(|_| engine.catch_up().and_then(|()| engine.view(guard)))?;
            engine.check_snapshot(&self.snapshot)?;
            call(engine, guard).map_err(|error| engine.explain_snapshot_error(&self.snapshot, error))
        })
    }
}

impl Deref for OpenSnapshot {
    type Target = SnapshotView;

    fn deref(&self) -> &SnapshotView {
        &self.snapshot
    }
}

impl Drop for OpenSnapshot {
    fn drop(&mut self) {
        let _ = self.instance.enter_unless_forked(self.generation, |engine, _| {
            engine.close_snapshot(&self.snapshot);
            Ok(())
        });
    }
}
