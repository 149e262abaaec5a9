//! What lets readers do without a lock, under loom: every interleaving, with orderings as weak as the language allows.
//!
//! The two files are the engine's own. One word stands for a key's entry in the index, which is stored and loaded alike.

#[path = "../src/state/posted.rs"]
mod posted;
#[path = "../src/engine/visibility.rs"]
mod visibility;

mod concurrency {
    pub use loom::sync::atomic;
}

use loom::sync::atomic::AtomicU64;
use loom::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use loom::sync::{Arc, Mutex};
use loom::thread;
use posted::Posted;
use visibility::Visibility;

const DEPTH: usize = 2;
const KEY: u16 = 1;

/// A location and a key.
type Put = (u64, u16);

#[derive(Default)]
struct Store {
    /// The deferred puts, the oldest one's place, and the end of the log.
    state: Mutex<([Option<Put>; DEPTH], usize, u64)>,
    posted: Posted<DEPTH>,
    index_entry: AtomicU64,
    /// The last location that has its record. Only the orderings under test make this visible in time.
    written: AtomicU64,
}

impl Store {
    fn put(&self, key: u16) -> u64 {
        let (ring, oldest, end) = &mut *self.state.lock().unwrap();
        *end += 1;
        self.written.store(*end, Relaxed);
        let mut apply = |place: usize| {
            if let Some((location, KEY)) = ring[place].take() {
                self.index_entry.store(location, Release);
            }
        };
        if self.posted.find(key).is_some() {
            self.posted.drain(*oldest, &mut apply);
        }
        self.posted.replace(*oldest, (*end, key), || apply(*oldest));
        ring[*oldest] = Some((*end, key));
        *oldest = (*oldest + 1) % DEPTH;
        *end
    }

    fn get(&self) -> u64 {
        let location = self.posted.find(KEY).unwrap_or_else(|| self.index_entry.load(Acquire));
        assert!(self.written.load(Relaxed) >= location, "a location came before its record");
        location
    }
}

#[test]
fn a_key_never_goes_back_while_deferred_puts_pass_into_the_index() {
    for other_writers_keys in [&[KEY][..], &[2, 3], &[2, KEY]] {
        loom::model(move || {
            let store = Arc::new(Store::default());
            let acknowledged = store.put(KEY);
            let other = store.clone();
            let writer = thread::spawn(move || other_writers_keys.iter().for_each(|&key| _ = other.put(key)));
            let (first, second) = (store.get(), store.get());
            assert!(acknowledged <= first && first <= second, "{acknowledged}, then {first}, then {second}");
            writer.join().unwrap();
        });
    }
}

#[test]
fn a_commit_of_two_keys_is_seen_whole_or_not_at_all() {
    const OLD: u64 = 1;
    const START: u64 = 10;
    // The commit puts the first key. It puts the second too, or deletes it.
    for (second_entry, reading_order) in [(START + 1, [0, 1]), (START + 1, [1, 0]), (0, [0, 1]), (0, [1, 0])] {
        loom::model(move || {
            let shared = Arc::new((Visibility::default(), [OLD, OLD].map(AtomicU64::new), Mutex::new(())));
            let for_writer = shared.clone();
            let writer = thread::spawn(move || {
                let (visibility, index, state) = &*for_writer;
                let _state = state.lock().unwrap();
                visibility.begin(START, second_entry == 0);
                index[1].store(second_entry, Release);
                index[0].store(START, Release);
                visibility.end();
            });
            let (visibility, index, state) = &*shared;
            let is_new = |key: usize| loop {
                let (stamp, entry) = (visibility.stamp(), index[key].load(Acquire));
                if visibility.confirms(stamp, Some(entry).filter(|&entry| entry != 0)) {
                    break entry != OLD;
                } else if visibility.is_in_progress() {
                    drop(state.lock());
                }
            };
            assert_ne!(reading_order.map(is_new), [true, false]);
            writer.join().unwrap();
        });
    }
}
