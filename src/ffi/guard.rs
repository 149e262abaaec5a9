//! The one way out to C: every failure and every panic becomes a status and a text.

use std::any::Any;
use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;
use std::sync::atomic::{AtomicPtr, Ordering};
use std::{mem, ptr, thread};

use super::owned::c_text;
use super::status::{self, HASHKV_INTERNAL, hashkv_error_handler, hashkv_status};
use crate::Error;

pub(super) type Outcome<T = hashkv_status> = Result<T, Failure>;

/// Boxed, so that an [`Outcome`] travels in registers.
pub(super) struct Failure(Box<Details>);

struct Details {
    status: hashkv_status,
    os_error: c_int,
    message: CString,
}

thread_local! {
    static LAST_FAILURE: RefCell<Option<Failure>> = const { RefCell::new(None) };
}

/// A [`hashkv_error_handler`]. Not behind a lock, which a fork could leave held.
static HANDLER: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());

impl Failure {
    #[cold]
    pub(super) fn new(status: hashkv_status, message: impl AsRef<str>) -> Self {
        Self(Box::new(Details { status, os_error: 0, message: c_text(message.as_ref()) }))
    }

    #[cold]
    fn from_panic(payload: Box<dyn Any + Send>) -> Self {
        let literal = payload.downcast_ref::<&str>().copied();
        let reason = literal.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
        let reason = reason.unwrap_or("no reason given");
        Self::new(HASHKV_INTERNAL, format!("a bug in hashkv ({reason}); reopen the store"))
    }

    #[cold]
    fn report(self) -> hashkv_status {
        let Details { status, os_error, ref message } = *self.0;
        if let Some(handler) = as_handler(HANDLER.load(Ordering::Acquire)) {
            // SAFETY: whoever set the handler keeps it callable, and the text outlives the call.
            unsafe { handler(status, os_error, message.as_ptr()) };
        }
        // A thread that is exiting may have lost its storage; the status still tells.
        let _ = LAST_FAILURE.try_with(|last| last.replace(Some(self)));
        status
    }
}

impl From<Error> for Failure {
    #[cold]
    fn from(error: Error) -> Self {
        let mut failure = Self::new(status::of(error.kind()), error.to_string());
        failure.0.os_error = error.raw_os_error().unwrap_or(0);
        failure
    }
}

/// Runs the body of an exported function.
#[inline(always)]
pub(super) fn guard(body: impl FnOnce() -> Outcome) -> hashkv_status {
    match panic::catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(status)) => status,
        Ok(Err(failure)) => failure.report(),
        Err(payload) => Failure::from_panic(payload).report(),
    }
}

/// [`guard`] for the functions that need no handle, one of which is a program's first call.
pub(super) fn guard_first_call(body: impl FnOnce() -> Outcome) -> hashkv_status {
    // Built for its own sake, this crate is libhashkv, whose panic hook serves nobody else. Built
    // as a dependency or into a test, it shares the hook with a Rust program and must leave it be.
    if option_env!("CARGO_PRIMARY_PACKAGE").is_some() && !cfg!(test) {
        silence_panics();
    }
    guard(body)
}

fn silence_panics() {
    static SILENCED: Once = Once::new();
    if !thread::panicking() {
        SILENCED.call_once(|| panic::set_hook(Box::new(|_| {})));
    }
}

/// The text and the `errno` of this thread's last failure.
pub(super) fn last_failure() -> (*const c_char, c_int) {
    let read = |Failure(details): &Failure| (details.message.as_ptr(), details.os_error);
    let last = LAST_FAILURE.try_with(|last| last.borrow().as_ref().map(read));
    last.ok().flatten().unwrap_or((c"".as_ptr(), 0))
}

pub(super) fn swap_handler(handler: hashkv_error_handler) -> hashkv_error_handler {
    let address = handler.map_or(ptr::null_mut(), |function| function as *mut ());
    as_handler(HANDLER.swap(address, Ordering::AcqRel))
}

fn as_handler(address: *mut ()) -> hashkv_error_handler {
    // SAFETY: `HANDLER` only ever holds null, which is `None`, or a function of this type.
    unsafe { mem::transmute::<*mut (), hashkv_error_handler>(address) }
}

#[cfg(test)]
mod tests {
    use std::env;
    use std::ffi::CStr;
    use std::process::Command;

    use super::*;

    fn text_after(body: impl FnOnce() -> Outcome) -> String {
        assert_eq!(guard_first_call(body), HASHKV_INTERNAL);
        // SAFETY: the text is valid until this thread fails again.
        unsafe { CStr::from_ptr(last_failure().0) }.to_string_lossy().into_owned()
    }

    #[test]
    fn a_panic_becomes_a_status_with_its_message() {
        assert!(text_after(|| panic!("a literal")).contains("a literal"));
        assert!(text_after(|| panic!("with a {}", '\0'.to_owned())).contains("with a \\0"));
        assert!(text_after(|| panic::panic_any(7)).contains("no reason"));
    }

    /// The hook belongs to the whole process, so this runs again in a process of its own.
    #[test]
    fn a_rust_program_keeps_its_hook_and_the_library_is_silent() {
        if env::var_os("HASHKV_TEST_PANIC_HOOK").is_some() {
            text_after(|| panic!("in a Rust program"));
            silence_panics();
            text_after(|| panic!("in the library"));
            return;
        }
        let child = Command::new(env::current_exe().unwrap())
            .args(["--nocapture", "--exact", thread::current().name().unwrap()])
            .env("HASHKV_TEST_PANIC_HOOK", "1")
            .output()
            .unwrap();
        let printed = String::from_utf8_lossy(&child.stderr);
        assert!(child.status.success(), "{printed}");
        assert!(printed.contains("in a Rust program") && !printed.contains("in the library"));
    }
}
