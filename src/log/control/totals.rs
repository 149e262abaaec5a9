//! The statistics in the control page that take more than one word: hits and misses, and the last background error.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{Control, SharedPage, Word, WritablePage, words_of};
use crate::concurrency::Padded;
use crate::fs::Mapping;
use crate::sys::checksum::crc32c;

/// The words that hold the message of the last background error, padded with zeros.
const ERROR_WORDS: Range<usize> = 128..256;
/// Hits and misses are counted in several cache lines (stripes), so that threads seldom contend for one.
pub const LOOKUP_STRIPES: usize = 16;
const FIRST_STRIPE_WORD: usize = 256;
const STRIPE_WORDS: usize = 16;

/// `kind` is 0 for misses and 1 for hits.
#[inline]
fn lookup_counter(page: &Mapping, stripe: usize, kind: usize) -> &AtomicU64 {
    &words_of(page)[FIRST_STRIPE_WORD + stripe % LOOKUP_STRIPES * STRIPE_WORDS + kind]
}

/// Adds a process's hits and misses to the totals.
pub struct SharedLookups {
    pub shared: SharedPage,
    /// Where a write to the page may need a disk block, checking for one is too slow for every get. The counts then
    /// wait here for [`SharedLookups::flush`].
    buffer: Option<[Padded<[AtomicU64; 2]>; LOOKUP_STRIPES]>,
    /// Different processes start at different stripes.
    first_stripe: usize,
}

impl SharedLookups {
    pub fn new(shared: SharedPage) -> Self {
        Self { buffer: shared.needs_blocks.then(Default::default), first_stripe: std::process::id() as usize, shared }
    }

    #[inline]
    pub fn count(&self, thread: usize, is_hit: bool) {
        let counter = match &self.buffer {
            Some(buffer) => &buffer[thread % LOOKUP_STRIPES][usize::from(is_hit)],
            None => lookup_counter(&self.shared.page, self.first_stripe.wrapping_add(thread), usize::from(is_hit)),
        };
        counter.fetch_add(1, Relaxed);
    }

    pub fn flush(&self) {
        for (kind, count) in self.buffer.iter().flatten().flat_map(|stripe| stripe.iter().enumerate()) {
            if count.load(Relaxed) != 0 && self.shared.can_write() {
                lookup_counter(&self.shared.page, self.first_stripe, kind).fetch_add(count.swap(0, Relaxed), Relaxed);
            }
        }
    }
}

impl Control {
    pub fn misses_and_hits(&self) -> [u64; 2] {
        [0, 1].map(|kind| {
            let counts = (0..LOOKUP_STRIPES).map(|stripe| lookup_counter(&self.page, stripe, kind).load(Relaxed));
            counts.fold(0, u64::wrapping_add)
        })
    }

    /// The time and the message of the last background error. `None` if there was none, or while one is being written.
    pub fn last_error(&self) -> Option<(u64, String)> {
        let (time, checksum) = (self.get(Word::ErrorTime), self.get(Word::ErrorChecksum));
        let words = words_of(&self.page)[ERROR_WORDS].iter();
        let bytes: Vec<u8> = words.flat_map(|word| word.load(Relaxed).to_le_bytes()).collect();
        let is_valid = time != 0 && u64::from(crc32c([&bytes])) == checksum;
        is_valid.then(|| (time, String::from_utf8_lossy(&bytes).trim_end_matches('\0').to_owned()))
    }
}

impl WritablePage<'_> {
    /// A long message is truncated.
    pub fn set_last_error(self, time: u64, message: &str) {
        let mut bytes = message.as_bytes().to_vec();
        bytes.resize(ERROR_WORDS.len() * 8, 0);
        for (word, piece) in words_of(&self.0.page)[ERROR_WORDS].iter().zip(bytes.as_chunks().0) {
            word.store(u64::from_le_bytes(*piece), Relaxed);
        }
        self.set(Word::ErrorChecksum, crc32c([&bytes]).into());
        self.set(Word::ErrorTime, time);
    }
}
