//! Loads C libraries at run time. A store's process then holds no other store's library, and the
//! harness builds and lints where they are not installed.

use std::ffi::{CStr, CString, c_char, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// An opaque pointer that belongs to a C library.
pub type Handle = *mut c_void;

/// Declares `struct Api`, whose fields are the named functions, and `Api::load`. The field of an `optional`
/// function is `None` if the library lacks it.
macro_rules! c_api {
    (
        $(fn $name:ident($($argument:ty),* $(,)?) $(-> $result:ty)?;)*
        $(optional fn $optional:ident($($optional_argument:ty),*) -> $optional_result:ty;)*
    ) => {
        struct Api {
            $($name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
            $($optional: Option<unsafe extern "C" fn($($optional_argument),*) -> $optional_result>,)*
        }

        impl Api {
            fn load(file: &std::path::Path) -> anyhow::Result<Self> {
                use anyhow::Context;
                // SAFETY: the signatures are those of the library's header, and the library is
                // never unloaded, so the pointers stay valid.
                unsafe {
                    let library = libloading::Library::new(file)
                        .with_context(|| format!("cannot load {}", file.display()))?;
                    let library = std::mem::ManuallyDrop::new(library);
                    Ok(Self {
                        $($name: *library.get(stringify!($name))?,)*
                        $($optional: library.get(stringify!($optional)).ok().map(|symbol| *symbol),)*
                    })
                }
            }
        }
    };
}
pub(super) use c_api;

pub fn c_path(path: &Path) -> anyhow::Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

/// # Safety
/// `text` points to a NUL-terminated string.
pub unsafe fn c_text(text: *const c_char) -> String {
    // SAFETY: the caller guarantees that the pointer is valid.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}
