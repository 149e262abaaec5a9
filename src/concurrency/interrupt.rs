//! Ending a wait for another process, as on Ctrl-C.

use std::cell::Cell;
use std::ptr::NonNull;
use std::time::Duration;

/// How often a waiting thread checks whether it has been interrupted.
pub const INTERRUPT_PERIOD: Duration = Duration::from_millis(40);

type Check = Option<NonNull<dyn Fn() -> bool>>;

thread_local!(static CHECK: Cell<Check> = const { Cell::new(None) });

/// Restores the previous check when dropped, even during a panic.
struct Restore(Check);

impl Drop for Restore {
    #[inline]
    fn drop(&mut self) {
        CHECK.set(self.0);
    }
}

/// Runs `work`. While that waits for another process's lock, it calls `interrupted` now and then, and gives up with
/// nothing written if the answer is true. This is not part of the stable API.
#[inline]
pub fn interruptible<T>(interrupted: &dyn Fn() -> bool, work: impl FnOnce() -> T) -> T {
    // SAFETY: only the lifetime changes, and `Restore` takes the pointer back before the borrow ends.
    let check = unsafe { std::mem::transmute::<&dyn Fn() -> bool, NonNull<dyn Fn() -> bool>>(interrupted) };
    let _restore = Restore(CHECK.replace(Some(check)));
    work()
}

pub fn is_interruptible() -> bool {
    CHECK.get().is_some()
}

/// The check may run a signal handler that uses the store, so the caller should hold no lock.
pub fn is_interrupted() -> bool {
    // SAFETY: the pointer is set only while `interruptible`, further up this thread's stack, borrows its target.
    CHECK.get().is_some_and(|check| unsafe { check.as_ref() }())
}
