//! `--keep`: removing the objects that no kept moment needs.
//!
//! The kept moments start at one base. A later entry refers to an earlier object only if that base does too.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::Notify;
use super::entry::{COPIES_PREFIX, ENTRIES_PREFIX, ObjectId};
use super::replica::Replica;
use crate::base::Result;
use crate::sys::wall_clock_ms;

pub struct Pruner {
    keep: Duration,
    notify: Notify,
    /// Returns the number of the base before which it has finished.
    running: Option<JoinHandle<u64>>,
    finished_before: u64,
}

impl Pruner {
    pub fn new(keep: Duration, notify: Notify) -> Self {
        Self { keep, notify, running: None, finished_before: 0 }
    }

    /// Removes old objects in the background, so that shipping does not wait. Does nothing if that is still under way.
    pub fn start(&mut self, replica: &Arc<Replica>) {
        if self.running.as_ref().is_some_and(|thread| !thread.is_finished()) {
            return;
        }
        self.finished_before =
            self.running.take().and_then(|thread| thread.join().ok()).unwrap_or(self.finished_before);
        let Self { keep, notify, finished_before, .. } = *self;
        let replica = replica.clone();
        let work = move || {
            remove_old_objects(&replica, keep, finished_before).unwrap_or_else(|error| {
                notify(&format!("cannot remove old objects: {error}"));
                finished_before
            })
        };
        self.running = thread::Builder::new().spawn(work).ok();
    }
}

fn remove_old_objects(replica: &Replica, keep: Duration, finished_before: u64) -> Result<u64> {
    let now = wall_clock_ms();
    let cutoff = now.saturating_sub(keep.as_millis().try_into().unwrap_or(u64::MAX));
    let labels = replica.base_labels()?;
    // A label from the future was made by a wrong clock, and must not stop the removal for ever.
    let old = labels.iter().take_while(|label| label.time <= cutoff || label.time > now).count();
    let first_kept = labels[..old].iter().rposition(|label| label.time <= cutoff).unwrap_or(0);
    let Some(base) = labels.get(first_kept).filter(|label| label.number > finished_before) else {
        return Ok(finished_before);
    };
    let needed: HashSet<ObjectId> =
        replica.read_entry(base.number)?.files.values().flatten().map(|extent| extent.object).collect();
    // Remove the labels first, so that the replica never offers a moment that it cannot restore.
    for label in &labels[..first_kept] {
        replica.target.remove(&label.name())?;
    }
    for prefix in [ENTRIES_PREFIX, COPIES_PREFIX] {
        replica.target.list(prefix, "", &mut |name| {
            match ObjectId::parse(name) {
                Some(id) if id.entry >= base.number => return Ok(ControlFlow::Break(())),
                Some(id) if !needed.contains(&id) => replica.target.remove(name)?,
                _ => {}
            }
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok(base.number)
}
