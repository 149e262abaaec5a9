//! Waiting for a lock without sleeping.

use std::hint::spin_loop;
use std::time::{Duration, Instant};

/// How long to spin: longer than one commit of compaction takes. It is a duration and not a count, because the length
/// of a pause instruction depends on the processor.
const SPIN: Duration = Duration::from_micros(25);
/// Ends the spin even if the clock does not advance.
const MAX_ATTEMPTS: u32 = 4096;

/// Retries `attempt` for a short time. Each attempt takes the cache line away from the lock's holder, so the number of
/// pause instructions between attempts doubles, up to `max_pauses`.
#[inline]
pub fn spin<T>(max_pauses: u32, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let mut pauses = 4;
    let mut began = None;
    for number in 1..MAX_ATTEMPTS {
        (0..pauses).for_each(|_| spin_loop());
        pauses = max_pauses.min(2 * pauses);
        if let Some(success) = attempt() {
            return Some(success);
        }
        // Most waits are very short, so read the clock only on every eighth attempt.
        if number.is_multiple_of(8) && began.get_or_insert_with(Instant::now).elapsed() >= SPIN {
            break;
        }
    }
    None
}
