//! Decides when a keyspace gets a new dictionary, and trains it.
//!
//! While a keyspace is written to, a periodic *review* measures how well its newest values compress. If the ratio has
//! changed, a new dictionary is trained on them. If it has not, training still happens, at growing intervals. The new
//! dictionary is kept only if it saves enough on held-out values to justify the size of its file.
//!
//! In this file, a *share* is a compression ratio: the compressed size divided by the original size.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use super::adding::Adder;
use super::conversion::Converter;
use super::erasure;
use super::sample::{Sample, SampleSize, take_sample};
use crate::base::units::{KIB, MIB};
use crate::base::{Error, Result};
use crate::engine::Engine;
use crate::log::FileId;
use crate::log::compression::{self, Contents, DictionaryFile, Encoder};
use crate::maintenance::turn::Turn;
use crate::maintenance::{Job, eviction};
use crate::state::Keyspace;

/// How long reviews may run before they pause so that other jobs can run.
const SLICE: Duration = Duration::from_millis(100);
/// While the ratio is stable, the bytes written between two reviews and between two trainings grow up to these limits.
/// A large keyspace has higher limits, in proportion to its size.
const MAX_REVIEW_GAP: u64 = 16 * MIB;
const MAX_TRAINING_GAP: u64 = 256 * MIB;
/// A new dictionary is trained if the compression ratio has changed by more than this factor.
const DRIFT: f64 = 1.2;
const INCOMPRESSIBLE_RATIO: f64 = 0.9;
/// The size of a dictionary's file is limited to the total size of the values divided by this number.
const VALUE_BYTES_PER_FILE_BYTE: u64 = 48;
/// One in this many sampled values is held out of training, and is used to evaluate the dictionary.
const HELD_OUT: usize = 8;

/// Which values a dictionary is trained for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    NewValues,
    AllValues,
    /// All values, when their current dictionary has been withdrawn.
    Replacement,
}

/// What the last review of a keyspace found.
#[derive(Clone, Copy)]
struct Review {
    dictionary: Option<FileId>,
    share: f64,
    reviewed: Milestone,
    trained: Milestone,
}

/// When a review or a training last happened, and after how many more written bytes (`gap`) the next is due.
#[derive(Clone, Copy, Default)]
struct Milestone {
    position: u64,
    /// The bytes that this process had seen written to the keyspace at that time.
    written: u64,
    gap: u64,
}

#[derive(Default)]
pub struct Trainer {
    /// By keyspace.
    reviews: HashMap<u64, Review>,
    has_scheduled_initial_reviews: bool,
}

impl Trainer {
    /// Schedules a review for each keyspace that has no dictionary and was filled before this process opened the store.
    /// Only the first call has an effect.
    pub fn schedule_initial_reviews(&mut self, job: &Job<'_>) -> Result<()> {
        if std::mem::replace(&mut self.has_scheduled_initial_reviews, true) {
            return Ok(());
        }
        let catalog = job.state()?.view.catalog.clone();
        for keyspace in catalog.all().filter(|keyspace| current_dictionary(job, keyspace).is_none()) {
            let live = job.state()?.usage.live_of(keyspace).sum::<u64>();
            if live >= min_training_bytes(job) && !self.reviews.contains_key(&keyspace.id) {
                keyspace.compression_stats.add_bytes(live.saturating_sub(keyspace.compression_stats.bytes()));
            }
        }
        Ok(())
    }

    /// Returns whether more reviews are due.
    pub fn review_some(&mut self, job: &Job<'_>, converter: &mut Converter) -> Result<bool> {
        let catalog = job.state()?.view.catalog.clone();
        let began = Instant::now();
        self.reviews.retain(|&keyspace, _| catalog.by_id(keyspace).is_some());
        let mut adder = Adder::default();
        for keyspace in catalog.all().filter(|keyspace| keyspace.compression_stats.is_review_due()) {
            if began.elapsed() > SLICE && job.engine.context().tuning.background_threads {
                return Ok(true);
            }
            let outcome = self.review(job, keyspace, converter, &mut adder);
            // The interruption may come from a close. Keep the review due, so that the close runs it.
            if outcome.as_ref().is_err_and(Error::is_interruption) {
                keyspace.compression_stats.review_at(0);
            }
            outcome?;
        }
        Ok(false)
    }

