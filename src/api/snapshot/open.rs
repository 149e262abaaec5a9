//! A snapshot that is open in an engine: what is behind snapshots, transactions, cursors and backups.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use crate::api::instance::Instance;
use crate::base::Result;
use crate::concurrency::{Guard, Lock};
use crate::engine::{Engine, SnapshotView};
use crate::index::KeySet;
use crate::state::{Keyspace, State};
use crate::sys::fork;

/// Closed when dropped.
pub struct OpenSnapshot {
    instance: Arc<Instance>,
    generation: u32,
    snapshot: SnapshotView,
    /// By keyspace, so that every scan of this snapshot goes in the same order.
    plans: Lock<BTreeMap<u64, Option<WalkPlan>>>,
}

/// The way that a scan takes through a keyspace.
#[derive(Clone, Copy)]
pub struct WalkPlan {
    /// The hash that it starts at, and how many each of its first steps covers.
    pub start: u64,
    pub step: u64,
    /// Decided after those.
    pub goes_by_log: Option<bool>,
}

impl OpenSnapshot {
    pub fn take(instance: &Arc<Instance>) -> Result<Self> {
        Ok(Self::take_with(instance, |_, _| ())?.0)
    }

    /// Also lets `capture` look at the state as of that moment.
    pub fn take_with<T>(instance: &Arc<Instance>, capture: impl FnOnce(&Engine, &State) -> T) -> Result<(Self, T)> {
        let (snapshot, captured) =
            instance.enter(|engine, guard| engine.open_snapshot(guard, |state| capture(engine, state)))?;
        Ok((
            Self { instance: instance.clone(), generation: fork::generation(), snapshot, plans: Lock::default() },
            captured,
        ))
    }

    /// It may take long, and so is not called within [`OpenSnapshot::enter`].
    pub fn key_order(&self, keyspace: &Arc<Keyspace>) -> Result<KeySet> {
        match self.enter(|engine, _| Ok(engine.ready_key_order(&self.snapshot, keyspace)))? {
            Some(keys) => Ok(keys),
            None => self.instance.engine()?.key_order(&self.snapshot, keyspace),
        }
    }

    pub fn is_ordered(&self) -> bool {
        self.instance.options.ordered
    }

    pub fn plan_for<T>(&self, keyspace: &Keyspace, decide: impl FnOnce(&mut Option<WalkPlan>) -> T) -> T {
        decide(self.plans.lock().entry(keyspace.id).or_default())
    }

    #[inline]
    pub fn enter<T>(&self, call: impl FnOnce(&Engine, &Guard<'_>) -> Result<T>) -> Result<T> {
        self.instance.enter_as_child(self.generation, |engine, guard| {
            engine.view(guard).or_else(|_| engine.catch_up().and_then(|()| engine.view(guard)))?;
            // A file that went missing because the store closed is no damage.
            call(engine, guard).or_else(|error| engine.check_open().and(Err(error)))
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
        let _ = self.instance.enter_as_child(self.generation, |engine, _| {
            engine.close_snapshot(&self.snapshot);
            Ok(())
        });
    }
}
