//! The C ABI: argument checks and conversions, no logic.
//!
//! cbindgen turns the `pub` items and their comments into `include/hashkv.h`, in the order of the
//! modules below, so those comments are written for C programmers. What every function asks of its
//! pointers is said once, at the top of the header (see `cbindgen.toml`): that is "the pointer
//! rules" in the safety comments here.
//!
//! The layers, lowest first: `status` and `text`, `failure`, `guard` and `arguments`, `owned`, `handle`, and then a
//! module for each group of functions.

#![allow(non_camel_case_types)]

mod arguments;
mod guard;

mod handle;

mod read;
mod write;

mod namespace;
mod transaction;

mod batch;
mod cursor;
mod stream;

mod feed;

mod encryption;
mod maintenance;
mod options;
mod progress;
mod recovery;
mod stats;

mod owned;

mod failure;
mod status;
mod text;
mod version;

#[cfg(test)]
mod tests;
