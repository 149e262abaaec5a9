//! The workloads and their timing, which are identical for every store.

mod client;
mod corpus;
mod data;
mod driver;
mod timing;
pub mod trace;

pub use client::Client;
pub use corpus::{Corpus, Pair};
pub use data::{Dataset, KeyDistribution, check_value, scramble, write_key, write_value};
pub use driver::{Driver, INITIAL_VERSION, Mix};
pub use timing::{Latencies, Limit, Timing, alternate, repeat};
