//! What is asked of a store, and how it is timed. Identical for every store.

mod client;
mod corpus;
mod data;
mod driver;
mod timing;
pub mod trace;

pub use client::Client;
pub use corpus::{Corpus, Pair};
pub use data::{Dataset, Picker, check_value, scramble, write_key, write_value};
pub use driver::{Driver, LOADED, Mix};
pub use timing::{Latencies, Limit, Timing, alternate, repeat};
