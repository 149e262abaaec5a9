//! A thread that has the kernel allocate and zero the log's next pages, while the writer fills the current ones.

use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use crate::fs::{Advice, Mapping};
use crate::sys::threads::{self, Thread};

type Request = (Arc<Mapping>, Range<u64>);

/// Its thread starts with the first request, so only a store that is written to fast has one.
#[derive(Default)]
pub struct Prefaulter(Option<(SyncSender<Request>, Thread)>);

impl Prefaulter {
    /// It only saves time, so a request is dropped if the thread is behind or cannot start.
    pub fn request(&mut self, mapping: &Arc<Mapping>, offsets: Range<u64>) {
        if self.0.is_none() {
            let (sender, requests) = sync_channel::<Request>(2);
            // Faulted in for reading, the pages stay clean, and a sync does not write them out empty.
            let work = move || requests.iter().for_each(|(mapping, offsets)| mapping.advise(Advice::FaultIn, offsets));
            self.0 = threads::spawn(c"hashkv-pages", work).ok().map(|thread| (sender, thread));
        }
        if let Some((sender, _)) = &self.0 {
            let _ = sender.try_send((mapping.clone(), offsets));
        }
    }
}

impl Drop for Prefaulter {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.0.take() {
            drop(sender);
            thread.join();
        }
    }
}
