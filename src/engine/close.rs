//! Releasing resources: some when the store is idle, and all of them when it closes.

use std::sync::atomic::Ordering;

use super::Engine;

impl Engine {
    /// Closes the files that the next read or write can reopen. Three file descriptors stay open, and no writable
    /// mapping remains.
    pub fn release_files(&self) {
        if let Some(writing) = self.role.writing() {
            if let Some(mut append) = writing.write_lock.try_lock() {
                self.state.settle();
                append.appender.release();
            }
            writing.syncer.release();
        }
        if let Some(view) = self.view.get(&self.pin()) {
            view.segments.all().iter().for_each(|segment| segment.release_file());
        }
    }

    /// The first step of closing: rejects new writes, makes long operations stop, and waits for the write in progress.
    pub fn begin_close(&self) {
        self.is_closing.store(true, Ordering::SeqCst);
        if let Some(control) = self.any_control() {
            control.wake_consumers();
        }
        if let Some(writing) = self.role.writing() {
            drop(writing.write_lock.lock());
        }
    }

    /// The last step of closing: rejects reads too, and releases the file locks. It writes no data.
    pub fn finish_close(&self) {
        self.current_state().withdraw(&self.pin());
        self.cache.flush_lookups();
        if let Some(control) = self.role.follower().and_then(|follower| follower.control()) {
            control.leave();
        }
        if let Some(writing) = self.role.writing() {
            writing.write_lock.lock().appender.release();
            writing.control.leave();
            writing.directory_lock.lock().take();
        }
    }
}

impl Drop for Engine {
    /// Only the engine encrypts, so no call that needs the keys can be in progress.
    fn drop(&mut self) {
        self.context.encryption.wipe();
    }
}
