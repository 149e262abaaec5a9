//! Erases fragments of deleted values from the dictionaries.
//!
//! A dictionary contains fragments of the values that it was trained on. If one of those values has been deleted or
//! overwritten, or has expired, a requested compaction withdraws the dictionary, trains a new one, and re-encodes the
//! records that used the old one.

use std::collections::HashSet;

use super::change_dictionaries;
use super::sample::{Identity, Sample, small_value};
use crate::base::Result;
use crate::log::KeyHash;
use crate::log::compression::{Dictionary, DictionaryChange, Sources};
use crate::maintenance::Job;
use crate::state::Keyspace;

/// A sample of recent values may span a hash range with far more keys than the sample has. If the range has more keys
/// than this, the dictionary's sources are recorded as unknown.
const MAX_SOURCE_KEYS: u64 = 64 << 10;

/// Computes a digest of a set of live values that includes the sample, so that a later change to any of them can be
/// detected. Returns `None` if the set is too large, or if a sampled value has already changed.
pub fn sources_of(job: &Job<'_>, keyspace: &Keyspace, sample: &Sample) -> Result<Option<Sources>> {
    let hashes_end = sample.identities.iter().map(|value| value.key_hash + 1).max().unwrap_or(0);
    let written_by = sample.identities.iter().map(|value| value.written_at).max().unwrap_or(0);
    if keyspace.index.len() as f64 * hashes_end as f64 / KeyHash::ALL.end as f64 > MAX_SOURCE_KEYS as f64 {
        return Ok(None);
    }
    let digests = current_digests(job, keyspace, hashes_end, written_by)?;
    let has_all = sample.identities.iter().all(|value| digests.contains(&value.digest));
    Ok(has_all.then(|| Sources { hashes_end, written_by, digest: sum(&digests) }))
}

/// Withdraws each dictionary that may hold pieces of a value which the store no longer has. Returns their keyspaces.
pub fn withdraw_outdated_dictionaries(job: &Job<'_>) -> Result<HashSet<u64>> {
    let all: Vec<_> = job.files.dictionaries.all(&job.engine.pin()).cloned().collect();
    let mut keyspaces = HashSet::new();
    for dictionary in all {
        if !dictionary.is_withdrawn {
            if !is_outdated(job, &dictionary)? {
                continue;
            }
            change_dictionaries(job, dictionary.keyspace, DictionaryChange::Withdraw(dictionary.file))?;
        }
        keyspaces.insert(dictionary.keyspace);
    }
    Ok(keyspaces)
}

fn is_outdated(job: &Job<'_>, dictionary: &Dictionary) -> Result<bool> {
    let sources = match job.files.dictionaries.read_file(dictionary.file) {
        Ok(contents) => contents.sources,
        // The dictionary is damaged, so its records cannot be decoded and must stay as they are.
        Err(error) if error.damage().is_some() => return Ok(false),
        Err(error) => return Err(error),
    };
    let keyspace = job.state()?.view.catalog.by_id(dictionary.keyspace).cloned();
    let Some((sources, keyspace)) = sources.zip(keyspace) else { return Ok(true) };
    Ok(sum(&current_digests(job, &keyspace, sources.hashes_end, sources.written_by)?) != sources.digest)
}

fn current_digests(job: &Job<'_>, keyspace: &Keyspace, hashes_end: u64, written_by: u64) -> Result<HashSet<u64>> {
    let view = job.state()?.view.clone();
    let mut digests = HashSet::new();
    job.engine.sample_up_to(&view, keyspace, 0, hashes_end, |segment, record| {
        job.check_cancelled()?;
        if record.header().written_at <= written_by
            && let Some(value) = small_value(job, segment, record)?
        {
            let identity = Identity::of(job, record, &value);
            if identity.key_hash < hashes_end {
                digests.insert(identity.digest);
            }
        }
        Ok(true)
    })?;
    Ok(digests)
}

fn sum(digests: &HashSet<u64>) -> u64 {
    digests.iter().fold(0, |sum, digest| sum.wrapping_add(*digest))
}
