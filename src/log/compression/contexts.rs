//! A fixed pool of zstd contexts that all threads share. With one context per thread, memory use would have no bound.

use std::cell::Cell;
use std::sync::Mutex;

const SLOTS: usize = 32;

thread_local! {
    /// The slot in which this thread last found a free context. Starting there spreads busy threads over different
    /// slots.
    static LAST_SLOT: Cell<usize> = const { Cell::new(0) };
}

/// Slots are taken only with `try_lock`, so a slot that stays locked in a forked child is simply skipped.
#[repr(align(128))]
struct Slot<T>(Mutex<Option<T>>);

pub struct Contexts<T>([Slot<T>; SLOTS]);

impl<T> Contexts<T> {
    pub const fn new() -> Self {
        Self([const { Slot(Mutex::new(None)) }; SLOTS])
    }

    /// Runs `work` with a free context. If all are busy, one is made for this call alone.
    pub fn with<R>(&self, create: impl FnOnce() -> Option<T>, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        let first = LAST_SLOT.get();
        for at in (first..SLOTS).chain(0..first) {
            if let Ok(mut slot) = self.0[at].0.try_lock() {
                LAST_SLOT.set(at);
                if slot.is_none() {
                    *slot = create();
                }
                return slot.as_mut().map(work);
            }
        }
        create().as_mut().map(work)
    }

    /// Returns the memory that the contexts use, without those that are in use at this moment.
    pub fn memory_bytes(&self, size_of: impl Fn(&T) -> usize) -> usize {
        self.0.iter().filter_map(|slot| slot.0.try_lock().ok()?.as_ref().map(&size_of)).sum()
    }
}
