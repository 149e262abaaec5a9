//! Readers that take no lock, while the index grows, shrinks and is replaced concurrently.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use fastrand::Rng;
use hashkv::{Db, Reader, Writer};

use crate::common::{open, scaled};
use crate::{Pair, SetOnDrop};

/// Runs `write` while two threads read keys below `present_keys`, all of which must be there.
fn with_concurrent_readers(db: &Db, present_keys: &AtomicU64, write: impl FnOnce()) {
    let should_stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let _ends_the_readers = SetOnDrop(&should_stop);
        for mut random in [1, 2].map(Rng::with_seed) {
            let should_stop = &should_stop;
            scope.spawn(move || {
                while !should_stop.load(SeqCst) {
                    let present_keys = present_keys.load(SeqCst);
                    let keys = [present_keys - 1, random.u64(..present_keys), random.u64(..present_keys)]
                        .map(u64::to_le_bytes);
                    let values = db.get_many(&keys.each_ref().map(|key| &key[..])).unwrap();
                    assert_eq!(values, keys.map(|key| Some(key.to_vec())));
                }
            });
        }
        write();
    });
}

fn put(db: &Db, key: u64) {
    db.put(&key.to_le_bytes(), &key.to_le_bytes()).unwrap();
}

#[test]
fn no_key_goes_missing_while_the_index_grows_and_shrinks() {
    for pair in [Pair::one_engine("segment_size=256KiB"), Pair::writer_and_reader("segment_size=256KiB")] {
        let db = &pair.first;
        let present_keys = AtomicU64::new(1);
        let keys = scaled(100_000);
        put(db, 0);
        with_concurrent_readers(&pair.second, &present_keys, || {
            for key in 1..keys {
                put(db, key);
                present_keys.store(key + 1, SeqCst);
            }
        });
        let grown = pair.second.stats().unwrap().index_bytes;
        with_concurrent_readers(&pair.second, &AtomicU64::new(1_000), || {
            for key in 1_000..keys {
                assert!(db.delete(&key.to_le_bytes()).unwrap());
            }
        });
        assert_eq!(pair.second.count().unwrap(), 1_000);
        assert!(pair.second.stats().unwrap().index_bytes < grown / 3);
    }
}

/// A large checkpoint is read shard by shard, by whichever thread needs a shard first.
#[test]
fn threads_race_to_load_the_index_after_an_open() {
    let folder = tempfile::tempdir().unwrap();
    let mut keys = 100_000;
    let db = open(folder.path(), "segment_size=1MiB");
    for key in 0..keys {
        put(&db, key);
    }
    db.close().unwrap();
    for _ in 0..scaled(5) {
        let db = open(folder.path(), "segment_size=1MiB");
        with_concurrent_readers(&db, &AtomicU64::new(keys), || (keys - 500..keys + 500).for_each(|key| put(&db, key)));
        keys += 500;
        assert_eq!(db.count().unwrap(), keys);
    }
}

#[test]
fn a_cleared_or_dropped_namespace_never_shows_its_old_keys() {
    let pair = Pair::two_writers("");
    let writer = pair.first.namespace("cache").unwrap();
    let reader = pair.second.namespace("cache").unwrap();
    let clears = AtomicU64::new(0);
    let fill_and_clear = || {
        let generation = clears.load(SeqCst);
        for key in 0..50 {
            writer.put(&[key], &generation.to_le_bytes().repeat(10)).unwrap();
        }
        if generation.is_multiple_of(2) { writer.clear() } else { writer.drop_namespace("cache").map(drop) }.unwrap();
        clears.store(generation + 1, SeqCst);
    };
    let read = || {
        for key in 0..50 {
            let generation = clears.load(SeqCst);
            let seen = reader.get(&[key]).unwrap().map(|value| u64::from_le_bytes(*value.first_chunk().unwrap()));
            assert!(
                seen.is_none_or(|seen| seen >= generation),
                "a key of generation {seen:?} outlived {generation} clears"
            );
        }
    };
    pair.stress(vec![Box::new(fill_and_clear), Box::new(read), Box::new(|| reader.put(b"other", b"").unwrap())]);
}
