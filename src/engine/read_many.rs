//! Reading many keys, with the cache misses of each overlapping those of the next.

use std::time::{Duration, Instant};

use super::read::FastRead;
use super::{Engine, Hit};
use crate::base::Result;
use crate::concurrency::Guard;
use crate::log::read_ahead;
use crate::state::{Pipeline, Prefetch, Prefetched};
use crate::sys::cpu::PREFETCH_GROUP;

/// A call that takes longer than this has probably waited for the disk, unless its values are large.
const DISK_TIME: Duration = Duration::from_micros(20);
/// How many records are requested from the disk at once.
const DISK_QUEUE: usize = 256;

/// Notices that a call's records are not in the page cache, and says when to request the next ones from the disk.
struct DiskWatch {
    began: Instant,
    is_cold: bool,
    /// The number of the key at which [`DiskWatch::should_request`] next has something to do.
    next_check: usize,
}

impl DiskWatch {
    fn new(keys: usize) -> Option<Self> {
        (keys > PREFETCH_GROUP).then(|| {
            let is_cold = read_ahead::was_cold() && read_ahead::check_cold();
            Self { began: Instant::now(), is_cold, next_check: if is_cold { 0 } else { PREFETCH_GROUP } }
        })
    }

    #[inline]
    fn should_request(&mut self, at: usize) -> bool {
        if at < self.next_check {
            return false;
        }
        self.is_cold = self.is_cold || self.began.elapsed() > DISK_TIME && read_ahead::check_cold();
        // Reading the clock is expensive, so a warm call does it only after 4, 16, 64 keys and so on.
        self.next_check = if self.is_cold { at + DISK_QUEUE } else { 4 * at };
        self.is_cold
    }
}

impl Engine {
    /// Visits the keys in order. Reads are monotonic: each key is read as of the same moment as the previous key, or
    /// later.
    pub fn read_many(
        &self,
        namespace: &str,
        keys: &[&[u8]],
        guard: &Guard<'_>,
        mut visit: impl FnMut(usize, Option<Hit<'_>>) -> Result<()>,
    ) -> Result<()> {
        self.catch_up()?;
        let hash_of = |at: usize| self.context.hash(keys[at]);
        let mut pipeline = Pipeline::new(keys.len());
        let mut disk_watch = DiskWatch::new(keys.len());
        let mut last_len = 0;
        loop {
            let stamp = self.visibility.stamp();
            let view = self.view(guard)?;
            let keyspace = view.catalog.get(namespace).map(|keyspace| &**keyspace);
            // The index does not have a deferred put yet, so such a key gets no candidate.
            let keyspace_of = |_, hash| keyspace.filter(|_| self.state.deferred(hash).is_none());
            let Prefetched { at, hash, .. } = loop {
                let Some(key) = pipeline.next(view, Prefetch::ForRead, guard, hash_of, keyspace_of) else {
                    return Ok(());
                };
                if disk_watch.as_mut().is_some_and(|watch| watch.should_request(key.at))
                    && let Some(keyspace) = keyspace
                {
                    for at in key.at..keys.len().min(key.at + DISK_QUEUE) {
                        view.read_ahead(keyspace, hash_of(at), last_len, guard);
                    }
                }
                match self.read_fast(view, stamp, key.candidate, keys[key.at], 0..0) {
                    FastRead::Found(found) => {
                        last_len = found.record.value().len() as u64;
                        visit(key.at, Some(Hit::of_plain_put(&found)))?;
                    }
                    FastRead::Absent => visit(key.at, None)?,
                    FastRead::Undecided => {
                        let Some(found) = self.read_decrypted(view, stamp, key.candidate, keys[key.at]) else {
                            break key;
                        };
                        last_len = found.record.value().len() as u64;
                        visit(key.at, Some(Hit::of_plain_put(&found)))?;
                    }
                }
            };
            self.read_cold(namespace, (keys[at], hash), guard, |hit| visit(at, hit))?;
            // That read is newer than the candidates of the next keys. Find those again, to keep the reads monotonic.
            pipeline.forget_candidates();
        }
    }
}
