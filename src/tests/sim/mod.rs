//! A simulated disk that fails and loses power, and a workload that holds the store to its promises on it.
//!
//! Bottom up: an [`inode`] and a [`listing`] know what is synced and what is not; [`storage`] is all of them; the
//! [`machine`] sees each call, fails some, and copies the storage as a crash at that point would leave it; [`disk`]
//! puts that behind the engine's seam. The [`workload`] writes, [`promises`] keeps track of what must survive, and
//! the [`audit`] opens each copy and compares. Meanwhile the [`surroundings`] may change the clock and remove files.

mod audit;
mod disk;
mod inode;
mod listing;
mod machine;
mod memory;
mod promises;
mod run;
mod storage;
mod surroundings;
mod workload;

pub use audit::check_no_strays;
pub use disk::SimDisk;
pub use machine::{Call, Crash, Failure, Fault, FileSystem, Plan};
pub use run::Run;
pub use workload::Step;
