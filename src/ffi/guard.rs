//! The wrapper around every exported function. It converts errors and panics to a status and a message.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;
use std::thread;

use super::failure::{Failure, Outcome};
use super::status::hashkv_status;

/// Runs the body of an exported function.
#[inline(always)]
pub(super) fn guard(body: impl FnOnce() -> Outcome) -> hashkv_status {
    match panic::catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(status)) => status,
        Ok(Err(failure)) => failure.report(),
        Err(payload) => Failure::from_panic(payload).report(),
    }
}

/// Like [`guard`], and also sets the panic hook. For functions that take no handle, since a
/// program's first call is one of them.
pub(super) fn guard_first_call(body: impl FnOnce() -> Outcome) -> hashkv_status {
    // As the primary package, this crate is libhashkv, which has a panic hook of its own. As a dependency or in a test,
    // it shares the hook with a Rust program and must not change it.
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

#[cfg(test)]
mod tests {
    use std::env;
    use std::ffi::CStr;
    use std::process::Command;

    use super::super::failure::hashkv_last_error;
    use super::super::status::HASHKV_INTERNAL;
    use super::*;

    fn text_after(body: impl FnOnce() -> Outcome) -> String {
        assert_eq!(guard_first_call(body), HASHKV_INTERNAL);
        // SAFETY: the text is valid until this thread fails again.
        unsafe { CStr::from_ptr(hashkv_last_error()) }.to_string_lossy().into_owned()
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
