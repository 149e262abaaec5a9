//! `hashkv.standby`: which state of a replica a restored store has, so that `--follow` can continue from there.
//!
//! The file fits in one sector and is overwritten in place. It may be behind the store, but is never ahead of it.

use super::place::Place;
use crate::base::{Result, unless_damaged};
use crate::fs::{Access, File, Folder};
use crate::log::codec::{Decoder, Encode};
use crate::log::{header, names};

#[derive(Clone, Copy)]
pub struct StandbyState {
    pub chain: u64,
    /// No entry before this one has bytes after `place`.
    pub next_entry: u64,
    /// The time of the commit that ends at `place`.
    pub time: u64,
    pub place: Place,
}

/// The file lists two states while a restore switches from one to the other. It is not synced.
pub fn write(folder: &Folder, store_id: u64, states: &[StandbyState]) -> Result<File> {
    let mut body = Vec::new();
    body.put_varint(states.len() as u64);
    for state in states {
        for number in [state.chain, state.next_entry, state.time] {
            body.put_u64(number);
        }
        state.place.encode(&mut body);
    }
    folder.unshare(names::STANDBY)?;
    let file = folder.file(names::STANDBY, Access::Create)?;
    file.write(&header::encode_small_file(header::STANDBY, store_id, &body), 0)?;
    Ok(file)
}

/// Returns nothing if the file is missing or damaged.
pub fn read(folder: &Folder, store_id: u64) -> Result<Vec<StandbyState>> {
    let Some(file) = folder.file_if_present(names::STANDBY, Access::Read)? else { return Ok(Vec::new()) };
    let body = unless_damaged(header::read_small_file(&file, header::STANDBY, store_id))?.flatten().unwrap_or_default();
    let states = Decoder(&body).list(|bytes| {
        Some(StandbyState {
            chain: bytes.u64()?,
            next_entry: bytes.u64()?,
            time: bytes.u64()?,
            place: Place::decode(bytes, store_id)?,
        })
    });
    Ok(states.unwrap_or_default())
}

/// Whether a restore into an empty folder has begun, and has not reached its last step.
pub fn is_first_restore(folder: &Folder, store_id: u64) -> Result<bool> {
    Ok(folder.status(names::STANDBY)?.is_some() && read(folder, store_id)?.is_empty())
}
