//! Many stores in one process, and the pool of threads that they share.

use std::fs;
use std::path::Path;

use hashkv::{Db, Reader, Writer};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::common::{open, wait_until};
use crate::forks::Fork;
use crate::mounts::Mount;
use crate::stage::{Stage, in_own_process, skip};

const STORES: usize = 1_000;

fn count(what: &str) -> usize {
    fs::read_dir(Path::new("/proc/self").join(what)).unwrap().count()
}

/// Writes, and waits for the background to sync that.
#[track_caller]
fn await_background_sync(db: &Db) {
    let mark = || fs::read(db.path().join("hashkv.synced")).unwrap();
    let before = mark();
    db.put(b"unsynced", b"").unwrap();
    wait_until("the write is synced", || mark() != before);
}

fn a_thousand_stores(stage: &Stage) {
    let limit = getrlimit(Resource::Nofile);
    if limit.maximum.is_some_and(|most| most < 8 * STORES as u64) {
        return skip("the limit on descriptors is too low for 1,000 stores");
    }
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    // It only spares the test thousands of real syncs.
    let _in_memory = rustix::process::geteuid().is_root().then(|| Mount::tmpfs(stage, 256));
    let (threads, descriptors) = (count("task"), count("fd"));
    let open_one = |number: usize| {
        let db = open(&stage.disk().join(number.to_string()), &stage.options);
        (0..3).for_each(|key| db.put(&[key], &number.to_le_bytes()).unwrap());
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
    await_background_sync(&stage.open(""));
}

#[test]
fn a_thousand_stores_take_few_threads_and_three_descriptors_each() {
    for options in ["", "mmap=false", "shared=true"] {
        in_own_process(options, a_thousand_stores);
    }
}

#[test]
fn a_forked_child_has_a_pool_of_its_own() {
    in_own_process("shared=true,sync_interval=1ms", |stage| {
        let stores: Vec<Db> =
            (0..20).map(|number| open(&stage.disk().join(number.to_string()), &stage.options)).collect();
        for round in 0..10 {
            // So that the parent's pool is at work during the fork.
            stores.iter().for_each(|db| db.put(b"key", &[round]).unwrap());
            let child = Fork::new(|| {
                let own = open(&stage.disk().join("child"), "");
                await_background_sync(&own);
                stores[0].put(b"child", &[round]).unwrap();
                stores.iter().chain([&own]).for_each(|db| db.close().unwrap());
                wait_until("the child's pool is gone", || count("task") == 1);
            });
            child.finish();
            assert_eq!(stores[0].get(b"child").unwrap().unwrap(), [round]);
        }
        await_background_sync(&stores[1]);
    });
}

#[test]
fn long_compactions_hold_up_no_other_stores_sync() {
    in_own_process("", |stage| {
        let start_compacting = |number: u32| {
            let db = open(&stage.disk().join(number.to_string()), "compaction_rate=1,garbage_ratio=0.1");
            db.pause_compaction().unwrap();
            (0..1_000).chain((0..1_000).step_by(2)).for_each(|key: u32| db.put(&key.to_le_bytes(), &[0; 100]).unwrap());
            db.resume_compaction().unwrap();
            db
        };
        // More of them than the pool runs at once, and each would take hours.
        let compacting: Vec<Db> = (0..10).map(start_compacting).collect();
        wait_until("the compactions have taken their threads", || count("task") > 7);
        let other = stage.open("");
        (0..3).for_each(|_| await_background_sync(&other));
        assert!(compacting.iter().all(|db| db.stats().unwrap().compactions == 0));
    });
}
