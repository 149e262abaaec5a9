use std::time::Duration;

use hashkv::{Reader, Writer};

use crate::{eventually, new_store, open};

#[test]
fn hits_misses_and_evictions_add_up_over_all_handles_and_outlive_them() {
    let (_folder, first) = new_store("max_size=1MiB,shared=true");
    let second = open(first.path(), "max_size=1MiB,shared=true");
    let reader = open(first.path(), "read_only=true");
    first.put(b"present", b"").unwrap();
    for db in [&first, &second, &reader] {
        db.get_many(&[b"present", b"present", b"absent"]).unwrap();
    }
    reader.close().unwrap();
    for (number, db) in (0..3_000_u32).zip([&first, &second].into_iter().cycle()) {
        db.put(&number.to_le_bytes(), &[0; 1_000]).unwrap();
    }
    assert_eq!((first.stats().unwrap().hits, second.stats().unwrap().hits), (2, 2));
    first.close().unwrap();
    second.close().unwrap();
    let stats = open(first.path(), "read_only=true").stats().unwrap();
    assert_eq!((stats.hits, stats.totals.hits, stats.totals.misses), (0, 6, 3));
    assert_eq!(stats.totals.evictions, 3_001 - stats.keys);
}

#[test]
fn the_age_of_the_oldest_unsynced_commit_grows_until_a_sync() {
    let (_folder, db) = new_store("sync=never");
    let reader = open(db.path(), "read_only=true");
    let age = || reader.stats().unwrap().totals.unsynced_age;
    assert_eq!(age(), Duration::ZERO);
    db.put(b"oldest", b"").unwrap();
    eventually(|| age() > Duration::from_millis(50));
    db.put(b"newer", b"").unwrap();
    assert!(age() > Duration::from_millis(50));
    db.sync().unwrap();
    assert_eq!(age(), Duration::ZERO);
}

#[test]
fn another_handle_sees_the_last_background_error() {
    let (_folder, db) = new_store("");
    let reader = open(db.path(), "read_only=true");
    db.put(b"key", b"").unwrap();
    assert_eq!(reader.stats().unwrap().totals.background_error, None);
    for name in crate::names_ending(db.path(), ".log") {
        std::fs::remove_file(db.path().join(name)).unwrap();
    }
    eventually(|| reader.stats().unwrap().totals.background_error.is_some_and(|error| error.contains("was removed")));
    assert!(reader.stats().unwrap().totals.background_error_at.is_some());
}
