//! Waking the consumers of the change feed, in any process, through a futex in the control page.
//!
//! A consumer that wants to sleep makes the futex word odd. A writer that finds it odd increments it and wakes them all.
//! So while nobody sleeps, a commit pays for one load.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::{Control, SharedPage, WritablePage};
use crate::fs::Mapping;
use crate::sys::threads;

/// What a consumer waits for. The number is the index of its futex word, counted in words of 64 bits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Event {
    Commit = 81,
    Sync = 82,
}

#[inline]
fn futex(page: &Mapping, event: Event) -> &AtomicU32 {
    // SAFETY: the word is aligned and lies in the control page. No `Word` overlaps it, and every process touches it only
    // atomically.
    unsafe { AtomicU32::from_ptr(page.start().cast::<u32>().add(2 * event as usize)) }
}

impl WritablePage<'_> {
    #[inline]
    pub fn announce(self, event: Event) {
        let word = futex(&self.0.page, event);
        if word.load(Relaxed) & 1 == 1 {
            word.fetch_add(1, SeqCst);
            threads::wake_all(word);
        }
    }
}

impl Control {
    /// Wakes every consumer although nothing has happened, so that those of a closing store notice the close.
    pub fn wake_consumers(&self) {
        for word in [Event::Commit, Event::Sync].map(|event| futex(&self.page, event)) {
            if word.load(Relaxed) & 1 == 1 {
                threads::wake_all(word);
            }
        }
    }
}

impl SharedPage {
    /// Asks to be woken by the next event. Returns the value to pass to [`SharedPage::wait_for`], or `None` if the page
    /// cannot be written now.
    pub fn subscribe(&self, event: Event) -> Option<u32> {
        let word = futex(&self.page, event);
        match word.load(SeqCst) {
            value if value & 1 == 1 => Some(value),
            _ => self.can_write().then(|| word.fetch_or(1, SeqCst) | 1),
        }
    }

    /// Returns at once if the event has happened since [`SharedPage::subscribe`] returned `ticket`.
    pub fn wait_for(&self, event: Event, ticket: u32, timeout: Duration) {
        threads::wait_on(futex(&self.page, event), ticket, timeout);
    }

    /// Wakes the consumers that wait for an event, although it has not happened.
    pub fn wake(&self, event: Event) {
        // Changing the word also reaches a consumer that is just about to sleep.
        if self.can_write() {
            futex(&self.page, event).fetch_add(2, SeqCst);
        }
        threads::wake_all(futex(&self.page, event));
    }
}
