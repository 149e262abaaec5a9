//! What a writer does after it has released the write lock, and before its call returns.

use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use crate::base::Result;
use crate::log::read_ahead;

/// What is left to do for a commit once the write lock is released.
#[must_use]
pub struct Receipt {
    /// The position up to which the log must be synced, or zero if no sync is needed.
    pub(super) sync_to: u64,
    /// The length of the commit in the log.
    pub(super) bytes: u64,
    /// If the periodic checks are due, the bytes written since they last ran. Otherwise zero.
    pub(super) bytes_since_check: u64,
    /// Whether this commit completes a batch of deferred puts, which its writer then applies.
    pub(super) completes_batch: bool,
}

impl Engine {
    /// Finishes a commit before it is reported to the caller: applies deferred puts, syncs, and charges backpressure.
    #[inline(always)]
    pub fn acknowledge(&self, receipt: Receipt) -> Result<()> {
        if receipt.completes_batch {
            self.state.try_apply_deferred(self.is_cold());
            self.check_not_failed()?;
        }
        if receipt.sync_to > 0 {
            self.sync_to(receipt.sync_to)?;
        }
        if receipt.bytes_since_check > 0 {
            self.run_periodic_checks(receipt.bytes_since_check);
        }
        self.throttle.charge(receipt.bytes);
        Ok(())
    }

    /// Whether writers have recently waited for the disk to read the records that they replace.
    #[inline]
    pub(super) fn is_cold(&self) -> bool {
        self.role.writing().is_some_and(|writing| writing.is_cold.load(Relaxed))
    }

    /// Runs the work that is too expensive for every commit. `bytes` have been written since it last ran.
    #[cold]
    fn run_periodic_checks(&self, bytes: u64) {
        let is_cold = read_ahead::check_cold_rate_limited();
        if let Some(writing) = self.role.writing()
            && self.is_cold() != is_cold
        {
            writing.is_cold.store(is_cold, Relaxed);
        }
        // Do not wait for the state lock: another thread may hold it for long, for example to copy the index. The
        // previous delay then stays in effect.
        if let Some(state) = self.state.try_lock() {
            self.update_backpressure(&state, bytes);
        }
        if self.options.ordered {
            self.apply_changes_to_orders();
        }
    }
}
