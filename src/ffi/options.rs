//! Saved options.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use super::arguments::{file_path, text};
use super::guard::{guard, guard_first_call};
use super::handle::{Target, hashkv_db};
use super::owned::give_report;
use super::status::{HASHKV_OK, hashkv_status};
use crate::api::configure;

/// What hashkv_configure reports. May grow.
#[repr(C)]
pub struct hashkv_configuration {
    /// The options of an open that names none, in the form that hashkv_open takes.
    pub options: *const c_char,
}

/// Saves the options in force, except create, read_only, file_mode and key_file. Every later open
/// uses them wherever it names none. One that would add or lower max_size fails with
/// HASHKV_INVALID_OPTION. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_save_options(db: *mut hashkv_db) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        unsafe { Target::of(db) }?.store()?.save_options()?;
        Ok(HASHKV_OK)
    })
}

/// Changes the saved options of the store at `path`, and keeps those that `options` does not name.
/// It may add or lower max_size. It works while the store is open, and takes effect at each
/// process's next open. A missing store is created unless the options forbid that. `saved` may be
/// NULL; otherwise free the result with hashkv_free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_configure(
    path: *const c_char,
    options: *const c_char,
    saved: Option<&mut MaybeUninit<*const hashkv_configuration>>,
) -> hashkv_status {
    guard_first_call(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (path, options) = unsafe { (file_path(path, "path")?, text(options, "options")?) };
        let options = configure(path, options.parse()?)?;
        if let Some(saved) = saved {
            saved.write(give_report(|arena| hashkv_configuration { options: arena.string(options.to_string()) }));
        }
        Ok(HASHKV_OK)
    })
}
