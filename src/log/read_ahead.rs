//! Decides when to request read-ahead from the kernel.
//!
//! The kernel is told that segments are accessed randomly, so that one cold get reads only one page. This turns off the
//! kernel's own read-ahead. A request costs a system call, so each thread tracks its access pattern and requests
//! read-ahead only when it is likely to help.

use std::cell::Cell;
use std::ops::Range;
use std::time::{Duration, Instant};

use crate::base::units::{KIB, MIB};
use crate::sys::threads::disk_reads;

/// The smallest page size. The boundaries of larger pages are also multiples of this.
pub const PAGE: u64 = 4 * KIB;
/// After reading this many bytes of records, a thread checks again whether it has had to wait for the disk.
const CHECK_INTERVAL_BYTES: u64 = 256 * KIB;
/// A writer checks at most this often, because each check is a system call.
const WRITER_CHECK_PERIOD: Duration = Duration::from_millis(10);
/// Read-ahead is always requested for a record of this size or more, because faulting it in page by page is too slow.
const ALWAYS_READ_AHEAD_BYTES: u64 = 2 * MIB;
/// Reads in log order count as sequential once they cover this many bytes.
const SHORTEST_RUN: u64 = 32 * KIB;
const LARGEST_WINDOW: u64 = 16 * MIB;

/// One thread's current sequence of reads in log order.
#[derive(Clone, Copy)]
struct SequentialRead {
    /// The start and the end of the range that has been read.
    positions: (u64, u64),
    /// The position up to which read-ahead has been requested.
    requested: u64,
    /// The bytes read since the last [`check_cold`].
    unchecked_bytes: u64,
}

thread_local! {
    static RUN: Cell<SequentialRead> = const { Cell::new(SequentialRead { positions: (0, 0), requested: 0, unchecked_bytes: CHECK_INTERVAL_BYTES }) };
    /// The thread's count of disk reads at the last check, and whether that had grown.
    static CHECKED: Cell<(u64, bool)> = const { Cell::new((0, false)) };
    static NEXT_WRITER_CHECK: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Whether this thread has read from the disk since it last checked.
pub fn check_cold() -> bool {
    let reads = disk_reads();
    let is_cold = reads != CHECKED.get().0;
    CHECKED.set((reads, is_cold));
    is_cold
}

/// Like [`check_cold`], but returns the last result if this thread called it within `WRITER_CHECK_PERIOD`.
pub fn check_cold_rate_limited() -> bool {
    let now = Instant::now();
    if NEXT_WRITER_CHECK.get().is_some_and(|next| now < next) {
        return was_cold();
    }
    NEXT_WRITER_CHECK.set(Some(now + WRITER_CHECK_PERIOD));
    check_cold()
}

/// What the last [`check_cold`] found.
pub fn was_cold() -> bool {
    CHECKED.get().1
}

/// Returns the positions to read ahead, if any, for a record that crosses a page boundary. The range ends at or
/// before `limit`.
pub(super) fn range_to_read_ahead(record: Range<u64>, limit: u64) -> Option<Range<u64>> {
    let mut run = RUN.get();
    let len = record.end - record.start;
    let (start, end) = run.positions;
    // Allow a gap in a sequential read. This function is not called for records that lie within one page, and the
    // reader skips records that have been overwritten.
    if (end..=end + 2 * PAGE.max(len)).contains(&record.start) {
        run.positions = (start, record.end);
    } else {
        run.positions = (record.start, record.end);
        run.requested = 0;
    }
    run.unchecked_bytes += len.max(PAGE);
    if run.unchecked_bytes >= CHECK_INTERVAL_BYTES {
        run.unchecked_bytes = 0;
        check_cold();
    }
    let run_len = record.start - run.positions.0;
    let window = if run_len >= SHORTEST_RUN.max(2 * len) { (4 * run_len).min(LARGEST_WINDOW) } else { 0 };
    let is_worthwhile = window > 0 || len >= ALWAYS_READ_AHEAD_BYTES || len > PAGE && was_cold();
    let mut wanted = None;
    if is_worthwhile && limit.min(record.end + window / 2) > run.requested {
        let wanted_end = limit.min(record.end + window);
        wanted = Some(run.requested.max(record.start)..wanted_end);
        run.requested = wanted_end;
    }
    RUN.set(run);
    wanted
}

#[test]
fn a_run_of_records_is_asked_for_before_it_is_read_and_scattered_small_ones_never_are() {
    let mut requested = 0;
    for (number, start) in (MIB..200 * MIB).step_by(20_000).enumerate() {
        let begins_segment = number % 1_000 == 0;
        assert!(number < 4 || begins_segment || start + 20_000 <= requested);
        let wanted = range_to_read_ahead(start..start + 20_000, start + (1_000 - number as u64 % 1_000) * 20_000);
        assert!(number == 0 || !begins_segment || wanted.as_ref().is_some_and(|wanted| wanted.start == start));
        requested = wanted.map_or(requested, |wanted| wanted.end);
    }
    assert!(requested <= 200 * MIB + 2 * LARGEST_WINDOW);
    assert!(
        (0..1_000).map(|number| number * 7_919 % 1_000 * 16 * PAGE).all(|at| range_to_read_ahead(
            at..at + 100,
            u64::MAX
        )
        .is_none())
    );
}
