//! Tracks the commits and syncs so far, which determine the contents that the store may have after a crash.

use std::collections::BTreeSet;
use std::rc::Rc;

use crate::tests::contents::Contents;

/// The store after one commit.
#[derive(Clone, Default)]
pub struct State {
    pub contents: Contents,
    /// The record ids that this commit and those before it have used.
    pub ids: BTreeSet<u64>,
}

/// How much a restart may have lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Nothing,
    /// Only data that a failed sync left unwritten in the page cache. Other unsynced data survives, still unsynced.
    Evicted,
    Unsynced,
}

#[derive(Clone)]
pub struct Promises {
    /// From the last synced commit to the last acknowledged one.
    commits: Vec<Rc<State>>,
    /// Commits that are in progress or have failed. Each may still become visible, until a later commit succeeds.
    in_doubt: Vec<Rc<State>>,
    /// Whether anything has been committed. Until then, a power cut may undo the creation of the store.
    pub store_exists: bool,
    /// Damage to the log below this position must not be mistaken for a torn tail.
    pub min_watermark: u64,
    pub backup: BackupPromises,
}

#[derive(Clone, Default)]
pub struct BackupPromises {
    /// What the last complete backup holds.
    pub complete: Option<Rc<State>>,
    /// Every state of the store since then. An interrupted backup may have reached any of them.
    pub later: Vec<Rc<State>>,
    pub is_interrupted: bool,
}

impl Promises {
    pub fn new(may_drop_namespaces: bool) -> Self {
        let empty =
            Rc::new(State { contents: Contents { may_drop_namespaces, ..Contents::default() }, ..State::default() });
        let backup = BackupPromises { later: vec![empty.clone()], ..BackupPromises::default() };
        Self { commits: vec![empty], in_doubt: Vec::new(), store_exists: false, min_watermark: 0, backup }
    }

    pub fn current(&self) -> &Rc<State> {
        self.commits.last().unwrap()
    }

    pub fn begin(&mut self, next: Rc<State>) {
        self.in_doubt.push(next);
    }

    pub fn acknowledge(&mut self, next: Rc<State>) {
        self.store_exists = true;
        self.in_doubt.clear();
        self.advance(next);
    }

    fn advance(&mut self, next: Rc<State>) {
        self.backup.later.push(next.clone());
        self.commits.push(next);
    }

    /// Notes that a sync has covered all but the last `unsynced` commits.
    pub fn sync_all_but(&mut self, unsynced: usize) {
        self.commits.drain(..self.commits.len().saturating_sub(unsynced + 1));
    }

    /// Checks the contents found after a restart, and makes them the current state.
    pub fn resume(&mut self, found: &Contents, loss: Loss) {
        let oldest = if loss == Loss::Nothing { self.commits.len() - 1 } else { 0 };
        let matches = |state: &&Rc<State>| state.contents.allows(found);
        // Several commits may have had these contents. Only the earliest is sure to have survived.
        let Some(state) = self.commits[oldest..].iter().chain(&self.in_doubt).find(matches).cloned() else {
            let synced = &self.commits[0].contents;
            let current = &self.current().contents;
            panic!(
                "the store holds no allowed prefix of its commits (loss: {loss:?})\n\
                 against the last synced commit: {}\nagainst the last acknowledged one: {}",
                found.difference_from(synced),
                found.difference_from(current),
            );
        };
        match loss {
            Loss::Nothing => {}
            Loss::Evicted => self.in_doubt.extend(self.commits.iter().cloned()),
            Loss::Unsynced => (self.commits, self.in_doubt) = (Vec::new(), Vec::new()),
        }
        let contents = Contents { may_drop_namespaces: state.contents.may_drop_namespaces, ..found.clone() };
        self.advance(Rc::new(State { contents, ids: state.ids.clone() }));
    }

    /// Removes what has expired from every state.
    pub fn expire(&mut self, now: u64) {
        let BackupPromises { complete, later, .. } = &mut self.backup;
        for state in self.commits.iter_mut().chain(&mut self.in_doubt).chain(complete).chain(later) {
            if state.contents.has_expired_keys(now) {
                Rc::make_mut(state).contents.expire(now);
            }
        }
    }
}

impl BackupPromises {
    pub fn check(&self, found: &Contents) {
        let later = self.later.iter().filter(|_| self.is_interrupted);
        let is_allowed = self.complete.iter().chain(later).any(|state| state.contents.allows(found));
        let complete = self.complete.clone().unwrap_or_default();
        assert!(is_allowed, "the backup holds what the store never did: {}", found.difference_from(&complete.contents));
    }
}
