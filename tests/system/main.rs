//! Real processes, real kills and real disks. `HASHKV_SOAK=1` makes each test run far longer.

#[path = "../concurrency/common/mod.rs"]
mod common;
mod mounts;
mod stage;

mod backups;
mod containers;
mod copies;
mod daemons;
mod forks;
mod full_disk;
mod guest;
mod kills;
mod limits;
mod locks;
mod many_stores;
mod power_cut;
mod readers;
mod users;
mod vanishing;
mod writers;
