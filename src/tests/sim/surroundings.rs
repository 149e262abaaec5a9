//! Events outside the writers: the clock changes, files are removed, and a follower catches up.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use super::Run;
use super::audit::{BACKUP, STORE};
use super::promises::{Loss, Promises};
use crate::api::Writer;
use crate::base::ErrorKind;
use crate::log::names::{self, Role};
use crate::tests::contents::Contents;

impl Run {
    pub(super) fn advance_clock(&mut self, max_ms: u64) {
        self.finish_step();
        self.clock.fetch_add(self.rng.u64(..max_ms), Relaxed);
        self.promises.expire(self.now());
    }

    /// Sets the clock back. A key is sure to stay expired only after a writer has closed, so this reopens them first.
    pub(super) fn set_clock_back(&mut self) {
        self.disk.machine().plan.failure = None;
        // The first writers may have had a sync fail, and so be unable to record anything.
        for _ in 0..2 {
            self.close_writers();
            self.open();
        }
        if self.pending_restart.is_some() {
            return;
        }
        // The backup knows nothing of what has expired since it was made.
        self.disk.machine().storage.listings.remove(Path::new(BACKUP));
        self.promises.backup = Promises::new(self.may_evict).backup;
        self.promises.backup.later = vec![self.promises.current().clone()];
        if let Some(follower) = &self.follower {
            follower.instance.engine().unwrap().refresh(true).unwrap();
        }
        let recent = self.now() - self.rng.u64(..300).min(self.now() / 2);
        self.clock.store(self.rng.choice([recent, 1_000_000]).unwrap().min(recent), Relaxed);
        self.check_contents(Loss::Nothing);
    }

    fn close_writers(&mut self) {
        self.snapshot = None;
        for db in std::mem::take(&mut self.writers) {
            if self.attempt(|_| db.close()).is_some() {
                self.promises.sync_all_but(0);
            }
        }
    }

    /// Lets the follower catch up while calls may fail. Once they succeed, it must be correct without being reopened.
    pub(super) fn follow(&mut self) -> Option<()> {
        if self.follower.is_none() {
            self.follower = self.attempt(|run| run.open_follower());
        }
        let follower = self.follower.clone()?;
        self.attempt(|_| follower.instance.maintenance()?.maintain(false));
        self.attempt(|_| Contents::of(&follower));
        self.disk.machine().faults_paused = true;
        let found = Contents::of(&follower).unwrap_or_else(|error| panic!("the reader has not recovered: {error}"));
        self.disk.machine().faults_paused = false;
        self.promises.clone().resume(&found, Loss::Nothing);
        Some(())
    }

    /// Removes a file that the store can do without: a hint, the checkpoint or the reserve.
    pub(super) fn remove_optional_file(&mut self) -> Option<()> {
        let is_optional =
            |name: &str| matches!(Role::of(name), Role::Hint(_)) || [names::CHECKPOINT, names::RESERVE].contains(&name);
        let names = self.names_in_store(is_optional);
        let name = self.rng.choice(names)?;
        self.remove(&name);
        Some(())
    }

    /// Ends the run by removing essential files. After that, no writer may report a write as synced.
    pub fn remove_essential_files(&mut self) {
        self.disk.machine().plan.failure = None;
        self.close_writers();
        self.open();
        let lost: [fn(&str) -> bool; 3] =
            [|_| true, |name| name == names::MANIFEST, |name| matches!(Role::of(name), Role::Segment(_))];
        let is_lost = self.rng.choice(lost).unwrap();
        for name in &self.names_in_store(is_lost) {
            self.remove(name);
        }
        for db in &self.writers {
            let error = db.put(b"lost", b"").and_then(|()| db.sync()).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::NeedsReopen, "{error}");
        }
    }

    fn names_in_store(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let machine = self.disk.machine();
        machine.storage.listings[Path::new(STORE)].names().keys().filter(|name| is_wanted(name)).cloned().collect()
    }

    fn remove(&self, name: &str) {
        self.disk.machine().storage.listings.get_mut(Path::new(STORE)).unwrap().change(Some(name), None);
    }
}
