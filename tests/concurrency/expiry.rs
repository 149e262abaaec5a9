//! The sweep that removes expired keys, while compaction and writers are running.

use std::ops::ControlFlow;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use hashkv::{Reader, Writer};

use crate::common::{assert_no_damage, open, scaled, wait_until};

#[test]
fn expired_keys_are_removed_while_a_compaction_is_blocked() {
    let folder = tempfile::tempdir().unwrap();
    let db = open(folder.path(), "");
    db.pause_compaction().unwrap();
    for key in 0..2_000_u32 {
        db.put(&(key % 1_000).to_le_bytes(), &[0; 100]).unwrap();
    }
    let mut has_waited = false;
    db.compact_with_progress(&mut |_| {
        if !has_waited {
            has_waited = true;
            db.put_with_ttl(b"brief", b"", Some(Duration::from_millis(20))).unwrap();
            db.resume_compaction().unwrap();
            wait_until("the key is swept", || db.count().unwrap() == 1_000);
        }
        ControlFlow::Continue(())
    })
    .unwrap();
    assert!(has_waited);
}

#[test]
fn a_sweep_during_compaction_removes_only_the_expired_keys() {
    const KEYS: u64 = 3_000;
    for options in ["", "mmap=false", "ordered=true"] {
        let folder = tempfile::tempdir().unwrap();
        let db = open(folder.path(), options);
        let should_stop = AtomicBool::new(false);
        let rounds = scaled(12);
        // Each key has no TTL in every third round, and a short TTL in the other rounds.
        let lasts = |key: u64, round: u64| (key + round).is_multiple_of(3);
        thread::scope(|scope| {
            scope.spawn(|| {
                while !should_stop.load(Relaxed) {
                    db.compact().unwrap();
                    thread::sleep(Duration::from_millis(70));
                }
            });
            for (round, key) in (0..=rounds).flat_map(|round| (0..KEYS).map(move |key| (round, key))) {
                let ttl = (!lasts(key, round)).then(|| Duration::from_millis(1 + key % 40));
                db.put_with_ttl(&key.to_le_bytes(), &round.to_le_bytes(), ttl).unwrap();
                if key % 1_000 == 0 {
                    thread::sleep(Duration::from_millis(20));
                }
            }
            should_stop.store(true, Relaxed);
        });
        wait_until("every expired key is swept", || db.count().unwrap() == KEYS / 3);
        assert_eq!(db.stats().unwrap().background_error, None, "{options}");
        db.close().unwrap();
        assert_no_damage(folder.path());
        std::fs::remove_file(folder.path().join("hashkv.index")).ok();
        let db = open(folder.path(), options);
        for key in 0..KEYS {
            let expected = lasts(key, rounds).then(|| rounds.to_le_bytes().to_vec());
            assert_eq!(db.get(&key.to_le_bytes()).unwrap(), expected, "key {key} with {options}");
        }
    }
}
