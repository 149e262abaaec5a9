//! What happens around the store: the clock is changed, files vanish, and a reader tries to keep up.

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
    pub(super) fn advance_clock(&mut self, most_ms: u64) {
        self.settle();
        self.clock.fetch_add(self.rng.u64(..most_ms), Relaxed);
        self.promises.expire(self.now());
    }

    /// A key stays expired once a writer has seen that and closed, so that comes first.
    pub(super) fn set_clock_back(&mut self) {
        self.disk.machine().plan.failure = None;
        // The first writers may have had a sync fail, and so be unable to record anything.
        for _ in 0..2 {
            self.close_writers();
            self.open();
        }
        if self.next_life.is_some() {
            return;
        }
        // The backup knows nothing of what has expired since it was made.
        self.disk.machine().storage.listings.remove(Path::new(BACKUP));
        self.promises.backup = Promises::new(self.may_evict).backup;
        self.promises.backup.later = vec![self.promises.current().clone()];
        self.follower.iter().for_each(|follower| follower.instance.engine().unwrap().refresh(true).unwrap());
        let lately = self.now() - self.rng.u64(..300).min(self.now() / 2);
        self.clock.store(self.rng.choice([lately, 1_000_000]).unwrap().min(lately), Relaxed);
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

    /// Has the reader catch up while calls may fail. Once they work, it must be right without being reopened.
    pub(super) fn follow(&mut self) -> Option<()> {
        if self.follower.is_none() {
            self.follower = self.attempt(|run| run.open_follower());
        }
        let follower = self.follower.clone()?;
        self.attempt(|_| follower.instance.maintenance()?.maintain(false));
        self.attempt(|_| Contents::of(&follower));
        self.disk.machine().is_quiet = true;
        let found = Contents::of(&follower).unwrap_or_else(|error| panic!("the reader has not recovered: {error}"));
        self.disk.machine().is_quiet = false;
        self.promises.clone().resume(&found, Loss::Nothing);
        Some(())
    }

    /// Removes a file that only saves time or space.
    pub(super) fn lose_spare_file(&mut self) -> Option<()> {
        let is_spare =
            |name: &str| matches!(Role::of(name), Role::Hint(_)) || [names::CHECKPOINT, names::RESERVE].contains(&name);
        let names = self.names_in_store(is_spare);
        let name = self.rng.choice(names)?;
        self.remove(&name);
        Some(())
    }

    /// Ends the run by removing files without which the next write is lost. No writer may call that synced.
    pub fn lose_the_store(&mut self) {
        self.disk.machine().plan.failure = None;
        self.close_writers();
        self.open();
        let lost: [fn(&str) -> bool; 3] =
            [|_| true, |name| name == names::MANIFEST, |name| matches!(Role::of(name), Role::Segment(_))];
        let is_lost = self.rng.choice(lost).unwrap();
        self.names_in_store(is_lost).iter().for_each(|name| self.remove(name));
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
