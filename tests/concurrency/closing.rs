//! Closing a store while other threads use it.

use std::ops::ControlFlow;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::{fs, thread};

use hashkv::{Db, ErrorKind, Reader, Result, Scan, Writer};

use crate::common::lane::Lane;
use crate::common::{open, scaled, wait_until};

const FIXED_KEYS: u8 = 200;

#[test]
fn calls_that_race_with_close_succeed_or_return_closed() {
    let folder = tempfile::tempdir().unwrap();
    let backups = tempfile::tempdir().unwrap();
    let lane = Lane { number: 0, acknowledged: &AtomicU64::new(0) };
    let value = |key: u8| vec![key; usize::from(key) * 11];
    let mut checker = lane.checker();
    for round in 0..scaled(20) {
        let db = open(folder.path(), ["", "shared=true", "sync=always", "mmap=false"][round as usize % 4]);
        let fixed = db.namespace("fixed").unwrap();
        let ((), commits) = checker.during(|| ());
        checker.check_stable(&db, *commits.start()..=*commits.start());
        for key in 0..FIXED_KEYS {
            _ = fixed.put_if_absent(&[key], &value(key), None).unwrap();
        }

        let calls: [&(dyn Fn() -> Result<()> + Sync); 6] = [
            &|| lane.write(&db),
            &|| (0..FIXED_KEYS).try_for_each(|key| fixed.get(&[key]).map(|got| assert_eq!(got, Some(value(key))))),
            &|| {
                let entries = fixed.scan(Scan::all())?.collect::<Result<Vec<_>>>()?;
                // `into` compiles only while no dependency of the crate lets a number be compared with its own types.
                assert_eq!(entries.len(), usize::from(FIXED_KEYS), "a scan ended early");
                Ok(())
            },
            &|| db.compact(),
            &|| db.sync().and_then(|()| db.stats()).map(drop),
            &|| db.backup(backups.path()).map(drop),
        ];
        let goal = commits.start() + 1 + round % 20 * 10;
        thread::scope(|scope| {
            for call in calls {
                scope.spawn(move || {
                    let error = std::iter::repeat_with(call).find_map(Result::err).unwrap();
                    assert_eq!(error.kind(), ErrorKind::Closed, "{error}");
                });
            }
            wait_until("the lane has been written", || lane.acknowledged.load(SeqCst) >= goal);
            scope.spawn(|| db.close().unwrap());
            db.close().unwrap();
            // The store is free as soon as either close returns.
            open(folder.path(), "").close().unwrap();
        });
    }
}

fn store_with_garbage(folder: &tempfile::TempDir, options: &str) -> Db {
    let db = open(folder.path(), options);
    for write in 0..2_000_u32 {
        db.put(&[write as u8], &[1; 100]).unwrap();
    }
    db
}

#[test]
fn close_does_not_wait_for_a_rate_limited_compaction() {
    let folder = tempfile::tempdir().unwrap();
    let db = store_with_garbage(&folder, "compaction_rate=1");
    let closing = thread::spawn(move || db.close());
    wait_until("the store has closed", || closing.is_finished());
    closing.join().unwrap().unwrap();
}

#[test]
fn a_compaction_changes_no_file_after_its_callback_closes_the_store() {
    let manifest = |db: &Db| fs::read(db.path().join("hashkv.manifest")).unwrap();
    for close_at in 1.. {
        let folder = tempfile::tempdir().unwrap();
        let db = open(folder.path(), "auto_compact=false");
        for _ in 0..10 {
            db.put(b"key", b"old").unwrap();
        }
        let mut calls = 0;
        let mut left_by_successor = None;
        let outcome = db.compact_with_progress(&mut |_| {
            calls += 1;
            if calls == close_at {
                db.close().unwrap();
                open(folder.path(), "").put(b"key", b"new").unwrap();
                left_by_successor = Some(manifest(&db));
            }
            ControlFlow::Continue(())
        });
        let Some(left_by_successor) = left_by_successor else {
            assert!(close_at > 1);
            return;
        };
        outcome.unwrap_or_else(|error| assert_eq!(error.kind(), ErrorKind::Closed));
        assert!(manifest(&db) == left_by_successor, "the closed store replaced the manifest");
        assert_eq!(open(folder.path(), "").get(b"key").unwrap().unwrap(), b"new");
    }
}

#[test]
fn a_compactions_callback_may_close_the_store_while_another_thread_does() {
    let folder = tempfile::tempdir().unwrap();
    let db = store_with_garbage(&folder, "auto_compact=false");
    let compacting = thread::spawn(move || {
        let mut closing = None;
        let outcome = db.compact_with_progress(&mut |_| {
            let other = db.clone();
            closing.get_or_insert_with(|| thread::spawn(move || other.close()));
            wait_until("the close has begun", || db.put(b"key", b"").is_err());
            db.close().unwrap();
            ControlFlow::Continue(())
        });
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Closed);
        closing.unwrap().join().unwrap().unwrap();
    });
    wait_until("both have returned", || compacting.is_finished());
    compacting.join().unwrap();
}
