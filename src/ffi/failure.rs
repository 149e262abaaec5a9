//! Failures, and the ways for C to get their message and errno.

use std::any::Any;
use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::sync::atomic::{AtomicPtr, Ordering};
use std::{mem, ptr};

use super::status::{self, HASHKV_INTERNAL, hashkv_status};
use super::text::c_text;
use crate::base::Error;

pub(super) type Outcome<T = hashkv_status> = Result<T, Failure>;

/// Boxed, so that an [`Outcome`] is returned in registers.
pub(super) struct Failure(Box<Details>);

struct Details {
    status: hashkv_status,
    os_error: c_int,
    message: CString,
}

/// Receives a failure; see hashkv_set_error_handler. `message` is valid until the handler returns.
pub type hashkv_error_handler =
    Option<unsafe extern "C" fn(status: hashkv_status, os_error: c_int, message: *const c_char)>;

thread_local! {
    static LAST_FAILURE: RefCell<Option<Failure>> = const { RefCell::new(None) };
}

/// Holds a [`hashkv_error_handler`]. It is an atomic because a fork could leave a lock held.
static HANDLER: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());

impl Failure {
    #[cold]
    pub(super) fn new(status: hashkv_status, message: impl AsRef<str>) -> Self {
        Self(Box::new(Details { status, os_error: 0, message: c_text(message.as_ref()) }))
    }

    #[cold]
    pub(super) fn from_panic(payload: Box<dyn Any + Send>) -> Self {
        let literal = payload.downcast_ref::<&str>().copied();
        let reason = literal.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
        let reason = reason.unwrap_or("no reason given");
        Self::new(HASHKV_INTERNAL, format!("a bug in hashkv ({reason}); reopen the store"))
    }

    #[cold]
    pub(super) fn report(self) -> hashkv_status {
        let Details { status, os_error, ref message } = *self.0;
        if let Some(handler) = as_handler(HANDLER.load(Ordering::Acquire)) {
            // SAFETY: whoever set the handler keeps it callable, and the text outlives the call.
            unsafe { handler(status, os_error, message.as_ptr()) };
        }
        // An exiting thread may have lost its thread-local storage. The caller still gets the status.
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

/// The message of this thread's last failure, or "" if there was none. Never NULL. The text is
/// valid until the thread's next failure or its exit. Successful calls do not change it.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_last_error() -> *const c_char {
    last_failure().0
}

/// The errno of this thread's last failure, or 0 if it was not an operating system error.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_last_os_error() -> c_int {
    last_failure().1
}

/// Sets a `handler` (NULL for none) that is called for every failure in the process. Returns the
/// previous handler.
///
/// This is for languages whose threads move between system threads, such as Java's virtual threads
/// and goroutines. There, hashkv_last_error may return another caller's failure. The handler runs
/// once, inside the failing call and on its thread, just before the call returns and with no lock
/// held. So it can save the message where the caller will find it, and successful calls have no
/// overhead.
///
/// A handler must not unwind, should pass each failure on to the handler that it replaced, and must
/// stay callable until every call that began while it was set has returned.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_set_error_handler(handler: hashkv_error_handler) -> hashkv_error_handler {
    let address = handler.map_or(ptr::null_mut(), |function| function as *mut ());
    as_handler(HANDLER.swap(address, Ordering::AcqRel))
}

/// The text and the `errno` of this thread's last failure.
fn last_failure() -> (*const c_char, c_int) {
    let read = |Failure(details): &Failure| (details.message.as_ptr(), details.os_error);
    let last = LAST_FAILURE.try_with(|last| last.borrow().as_ref().map(read));
    last.ok().flatten().unwrap_or((c"".as_ptr(), 0))
}

fn as_handler(address: *mut ()) -> hashkv_error_handler {
    // SAFETY: `HANDLER` only ever holds null, which is `None`, or a function of this type.
    unsafe { mem::transmute::<*mut (), hashkv_error_handler>(address) }
}
