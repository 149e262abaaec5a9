//! Real processes, real kills and real disks. `HASHKV_SOAK=1` makes each test run far longer.

#[cfg_attr(not(target_os = "linux"), expect(dead_code, reason = "only tests for Linux draw lengths"))]
#[path = "../concurrency/common/mod.rs"]
mod common;
mod fixture;
#[cfg(target_os = "linux")]
mod mounts;
#[cfg(target_os = "linux")]
mod seccomp;

mod backups;
mod copies;
mod daemons;
#[cfg(feature = "encryption")]
mod encryption;
mod erasure;
mod forks;
mod kills;
mod limits;
mod locks;
mod readers;
mod removed_files;
#[cfg(feature = "cli")]
mod restores;
mod users;
mod writers;

// These mount file systems, or watch the process through /proc.
#[cfg(all(target_os = "linux", feature = "compression"))]
mod compression;
#[cfg(all(target_os = "linux", not(hashkv_posix)))]
mod containers;
#[cfg(all(target_os = "linux", not(hashkv_posix)))]
mod copy_on_write;
#[cfg(target_os = "linux")]
mod full_disk;
#[cfg(target_os = "linux")]
mod many_stores;
#[cfg(target_os = "linux")]
mod power_cut;
#[cfg(target_os = "linux")]
mod resource_usage;
#[cfg(all(target_os = "linux", not(hashkv_posix)))]
mod sandboxes;
#[cfg(target_os = "linux")]
mod space;
#[cfg(target_os = "linux")]
mod two_mounts;
