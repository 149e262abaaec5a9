//! Stubs for a build without zstd. Such a build rejects the compression option and compressed stores, so they never
//! run.

use crate::base::Result;

pub enum Encoder {}

pub enum Decoder {}

impl Encoder {
    pub fn new(_: &[u8]) -> Option<Self> {
        None
    }

    pub fn size(&self) -> usize {
        match *self {}
    }
}

impl Decoder {
    pub fn new(_: &[u8]) -> Option<Self> {
        None
    }

    pub fn size(&self) -> usize {
        match *self {}
    }
}

pub fn context_bytes() -> usize {
    0
}

pub fn compress_into(_: &mut Vec<u8>, _: &[u8], _: Option<&Encoder>, _: usize) -> Option<()> {
    None
}

pub fn decompress(_: &[u8], _: Option<&Decoder>, _: &mut [u8]) -> Result<bool> {
    Ok(false)
}

pub fn train<'a>(_: impl Iterator<Item = &'a [u8]>, _: usize) -> Option<Vec<u8>> {
    None
}
