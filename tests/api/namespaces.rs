use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use hashkv::{Db, Reader, Scan, Writer};

use crate::{contents, names_ending, new_store, open, reopen};

/// More keys than fit in the single hash table of a small namespace.
const LARGE: u32 = 4_000;

fn put(db: &Db, keys: std::ops::Range<u32>) {
    for key in keys {
        db.put(&key.to_be_bytes(), &key.to_le_bytes().repeat(25)).unwrap();
    }
}

#[track_caller]
fn assert_contains_keys(reader: &dyn Reader, keys: u32) {
    let expected = (0..keys).map(|key| (key.to_be_bytes().to_vec(), key.to_le_bytes().repeat(25)));
    assert!(contents(reader).into_iter().eq(expected));
    assert!((0..keys).all(|key| reader.contains(&key.to_be_bytes()).unwrap()));
    assert_eq!(reader.count().unwrap(), u64::from(keys));
}

#[test]
fn a_small_namespace_takes_about_a_kibibyte() {
    const TENANTS: u64 = 5_000;
    let (_folder, db) = new_store("");
    for tenant in 0..TENANTS {
        put(&db.namespace(&tenant.to_string()).unwrap(), 0..20);
    }
    let check = |db: &Db| {
        assert_contains_keys(&db.namespace("4321").unwrap(), 20);
        assert!(db.stats().unwrap().index_bytes < TENANTS * 1_024);
    };
    check(&db);
    check(&reopen(db));
}

#[test]
fn readers_miss_no_key_while_a_namespace_outgrows_its_table() {
    let (_folder, db) = new_store("");
    let follower = open(db.path(), "read_only=true");
    for name in ["a", "b", "c", "d", "e", "f"] {
        let written = AtomicU32::new(1);
        let namespace = db.namespace(name).unwrap();
        put(&namespace, 0..1);
        thread::scope(|scope| {
            for reader in [namespace.clone(), follower.namespace(name).unwrap()] {
                let written = &written;
                scope.spawn(move || {
                    while let keys @ ..LARGE = written.load(SeqCst) {
                        assert!((0..keys).rev().step_by(9).all(|key| reader.contains(&key.to_be_bytes()).unwrap()));
                        let snapshot = reader.snapshot().unwrap();
                        assert_contains_keys(&snapshot, (snapshot.count().unwrap() as u32).max(keys));
                    }
                });
            }
            for key in 1..LARGE {
                put(&namespace, key..key + 1);
                written.store(key + 1, SeqCst);
                thread::yield_now();
            }
        });
    }
}

#[test]
fn a_snapshot_and_a_scan_stay_valid_while_a_small_namespace_grows() {
    let (_folder, db) = new_store("");
    put(&db, 0..500);
    let snapshot = db.snapshot().unwrap();
    let unstarted = db.scan(Scan::all()).unwrap();
    let mut started = db.scan(Scan::all()).unwrap();
    started.next().unwrap().unwrap();
    for key in 0..250_u32 {
        assert!(db.delete(&key.to_be_bytes()).unwrap());
    }
    put(&db, 400..LARGE);
    db.compact().unwrap();
    assert_contains_keys(&snapshot, 500);
    assert_eq!((unstarted.map(Result::unwrap).count(), started.map(Result::unwrap).count()), (500, 499));
}

#[test]
fn checkpoints_restore_a_namespace_before_and_after_it_outgrows_one_table() {
    let (_folder, mut db) = new_store("");
    let mut keys = 0;
    for next in [1, 2_000, 2_500, 3_000, LARGE, 10] {
        let namespace = db.namespace("changing").unwrap();
        put(&namespace, keys..next);
        for key in next..keys {
            assert!(namespace.delete(&key.to_be_bytes()).unwrap());
        }
        // Write enough log that `close` writes a checkpoint.
        put(&db, 0..LARGE);
        db = reopen(db);
        keys = next;
        assert_eq!(names_ending(db.path(), ".index").len(), 1);
        assert_contains_keys(&db.namespace("changing").unwrap(), keys);
    }
}
