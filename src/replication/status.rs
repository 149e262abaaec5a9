//! What a replica can restore, and how far it is behind a store or ahead of a standby.

use std::path::Path;
use std::time::Duration;

use super::history::find_restore_point;
use super::layout::Layout;
use super::replica::Replica;
use super::standby_file;
use super::store_on_disk::StoreOnDisk;
use crate::base::{Error, ErrorKind, Result, unless_damaged};
use crate::log::Scanner;
use crate::sys::wall_clock_ms;

pub struct Status {
    /// The earliest moment that can be restored, and the time of the last commit.
    pub earliest_time: u64,
    pub latest_time: u64,
    /// The size of the latest state.
    pub bytes: u64,
    /// For a replicated store, the age of its oldest synced commit that the replica lacks. For a standby, how much older
    /// its last commit is than the replica's.
    pub lag: Option<Duration>,
}

impl Status {
    pub fn read(replica: &Replica, store: Option<&Path>) -> Result<Self> {
        // Read the store first. Otherwise it would have commits that the replicator has had no time to ship.
        let store = store.map(StoreOnDisk::open).transpose()?;
        let point = find_restore_point(replica, None)?;
        let lag = store.map(|store| lag_ms(replica, &store, &point.layout)).transpose()?;
        let lag = lag.map(Duration::from_millis);
        Ok(Self { earliest_time: point.earliest_time, latest_time: point.time(), bytes: point.bytes(), lag })
    }
}

fn lag_ms(replica: &Replica, store: &StoreOnDisk, layout: &Layout) -> Result<u64> {
    if store.store_id() != replica.store_id {
        let message = format!("\"{}\" is not a replica of {:?}", replica.address, store.folder.path());
        return Err(Error::new(ErrorKind::InvalidArgument, message));
    }
    let mut oldest_missing = layout.commit.time;
    match store.find(&layout.end, None)? {
        Some(_) if store.synced <= layout.end.position() => return Ok(0),
        Some(segment) => {
            let mut scanner = Scanner::new(layout.end.position()..segment.readable_end(store.synced)?);
            while let Some(record) = unless_damaged(scanner.next(&segment))?.flatten() {
                if record.header().written_at >= oldest_missing {
                    oldest_missing = record.header().written_at;
                    break;
                }
            }
        }
        None => {
            let states = standby_file::read(&store.folder, replica.store_id)?;
            if let Some(standby) = states.last().filter(|standby| standby.place.position() >= store.synced) {
                return Ok(layout.commit.time.saturating_sub(standby.time));
            }
        }
    }
    Ok(wall_clock_ms().saturating_sub(oldest_missing).max(1))
}
