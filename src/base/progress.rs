//! Progress reports for long-running calls.

use std::ops::ControlFlow;

use crate::base::{Error, ErrorKind, Result};

/// The progress of a long-running call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Bytes processed so far.
    pub done_bytes: u64,
    /// The current estimate of the total bytes to process.
    pub total_bytes: u64,
}

/// A callback that runs often, on the caller's thread. `Break` ends the call with [`ErrorKind::Cancelled`].
pub type OnProgress<'a> = &'a mut dyn FnMut(Progress) -> ControlFlow<()>;

/// Counts the bytes that a long-running call has processed, and reports them to its callback.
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

    /// Reports the work as complete, even if fewer bytes were processed than expected.
    pub fn finish(&mut self) -> Result<()> {
        self.advance(self.total_bytes.saturating_sub(self.done_bytes))
    }
}
