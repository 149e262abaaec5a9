//! JSON, read as slices of its source and written as text.
//!
//! `serde_json` would not do. It lets numbers be compared with its `Value`, and that breaks type inference, as in
//! `len == count.into()`, in every program that links this crate.

mod parse;
mod write;

pub use self::parse::{Flaw, Parser, unquote};
pub use self::write::{array, float, object, push_string, string};
