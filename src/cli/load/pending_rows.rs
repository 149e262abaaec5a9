//! Holds the valid rows until the whole input has been checked, and then commits them to the store.

use std::time::Duration;

use super::copier::{Copier, Target};
use super::interrupt::InterruptMessage;
use super::row::Value;
use super::spool::Spool;
use super::staging::{self, Staging};
use crate::api::Db;
use crate::cli::failure::{Failure, Result};
use crate::cli::readable::count;
use crate::cli::scratch::ScratchFile;
use crate::cli::store::Store;

pub enum PendingRows {
    /// For a new store: rows go straight into a hidden store while the input is read, so they are written only once.
    Staging(Staging),
    /// Rows go to a temporary file first. The `Db` is the destination store, if it already exists.
    Spool(Spool, Option<Db>),
}

pub struct Loaded {
    pub rows: u64,
    pub expired: u64,
    /// The number of rows that repeat the key of an earlier row.
    pub repeats: u64,
    /// The number of keys in the whole store after the load.
    pub keys: u64,
}

impl PendingRows {
    pub fn open(store: &Store, ttl: Option<Duration>) -> Result<Self> {
        // Open the store now, so that a lock conflict is reported before a long input is read.
        let existing = store.open_for_writing_if_present()?;
        staging::remove_abandoned(&store.dir);
        // Do not stage with `--ttl`: the TTL would start to run while the input is still being read.
        let staging = if existing.is_none() && ttl.is_none() { Staging::begin(store) } else { None };
        match staging {
            Some(staging) => Ok(Self::Staging(staging)),
            None => Ok(Self::Spool(Spool::near(&store.dir, store.secret()?.is_some())?, existing)),
        }
    }

    pub fn scratch_file(&self) -> Result<ScratchFile> {
        match self {
            Self::Staging(staging) => staging.scratch_file(),
            Self::Spool(spool, _) => spool.scratch_file(),
        }
    }

    /// Adds a row. If the row is rejected, nothing is added.
    #[inline]
    pub fn push(&mut self, target: Target<'_>, value: Value<'_>) -> Result<()> {
        match self {
            Self::Staging(staging) => staging.push(target, value),
            Self::Spool(spool, _) => spool.push(target, value),
        }
    }

    pub fn commit(self, store: &Store, ttl: Option<Duration>, interrupt_message: &InterruptMessage) -> Result<Loaded> {
        match self {
            Self::Staging(staging) => staging.commit(store, interrupt_message),
            Self::Spool(spool, existing) => {
                let before_loading = |failure: Failure| failure.map(|problem| problem + " (nothing was loaded)");
                let rows = spool.finish().map_err(before_loading)?;
                let db = existing.map_or_else(|| store.create(), Ok)?;
                let repeats = rows.repeats;
                db.check_value_fits(rows.longest_value).map_err(|error| before_loading(error.into()))?;
                Ok(Loaded { repeats, ..copy_to(db, ttl, interrupt_message, |copier| rows.copy(copier))? })
            }
        }
    }
}

/// Calls `fill` to write rows to the destination store `db`, and then closes it. `repeats` is 0 in the result.
pub fn copy_to(
    db: Db,
    ttl: Option<Duration>,
    interrupt_message: &InterruptMessage,
    fill: impl FnOnce(&mut Copier) -> Result<()>,
) -> Result<Loaded> {
    let mut copier = Copier::new(&db, ttl, interrupt_message.begin_writing())?;
    fill(&mut copier).and_then(|()| copier.finish()).map_err(|failure| {
        let rows = count(copier.rows(), "row");
        failure.map(|problem| format!("{problem} (stopped after {rows}; it is safe to load again)"))
    })?;
    let keys = db.stats()?.keys;
    db.close()?;
    Ok(Loaded { rows: copier.rows(), expired: copier.expired, repeats: 0, keys })
}
