//! What the kernel knows about a process's memory and I/O, and control over its page cache.

pub mod cgroup;
pub mod files;
pub mod fork;
pub mod mount;
pub mod process;
