//! Readers that take no lock, while the index grows, shrinks and is swapped under them.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use fastrand::Rng;
use hashkv::{Db, Reader, Writer};

use crate::common::{open, scaled};
use crate::{Pair, SetOnDrop};

/// Runs `write` while two threads read keys below `settled`, all of which must be there.
fn beside_readers(db: &Db, settled: &AtomicU64, write: impl FnOnce()) {
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let _ends_the_readers = SetOnDrop(&is_over);
        for mut random in [1, 2].map(Rng::with_seed) {
            let is_over = &is_over;
            scope.spawn(move || {
                while !is_over.load(SeqCst) {
                    let settled = settled.load(SeqCst);
                    let keys = [settled - 1, random.u64(..settled), random.u64(..settled)].map(u64::to_le_bytes);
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
        let (db, settled, keys) = (&pair.first, AtomicU64::new(1), scaled(100_000));
        put(db, 0);
        beside_readers(&pair.second, &settled, || {
            for key in 1..keys {
                put(db, key);
                settled.store(key + 1, SeqCst);
            }
        });
        let grown = pair.second.stats().unwrap().index_bytes;
        beside_readers(&pair.second, &AtomicU64::new(1_000), || {
            (1_000..keys).for_each(|key| assert!(db.delete(&key.to_le_bytes()).unwrap()));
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
    (0..keys).for_each(|key| put(&db, key));
    db.close().unwrap();
    for _ in 0..scaled(5) {
        let db = open(folder.path(), "segment_size=1MiB");
        beside_readers(&db, &AtomicU64::new(keys), || (keys - 500..keys + 500).for_each(|key| put(&db, key)));
        keys += 500;
        assert_eq!(db.count().unwrap(), keys);
    }
}

#[test]
fn a_cleared_or_dropped_namespace_never_shows_its_old_keys() {
    let pair = Pair::two_writers("");
    let (writer, reader) = (pair.first.namespace("cache").unwrap(), pair.second.namespace("cache").unwrap());
    let clears = AtomicU64::new(0);
    let fill_and_clear = || {
        let era = clears.load(SeqCst);
        (0..50).for_each(|key| writer.put(&[key], &era.to_le_bytes().repeat(10)).unwrap());
        if era.is_multiple_of(2) { writer.clear() } else { writer.drop_namespace("cache").map(drop) }.unwrap();
        clears.store(era + 1, SeqCst);
    };
    let read = || {
        for key in 0..50 {
            let era = clears.load(SeqCst);
            let seen = reader.get(&[key]).unwrap().map(|value| u64::from_le_bytes(*value.first_chunk().unwrap()));
            assert!(seen.is_none_or(|seen| seen >= era), "a key of era {seen:?} outlived {era} clears");
        }
    };
    pair.stress(vec![Box::new(fill_and_clear), Box::new(read), Box::new(|| reader.put(b"other", b"").unwrap())]);
}
