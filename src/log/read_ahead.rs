//! Deciding when to ask the disk for pages before they are touched.
//!
//! Segments are advised as random, so that one cold get reads one page. The kernel then never reads ahead by itself.
//! Asking costs a system call, so each thread keeps track of whether it would gain by it.

use std::cell::Cell;
use std::ops::Range;

use crate::base::units::{KIB, MIB};
use crate::sys::threads::disk_reads;

/// The smallest size of a page. Where they are larger, their edges are among these.
pub const PAGE: u64 = 4 * KIB;
/// After this many bytes of records, a thread looks again at whether it has had to wait for the disk.
const CHECK_EVERY: u64 = 256 * KIB;
/// A record of this size is always asked for: page by page it would take too long, even once.
const ALWAYS_FROM: u64 = 2 * MIB;
/// Records read in the order of the log count as a run from this length.
const SHORTEST_RUN: u64 = 32 * KIB;
const LARGEST_WINDOW: u64 = 16 * MIB;

#[derive(Clone, Copy)]
struct Run {
    positions: (u64, u64),
    requested: u64,
    unchecked_bytes: u64,
}

thread_local! {
    static RUN: Cell<Run> = const { Cell::new(Run { positions: (0, 0), requested: 0, unchecked_bytes: CHECK_EVERY }) };
    /// The thread's count of disk reads at the last check, and whether that had grown.
    static CHECKED: Cell<(u64, bool)> = const { Cell::new((0, false)) };
}

/// Whether this thread has read from the disk since it last checked.
pub fn check_cold() -> bool {
    let reads = disk_reads();
    let is_cold = reads != CHECKED.get().0;
    CHECKED.set((reads, is_cold));
    is_cold
}

/// What the last [`check_cold`] found.
pub fn was_cold() -> bool {
    CHECKED.get().1
}

/// The positions to ask for, if any, before reading a record that crosses a page's edge. None is past `limit`.
pub(super) fn wanted_for(record: Range<u64>, limit: u64) -> Option<Range<u64>> {
    let (mut run, len) = (RUN.get(), record.end - record.start);
    let (start, end) = run.positions;
    // The records within a page are not seen here, and some may have been overwritten.
    if (end..=end + 2 * PAGE.max(len)).contains(&record.start) {
        run.positions = (start, record.end);
    } else {
        (run.positions, run.requested) = ((record.start, record.end), 0);
    }
    run.unchecked_bytes += len.max(PAGE);
    if run.unchecked_bytes >= CHECK_EVERY {
        run.unchecked_bytes = 0;
        check_cold();
    }
    let run_before = record.start - run.positions.0;
    let window = if run_before >= SHORTEST_RUN.max(2 * len) { (4 * run_before).min(LARGEST_WINDOW) } else { 0 };
    let is_worthwhile = window > 0 || len >= ALWAYS_FROM || len > PAGE && was_cold();
    let wanted = (is_worthwhile && limit.min(record.end + window / 2) > run.requested)
        .then(|| run.requested.max(record.start)..limit.min(record.end + window));
    run.requested = wanted.as_ref().map_or(run.requested, |wanted| wanted.end);
    RUN.set(run);
    wanted
}

#[test]
fn a_run_of_records_is_asked_for_before_it_is_read_and_scattered_small_ones_never_are() {
    let mut requested = 0;
    for (number, start) in (MIB..200 * MIB).step_by(20_000).enumerate() {
        let begins_segment = number % 1_000 == 0;
        assert!(number < 4 || begins_segment || start + 20_000 <= requested);
        let wanted = wanted_for(start..start + 20_000, start + (1_000 - number as u64 % 1_000) * 20_000);
        assert!(number == 0 || !begins_segment || wanted.as_ref().is_some_and(|wanted| wanted.start == start));
        requested = wanted.map_or(requested, |wanted| wanted.end);
    }
    assert!(requested <= 200 * MIB + 2 * LARGEST_WINDOW);
    assert!(
        (0..1_000)
            .map(|number| number * 7_919 % 1_000 * 16 * PAGE)
            .all(|at| wanted_for(at..at + 100, u64::MAX).is_none())
    );
}
