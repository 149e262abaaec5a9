//! Beginning a commit: taking the write lock, and bringing the state up to date with the log.

use std::sync::MutexGuard;
use std::thread;

use super::Engine;
use super::commit::AppendState;
use super::role::{Role, Writing};
use crate::base::{Error, Result};
use crate::concurrency::Guard;
use crate::log::{Word, WriteLockGuard};
use crate::state::View;

/// Holds the write lock, which orders the commits of all threads and processes. While it exists, no other writer can
/// change a key.
pub struct Committer<'a> {
    pub(super) engine: &'a Engine,
    pub(super) writing: &'a Writing,
    /// A shared writer's lock on the control page. Fields are dropped in order, so it is released before the mutex.
    _process_lock: Option<WriteLockGuard<'a>>,
    pub(super) append: MutexGuard<'a, AppendState>,
    pub(super) guard: &'a Guard<'a>,
    pub view: &'a View,
    /// Whether the thread was already panicking when it took the lock. A destructor may write during an unrelated
    /// panic, and that must not mark the store as failed.
    began_in_panic: bool,
}

impl Engine {
    /// Takes the write lock, and brings the index up to date with every earlier commit.
    #[inline(always)]
    pub fn begin_commit<'a>(&'a self, guard: &'a Guard<'a>) -> Result<Committer<'a>> {
        self.begin_commit_while(guard, || self.check_open())
    }

    /// Like [`Engine::begin_commit`], but also works while the store is closing, for its last writes.
    pub fn begin_commit_for_close<'a>(&'a self, guard: &'a Guard<'a>) -> Result<Committer<'a>> {
        self.begin_commit_while(guard, || Ok(()))
    }

    #[inline(always)]
    fn begin_commit_while<'a>(
        &'a self,
        guard: &'a Guard<'a>,
        check_cancelled: impl Fn() -> Result<()>,
    ) -> Result<Committer<'a>> {
        let committer = match &self.role {
            Role::SoleWriter(writing) => {
                let committer = self.begin_as_sole_writer(writing, guard, check_cancelled)?;
                if self.state.has_unapplied(committer.append.deferred_count) {
                    drop(self.current_state());
                }
                committer
            }
            Role::SharedWriter(writing, _) => self.begin_as_shared_writer(writing, guard, check_cancelled)?,
            Role::Reader { .. } => return Err(self.read_only()),
        };
        self.check_not_failed().map(|()| committer)
    }

    /// Takes the write lock without applying the deferred puts. Until the caller applies them, it may use the result
    /// only to defer another put.
    #[inline(always)]
    pub(super) fn begin_as_sole_writer<'a>(
        &'a self,
        writing: &'a Writing,
        guard: &'a Guard<'a>,
        check_cancelled: impl Fn() -> Result<()>,
    ) -> Result<Committer<'a>> {
        let append = writing.write_lock.lock();
        check_cancelled()?;
        let view = self.view(guard)?;
        self.context.folder.check_writable()?;
        let began_in_panic = thread::panicking();
        Ok(Committer { engine: self, writing, _process_lock: None, append, guard, view, began_in_panic })
    }

    /// Takes the write lock of this process, then the one between processes. Another process may be suspended while it
    /// holds that lock, so a close or an interrupt can end the wait.
    fn begin_as_shared_writer<'a>(
        &'a self,
        writing: &'a Writing,
        guard: &'a Guard<'a>,
        check_cancelled: impl Fn() -> Result<()>,
    ) -> Result<Committer<'a>> {
        // Catch up before taking the lock, so that little is left to do while holding it.
        self.catch_up()?;
        let (append, process_lock, view) = loop {
            let append = writing.write_lock.lock_for_a_while();
            check_cancelled()?;
            if let Some(mut append) = append {
                let view = self.view(guard)?;
                self.check_writable()?;
                if let Some(process_lock) = append.appender.lock_writes(&writing.control, &self.context.folder)? {
                    break (append, Some(process_lock), view);
                }
            }
            Error::check_interrupted()?;
        };
        let began_in_panic = thread::panicking();
        let mut committer =
            Committer { engine: self, writing, _process_lock: process_lock, append, guard, view, began_in_panic };
        self.catch_up()?;
        committer.view = self.view(guard)?;
        committer.append.appender.resume_after_other_writers(committer.view.segments.active());
        Ok(committer)
    }
}

impl Committer<'_> {
    #[cold]
    fn note_panic(&self) {
        let state = &self.engine.state;
        self.append.appender.page().set(Word::TailDirty, 1);
        state.fail(&mut self.engine.current_state(), &"a write panicked", self.guard);
    }
}

impl Drop for Committer<'_> {
    #[inline]
    fn drop(&mut self) {
        if thread::panicking() && !self.began_in_panic {
            self.note_panic();
        }
    }
}
