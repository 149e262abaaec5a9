//! Continuous backup: shipping a store's log to a folder or a bucket, and restoring from there.
//!
//! A replica is a numbered sequence of immutable entries. A *piece* has the next bytes of the log. A *base* has a manifest,
//! and says where in the replica the bytes of each of the store's files are. Nothing here builds an index or decodes a
//! value, so memory use does not depend on the number of keys.

mod base_copy;
mod download;
mod entry;
mod history;
mod layout;
pub mod moment;
mod piece;
mod place;
mod pruner;
mod replica;
mod replicator;
mod restore;
mod retry;
mod standby;
mod standby_file;
mod status;
mod storage;
mod store_on_disk;
mod uploads;

pub use history::find_restore_point;
pub use replica::Replica;
pub use replicator::{ReplicationSettings, replicate};
pub use restore::{restore, verify};
pub use standby::follow;
pub use status::Status;
pub use storage::{Address, BucketSettings};

/// Reports a problem that the work survives, or a change of course.
pub type Notify = fn(&str);
