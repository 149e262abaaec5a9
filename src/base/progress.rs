//! Reports from long calls.

use std::ops::ControlFlow;

use crate::base::{Error, ErrorKind, Result};

/// How far a long call has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Bytes dealt with so far.
    pub done_bytes: u64,
    /// Bytes to deal with in all, as far as is known yet.
    pub total_bytes: u64,
}

/// A callback that runs often, on the caller's thread. `Break` ends the call with [`ErrorKind::Cancelled`].
pub type OnProgress<'a> = &'a mut dyn FnMut(Progress) -> ControlFlow<()>;

/// Counts the bytes of one long call and tells its callback.
#[derive(Default)]
pub(crate) struct Meter<'a> {
    callback: Option<OnProgress<'a>>,
    done_bytes: u64,
    total_bytes: u64,
}

impl<'a> Meter<'a> {
    pub fn new(callback: OnProgress<'a>) -> Self {
        Self { callback: Some(callback), ..Self::default() }
    }

    pub fn expect(&mut self, bytes: u64) {
        self.total_bytes += bytes;
    }

    pub fn advance(&mut self, bytes: u64) -> Result<()> {
        self.done_bytes += bytes;
        let progress = Progress { done_bytes: self.done_bytes, total_bytes: self.total_bytes.max(self.done_bytes) };
        match self.callback.as_mut().map(|callback| callback(progress)) {
            Some(ControlFlow::Break(())) => Err(Error::new(ErrorKind::Cancelled, "cancelled by the progress callback")),
            _ => Ok(()),
        }
    }

    /// Reports the work as complete, whatever was expected.
    pub fn finish(&mut self) -> Result<()> {
        self.advance(self.total_bytes.saturating_sub(self.done_bytes))
    }
}
