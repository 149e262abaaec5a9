//! Takes the place of `primitives.rs` in a build without the feature `encryption`. Since `prepare` fails, nothing calls
//! the other functions.

use crate::base::{Error, ErrorKind, Result};

pub fn prepare() -> Result<()> {
    Err(Error::new(ErrorKind::UnsupportedFormat, "encryption needs a hashkv built with that feature"))
}

pub fn encrypt(_: &[u8; 32], _: &[u8; 32], _: &[u8], _: &mut [u8]) -> [u8; 32] {
    unreachable!()
}

pub fn decrypt(_: &[u8; 32], _: &[u8; 32], _: &[u8; 32], _: &[u8], _: &mut [u8]) -> bool {
    unreachable!()
}

pub fn keyed_hash(_: &[u8; 16], _: &[u8]) -> u128 {
    unreachable!()
}

pub fn derive_key(_: &[u8], _: &[u8], _: u32, _: u32, _: &mut [u8; 32]) -> Result<()> {
    unreachable!()
}