    fn review(
        &mut self,
        job: &Job<'_>,
        keyspace: &Keyspace,
        converter: &mut Converter,
        adder: &mut Adder,
    ) -> Result<()> {
        let min_bytes = min_training_bytes(job);
        let dictionary = current_dictionary(job, keyspace);
        // What is written from here on counts towards the next review, since this one may not see it.
        let (compression_stats, written) = (&keyspace.compression_stats, keyspace.compression_stats.bytes());
        let (position, live) = job.state().map(|state| (state.position, state.usage.live_of(keyspace).sum::<u64>()))?;
        if dictionary.is_none() && live < min_bytes {
            compression_stats.review_at(written + min_bytes - live / 2);
            return Ok(());
        }
        // Schedule the next review first, so that a failure below is not retried at once.
        let now = Milestone { position, written, gap: (4 * min_bytes).max(live / 16) };
        compression_stats.review_at(written + now.gap);
        let last = self.reviews.get(&keyspace.id).copied();
        let last = last.filter(|last| last.dictionary == dictionary && last.reviewed.written <= now.written);
        // Many short-lived processes that each write a little could each train a dictionary that is not worth its cost.
        // So a process that has written little reviews only if the log's position has crossed a multiple of `now.gap`
        // since the process opened the store.
        if last.is_none() && now.written < min_bytes / 2 && position / now.gap == job.maintenance.opened_at / now.gap {
            compression_stats.review_at(written + min_bytes / 2);
            return Ok(());
        }

        let review_sample =
            take_sample(job, keyspace, last.map_or(0, |last| last.reviewed.position), SampleSize::FOR_REVIEW)?;
        if review_sample.values.is_empty() {
            compression_stats.review_at(written + now.gap.max(written.min(MAX_REVIEW_GAP)));
            return Ok(());
        }
        let share = if dictionary.is_some() { review_sample.stored_ratio() } else { review_sample.joint_ratio() };
        let mut review = Review { dictionary, share, reviewed: now, trained: now };
        let since = match last {
            None => dictionary.is_none().then(Milestone::default),
            Some(last) if share.max(last.share) > share.min(last.share) * DRIFT => Some(last.reviewed),
            Some(Review { share, reviewed, trained, .. }) => {
                review.reviewed.gap = now.gap.max((2 * reviewed.gap).min(MAX_REVIEW_GAP));
                let is_due = now.written >= trained.written + trained.gap;
                let gap = (4 * trained.gap).min(MAX_TRAINING_GAP.max(live));
                review.share = share;
                review.trained = if is_due { Milestone { gap, ..now } } else { trained };
                is_due.then_some(trained)
            }
        };
        if let Some(since) = since
            && review_sample.joint_ratio() < INCOMPRESSIBLE_RATIO
        {
            let sample = take_sample(job, keyspace, since.position, SampleSize::FOR_TRAINING)?;
            let keyspace_value_bytes = sample.value_bytes_of(keyspace.index.len());
            let value_bytes = if since.position == 0 {
                keyspace_value_bytes
            } else {
                keyspace_value_bytes.min(now.written - since.written)
            };
            review.share = train(job, keyspace, &sample, value_bytes, Purpose::NewValues, adder)?.unwrap_or(share);
            review.dictionary = current_dictionary(job, keyspace);
            if review.dictionary != dictionary {
                converter.convert_later(job, keyspace, if dictionary.is_some() { since.position } else { 0 })?;
                // Values written during the training did not use the new dictionary, so the next review skips them.
                review.reviewed.position = job.state()?.position;
            }
        }
        compression_stats.review_at(compression_stats.bytes() + review.reviewed.gap.min(review.trained.gap));
        self.reviews.insert(keyspace.id, review);
        Ok(())
    }
}

