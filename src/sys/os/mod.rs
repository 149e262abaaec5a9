//! The calls that differ between systems, in two back ends that export the same names.
//!
//! `posix/` is the one for macOS. `--cfg hashkv_posix` selects it on Linux, so that it can be tested there.

#[cfg(all(target_os = "linux", not(hashkv_posix)))]
#[path = "linux/mod.rs"]
mod back_end;
#[cfg(any(target_os = "macos", hashkv_posix))]
#[path = "posix/mod.rs"]
mod back_end;

pub use back_end::*;
