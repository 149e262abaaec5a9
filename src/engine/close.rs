//! Letting go: of what an idle store can do without, and of everything at close.

use std::sync::atomic::Ordering;

use super::Engine;

impl Engine {
    /// Closes the files that the next read or write can open again. Three descriptors are left, and no writable mapping.
    pub fn release_files(&self) {
        if let Some(writing) = &self.writing {
            if let Some(mut tail) = writing.write_lock.try_lock() {
                self.state.settle();
                tail.appender.release();
            }
            writing.syncer.release();
        }
        if let Some(view) = self.view.get(&self.pin()) {
            view.segments.all().iter().for_each(|segment| segment.release_file());
        }
    }

    /// Refuses writes from now on, ends long calls, and waits for the write that is under way.
    pub fn begin_close(&self) {
        self.is_closing.store(true, Ordering::SeqCst);
        self.writing.iter().for_each(|writing| drop(writing.write_lock.lock()));
    }

    /// Refuses reads too, and gives up the locks. It writes nothing.
    pub fn finish_close(&self) {
        self.state.lock().withdraw(&self.pin());
        if let Some(control) = self.follower.as_ref().and_then(|follower| follower.control()) {
            control.leave();
        }
        if let Some(writing) = &self.writing {
            writing.write_lock.lock().appender.release();
            writing.control.leave();
            writing.directory_lock.lock().take();
        }
    }
}
