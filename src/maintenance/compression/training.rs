//! When a keyspace gets a new dictionary.
//!
//! As a keyspace is written to, a review now and then looks at how well its newest values compress. If that has
//! changed, and ever more rarely if not, a dictionary is trained on them. It is kept if it does better on values that
//! it was not trained on, by enough to pay for its file.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::sample::{Sample, SampleSize};
use crate::base::units::{KIB, MIB};
use crate::base::{Error, Result};
use crate::engine::Engine;
use crate::log::FileId;
use crate::log::compression::{self, DictionaryChange, DictionaryFile, Encoder};
use crate::log::names::Role;
use crate::maintenance::Run;
use crate::state::Keyspace;

/// After this long, reviews let other jobs have a turn.
const SLICE: Duration = Duration::from_millis(100);
/// While nothing changes, the bytes written between reviews and between trainings grow to these, or with the keyspace.
const MAX_REVIEW_GAP: u64 = 16 * MIB;
const MAX_TRAINING_GAP: u64 = 256 * MIB;
/// Values have drifted if the share that they compress to has changed by this factor.
const DRIFT: f64 = 1.2;
const INCOMPRESSIBLE_SHARE: f64 = 0.9;
/// A dictionary's file has one byte for so many of the values that it is for, up to a limit.
const VALUE_BYTES_PER_FILE_BYTE: u64 = 48;
const MAX_FILE_LEN: u64 = 224 * KIB;
/// One value in so many is kept out of the training, to judge its outcome by.
const HELD_OUT: usize = 8;

/// What the last review of a keyspace found.
#[derive(Clone, Copy)]
pub struct Review {
    dictionary: Option<FileId>,
    share: f64,
    reviewed: Milestone,
    trained: Milestone,
}

/// When something was last done, and after how many more bytes it is due again.
#[derive(Clone, Copy, Default)]
struct Milestone {
    position: u64,
    /// What this process had written to the keyspace by then.
    written: u64,
    gap: u64,
}

