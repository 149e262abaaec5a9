//! Sleeping until the next commit or sync.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::{self, INTERRUPT_PERIOD, Latest};
use crate::fs::Folder;
use crate::log::{Event, SharedPage};
use crate::sys::fork;

/// A writer reads the futex word without a memory fence, so it may miss a subscription that is made at the moment of its
/// commit. The first sleep after subscribing is therefore short.
const FIRST_SLEEP: Duration = Duration::from_millis(1);
/// A writer of an earlier release wakes nobody, and neither does one that is killed right after its commit.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);
/// How often a consumer polls if it cannot write to the control page.
const POLL_PERIOD: Duration = Duration::from_millis(20);

pub struct Waiter {
    shared: Arc<Shared>,
    /// The subscription of the last sleep.
    last_ticket: Option<u32>,
}

struct Shared {
    page: Latest<SharedPage>,
    event: Event,
    is_interrupted: AtomicBool,
    /// A forked child has neither the page's mapping nor the thread that waits.
    generation: u32,
}

/// Ends a feed's wait from another thread. It comes from [`Changes::interrupter`](crate::Changes::interrupter).
#[derive(Clone)]
pub struct Interrupter(Arc<Shared>);

impl Interrupter {
    /// Makes the feed's current wait fail with [`ErrorKind::Cancelled`], or its next wait if it is not waiting. No commit
    /// is lost, and the feed can be used again.
    pub fn interrupt(&self) {
        self.0.is_interrupted.store(true, SeqCst);
        if self.0.generation == fork::generation()
            && let Some(page) = self.0.page.get()
        {
            page.wake(self.0.event);
        }
    }
}

impl fmt::Debug for Interrupter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Interrupter").finish_non_exhaustive()
    }
}

impl Waiter {
    pub fn new(event: Event) -> Self {
        let shared =
            Shared { page: Latest::default(), event, is_interrupted: false.into(), generation: fork::generation() };
        Self { shared: Arc::new(shared), last_ticket: None }
    }

    pub fn interrupter(&self) -> Interrupter {
        Interrupter(self.shared.clone())
    }

    /// Maps the folder's control page, unless this has it already.
    pub fn attach(&self, folder: &Folder) {
        let page = SharedPage::open(folder);
        if page.as_ref().map(|page| page.identity) != self.shared.page.get().map(|page| page.identity) {
            self.shared.page.set(page.map(Arc::new));
        }
    }

    /// Asks for a wake-up. The caller must then look for commits once more, before it calls [`Waiter::sleep`].
    pub fn subscribe(&self) -> Option<u32> {
        self.shared.page.get()?.subscribe(self.shared.event)
    }

    pub fn check_interrupted(&self) -> Result<()> {
        if self.shared.is_interrupted.swap(false, SeqCst) || concurrency::is_interrupted() {
            return Err(Error::new(ErrorKind::Cancelled, "the wait for changes was interrupted"));
        }
        Ok(())
    }

    /// Sleeps for at most `timeout`. It may return early for no reason.
    pub fn sleep(&mut self, ticket: Option<u32>, timeout: Duration) {
        let is_new = std::mem::replace(&mut self.last_ticket, ticket) != ticket;
        let Some((page, ticket)) = self.shared.page.get().zip(ticket) else {
            return concurrency::sleep(timeout.min(POLL_PERIOD));
        };
        let longest = if is_new {
            FIRST_SLEEP
        } else if concurrency::is_interruptible() {
            INTERRUPT_PERIOD
        } else {
            LONGEST_SLEEP
        };
        concurrency::about_to_wait();
        page.wait_for(self.shared.event, ticket, timeout.min(longest));
    }
}
