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
use posted::{Posted, Put};
use visibility::Visibility;

const KEY: u64 = 1;

#[derive(Default)]
struct Store {
    /// How many puts have been deferred. A put's location is its number plus one.
    write_lock: Mutex<usize>,
    /// How many have been applied.
    state: Mutex<usize>,
    posted: Posted<2>,
    index_entry: AtomicU64,
    /// The last location that has its record. Only the orderings under test make this visible in time.
    written: AtomicU64,
}

impl Store {
    fn put(&self, hash: u64) -> u64 {
        let number = &mut *self.write_lock.lock().unwrap();
        let place = self.posted.place_for(*number, hash).unwrap_or_else(|| {
            self.apply_waiting();
            self.posted.place_for(*number, hash).expect("nothing is waiting")
        });
        let location = *number as u64 + 1;
        self.written.store(location, Relaxed);
        self.posted.add(*number, place, Put { hash, len: 1, keyspace: location, expires_at: location }, location);
        *number += 1;
        location
    }

    fn apply_waiting(&self) {
        let number = &mut *self.state.lock().unwrap();
        while self.posted.is_waiting(*number) {
            let (put, location) = (self.posted.get(*number), *number as u64 + 1);
            assert_eq!((put.len, put.keyspace, put.expires_at), (1, location, location), "parts of two puts");
            assert!(self.written.load(Relaxed) >= location, "a put came before its record");
            if put.hash == KEY {
                self.index_entry.store(location, Release);
            }
            self.posted.remove(*number, put.hash);
            *number += 1;
        }
    }

    fn get(&self) -> u64 {
        let location = self.posted.find(KEY).unwrap_or_else(|| self.index_entry.load(Acquire));
        assert!(self.written.load(Relaxed) >= location, "a location came before its record");
        location
    }
}

/// Runs `check` beside a writer, for each way in which a put can meet an earlier one: by its key, its set, or the ring.
fn beside_a_writer(check: fn(&Store, u64)) {
    for keys in [&[KEY][..], &[2, 3], &[2, KEY]] {
        loom::model(move || {
            let store = Arc::new(Store::default());
            let (first, other) = (store.put(KEY), store.clone());
            let put_all = move || keys.iter().map(|&key| (key, other.put(key))).filter(|put| put.0 == KEY).max();
            let writer = thread::spawn(put_all);
            check(&store, first);
            let last = writer.join().unwrap().map_or(first, |(_, location)| location);
            assert_eq!(store.get(), last);
            store.apply_waiting();
            assert_eq!((store.posted.find(KEY), store.get()), (None, last));
        });
    }
}

#[test]
fn a_key_never_goes_back_while_deferred_puts_pass_into_the_index() {
    beside_a_writer(|store, acknowledged| {
        let (first, second) = (store.get(), store.get());
        assert!(acknowledged <= first && first <= second, "{acknowledged}, then {first}, then {second}");
    });
}

#[test]
fn puts_are_applied_whole_and_once_while_others_are_added() {
    beside_a_writer(|store, _| store.apply_waiting());
}

#[test]
fn a_key_never_goes_back_while_the_table_falls_out_of_use_and_into_it() {
    loom::model(|| {
        let store = Arc::new(Store::default());
        let (acknowledged, other) = (store.put(KEY), store.clone());
        let writer = thread::spawn(move || {
            other.apply_waiting();
            other.posted.set_unused();
            other.put(KEY);
        });
        let (first, second) = (store.get(), store.get());
        assert!(acknowledged <= first && first <= second, "{acknowledged}, then {first}, then {second}");
        writer.join().unwrap();
    });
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