impl Run<'_> {
    /// Returns whether more reviews are due.
    pub(super) fn review_some(&mut self) -> Result<bool> {
        let (catalog, began) = (self.state()?.view.catalog.clone(), Instant::now());
        self.memory.compression.reviews.retain(|&keyspace, _| catalog.by_id(keyspace).is_some());
        for keyspace in catalog.all().filter(|keyspace| keyspace.intake.is_review_due()) {
            if began.elapsed() > SLICE && self.engine.context().tuning.background_threads {
                return Ok(true);
            }
            let outcome = self.review(keyspace);
            // What interrupts a review may be the close, which then has to make it.
            if outcome.as_ref().is_err_and(Error::is_interruption) {
                keyspace.intake.review_at(0);
            }
            outcome?;
        }
        Ok(false)
    }

    fn review(&mut self, keyspace: &Keyspace) -> Result<()> {
        let (least, dictionary) = (self.least_to_train_on(), self.current_dictionary(keyspace));
        // What is written from here on counts towards the next review, since this one may not see it.
        let (intake, written) = (&keyspace.intake, keyspace.intake.bytes());
        let (position, live) =
            self.state().map(|state| (state.position, state.usage.live_of(keyspace).sum::<u64>()))?;
        if dictionary.is_none() && live < least {
            intake.review_at(written + least - live / 2);
            return Ok(());
        }
        // What follows may fail, and is then not tried again at once.
        let now = Milestone { position, written, gap: (4 * least).max(live / 16) };
        intake.review_at(written + now.gap);
        let last = self.memory.compression.reviews.get(&keyspace.id).copied();
        let last = last.filter(|last| last.dictionary == dictionary && last.reviewed.written <= now.written);
        // Programs that each write little take turns, or each would train a dictionary that may never pay.
        if last.is_none() && now.written < least / 2 && position / now.gap == self.memory.opened_at / now.gap {
            intake.review_at(written + least / 2);
            return Ok(());
        }

        let look = self.sample(keyspace, last.map_or(0, |last| last.reviewed.position), SampleSize::FOR_A_LOOK)?;
        if look.values.is_empty() {
            intake.review_at(written + now.gap.max(written.min(MAX_REVIEW_GAP)));
            return Ok(());
        }
        let share = if dictionary.is_some() { look.stored_share() } else { look.joint_share() };
        let mut review = Review { dictionary, share, reviewed: now, trained: now };
        let since = match last {
            None => dictionary.is_none().then(Milestone::default),
            Some(last) if share.max(last.share) > share.min(last.share) * DRIFT => Some(last.reviewed),
            Some(Review { share, reviewed, trained, .. }) => {
                review.reviewed.gap = now.gap.max((2 * reviewed.gap).min(MAX_REVIEW_GAP));
                let is_due = now.written >= trained.written + trained.gap;
                let gap = (4 * trained.gap).min(MAX_TRAINING_GAP.max(live));
                (review.share, review.trained) = (share, if is_due { Milestone { gap, ..now } } else { trained });
                is_due.then_some(trained)
            }
        };
        if let Some(since) = since.filter(|_| look.joint_share() < INCOMPRESSIBLE_SHARE) {
            let sample = self.sample(keyspace, since.position, SampleSize::FOR_TRAINING)?;
            let held = sample.value_bytes_of(keyspace.index.len());
            let value_bytes = if since.position == 0 { held } else { held.min(now.written - since.written) };
            review.share = self.train(keyspace, &sample, value_bytes, false)?.unwrap_or(share);
            review.dictionary = self.current_dictionary(keyspace);
            if review.dictionary != dictionary {
                self.convert_later(keyspace, if dictionary.is_some() { since.position } else { 0 })?;
                // What was written during the training says nothing of the new dictionary.
                review.reviewed.position = self.state()?.position;
            }
        }
        intake.review_at(intake.bytes() + review.reviewed.gap.min(review.trained.gap));
        self.memory.compression.reviews.insert(keyspace.id, review);
        Ok(())
    }

    /// Gives each keyspace a dictionary for all that it holds, where that pays. Returns those that do not compress.
    pub(super) fn train_all(&mut self) -> Result<HashSet<u64>> {
        let (catalog, mut incompressible) = (self.state()?.view.catalog.clone(), HashSet::new());
        for keyspace in catalog.all() {
            let (keys, live) = (keyspace.index.len(), self.state()?.usage.live_of(keyspace).sum::<u64>());
            let look = self.sample(keyspace, 0, SampleSize::FOR_A_LOOK)?;
            if look.joint_share() >= INCOMPRESSIBLE_SHARE {
                // A few long values that the sample has missed may be most of the bytes.
                let is_all = look.record_bytes_of(keys) > live / 8 * 7 && !look.has_long_value_that_shrinks;
                incompressible.extend((keys == 0 || is_all).then_some(keyspace.id));
            } else if look.value_bytes_of(keys) >= self.least_to_train_on() / 2 {
                let sample = self.sample(keyspace, 0, SampleSize::FOR_TRAINING)?;
                if self.train(keyspace, &sample, sample.value_bytes_of(keys), true)?.is_some() {
                    // The compaction may be broken off.
                    self.convert_later(keyspace, 0)?;
                }
            }
        }
        Ok(incompressible)
    }

    /// Trains a dictionary for so many bytes of values like the sample's. If it is kept, returns the share that it leaves.
    fn train(&self, keyspace: &Keyspace, sample: &Sample, value_bytes: u64, is_for_all: bool) -> Result<Option<f64>> {
        let Some(room) = self.room_for_dictionary()? else { return Ok(None) };
        let file_len = (value_bytes / VALUE_BYTES_PER_FILE_BYTE).min(sample.value_bytes as u64 / 4).min(room);
        let part = |is_held_out| {
            sample.values.iter().enumerate().filter(move |(at, _)| at.is_multiple_of(HELD_OUT) == is_held_out)
        };
        let taught = part(false).map(|(_, (value, _))| value.as_slice());
        let trained = compression::train(taught, DictionaryFile::capacity_within(file_len));
        let Some((encoder, dictionary)) = trained.as_deref().and_then(Encoder::new).zip(trained) else {
            return Ok(None);
        };

        let (view, guard) = (self.state()?.view.clone(), self.engine.pin());
        let (mut len, mut stored, mut without, mut with, mut shares) = (0.0, 0.0, 0.0, 0.0, 0.0);
        for (_, (value, stored_len)) in part(true) {
            let old = Engine::encode(&view, keyspace.id, value, &guard).map_or(value.len(), |old| old.bytes.len());
            let new = compression::compress(value, Some((1, &encoder))).map_or(value.len(), |new| new.len());
            (len, stored) = (len + value.len() as f64, stored + *stored_len as f64);
            (without, with) = (without + old.min(*stored_len) as f64, with + new as f64);
            shares += new as f64 / value.len() as f64;
        }
        drop(guard);
        // Values that are compressed already are written again only for a large gain.
        let least_gain = if is_for_all && stored < without * 1.25 { 1.0 / 8.0 } else { 1.0 / 32.0 };
        let saved = (without - with) / len * value_bytes as f64;
        let pays = with < without * (1.0 - least_gain) && 2.0 * saved > DictionaryFile::len_for(&dictionary) as f64;
        if !pays && !self.engine.context().tuning.trains_eagerly {
            return Ok(None);
        }
        self.go_on()?;
        self.add_dictionary(keyspace, &dictionary)?;
        Ok(Some(shares / part(true).count() as f64))
    }

    /// The file is durable before the record that announces it is written. If that fails, the file is a stray.
    fn add_dictionary(&self, keyspace: &Keyspace, dictionary: &[u8]) -> Result<()> {
        let (folder, guard) = (&self.files.folder, self.engine.pin());
        let in_folder = folder.list()?.into_iter().filter_map(|name| match Role::of(&name) {
            Role::Dictionary(id) => Some(id.dictionary_number()),
            _ => None,
        });
        let taken: HashSet<u32> =
            in_folder.chain(self.files.dictionaries.all(&guard).map(|known| known.number())).collect();
        drop(guard);
        let number = (1..u32::MAX).find(|number| !taken.contains(number)).unwrap_or(u32::MAX);
        let id = FileId::new(self.state()?.position, number, folder.random()?);
        self.engine.check_writable()?;
        let file = DictionaryFile::write(folder, self.files.store_id, id, dictionary)?;
        self.engine.counters()?.add_upkeep(file.len);
        self.change_dictionaries(keyspace.id, DictionaryChange::Add(file))
    }

    /// The longest file that a dictionary may have. Under a size limit, all of them take a sixteenth at most.
    fn room_for_dictionary(&self) -> Result<Option<u64>> {
        let Some(limit) = self.engine.size_limit() else { return Ok(Some(MAX_FILE_LEN)) };
        let room = MAX_FILE_LEN.min(limit.step());
        let taken: u64 = self.files.dictionaries.all(&self.engine.pin()).map(|known| known.file.len).sum();
        Ok((taken + room <= limit.0 / 16 && self.room_within_limit()? >= room).then_some(room))
    }

    fn current_dictionary(&self, keyspace: &Keyspace) -> Option<FileId> {
        self.files.dictionaries.current(keyspace.id, &self.engine.pin()).map(|current| current.file.id)
    }

    fn least_to_train_on(&self) -> u64 {
        if self.engine.context().tuning.trains_eagerly { KIB / 2 } else { 64 * KIB }
    }
}
