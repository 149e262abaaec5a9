use std::ops::ControlFlow;

use hashkv::{Db, ErrorKind, Writer};

use crate::{assert_fails, contents, eventually, new_store, reopen};

fn churn(db: &Db) {
    for number in 0..20_000u32 {
        db.put(&(number % 1_000).to_be_bytes(), &[number as u8; 100]).unwrap();
    }
}

#[test]
fn compact_leaves_no_garbage_in_the_active_segment_either() {
    let (_folder, db) = new_store("auto_compact=false");
    churn(&db);
    let before = contents(&db);
    let stats = db.stats().unwrap();
    assert_eq!((stats.keys, stats.live_bytes, stats.dead_bytes), (1_000, 118_000, 19 * 118_000));
    db.compact().unwrap();
    let stats = db.stats().unwrap();
    assert_eq!((stats.live_bytes, stats.dead_bytes, stats.compactions), (118_000, 0, 1));
    assert_eq!(stats.write_amplification, (21.0 * 118.0) / (20.0 * 104.0));
    assert!(stats.disk_bytes < 250_000 && stats.background_error.is_none(), "{stats:?}");
    assert_eq!(contents(&reopen(db)), before);
}

#[test]
fn segments_without_garbage_are_not_rewritten() {
    let (_folder, db) = new_store("segment_size=4KiB,auto_compact=false");
    for number in 0..200u32 {
        db.namespace("cold").unwrap().put(&number.to_be_bytes(), &[0; 100]).unwrap();
    }
    let oldest = db.stats().unwrap().segments[0].clone();
    db.put(b"key", b"").unwrap();
    db.delete(b"key").unwrap();
    db.compact().unwrap();
    let stats = db.stats().unwrap();
    assert_eq!((&stats.segments[0], stats.dead_bytes), (&oldest, 0));
}

#[test]
fn background_compaction_waits_while_it_is_paused() {
    let (_folder, db) = new_store("segment_size=64KiB");
    db.pause_compaction().unwrap();
    churn(&db);
    assert_eq!(db.stats().unwrap().compactions, 0);
    db.resume_compaction().unwrap();
    eventually(|| db.stats().is_ok_and(|stats| stats.dead_bytes <= stats.live_bytes));
}

#[test]
fn a_cancelled_compaction_loses_nothing() {
    let (_folder, db) = new_store("auto_compact=false");
    churn(&db);
    let before = contents(&db);
    let mut stop = |progress: hashkv::Progress| {
        assert_fails(db.compact(), ErrorKind::InvalidArgument, "callback");
        if progress.done_bytes > 2_300_000 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    assert_fails(db.compact_with_progress(&mut stop), ErrorKind::Cancelled, "cancelled");
    assert_eq!(contents(&reopen(db)), before);
}

#[test]
fn close_removes_the_segments_that_clear_made_obsolete() {
    let (_folder, db) = new_store("segment_size=1MiB");
    for key in 0..2_000_u32 {
        db.put(&key.to_le_bytes(), &[0; 10_000]).unwrap();
    }
    db.clear().unwrap();
    db.close().unwrap();
    let bytes: usize =
        crate::files(db.path()).iter().filter(|(name, _)| name.ends_with(".log")).map(|(_, bytes)| bytes.len()).sum();
    assert!(bytes < 64 << 10, "{bytes} bytes are left");
}

#[test]
fn programs_that_close_as_soon_as_they_have_written_keep_the_store_small() {
    let (_folder, mut db) = new_store("segment_size=1MiB");
    for _ in 0..40 {
        for key in 0..50_u32 {
            db.put(&key.to_le_bytes(), &[0; 10_000]).unwrap();
        }
        db = crate::reopen(db);
    }
    assert!(db.stats().unwrap().dead_bytes < 3 << 20);
}
