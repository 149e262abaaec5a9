//! How large a run is.

use clap::value_parser;

use crate::cli::readable::size;

const MAX_VALUE_BYTES: u64 = 64 << 20;

#[derive(clap::Args)]
pub struct Scale {
    /// The keys, of 16 bytes, that are loaded before a workload that reads
    #[arg(long, value_name = "COUNT", default_value_t = 500_000, value_parser = value_parser!(u64).range(1..=1 << 32))]
    pub keys: u64,
    /// The gets and puts of each workload, over all threads
    #[arg(long, value_name = "COUNT", default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..=1 << 48))]
    pub operations: u64,
    /// The size of a value, such as 100 or 4KiB
    #[arg(long, value_name = "SIZE", default_value = "100", value_parser = parse_value_size)]
    pub value_size: u64,
    /// The threads that share the store
    #[arg(short, long, value_name = "COUNT", default_value_t = 1, value_parser = value_parser!(u64).range(1..=1024))]
    pub threads: u64,
}

fn parse_value_size(text: &str) -> std::result::Result<u64, String> {
    match crate::base::units::parse_size(text) {
        Ok(bytes) if bytes > MAX_VALUE_BYTES => Err(format!("the limit is {}", size(MAX_VALUE_BYTES))),
        other => other.map_err(|error| error.to_string()),
    }
}
