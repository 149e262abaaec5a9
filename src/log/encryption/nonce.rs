//! Nonces that do not repeat.
//!
//! Each thread counts upwards from a random 128-bit number. No file holds that state, so a crash, a restore or a copy of
//! the folder cannot bring it back. A forked child draws a new number.

use std::cell::Cell;

use crate::base::{Error, ErrorKind, Result};
use crate::sys::{self, fork};

pub const LEN: usize = 16;

thread_local! {
    /// The fork generation in which the counter was drawn, and its last value.
    static COUNTER: Cell<Option<(u32, u128)>> = const { Cell::new(None) };
}

#[inline]
pub fn next() -> Result<[u8; LEN]> {
    let generation = fork::generation();
    let nonce = match COUNTER.get() {
        Some((drawn_in, last)) if drawn_in == generation => last.wrapping_add(1),
        _ => u128::from(random()?) << 64 | u128::from(random()?),
    };
    COUNTER.set(Some((generation, nonce)));
    Ok(nonce.to_le_bytes())
}

#[cold]
pub fn random() -> Result<u64> {
    sys::random().map_err(|error| Error::new(ErrorKind::Io, format!("cannot get random bytes: {error}")))
}

/// Loses this thread's counter, as the end of its process would.
#[cfg(test)]
pub fn forget() {
    COUNTER.set(None);
}