/// Trains a dictionary on all values of each keyspace, and keeps it if it is worthwhile. Returns the keyspaces whose
/// values are incompressible.
///
/// The keyspaces in `withdrawn` are about to lose a dictionary.
pub fn train_all(turn: &mut Turn<'_>, converter: &mut Converter, withdrawn: &HashSet<u64>) -> Result<HashSet<u64>> {
    let job = &turn.job.clone();
    let catalog = job.state()?.view.catalog.clone();
    let mut incompressible = HashSet::new();
    let mut adder = Adder::default();
    for keyspace in catalog.all() {
        eviction::evict_between_steps(turn)?;
        let keys = keyspace.index.len();
        let live = job.state()?.usage.live_of(keyspace).sum::<u64>();
        let review_sample = take_sample(job, keyspace, 0, SampleSize::FOR_REVIEW)?;
        if review_sample.joint_ratio() >= INCOMPRESSIBLE_RATIO {
            // A few long values that the sample missed may make up most of the bytes, so check that it is
            // representative.
            let is_representative =
                review_sample.record_bytes_of(keys) > live / 8 * 7 && !review_sample.has_long_value_that_shrinks;
            if keys == 0 || is_representative {
                incompressible.insert(keyspace.id);
            }
        } else if review_sample.value_bytes_of(keys) >= min_training_bytes(job) / 2 {
            let sample = take_sample(job, keyspace, 0, SampleSize::FOR_TRAINING)?;
            let purpose = if withdrawn.contains(&keyspace.id) { Purpose::Replacement } else { Purpose::AllValues };
            if train(job, keyspace, &sample, sample.value_bytes_of(keys), purpose, &mut adder)?.is_some() {
                // If the compaction is cancelled, background work finishes the conversion.
                converter.convert_later(job, keyspace, 0)?;
            }
        }
    }
    Ok(incompressible)
}

/// Trains a dictionary for `value_bytes` bytes of values like those in the sample. If the dictionary is kept, returns
/// its mean compression ratio on the held-out values.
fn train(
    job: &Job<'_>,
    keyspace: &Keyspace,
    sample: &Sample,
    value_bytes: u64,
    purpose: Purpose,
    adder: &mut Adder,
) -> Result<Option<f64>> {
    let Some(room) = adder.room(job)? else { return Ok(None) };
    let file_len = (value_bytes / VALUE_BYTES_PER_FILE_BYTE).min(sample.value_bytes as u64 / 4).min(room);
    let part = |is_held_out| {
        sample.values.iter().enumerate().filter(move |(at, _)| at.is_multiple_of(HELD_OUT) == is_held_out)
    };
    let training_values = part(false).map(|(_, (value, _))| value.as_slice());
    let capacity = DictionaryFile::capacity_within(file_len) - job.files.encryption.overhead();
    let trained = compression::train(training_values, capacity);
    let Some((encoder, dictionary)) = trained.as_deref().and_then(Encoder::new).zip(trained) else {
        return Ok(None);
    };

    let (view, guard) = (job.state()?.view.clone(), job.engine.pin());
    let (mut original_bytes, mut stored_bytes, mut bytes_before, mut bytes_after, mut share_sum) =
        (0.0, 0.0, 0.0, 0.0, 0.0);
    for (_, (value, stored_len)) in part(true) {
        let old = Engine::encode(&view, keyspace.id, value, &guard).map_or(value.len(), |old| old.bytes.len());
        let new = compression::compress(value, Some((1, &encoder))).map_or(value.len(), |new| new.len());
        original_bytes += value.len() as f64;
        stored_bytes += *stored_len as f64;
        let old = if purpose == Purpose::Replacement { old } else { old.min(*stored_len) };
        bytes_before += old as f64;
        bytes_after += new as f64;
        share_sum += new as f64 / value.len() as f64;
    }
    drop(guard);
    // Values that are compressed already are written again only for a large gain.
    let min_gain =
        if purpose == Purpose::AllValues && stored_bytes < bytes_before * 1.25 { 1.0 / 8.0 } else { 1.0 / 32.0 };
    let saved = (bytes_before - bytes_after) / original_bytes * value_bytes as f64;
    let is_worthwhile =
        bytes_after < bytes_before * (1.0 - min_gain) && 2.0 * saved > DictionaryFile::len_for(&dictionary) as f64;
    if !is_worthwhile && !job.engine.context().tuning.trains_eagerly {
        return Ok(None);
    }
    let sources = erasure::sources_of(job, keyspace, sample)?;
    adder.add(job, keyspace, &Contents { dictionary, sources })?;
    Ok(Some(share_sum / part(true).count() as f64))
}

fn current_dictionary(job: &Job<'_>, keyspace: &Keyspace) -> Option<FileId> {
    job.files.dictionaries.current(keyspace.id, &job.engine.pin()).map(|current| current.file.id)
}

fn min_training_bytes(job: &Job<'_>) -> u64 {
    if job.engine.context().tuning.trains_eagerly { KIB / 2 } else { 64 * KIB }
}
