//! A simulated disk that fails and loses power, and a workload that checks the store's durability guarantees on it.
//!
//! From the bottom up: an [`inode`] (a file) and a [`listing`] (a directory) track what is synced, and [`storage`]
//! holds all of them. The [`machine`] sees each call, injects faults, and copies the storage as a crash at that point
//! would leave it. [`disk`] implements the engine's `Disk` trait on the machine. The [`workload`] writes, [`promises`]
//! tracks what must survive, and the [`audit`] opens each copy and compares. [`surroundings`] changes the clock and
//! removes files, and [`nonces`] checks that encryption never uses a nonce twice.

mod audit;
mod disk;
mod inode;
mod listing;
mod machine;
mod memory;
mod nonces;
mod promises;
mod run;
mod storage;
mod surroundings;
mod workload;

pub use audit::{STORE, check_no_strays};
pub use disk::SimDisk;
pub use machine::{Call, Crash, Failure, Fault, FileSystem, Plan};
pub use run::Run;
pub use workload::Step;
