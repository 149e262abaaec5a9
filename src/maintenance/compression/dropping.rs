//! Dropping the dictionaries that no record uses.
//!
//! There are no reference counts. Instead, each dictionary stores in `used_from` the position of the first live record
//! found to use it. When that record's segment is removed, the search for another one resumes from that position.
//! Records only move forward in the log, so a dictionary needs only one pass over the log in its whole lifetime.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::change_dictionaries;
use crate::base::Result;
use crate::log::Segment;
use crate::log::compression::{Compressed, Dictionary, DictionaryChange};
use crate::maintenance::Job;
use crate::maintenance::rewrite::for_each_value;

/// A background search lets other jobs run after it has scanned this many bytes of log.
const BYTES_PER_ROUND: u64 = 128 << 20;

/// Runs one bounded search for unused dictionaries and drops them. Returns whether more searching is needed.
pub fn drop_some_dictionaries(job: &Job<'_>) -> Result<bool> {
    drop_unused(job, possibly_unused_dictionaries(job)?, BYTES_PER_ROUND)?;
    Ok(!possibly_unused_dictionaries(job)?.is_empty())
}

pub fn drop_unused_dictionaries(job: &Job<'_>) -> Result<()> {
    let all = job.files.dictionaries.all(&job.engine.pin()).cloned().collect();
    drop_unused(job, all, u64::MAX)
}

/// The dictionaries for which no record that uses them is known any more.
fn possibly_unused_dictionaries(job: &Job<'_>) -> Result<Vec<Arc<Dictionary>>> {
    let (view, guard) = (job.state()?.view.clone(), job.engine.pin());
    let may_be_unused = |dictionary: &&Arc<Dictionary>| {
        let used_from = dictionary.used_from.load(Relaxed);
        // An unfinished search leaves `used_from` at a segment's header, before the first record.
        view.segments.covering(used_from).is_none_or(|segment| used_from < segment.start())
            || view.catalog.by_id(dictionary.keyspace).is_none()
    };
    Ok(job.files.dictionaries.all(&guard).filter(may_be_unused).cloned().collect())
}

fn drop_unused(job: &Job<'_>, dictionaries: Vec<Arc<Dictionary>>, max_bytes: u64) -> Result<()> {
    let unused = find_unused(job, dictionaries, max_bytes)?;
    if unused.is_empty() {
        return Ok(());
    }
    for dictionary in unused.iter().filter(|dictionary| !dictionary.is_withdrawn) {
        change_dictionaries(job, dictionary.keyspace, DictionaryChange::Withdraw(dictionary.file))?;
    }
    // Writers could use these dictionaries until they were withdrawn, so search again before dropping them.
    let numbers: HashSet<u32> = unused.iter().map(|dictionary| dictionary.number()).collect();
    let guard = job.engine.pin();
    let withdrawn =
        job.files.dictionaries.all(&guard).filter(|known| numbers.contains(&known.number())).cloned().collect();
    drop(guard);
    for dictionary in find_unused(job, withdrawn, u64::MAX)? {
        change_dictionaries(job, dictionary.keyspace, DictionaryChange::Drop(dictionary.file))?;
    }
    Ok(())
}

/// Returns the dictionaries that no live record used when the search began. Scans about `max_bytes` of log at most,
/// and omits the dictionaries that are still undecided by then.
fn find_unused(job: &Job<'_>, all: Vec<Arc<Dictionary>>, mut max_bytes: u64) -> Result<Vec<Arc<Dictionary>>> {
    let state = job.state()?;
    let (view, end) = (state.view.clone(), state.position);
    let has_keys = |known: &Arc<Dictionary>| view.catalog.by_id(known.keyspace).is_some_and(|it| it.index.len() > 0);
    let (mut sought, mut unused): (Vec<_>, Vec<_>) = all.into_iter().partition(has_keys);
    drop(state);
    for segment in view.segments.all() {
        let here = sought.extract_if(.., |dictionary| dictionary.used_from.load(Relaxed) < segment.limit());
        let mut here: HashMap<u32, _> = here.map(|dictionary| (dictionary.number(), dictionary)).collect();
        if here.is_empty() {
            continue;
        }
        if max_bytes == 0 {
            return Ok(unused);
        }
        max_bytes = max_bytes.saturating_sub(segment.len());
        let searched = note_first_uses(job, segment, &mut here);
        if searched.as_ref().is_err_and(|error| error.damage().is_some()) {
            // The damaged segment may use any of these dictionaries, so keep them all.
            for dictionary in here.values() {
                dictionary.used_from.store(segment.start(), Relaxed);
            }
        }
        job.mark_if_damaged(segment, searched)?;
        for dictionary in here.values() {
            dictionary.used_from.store(segment.limit().min(end), Relaxed);
        }
        sought.extend(here.into_values());
    }
    unused.extend(sought);
    Ok(unused)
}

/// Removes from `sought` each dictionary that a live record in the segment uses, and sets its `used_from`.
fn note_first_uses(job: &Job<'_>, segment: &Segment, sought: &mut HashMap<u32, Arc<Dictionary>>) -> Result<()> {
    let keyspaces: HashSet<u64> = sought.values().map(|dictionary| dictionary.keyspace).collect();
    for_each_value(
        job,
        segment,
        |keyspace| keyspaces.contains(&keyspace),
        |record| {
            if record.header().compressed {
                let number = Compressed::of_record(segment, record.position, record.value())?.dictionary;
                if let Some(dictionary) = sought.remove(&number) {
                    dictionary.used_from.store(record.position, Relaxed);
                }
            }
            Ok(!sought.is_empty())
        },
    )
}
