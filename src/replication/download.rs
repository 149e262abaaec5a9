//! Fetching many extents at once.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::thread;

use crate::base::Result;
use crate::base::progress::Meter;

const THREADS: usize = 6;

/// Runs `work` on each item, on several threads, and stops at the first failure. `work` reports the bytes that it has done.
pub fn in_parallel<T: Sync>(
    items: &[T],
    meter: &mut Meter<'_>,
    work: impl Fn(&T, &dyn Fn(usize)) -> Result<()> + Sync,
) -> Result<()> {
    let next = AtomicUsize::new(0);
    let (sender, reports) = mpsc::channel::<Result<usize>>();
    thread::scope(|scope| {
        for sender in vec![sender; THREADS] {
            let (next, work) = (&next, &work);
            scope.spawn(move || {
                // A failed send means that another thread has failed, and nobody is listening.
                let report = |outcome| drop(sender.send(outcome));
                while let Some(item) = items.get(next.fetch_add(1, Relaxed)) {
                    report(work(item, &|bytes| report(Ok(bytes))).map(|()| 0));
                }
            });
        }
        let outcome = reports.into_iter().try_for_each(|bytes| meter.advance(bytes? as u64));
        next.store(items.len(), Relaxed);
        outcome
    })
}
