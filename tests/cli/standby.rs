//! `restore --follow`.

use std::time::Duration;

use hashkv::{ChangeFilter, Db, Reader, Writer};

use crate::replica::{SMALL_FILES, eventually, moment, seeded_random, write_randomly};
use crate::sandbox::Sandbox;

/// Commits a new value, and waits until a handle on the standby sees it.
#[track_caller]
fn wait_until_seen(db: &Db, reader: &Db) {
    let value = fastrand::u64(..).to_le_bytes();
    db.put(b"latest", &value).unwrap();
    db.sync().unwrap();
    eventually("the standby", || reader.get(b"latest").unwrap().as_deref() == Some(&value));
}

#[test]
fn readers_follow_a_standby_through_compaction_and_kills_until_it_is_promoted() {
    let sandbox = Sandbox::new();
    let mut random = seeded_random();
    let db = sandbox.open("s", &format!("{SMALL_FILES},compression=zstd"));
    write_randomly(&db, &mut random, 200);
    let replicator = sandbox.start("replicate s r --keep 40s");
    sandbox.wait_for_no_lag("s");
    let mut follower = sandbox.start("restore r standby --follow");
    follower.wait_for_message("is following");
    let reader = sandbox.open("standby", "read_only=true");
    let mut feed = reader.changes(reader.bookmark().unwrap(), ChangeFilter::default()).unwrap();
    let (snapshot, keys_then) = (reader.snapshot().unwrap(), reader.count().unwrap());
    wait_until_seen(&db, &reader);
    assert_eq!(feed.next_commit(Some(Duration::from_secs(60))).unwrap().unwrap().change(0).unwrap().key, b"latest");
    sandbox.expect_stderr("hashkv put standby k v", 2, &["open for writing"]);

    for round in 0..6 {
        write_randomly(&db, &mut random, 300);
        if round % 2 == 0 {
            db.compact().unwrap();
            // A change of the options makes a base, with which the standby removes what compaction has removed.
            sandbox.ok(&format!("hashkv configure s -o sync_every={}", 1_000 + round));
        } else {
            follower = {
                drop(follower);
                sandbox.start("restore r standby --follow")
            };
        }
        wait_until_seen(&db, &reader);
        assert!(sandbox.contents("standby") == sandbox.contents("s"), "round {round}");
    }
    assert_eq!(snapshot.scan(hashkv::Scan::all()).unwrap().map(Result::unwrap).count() as u64, keys_then);
    assert!(!follower.messages().contains("restoring"), "{}", follower.messages());
    drop((snapshot, feed));
    db.compact().unwrap();
    sandbox.ok("hashkv configure s -o sync_every=off");
    let log_files = |store: &str| sandbox.ok(&format!("ls {store}/*.log {store}/*.blob | wc -l || true"));
    eventually("the standby to remove old files", || log_files("standby") == log_files("s"));

    drop((follower, replicator));
    sandbox.ok("hashkv verify standby; hashkv put standby promoted yes");
    assert!(reader.contains(b"promoted").unwrap());
    sandbox.start("restore r standby --follow").expect_failure("has been written to");
    let replicator = sandbox.start("replicate standby r");
    sandbox.wait_for_no_lag("standby");
    assert_eq!(replicator.messages(), "");
    assert!(sandbox.restored("") == sandbox.contents("standby"));
}

#[test]
fn a_standby_never_stalls_at_a_gap() {
    let sandbox = Sandbox::new();
    let db = sandbox.open("s", "");
    let replicator = sandbox.start("replicate s r --keep 1ms");
    sandbox.wait_for_no_lag("s");
    let follower = sandbox.start("restore r standby --follow");
    follower.wait_for_message("is following");
    let reader = sandbox.open("standby", "read_only=true");

    follower.signal("STOP");
    eventually("the next entry to go", || {
        db.put(b"churn", &[0; 10_000]).unwrap();
        db.sync().unwrap();
        db.compact().unwrap();
        sandbox.wait_for_no_lag("s");
        !sandbox.path("r/log/000000000/000000000002").exists()
    });
    follower.signal("CONT");
    wait_until_seen(&db, &reader);
    follower.wait_for_message("is missing; restoring");

    drop(replicator);
    let _replicator = sandbox.start("replicate s r");
    wait_until_seen(&db, &reader);
    let at = moment();
    db.put(b"undone", b"").unwrap();
    wait_until_seen(&db, &reader);
    db.close().unwrap();
    sandbox.ok(&format!("hashkv restore r s --at {at}"));
    wait_until_seen(&sandbox.open("s", ""), &reader);
    assert!(!reader.contains(b"undone").unwrap());
}

#[test]
fn follow_replaces_a_store_with_its_own_writes_only_when_told_to() {
    let sandbox = Sandbox::new();
    sandbox.ok("hashkv put s a 1; hashkv put other b 2");
    let _replicator = sandbox.start("replicate s r");
    sandbox.wait_for_no_lag("s");
    // The two histories reach the same position.
    sandbox.ok("hashkv restore r promoted; hashkv put promoted c 3; hashkv put s d 4");
    sandbox.wait_for_no_lag("s");
    for store in ["other", "promoted"] {
        let before = sandbox.contents(store);
        sandbox.start(&format!("restore r {store} --follow")).expect_failure("pass --yes");
        assert!(sandbox.contents(store) == before);
        sandbox.start(&format!("restore r {store} --follow --yes")).wait_for_message("is following");
        assert_eq!(sandbox.pairs(store), ["a=1", "d=4"]);
    }
}

#[test]
fn a_standby_gets_a_blob_that_was_copied_before_its_commit_was_synced() {
    let sandbox = Sandbox::new();
    let db = sandbox.open("s", "sync=never,blob_threshold=100");
    db.put(b"blob", &[7; 1_000]).unwrap();
    let replicator = sandbox.start("replicate s r");
    replicator.wait_for_message("has a whole copy");
    let follower = sandbox.start("restore r standby --follow");
    follower.wait_for_message("is following");
    let reader = sandbox.open("standby", "read_only=true");
    wait_until_seen(&db, &reader);
    assert_eq!(reader.get(b"blob").unwrap(), Some(vec![7; 1_000]));

    drop(replicator);
    sandbox.ok("rm $(find r/log -type f | sort | tail -n 1)");
    follower.wait_for_message("the standby stays as it is");
    assert!(reader.contains(b"latest").unwrap());
}
