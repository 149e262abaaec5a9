//! Model checks of the lock-free read path. loom tries every interleaving, with the weakest allowed memory orderings.
//!
//! The three modules below are the engine's real source files. One atomic word models a key's entry in the index, and
//! uses the same orderings as the real entry.

#[path = "../src/state/deferred.rs"]
mod deferred;
#[path = "../src/concurrency/signal.rs"]
#[expect(dead_code, reason = "the model has no listener")]
mod signal;
#[path = "../src/engine/visibility.rs"]
mod visibility;

mod concurrency {
    pub use loom::sync::atomic;

    pub struct Waker;

    impl Waker {
        pub fn wake_after(&self, _: std::time::Duration) {}
    }
}

use deferred::{DeferredPuts, Put};
use loom::sync::atomic::AtomicU64;
use loom::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use loom::sync::{Arc, Mutex};
use loom::thread;
use signal::Signal;
use visibility::Visibility;

const KEY: u64 = 1;

#[derive(Default)]
struct Store {
    /// How many puts have been deferred. A put's location is its number plus one.
    write_lock: Mutex<usize>,
    /// How many have been applied.
    state: Mutex<usize>,
    deferred: DeferredPuts<2>,
    /// The location of the last committed put. A read-only handle uses only this.
    tail: AtomicU64,
    index_entry: AtomicU64,
    /// The location of the last record written. It uses `Relaxed`, so only the orderings under test publish it.
    written: AtomicU64,
}

impl Store {
    fn put(&self, hash: u64) -> u64 {
        let number = &mut *self.write_lock.lock().unwrap();
        let place = self.deferred.place_for(*number, hash).unwrap_or_else(|| {
            self.apply_waiting();
            self.deferred.place_for(*number, hash).expect("nothing is waiting")
        });
        let location = *number as u64 + 1;
        self.written.store(location, Relaxed);
        let put = Put { hash, len: 1, keyspace: location, expires_at: location };
        self.deferred.add(*number, place, put, location, || self.tail.store(location, Release));
        *number += 1;
        location
    }

    fn apply_waiting(&self) {
        let number = &mut *self.state.lock().unwrap();
        while self.deferred.is_waiting(*number) {
            let put = self.deferred.get(*number);
            let location = *number as u64 + 1;
            assert_eq!((put.len, put.keyspace, put.expires_at), (1, location, location), "parts of two puts");
            assert!(self.written.load(Relaxed) >= location, "a put came before its record");
            if put.hash == KEY {
                self.index_entry.store(location, Release);
            }
            self.deferred.remove(*number, put.hash);
            *number += 1;
        }
    }

    fn get(&self) -> u64 {
        let deferred = self.deferred.find(KEY).filter(|&location| location <= self.tail.load(Acquire));
        let location = deferred.unwrap_or_else(|| self.index_entry.load(Acquire));
        assert!(self.written.load(Relaxed) >= location, "a location came before its record");
        location
    }
}

/// Runs `check` concurrently with a writer, for each way in which a put can collide with an earlier one: the same key,
/// the same set, or the same place in the ring.
fn with_concurrent_writer(check: fn(&Store, u64)) {
    for keys in [&[KEY][..], &[2, 3], &[2, KEY]] {
        loom::model(move || {
            let store = Arc::new(Store::default());
            let first = store.put(KEY);
            let other = store.clone();
            let put_all = move || keys.iter().map(|&key| (key, other.put(key))).filter(|put| put.0 == KEY).max();
            let writer = thread::spawn(put_all);
            check(&store, first);
            let last = writer.join().unwrap().map_or(first, |(_, location)| location);
            assert_eq!(store.get(), last);
            store.apply_waiting();
            assert_eq!((store.deferred.find(KEY), store.get()), (None, last));
        });
    }
}

#[test]
fn reads_are_monotonic_while_deferred_puts_are_applied_to_the_index() {
    with_concurrent_writer(|store, acknowledged| {
        let first = store.get();
        let second = store.get();
        assert!(acknowledged <= first && first <= second, "{acknowledged}, then {first}, then {second}");
    });
}

#[test]
fn puts_are_applied_whole_and_once_while_others_are_added() {
    with_concurrent_writer(|store, _| store.apply_waiting());
}

#[test]
fn reads_are_monotonic_while_the_deferred_table_is_marked_unused_and_used_again() {
    loom::model(|| {
        let store = Arc::new(Store::default());
        let acknowledged = store.put(KEY);
        let other = store.clone();
        let writer = thread::spawn(move || {
            other.apply_waiting();
            other.deferred.set_unused();
            other.put(KEY);
        });
        let first = store.get();
        let second = store.get();
        assert!(acknowledged <= first && first <= second, "{acknowledged}, then {first}, then {second}");
        writer.join().unwrap();
    });
}

#[test]
fn a_deferred_put_appears_at_one_moment_to_the_writers_handle_and_to_a_read_only_one() {
    loom::model(|| {
        let store = Arc::new(Store::default());
        let other = store.clone();
        let writer = thread::spawn(move || {
            other.put(KEY);
            other.apply_waiting();
        });
        let reads = [store.tail.load(Acquire), store.get(), store.tail.load(Acquire)];
        assert!(reads.is_sorted(), "{reads:?}");
        writer.join().unwrap();
    });
}

/// Races a put with the start of a background sync. Panics if the sync misses the put and no other sync is requested.
fn check_that_no_put_stays_unsynced(lower_signal: fn(&Signal, &Mutex<()>)) {
    loom::model(move || {
        let shared = Arc::new((Signal::default(), Mutex::new(()), AtomicU64::new(0)));
        let (unsynced, write_lock, tail) = &*shared;
        unsynced.raise();
        let for_writer = shared.clone();
        let writer = thread::spawn(move || {
            let (unsynced, write_lock, tail) = &*for_writer;
            let _write_lock = write_lock.lock().unwrap();
            tail.store(1, Release);
            unsynced.raise();
        });
        lower_signal(unsynced, write_lock);
        let synced = tail.load(Acquire);
        writer.join().unwrap();
        assert!(synced == 1 || unsynced.take(), "the put stays unsynced");
    });
}

#[test]
fn a_put_that_a_sync_misses_requests_another_sync() {
    check_that_no_put_stays_unsynced(|signal, lock| signal.lower_unless_busy(|| lock.try_lock().is_err()));
}

#[test]
#[should_panic = "the put stays unsynced"]
fn the_model_finds_the_lost_wake_up_if_the_signal_is_simply_lowered() {
    check_that_no_put_stays_unsynced(|signal, _| _ = signal.take());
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
                let stamp = visibility.stamp();
                let entry = index[key].load(Acquire);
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
