//! Folders and files that are removed, moved or replaced while the store is open.

use std::fs;

use hashkv::{Db, ErrorKind, Reader, Result, Writer};

use crate::common::{open, wait_until};
use crate::forks::Fork;
use crate::stage::{Stage, in_own_process};

#[track_caller]
fn assert_vanished(outcome: Result<()>) {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NeedsReopen, "{error}");
    assert!(error.to_string().contains("removed or replaced"), "{error}");
}

fn remove_files(stage: &Stage, ending: &str) {
    let files = fs::read_dir(stage.store()).unwrap().map(|entry| entry.unwrap().path());
    files.filter(|file| file.extension().unwrap() == ending).for_each(|file| fs::remove_file(file).unwrap());
}

/// Each way of losing what is written next.
const REMOVALS: [fn(&Stage); 4] = [
    |stage| wait_until("the folder is gone", || fs::remove_dir_all(stage.store()).is_ok()),
    |stage| remove_files(stage, "log"),
    |stage| remove_files(stage, "manifest"),
    |stage| {
        wait_until("the folder is gone", || fs::remove_dir_all(stage.store()).is_ok());
        stage.open("").put(b"key", b"of another store").unwrap();
    },
];

fn after_each_removal(options: &str, test: impl Fn(&Db)) {
    for remove in REMOVALS {
        let stage = Stage::new();
        let db = stage.open(options);
        db.put(b"key", b"value").and_then(|()| db.sync()).unwrap();
        remove(&stage);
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
fn writes_come_to_fail_without_a_sync() {
    for options in ["", "sync=never"] {
        after_each_removal(options, |db| {
            wait_until("writes are refused", || db.put(b"other", b"").is_err());
            assert_vanished(db.put(b"other", b""));
        });
    }
}

#[test]
fn a_store_that_is_moved_keeps_its_writes_and_a_forked_child_takes_no_other_for_it() {
    for options in ["", "shared=true"] {
        in_own_process(options, |stage| {
            let (db, moved) = (stage.open(""), stage.disk().join("moved"));
            let assert_child_is_refused = || {
                let child = Fork::new(|| {
                    assert_eq!(db.get(b"key").unwrap_err().kind(), ErrorKind::NoStore);
                    assert_eq!(db.put(b"key", b"").unwrap_err().kind(), ErrorKind::NoStore);
                });
                child.finish();
            };
            fs::rename(stage.store(), &moved).unwrap();
            assert_child_is_refused();
            stage.open("").close().unwrap();
            assert_child_is_refused();
            // A backup has the same id as its store.
            fs::remove_dir_all(stage.store()).unwrap();
            db.backup(stage.store()).unwrap();
            assert_child_is_refused();

            (0..300).for_each(|_| stage.lane(0).write(&db).unwrap());
            db.close().unwrap();
            stage.lane(0).checker().check(&open(&moved, ""));
            assert_eq!(stage.open("").count().unwrap(), 0);
        });
    }
}
