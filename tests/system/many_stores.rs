//! Many stores in one process, and the pool of threads that they share.

use std::fs;
use std::path::Path;

use hashkv::{Db, Reader, Writer};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::common::{open, wait_until};
use crate::fixture::{Fixture, in_own_process, skip};
use crate::forks::Fork;
use crate::mounts::Mount;

const STORES: usize = 1_000;

fn count(what: &str) -> usize {
    fs::read_dir(Path::new("/proc/self").join(what)).unwrap().count()
}

/// Writes a key, and waits until the background sync has covered it.
#[track_caller]
fn await_background_sync(db: &Db) {
    let mark = || fs::read(db.path().join("hashkv.synced")).unwrap();
    let before = mark();
    db.put(b"unsynced", b"").unwrap();
    wait_until("the write is synced", || mark() != before);
}

fn a_thousand_stores(fixture: &Fixture) {
    let limit = getrlimit(Resource::Nofile);
    if limit.maximum.is_some_and(|most| most < 8 * STORES as u64) {
        return skip("the limit on descriptors is too low for 1,000 stores");
    }
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    // The tmpfs is optional. It only avoids thousands of real syncs.
    let _in_memory = rustix::process::geteuid().is_root().then(|| Mount::tmpfs(fixture, 256));
    let threads = count("task");
    let descriptors = count("fd");
    let open_one = |number: usize| {
        let db = open(&fixture.disk().join(number.to_string()), &fixture.options);
        for key in 0..3 {
            db.put(&[key], &number.to_le_bytes()).unwrap();
        }
        assert!(db.contains(&[0]).unwrap() && count("task") - threads < 20);
        db
    };
    let stores: Vec<Db> = (0..STORES).map(open_one).collect();
    wait_until("each holds three descriptors", || count("fd") - descriptors <= 3 * STORES);
    assert!(count("task") - threads < 20);
    for (number, db) in stores.iter().enumerate() {
        assert_eq!(db.get(&[2]).unwrap().unwrap(), number.to_le_bytes());
        db.put(b"after a rest", b"").unwrap();
    }
    drop(stores);
    wait_until("the pool is gone", || count("task") == threads);
    assert_eq!(count("fd"), descriptors);
    await_background_sync(&fixture.open(""));
}

#[test]
fn a_thousand_stores_take_few_threads_and_three_descriptors_each() {
    for options in ["", "mmap=false", "shared=true"] {
        in_own_process(options, a_thousand_stores);
    }
}

#[test]
fn a_forked_child_has_a_pool_of_its_own() {
    in_own_process("shared=true,sync_interval=1ms", |fixture| {
        let stores: Vec<Db> =
            (0..20).map(|number| open(&fixture.disk().join(number.to_string()), &fixture.options)).collect();
        for round in 0..10 {
            // Write, so that the parent's pool is busy during the fork.
            for db in &stores {
                db.put(b"key", &[round]).unwrap();
            }
            let child = Fork::new(|| {
                let own = open(&fixture.disk().join("child"), "");
                await_background_sync(&own);
                stores[0].put(b"child", &[round]).unwrap();
                for db in stores.iter().chain([&own]) {
                    db.close().unwrap();
                }
                wait_until("the child's pool is gone", || count("task") == 1);
            });
            child.finish();
            assert_eq!(stores[0].get(b"child").unwrap().unwrap(), [round]);
        }
        await_background_sync(&stores[1]);
    });
}

#[test]
fn long_compactions_do_not_delay_the_sync_of_another_store() {
    in_own_process("", |fixture| {
        let start_compacting = |number: u32| {
            let db = open(&fixture.disk().join(number.to_string()), "compaction_rate=1,garbage_ratio=0.1");
            db.pause_compaction().unwrap();
            (0..1_000).chain((0..1_000).step_by(2)).for_each(|key: u32| db.put(&key.to_le_bytes(), &[0; 100]).unwrap());
            db.resume_compaction().unwrap();
            db
        };
        // Start more compactions than the pool runs at once. At this rate, each would take hours.
        let compacting: Vec<Db> = (0..10).map(start_compacting).collect();
        wait_until("the compactions have taken their threads", || count("task") > 7);
        let other = fixture.open("");
        for _ in 0..3 {
            await_background_sync(&other);
        }
        assert!(compacting.iter().all(|db| db.stats().unwrap().compactions == 0));
    });
}
