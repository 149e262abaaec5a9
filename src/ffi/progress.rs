//! Progress callbacks.

use std::ffi::c_void;
use std::ops::ControlFlow;

use crate::base::Progress;

/// A progress callback. It is called often, on the thread that started the work. Return true to
/// continue, or false to cancel with HASHKV_CANCELLED. It must not unwind or call into the same
/// store.
pub type hashkv_progress =
    Option<unsafe extern "C" fn(context: *mut c_void, done_bytes: u64, total_bytes: u64) -> bool>;

/// # Safety
/// `progress` may be called with `context` for as long as the closure lives.
pub(super) unsafe fn on_progress(
    progress: hashkv_progress,
    context: *mut c_void,
) -> impl FnMut(Progress) -> ControlFlow<()> {
    move |now| match progress {
        // SAFETY: the caller guarantees this; see `# Safety` above.
        Some(callback) if !unsafe { callback(context, now.done_bytes, now.total_bytes) } => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    }
}
