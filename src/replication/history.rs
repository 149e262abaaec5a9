//! Finding the state of the store at a moment, from a replica's entries.

use std::ops::RangeInclusive;
use std::thread;

use super::entry::{Entry, Mark, ObjectId};
use super::layout::Layout;
use super::moment;
use super::replica::{BaseLabel, Replica};
use crate::base::{Error, ErrorKind, Result};
use crate::sys::wall_clock_ms;

const PARALLEL_READS: usize = 8;

/// A state that can be restored.
pub struct RestorePoint {
    /// It may have bytes after the commit.
    pub(super) layout: Layout,
    pub(super) commit: Mark,
    /// No entry before this one has bytes after the commit.
    pub(super) next_entry: u64,
    /// The earliest moment that the replica keeps.
    pub earliest_time: u64,
    /// Whether the replicator lost a part of the log after this state. That part may start before the moment asked for.
    pub is_before_gap: bool,
}

impl RestorePoint {
    /// The time of the last commit.
    pub fn time(&self) -> u64 {
        self.commit.time
    }
}

/// Finds the state after the last commit at a moment, or the latest state.
pub fn find_restore_point(replica: &Replica, at: Option<u64>) -> Result<RestorePoint> {
    let labels = replica.base_labels()?;
    let wanted = at.unwrap_or(u64::MAX);
    let Some(index) = labels.iter().rposition(|label| label.time <= wanted) else {
        if !labels.is_empty() {
            return Err(outside_range(replica, wanted));
        }
        // The replicator was stopped between its first base and that base's label.
        let Some(last) = replica.last_number(0)? else {
            let message = format!("\"{}\" has no copy of the store yet; let the replicator finish", replica.address);
            return Err(Error::new(ErrorKind::NoStore, message));
        };
        return read_entries(replica, 1..=last, wanted, replica.read_first_time(1)?);
    };
    if at.is_some_and(|at| at > wall_clock_ms()) && wanted > find_restore_point(replica, None)?.time() {
        return Err(outside_range(replica, wanted));
    }
    let BaseLabel { number: first, .. } = labels[index];
    let last = match labels.get(index + 1) {
        Some(next) => next.number,
        None => replica.last_number(first)?.unwrap_or(first),
    };
    read_entries(replica, first..=last, wanted, labels[0].time)
}

/// Applies entries, of which the first is a base, until one has a commit after `at`.
fn read_entries(replica: &Replica, numbers: RangeInclusive<u64>, at: u64, earliest_time: u64) -> Result<RestorePoint> {
    let mut point: Option<RestorePoint> = None;
    for (number, entry) in read_ahead(replica, numbers) {
        let entry = match entry {
            Ok(entry) => entry,
            Err(error) => return end_at_unreadable_entry(replica, point, number, at, error),
        };
        if entry.first_time() > at {
            let mut point = point.ok_or_else(|| outside_range(replica, at))?;
            if let Some(base) = entry.base.as_ref().filter(|_| entry.chain != point.layout.chain) {
                if at >= base.gap_start {
                    return Err(within_gap(at, base.gap_start, entry.first_time()));
                }
                point.is_before_gap = true;
            }
            return Ok(point);
        }
        let included = entry.marks.iter().take_while(|mark| mark.time <= at).count();
        let is_last = included < entry.marks.len();
        let is_whole = !is_last && entry.ends_with_commit();
        let commit = entry.marks[..included].last().copied().or(point.as_ref().map(|point| point.commit));
        let next_entry = point.as_ref().filter(|_| !is_whole).map_or(number + 1, |point| point.next_entry);
        let layout = Layout::after(point.map(|point| point.layout), number, entry);
        let (layout, commit) = layout.zip(commit).ok_or_else(|| {
            replica.damaged(&ObjectId::of_entry(number).name(), 0, "it does not continue the entries before it")
        })?;
        point = Some(RestorePoint { layout, commit, next_entry, earliest_time, is_before_gap: false });
        if is_last {
            break;
        }
    }
    point.ok_or_else(|| outside_range(replica, at))
}

/// Reads several entries at a time, because each read from a bucket takes a round trip.
fn read_ahead(replica: &Replica, numbers: RangeInclusive<u64>) -> impl Iterator<Item = (u64, Result<Entry>)> {
    let last = *numbers.end();
    numbers.step_by(PARALLEL_READS).flat_map(move |first| {
        thread::scope(|scope| {
            let start = |number| (number, scope.spawn(move || replica.read_entry(number)));
            let reads: Vec<_> = (first..=last).take(PARALLEL_READS).map(start).collect();
            let results = reads.into_iter().map(|(number, read)| (number, read.join()));
            let results =
                results.map(|(number, read)| (number, read.unwrap_or_else(|panic| std::panic::resume_unwind(panic))));
            results.collect::<Vec<_>>()
        })
    })
}

/// Returns the state before a missing or damaged entry if all of that entry's commits are known to be after `at`.
fn end_at_unreadable_entry(
    replica: &Replica,
    point: Option<RestorePoint>,
    number: u64,
    at: u64,
    error: Error,
) -> Result<RestorePoint> {
    let Some(point) = point.filter(|_| error.damage().is_some()) else { return Err(error) };
    let first_time =
        replica.read_first_time(number).or_else(|_| replica.read_entry(number + 1).map(|it| it.previous_time));
    let first_time = first_time.unwrap_or(0);
    if first_time > at {
        return Ok(point);
    }
    let last_good = moment::format(point.time().max(first_time.saturating_sub(1)));
    Err(error.with_message(format!("{error}; it is needed only for moments after {last_good}")))
}

fn outside_range(replica: &Replica, at: u64) -> Error {
    let range = match find_restore_point(replica, None) {
        Ok(latest) => format!("from {} to {}", moment::format(latest.earliest_time), moment::format(latest.time())),
        // A damaged replica still tells where its range starts.
        Err(error) => match replica.base_labels().ok().and_then(|labels| labels.first().copied()) {
            Some(first) => format!("from {}, and {error}", moment::format(first.time)),
            None => return error,
        },
    };
    let message = format!("cannot restore {}: \"{}\" keeps the moments {range}", moment::format(at), replica.address);
    Error::new(ErrorKind::InvalidArgument, message)
}

fn within_gap(at: u64, start: u64, end: u64) -> Error {
    let [at, start, end] = [at, start, end].map(moment::format);
    let message = format!(
        "cannot restore {at}: the replicator missed that part of the log; the replica keeps the moments before {start}, and from {end}"
    );
    Error::new(ErrorKind::InvalidArgument, message)
}
