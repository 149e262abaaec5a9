//! Having the kernel allocate and zero the log's next pages in the background, while the writer fills the current ones.

use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use crate::concurrency::{Queue, Task};
use crate::fs::{Advice, Mapping};

type Request = (Arc<Mapping>, Advice, Range<u64>);

/// Its task starts with the first request, so only a store that is written to fast has one.
#[derive(Default)]
pub struct Prefaulter(Option<(SyncSender<Request>, Task)>);

impl Prefaulter {
    /// It only saves time, so a request is dropped if the task is behind or cannot start.
    pub fn request(&mut self, mapping: &Arc<Mapping>, advice: Advice, offsets: Range<u64>) {
        if self.0.is_none() {
            let (sender, requests) = sync_channel::<Request>(2);
            let work = move || {
                requests.try_iter().for_each(|(mapping, advice, offsets)| mapping.advise(advice, offsets));
                None
            };
            self.0 = Task::new(Queue::Prefault, work).ok().map(|task| (sender, task));
        }
        if let Some((sender, task)) = &self.0 {
            let _ = sender.try_send((mapping.clone(), advice, offsets));
            task.waker().wake_after(Duration::ZERO);
        }
    }
}
