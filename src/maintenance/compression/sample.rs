//! Values taken from a keyspace at random, to judge a dictionary by or to train one on.

use crate::base::Result;
use crate::engine::Engine;
use crate::log::Kind;
use crate::log::compression::{self, BLOCK_LEN, MIN_LEN};
use crate::maintenance::Run;
use crate::state::Keyspace;

/// How many records are read at most, and how many bytes of values are kept.
#[derive(Clone, Copy)]
pub struct SampleSize(usize, usize);

impl SampleSize {
    pub const FOR_A_LOOK: Self = Self(256, 256 << 10);
    pub const FOR_TRAINING: Self = Self(8_192, 2 << 20);
}

/// Long values may end a sample once it has read so many records.
const LEAST_RECORDS: usize = 32;
/// How much of a long value is tried.
const TRIED_LEN: usize = 16 << 10;

/// It has only the values that a dictionary would be used for.
#[derive(Default)]
pub struct Sample {
    /// Each with the bytes that it takes in its record.
    pub values: Vec<(Vec<u8>, usize)>,
    pub value_bytes: usize,
    pub has_long_value_that_shrinks: bool,
    /// The length of the records that these are from, and of those with a long value that is not compressed.
    record_bytes: usize,
    /// How many were read, of any length.
    records: usize,
}

impl Sample {
    /// How many bytes of such values so many keys would have.
    pub fn value_bytes_of(&self, keys: u64) -> u64 {
        self.value_bytes as u64 * keys / self.records.max(1) as u64
    }

    /// As [`Sample::value_bytes_of`], of their records.
    pub fn record_bytes_of(&self, keys: u64) -> u64 {
        self.record_bytes as u64 * keys / self.records.max(1) as u64
    }

    /// The share of its length that a value takes as it is stored, on average.
    pub fn stored_share(&self) -> f64 {
        let shares = self.values.iter().map(|(value, stored_len)| *stored_len as f64 / value.len() as f64);
        shares.sum::<f64>() / self.values.len().max(1) as f64
    }

    /// The share that is left of the values when they are compressed together. No dictionary would do much better.
    pub fn joint_share(&self) -> f64 {
        let joined: Vec<u8> = self.values.iter().flat_map(|(value, _)| value).copied().collect();
        let stored_len = |block| compression::compress(block, None).map_or(block.len(), |stored| stored.len());
        let stored: usize = joined.chunks(BLOCK_LEN).map(stored_len).sum();
        if joined.is_empty() { 1.0 } else { stored as f64 / joined.len() as f64 }
    }
}

impl Run<'_> {
    /// Samples what users have written from position `since` on, or with zero all that the keyspace holds.
    pub(super) fn sample(&self, keyspace: &Keyspace, since: u64, size: SampleSize) -> Result<Sample> {
        let (view, mut sample) = (self.state()?.view.clone(), Sample::default());
        let mut read_bytes = 0;
        self.engine.sample(&view, keyspace, since, |segment, record| {
            self.go_on()?;
            sample.records += 1;
            let (label, stored) = (record.label(), record.value());
            let len = match label.compressed {
                true => compression::Compressed::parse(stored).map_or(0, |value| value.len as usize),
                false => stored.len(),
            };
            if label.kind == Kind::PUT && (MIN_LEN..=BLOCK_LEN).contains(&len) && (since == 0 || !label.moved) {
                let value = Engine::decode(segment, record, &self.engine.pin())?.unwrap_or_else(|| stored.to_vec());
                sample.value_bytes += len;
                sample.record_bytes += record.bytes.len();
                sample.values.push((value, stored.len()));
            } else if !label.compressed && len > BLOCK_LEN {
                sample.has_long_value_that_shrinks |=
                    compression::compress(&stored[len / 2..][..TRIED_LEN], None).is_some();
                sample.record_bytes += record.bytes.len();
            }
            read_bytes += record.bytes.len();
            let has_read_much = sample.records >= LEAST_RECORDS && read_bytes >= 4 * size.1;
            Ok(sample.records < size.0 && sample.value_bytes < size.1 && !has_read_much)
        })?;
        Ok(sample)
    }
}

#[test]
fn a_long_value_that_does_not_shrink_hides_none_that_follow_it() {
    let mut noise = vec![0; BLOCK_LEN];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    let share = |values: &[&[u8]]| {
        Sample { values: values.iter().map(|value| (value.to_vec(), value.len())).collect(), ..Sample::default() }
            .joint_share()
    };
    assert_eq!((share(&[]), share(&[&noise])), (1.0, 1.0));
    assert!((0.5..0.51).contains(&share(&[&noise, &[7; BLOCK_LEN]])));
}
