//! Where the good rows wait until the whole input has been checked, and their way from there into the store.

use std::fs::File;
use std::time::Duration;

use super::copier::{Copier, Target};
use super::interrupt::LastWords;
use super::row::Value;
use super::spool::Spool;
use super::staging::{self, Staging};
use crate::api::Db;
use crate::cli::failure::Result;
use crate::cli::readable::count;
use crate::cli::store::Store;

pub enum WaitingRoom {
    /// The rows of a new store are written once, while the next are read.
    Staging(Staging),
    /// With the store, if it is there already.
    Spool(Spool, Option<Db>),
}

pub struct Loaded {
    pub rows: u64,
    pub expired: u64,
    /// The rows whose key an earlier one had.
    pub repeats: u64,
    /// Of the whole store.
    pub keys: u64,
}

impl WaitingRoom {
    pub fn open(store: &Store, ttl: Option<Duration>) -> Result<Self> {
        // A locked store is better found now than after reading a long input.
        let existing = store.change_if_present()?;
        staging::remove_abandoned(&store.dir);
        // A time to live must not run while the input is still being read.
        match (existing.is_none() && ttl.is_none()).then(|| Staging::begin(store)).flatten() {
            Some(staging) => Ok(Self::Staging(staging)),
            None => Ok(Self::Spool(Spool::near(&store.dir)?, existing)),
        }
    }

    pub fn scratch_file(&self) -> Result<File> {
        match self {
            Self::Staging(staging) => staging.scratch_file(),
            Self::Spool(spool, _) => spool.scratch_file(),
        }
    }

    /// A row that is refused leaves no trace.
    #[inline]
    pub fn push(&mut self, target: Target<'_>, value: Value<'_>) -> Result<()> {
        match self {
            Self::Staging(staging) => staging.push(target, value),
            Self::Spool(spool, _) => spool.push(target, value),
        }
    }

    pub fn deliver(self, store: &Store, ttl: Option<Duration>, last_words: &LastWords) -> Result<Loaded> {
        match self {
            Self::Staging(staging) => staging.deliver(store, last_words),
            Self::Spool(spool, existing) => {
                let rows =
                    spool.finish().map_err(|failure| failure.map(|problem| problem + " (nothing was loaded)"))?;
                let (db, repeats) = (existing.map_or_else(|| store.create(), Ok)?, rows.repeats);
                Ok(Loaded { repeats, ..copy_to(db, ttl, last_words, |copier| rows.copy(copier))? })
            }
        }
    }
}

/// Has `fill` write to a store that others can see, and closes that. It counts no repeats.
pub fn copy_to(
    db: Db,
    ttl: Option<Duration>,
    last_words: &LastWords,
    fill: impl FnOnce(&mut Copier) -> Result<()>,
) -> Result<Loaded> {
    let mut copier = Copier::new(&db, ttl, last_words.begin_writing())?;
    fill(&mut copier).and_then(|()| copier.finish()).map_err(|failure| {
        let rows = count(copier.rows(), "row");
        failure.map(|problem| format!("{problem} (stopped after {rows}; it is safe to load again)"))
    })?;
    let keys = db.stats()?.keys;
    db.close()?;
    Ok(Loaded { rows: copier.rows(), expired: copier.expired, repeats: 0, keys })
}
