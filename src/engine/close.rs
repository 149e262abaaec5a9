//! Closing: stop the threads, let writes in flight finish, leave the files tidy, and give up the locks.

use std::sync::atomic::Ordering;

use super::{Engine, Writing};
use crate::base::Result;

impl Engine {
    /// The store is closed afterwards even if this fails. An error means that commits may not be durable.
    pub fn close(&self) -> Result<()> {
        let mut has_closed = match self.has_closed.try_lock() {
            Some(has_closed) => has_closed,
            // The close that is under way waits for this thread's compaction.
            None if self.is_in_progress_callback() => return Ok(()),
            None => self.has_closed.lock(),
        };
        if std::mem::replace(&mut *has_closed, true) {
            return Ok(());
        }
        self.stop();
        let outcome = self.writing.as_ref().map_or(Ok(()), |writing| self.finish_writing(writing));
        self.leave();
        outcome
    }

    /// Closes without writing anything, as if the process had been killed.
    pub fn abandon(&self) {
        *self.has_closed.lock() = true;
        self.stop();
        self.leave();
    }

    fn stop(&self) {
        self.is_closing.store(true, Ordering::SeqCst);
        self.stop_maintenance();
        // Whoever takes the write lock after this sees that the store is closing.
        self.writing.iter().for_each(|writing| drop(writing.write_lock.lock()));
    }

    fn finish_writing(&self, writing: &Writing) -> Result<()> {
        let guard = self.pin();
        // All but the sync only saves space or time.
        if !writing.control.has_other_writers().unwrap_or(true) {
            let _ = self.lock_writes_while(&guard, || Ok(())).and_then(|mut lock| lock.trim());
        }
        drop(guard);
        let synced = self.sync();
        let _ = self.tidy_for_close(synced.is_ok());
        synced
    }

    fn leave(&self) {
        self.state.lock().withdraw(&self.pin());
        if let Some(control) = self.follower.as_ref().and_then(|follower| follower.control()) {
            control.leave();
        }
        if let Some(writing) = &self.writing {
            writing.control.leave();
            writing.directory_lock.lock().take();
        }
    }
}
