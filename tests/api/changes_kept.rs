use std::collections::BTreeMap;
use std::time::Duration;

use hashkv::{ChangeKind, Db, ErrorKind, Writer};

use crate::changes::{NOW, drain, since, unsynced};
use crate::{assert_fails, contents, eventually, files, names_ending, new_store, open, reopen};

/// Overwrites a few keys, with values of which some are blobs.
fn churn(db: &Db, commits: usize) {
    for number in 0..commits {
        let len = if number % 10 == 0 { 200 } else { 20 };
        db.put(&[number as u8 % 5], format!("{number:04} ").repeat(len).as_bytes()).unwrap();
    }
}

#[test]
fn without_the_option_a_removed_part_of_the_log_is_an_error_and_never_a_gap() {
    let (_folder, db) = new_store("segment_size=4KiB,auto_compact=false");
    let start = db.bookmark().unwrap();
    let mut lagging = db.changes(start, unsynced()).unwrap();
    churn(&db, 300);
    let mut caught_up = db.changes(db.bookmark().unwrap(), unsynced()).unwrap();
    db.compact().unwrap();
    assert_fails(since(&db, start), ErrorKind::ChangesLost, "keep_changes");
    assert_fails(drain(&mut lagging), ErrorKind::ChangesLost, "keep_changes");
    assert_fails(drain(&mut lagging), ErrorKind::ChangesLost, "keep_changes");
    db.put(b"next", b"").unwrap();
    assert_eq!(drain(&mut caught_up).unwrap(), ["put /next="]);
    assert_eq!((db.stats().unwrap().change_bytes, names_ending(db.path(), ".changes").len()), (0, 0));
}

#[test]
fn kept_changes_survive_compaction_conversion_and_reopening() {
    let compressed = if cfg!(feature = "compression") { "compression=zstd" } else { "" };
    let kept = "keep_changes=1h,segment_size=64KiB,blob_threshold=600";
    let (_folder, db) = new_store(&format!("{kept},{compressed}"));
    let start = db.bookmark().unwrap();
    for round in 0..2 {
        for key in 0..2_000 {
            db.put(
                format!("{key}").as_bytes(),
                format!(r#"{{"round":{round},"id":{key},"state":"shipped"}}"#).as_bytes(),
            )
            .unwrap();
        }
        db.compact().unwrap();
    }
    churn(&db, 300);
    let expected = since(&db, start).unwrap();
    assert_eq!(expected.len(), 4_300);
    db.close().unwrap();
    let db = open(db.path(), kept);
    db.compact().unwrap();
    let db = reopen(db);
    let reader = open(db.path(), "read_only=true");
    assert!(since(&reader, start).unwrap() == expected);
    let stats = reader.stats().unwrap();
    assert!(stats.dead_bytes == 0 && stats.change_bytes > stats.live_bytes);
}

#[test]
fn the_size_limit_gives_up_the_oldest_changes() {
    let (_folder, db) = new_store("keep_changes=1h,keep_changes_size=64KiB,segment_size=4KiB,blob_threshold=600");
    let start = db.bookmark().unwrap();
    churn(&db, 1_000);
    db.compact().unwrap();
    let recent = db.bookmark().unwrap();
    churn(&db, 50);
    db.compact().unwrap();
    assert_fails(since(&db, start), ErrorKind::ChangesLost, "keep_changes");
    assert_eq!(since(&db, recent).unwrap().len(), 50);
    assert!((32 << 10..=64 << 10).contains(&db.stats().unwrap().change_bytes));
}

#[test]
fn old_changes_are_erased_without_another_write() {
    let (_folder, db) = new_store("keep_changes=300ms");
    db.put(b"key", b"a secret").unwrap();
    db.delete(b"key").unwrap();
    db.compact().unwrap();
    eventually(|| db.stats().unwrap().change_bytes == 0 && names_ending(db.path(), ".log").len() == 1);
    db.close().unwrap();
    assert!(files(db.path()).values().all(|bytes| !bytes.windows(8).any(|piece| piece == b"a secret")));
}

#[test]
fn a_fresh_bookmark_of_an_idle_store_outlives_its_old_segment() {
    let (_folder, db) = new_store("keep_changes=1s");
    let start = db.bookmark().unwrap();
    churn(&db, 20);
    let db = reopen(db);
    std::thread::sleep(Duration::from_millis(1_100));
    let fresh = db.bookmark().unwrap();
    db.compact().unwrap();
    // Closing stops the removal of anything else, however slow this machine is.
    db.close().unwrap();
    let reader = open(db.path(), "read_only=true");
    assert_fails(since(&reader, start), ErrorKind::ChangesLost, "keep_changes");
    assert_eq!(since(&reader, fresh).unwrap(), [""; 0]);
}

#[test]
fn evicted_keys_come_as_deletes_and_kept_changes_evict_nothing() {
    let (_folder, db) = new_store("max_size=1MiB,keep_changes=1h");
    let mut feed = db.changes(db.bookmark().unwrap(), unsynced()).unwrap();
    for number in 0..12_000_u32 {
        db.put(&(number % 5_000).to_le_bytes(), &[number as u8; 400]).unwrap();
    }
    db.close().unwrap();
    let reader = open(db.path(), "read_only=true");
    feed = reader.changes(feed.bookmark(), unsynced()).unwrap();
    let mut copy = BTreeMap::new();
    while let Some(commit) = feed.next_commit(NOW).unwrap() {
        for change in commit.changes() {
            match change.kind {
                ChangeKind::Put => drop(copy.insert(change.key.to_vec(), change.value.unwrap().to_vec())),
                _ => assert!(copy.remove(change.key).is_some()),
            }
        }
    }
    assert!(copy == contents(&reader));
    assert!((1_600..2_600).contains(&copy.len()), "{} keys", copy.len());
}

#[test]
fn deleting_old_blobs_does_not_push_out_recent_changes() {
    let (_folder, db) = new_store("keep_changes=1h,keep_changes_size=64KiB,segment_size=4KiB,blob_threshold=600");
    for key in 0..10 {
        db.namespace("old").unwrap().put(&[key], &[key; 20_000]).unwrap();
    }
    let recent = db.bookmark().unwrap();
    churn(&db, 50);
    db.drop_namespace("old").unwrap();
    db.compact().unwrap();
    assert_eq!(since(&db, recent).unwrap().len(), 51);
}

#[test]
fn a_second_writer_goes_on_keeping_the_blobs_of_the_first() {
    let options = "shared=true,keep_changes=1h,blob_threshold=600";
    let (_folder, first) = new_store(options);
    churn(&first, 100);
    first.compact().unwrap();
    let kept = first.stats().unwrap().change_bytes;
    let second = open(first.path(), options);
    second.compact().unwrap();
    assert!(second.stats().unwrap().change_bytes >= kept && kept > 9_000);
}

#[test]
fn an_idle_shared_cache_also_removes_old_changes() {
    let (_folder, db) = new_store("keep_changes=2500ms,shared=true,max_size=8MiB");
    churn(&db, 20);
    db.compact().unwrap();
    eventually(|| db.stats().unwrap().change_bytes == 0);
}
