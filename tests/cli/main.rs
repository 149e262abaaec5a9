//! The `hashkv` command, run as its users run it.

mod bench;
mod entries;
mod lmdb;
mod load_doubts;
mod load_endings;
mod load_forms;
#[cfg(target_os = "linux")]
mod load_gzip;
mod load_json;
mod load_staging;
mod load_tables;
mod maintenance;
mod manual;
#[cfg(target_os = "linux")]
mod questions;
mod restore;
#[cfg(target_os = "linux")]
mod rocksdb;
mod round_trip;
mod sandbox;
mod saved_json;
mod saved_tables;
#[cfg(target_os = "linux")]
mod terminal;
mod upkeep;
