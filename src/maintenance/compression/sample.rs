//! Random samples of a keyspace's values, used to evaluate or train a dictionary.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::base::Result;
use crate::engine::Engine;
use crate::log::compression::{self, BLOCK_LEN, MIN_LEN};
use crate::log::{Kind, Record, Segment};
use crate::maintenance::Job;
use crate::state::Keyspace;

/// How many records are read at most, and how many bytes of values are kept.
#[derive(Clone, Copy)]
pub struct SampleSize(usize, usize);

impl SampleSize {
    pub const FOR_REVIEW: Self = Self(256, 256 << 10);
    pub const FOR_TRAINING: Self = Self(8_192, 2 << 20);
}

/// Sampling stops early if it reads many bytes of long values, but only after this many records.
const MIN_RECORDS: usize = 32;
/// How many bytes of a long value are compressed as a trial.
const TRIED_LEN: usize = 16 << 10;

/// A sample contains only values whose length is in the range for which a dictionary is used.
#[derive(Default)]
pub struct Sample {
    /// Each uncompressed value, with its stored length.
    pub values: Vec<(Vec<u8>, usize)>,
    /// The identity of each entry in `values`.
    pub identities: Vec<Identity>,
    pub value_bytes: usize,
    pub has_long_value_that_shrinks: bool,
    /// The total length of the records of `values`, and of the sampled records that have a long, uncompressed value.
    record_bytes: usize,
    /// How many records were read, including those whose value was not kept.
    records: usize,
}

impl Sample {
    /// Extrapolates `value_bytes` to a keyspace with `keys` keys.
    pub fn value_bytes_of(&self, keys: u64) -> u64 {
        self.value_bytes as u64 * keys / self.records.max(1) as u64
    }

    /// Extrapolates `record_bytes` to a keyspace with `keys` keys.
    pub fn record_bytes_of(&self, keys: u64) -> u64 {
        self.record_bytes as u64 * keys / self.records.max(1) as u64
    }

    /// The mean ratio of a value's stored length to its uncompressed length.
    pub fn stored_ratio(&self) -> f64 {
        let shares = self.values.iter().map(|(value, stored_len)| *stored_len as f64 / value.len() as f64);
        shares.sum::<f64>() / self.values.len().max(1) as f64
    }

    /// The compression ratio when the values are concatenated and compressed together. No dictionary would do much
    /// better.
    pub fn joint_ratio(&self) -> f64 {
        let joined: Vec<u8> = self.values.iter().flat_map(|(value, _)| value).copied().collect();
        let stored_len = |block| compression::compress(block, None).map_or(block.len(), |stored| stored.len());
        let stored: usize = joined.chunks(BLOCK_LEN).map(stored_len).sum();
        if joined.is_empty() { 1.0 } else { stored as f64 / joined.len() as f64 }
    }
}

/// Identifies one value of one key. It does not change when the record is moved or re-encoded.
pub struct Identity {
    pub key_hash: u64,
    pub written_at: u64,
    pub digest: u64,
}

impl Identity {
    pub fn of(job: &Job<'_>, record: &Record<'_>, value: &[u8]) -> Self {
        let key_hash = job.engine.context().hasher.hash(record.stored_key()).bits();
        Self { key_hash, written_at: record.header().written_at, digest: xxh3_64_with_seed(value, key_hash) }
    }
}

/// The record's value, if a dictionary would be used for it.
pub fn small_value(job: &Job<'_>, segment: &Segment, record: &Record<'_>) -> Result<Option<Vec<u8>>> {
    let (header, stored) = (record.header(), record.value());
    let len = match header.compressed {
        true => compression::Compressed::parse(stored).map_or(0, |value| value.len as usize),
        false => stored.len(),
    };
    if header.kind != Kind::PUT || !(MIN_LEN..=BLOCK_LEN).contains(&len) {
        return Ok(None);
    }
    Ok(Some(Engine::decode(segment, record, &job.engine.pin())?.unwrap_or_else(|| stored.to_vec())))
}

/// Samples the values that users have written from position `since` on. If `since` is zero, samples all values.
pub fn take_sample(job: &Job<'_>, keyspace: &Keyspace, since: u64, size: SampleSize) -> Result<Sample> {
    let view = job.state()?.view.clone();
    let mut sample = Sample::default();
    let mut read_bytes = 0;
    job.engine.sample(&view, keyspace, since, |segment, record| {
        job.check_cancelled()?;
        sample.records += 1;
        let (header, stored) = (record.header(), record.value());
        let value = if since == 0 || !header.moved { small_value(job, segment, record)? } else { None };
        if let Some(value) = value {
            sample.identities.push(Identity::of(job, record, &value));
            sample.value_bytes += value.len();
            sample.record_bytes += record.bytes.len();
            sample.values.push((value, stored.len()));
        } else if !header.compressed && stored.len() > BLOCK_LEN {
            sample.has_long_value_that_shrinks |=
                compression::compress(&stored[stored.len() / 2..][..TRIED_LEN], None).is_some();
            sample.record_bytes += record.bytes.len();
        }
        read_bytes += record.bytes.len();
        let has_read_much = sample.records >= MIN_RECORDS && read_bytes >= 4 * size.1;
        Ok(sample.records < size.0 && sample.value_bytes < size.1 && !has_read_much)
    })?;
    Ok(sample)
}

#[test]
fn a_long_value_that_does_not_shrink_hides_none_that_follow_it() {
    let mut noise = vec![0; BLOCK_LEN];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    let share = |values: &[&[u8]]| {
        Sample { values: values.iter().map(|value| (value.to_vec(), value.len())).collect(), ..Sample::default() }
            .joint_ratio()
    };
    assert_eq!((share(&[]), share(&[&noise])), (1.0, 1.0));
    assert!((0.5..0.51).contains(&share(&[&noise, &[7; BLOCK_LEN]])));
}
