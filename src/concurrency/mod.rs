//! Synchronization primitives and the background thread pool.

mod interrupt;
mod latest;
mod lock;
mod pool;
mod rcu;
mod signal;
mod spin;

use std::ops::Deref;
use std::sync::OnceLock;
use std::time::Duration;

pub use interrupt::{INTERRUPT_PERIOD, interruptible, is_interrupted, is_interruptible};
pub use latest::Latest;
pub use lock::Lock;
pub use pool::{Queue, Task, Waker};
pub use rcu::{Guard, Rcu, RcuCell, thread_number};
pub use signal::Signal;
pub use spin::spin;

static WAIT_HOOK: OnceLock<fn()> = OnceLock::new();

/// Has the engine call `hook` before anything that can wait: a contended lock, a call on a file, a sleep.
///
/// It lets a language binding give up its interpreter lock only when that is worth the cost. The hook runs on the
/// waiting thread, which may be a background thread or hold the engine's locks, so it must not block or use the store.
/// Only the first call in a process has any effect. This is not part of the stable API.
pub fn set_wait_hook(hook: fn()) {
    let _ = WAIT_HOOK.set(hook);
}

pub fn about_to_wait() {
    if let Some(hook) = WAIT_HOOK.get() {
        hook();
    }
}

pub fn sleep(duration: Duration) {
    about_to_wait();
    std::thread::sleep(duration);
}

/// Files that `tests/memory_order.rs` checks import atomics from here, so that the test can substitute its own.
pub use std::sync::atomic;

/// Gives a frequently changed value its own cache lines, to avoid false sharing.
#[derive(Default)]
#[repr(align(128))]
pub struct Padded<T>(pub T);

impl<T> Deref for Padded<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}
