//! Waiting for a lock without sleeping.

use std::hint::spin_loop;
use std::time::{Duration, Instant};

/// Long enough to outlast one of compaction's commits. It is a time, as a pause's length depends on the processor.
const SPIN: Duration = Duration::from_micros(25);
/// Ends the spin under a clock that has been frozen.
const MOST_ATTEMPTS: u32 = 4096;

/// Each attempt steals the holder's cache line, so the pauses between attempts grow, up to `most_pauses`.
#[inline]
pub fn spin<T>(most_pauses: u32, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let (mut pauses, mut began) = (4, None);
    for number in 1..MOST_ATTEMPTS {
        (0..pauses).for_each(|_| spin_loop());
        pauses = most_pauses.min(2 * pauses);
        if let Some(success) = attempt() {
            return Some(success);
        }
        // Most waits end before the clock is worth reading.
        if number.is_multiple_of(8) && began.get_or_insert_with(Instant::now).elapsed() >= SPIN {
            break;
        }
    }
    None
}
