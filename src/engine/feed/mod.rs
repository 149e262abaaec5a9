//! Reading the log for the change feed.
//!
//! A feed opens the segments itself and follows their seals, so it shares no lock or mapping with the writers, and it can
//! read segments that compaction has already taken out of the store.

mod end;
mod names;
mod reader;
mod waiter;

pub use end::ReadableEnd;
pub use names::KeyspaceNames;
pub use reader::{LogReader, open_segment};
pub use waiter::{Interrupter, Waiter};

use super::Engine;
use crate::base::{Error, ErrorKind};

/// `cause` completes the sentence "changes are lost:".
pub fn lost(engine: &Engine, cause: &str) -> Error {
    let message = format!(
        "changes of store {:?} are lost: {cause}; to start again, take a snapshot, read it, and follow the changes from its bookmark",
        engine.context.folder.path()
    );
    Error::new(ErrorKind::ChangesLost, message)
}

pub fn too_old(engine: &Engine) -> Error {
    lost(
        engine,
        "a part of the log or a large value after the bookmark has been removed (keep_changes keeps them for longer)",
    )
}

/// The store removes files that a feed may still need, so a missing one is not damage.
pub fn explain(engine: &Engine, error: Error) -> Error {
    if error.missing_file().is_some() { too_old(engine) } else { error }
}
