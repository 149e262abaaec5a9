//! The `hashkv` command, run as its users run it.

mod bench;
mod configure;
#[cfg(feature = "encryption")]
mod encryption;
mod entries;
mod lmdb;
mod load_ambiguous;
#[cfg(target_os = "linux")]
mod load_gzip;
mod load_json;
mod load_options;
mod load_outcomes;
mod load_staging;
mod load_tables;
mod maintenance;
mod manual;
#[cfg(target_os = "linux")]
mod prompts;
mod random_json;
mod random_tables;
mod replica;
mod replication;
mod restore;
#[cfg(target_os = "linux")]
mod rocksdb;
mod round_trip;
mod sandbox;
mod select_and_delete;
mod standby;
#[cfg(target_os = "linux")]
mod terminal;
mod watch;
