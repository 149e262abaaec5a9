//! A JSON parser that returns slices of the source text, and a JSON writer.
//!
//! `serde_json` is not used because it implements `PartialEq` between numbers and its `Value`. That breaks type
//! inference, as in `len == count.into()`, in every program that links this crate.

mod parse;
mod write;

pub use self::parse::{Parser, SyntaxError, unquote};
pub use self::write::{array, float, object, push_string, string};
