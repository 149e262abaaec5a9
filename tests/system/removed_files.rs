//! Folders and files that are removed, moved or replaced while the store is open.

use std::fs;

use hashkv::{Db, ErrorKind, Reader, Result, Writer};

use crate::common::{open, wait_until};
use crate::fixture::{Fixture, in_own_process};
use crate::forks::Fork;

#[track_caller]
fn assert_vanished(outcome: Result<()>) {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NeedsReopen, "{error}");
    assert!(error.to_string().contains("removed or replaced"), "{error}");
}

fn remove_files(fixture: &Fixture, ending: &str) {
    let files = fs::read_dir(fixture.store()).unwrap().map(|entry| entry.unwrap().path());
    files.filter(|file| file.extension().unwrap() == ending).for_each(|file| fs::remove_file(file).unwrap());
}

/// The ways of removing a store's files after which new writes would be lost.
const REMOVALS: [fn(&Fixture); 4] = [
    |fixture| wait_until("the folder is gone", || fs::remove_dir_all(fixture.store()).is_ok()),
    |fixture| remove_files(fixture, "log"),
    |fixture| remove_files(fixture, "manifest"),
    |fixture| {
        wait_until("the folder is gone", || fs::remove_dir_all(fixture.store()).is_ok());
        fixture.open("").put(b"key", b"of another store").unwrap();
    },
];

fn after_each_removal(options: &str, test: impl Fn(&Db)) {
    for remove in REMOVALS {
        let fixture = Fixture::new();
        let db = fixture.open(options);
        db.put(b"key", b"value").unwrap();
        db.sync().unwrap();
        remove(&fixture);
        test(&db);
        assert_eq!(db.get(b"key").unwrap().unwrap(), b"value");
    }
}

#[test]
fn the_next_sync_fails() {
    after_each_removal("sync=always", |db| assert_vanished(db.put(b"other", b"")));
    for options in ["sync=never", "shared=true"] {
        after_each_removal(options, |db| assert_vanished(db.put(b"other", b"").and_then(|()| db.sync())));
        after_each_removal(options, |db| assert_vanished(db.sync()));
    }
}

#[test]
fn writes_eventually_fail_even_without_a_sync() {
    for options in ["", "sync=never"] {
        after_each_removal(options, |db| {
            wait_until("writes are refused", || db.put(b"other", b"").is_err());
            assert_vanished(db.put(b"other", b""));
        });
    }
}

#[test]
fn a_moved_store_keeps_its_writes_and_a_forked_child_refuses_another_store_at_the_old_path() {
    for options in ["", "shared=true"] {
        in_own_process(options, |fixture| {
            let db = fixture.open("");
            let moved = fixture.disk().join("moved");
            let assert_child_is_refused = || {
                let child = Fork::new(|| {
                    assert_eq!(db.get(b"key").unwrap_err().kind(), ErrorKind::NoStore);
                    assert_eq!(db.put(b"key", b"").unwrap_err().kind(), ErrorKind::NoStore);
                });
                child.finish();
            };
            fs::rename(fixture.store(), &moved).unwrap();
            assert_child_is_refused();
            fixture.open("").close().unwrap();
            assert_child_is_refused();
            // A backup has the same id as its store.
            fs::remove_dir_all(fixture.store()).unwrap();
            db.backup(fixture.store()).unwrap();
            assert_child_is_refused();

            for _ in 0..300 {
                fixture.lane(0).write(&db).unwrap();
            }
            db.close().unwrap();
            fixture.lane(0).checker().check(&open(&moved, ""));
            assert_eq!(fixture.open("").count().unwrap(), 0);
        });
    }
}
