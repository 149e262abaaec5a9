use std::ops::ControlFlow;
use std::time::{Duration, SystemTime};

use hashkv::{Batch, Db, ErrorKind, MAX_KEY_LEN, Reader, Writer};

use crate::{assert_fails, files, names_ending, new_store, reopen, text};

#[test]
fn empty_keys_empty_values_and_the_longest_key_can_be_stored() {
    for options in ["segment_size=4KiB", "segment_size=4KiB,mmap=false", "sync=always"] {
        let (_folder, db) = new_store(options);
        let long = vec![7; MAX_KEY_LEN];
        db.put(b"", &long).unwrap();
        db.put(&long, b"").unwrap();
        let db = reopen(db);
        assert_eq!(db.get_many(&[b"", &long, b"x"]).unwrap(), [Some(long), Some(vec![]), None]);
    }
}

#[test]
fn get_into_does_not_change_a_buffer_that_is_too_small() {
    let (_folder, db) = new_store("");
    db.put(b"key", b"value").unwrap();
    let mut buffer = *b"....";
    assert_eq!((db.get_into(b"key", &mut buffer).unwrap(), &buffer), (Some(5), b"...."));
}

#[test]
fn a_pinned_value_outlives_compaction_and_close() {
    for options in ["", "blob_threshold=1", "mmap=false"] {
        let (_folder, db) = new_store(options);
        db.put(b"key", b"first").unwrap();
        let pinned = db.get_pinned(b"key").unwrap().unwrap();
        db.put(b"key", b"second").unwrap();
        db.compact().unwrap();
        db.close().unwrap();
        assert_eq!(&*pinned, b"first");
    }
}

#[test]
fn the_callback_of_get_with_may_use_the_store_and_close_it() {
    let (_folder, db) = new_store("");
    db.put(b"key", b"value").unwrap();
    let mut visit = |value: &[u8]| {
        db.put(b"copy", value).unwrap();
        db.compact().unwrap();
        db.close().unwrap();
        assert_eq!(value, b"value");
    };
    assert!(db.get_with(b"key", &mut visit).unwrap());
    assert_eq!(text(&reopen(db), "copy").as_deref(), Some("value"));
}

#[test]
fn the_write_time_survives_compaction_and_a_new_ttl() {
    let (_folder, db) = new_store("");
    db.put(b"key", b"old").unwrap();
    db.put(b"key", b"value").unwrap();
    let written = db.metadata(b"key").unwrap().unwrap();
    assert!(SystemTime::now().duration_since(written.written_at).unwrap() < Duration::from_secs(600));
    std::thread::sleep(Duration::from_millis(20));
    db.compact().unwrap();
    db.set_ttl(b"key", Some(Duration::from_secs(600))).unwrap();
    let now = reopen(db).metadata(b"key").unwrap().unwrap();
    assert_eq!((now.size, now.written_at), (5, written.written_at));
}

#[test]
fn a_failed_increment_leaves_the_value_unchanged() {
    let (_folder, db) = new_store("");
    db.put(b"word", b"ten").unwrap();
    assert_fails(db.increment(b"word", 1, None), ErrorKind::NotANumber, "decimal");
    db.increment(b"large", i64::MAX, None).unwrap();
    assert_fails(db.increment(b"large", 1, None), ErrorKind::NotANumber, "64 bits");
    assert_eq!((text(&db, "word"), text(&db, "large")), (Some("ten".into()), Some(i64::MAX.to_string())));
}

#[test]
fn a_record_id_is_not_reused_after_delete_clear_and_compaction() {
    let (_folder, db) = new_store("");
    let id = db.insert_record(b"first", None).unwrap();
    assert!(db.update_record(id, b"changed", None).unwrap() && !db.update_record(id + 1, b"", None).unwrap());
    assert_eq!(db.get_record(id).unwrap().as_deref(), Some(&b"changed"[..]));
    assert!(db.delete_record(id).unwrap());
    db.clear().unwrap();
    db.compact().unwrap();
    assert!(reopen(db).insert_record(b"second", None).unwrap() > id);
}

#[test]
fn namespaces_are_listed_cleared_and_dropped_independently() {
    let (_folder, db) = new_store("");
    for name in ["", "b", "a", "ünï"] {
        db.namespace(name).unwrap().put(b"key", name.as_bytes()).unwrap();
    }
    db.namespace("a").unwrap().clear().unwrap();
    let dropped = db.namespace("b").unwrap();
    assert!(db.drop_namespace("b").unwrap() && !db.drop_namespace("b").unwrap());
    assert_eq!((dropped.count().unwrap(), text(&dropped, "key")), (0, None));
    let db = reopen(db);
    assert_eq!(db.namespaces().unwrap(), ["a", "ünï"]);
    assert_eq!(["", "a", "ünï"].map(|name| db.namespace(name).unwrap().count().unwrap()), [1, 0, 1]);
}

#[test]
fn one_batch_spans_many_segments() {
    let (_folder, db) = new_store("segment_size=4KiB");
    let mut batch = Batch::new();
    for number in 0..2_000u32 {
        batch.put(&number.to_be_bytes(), &[1; 100]).unwrap();
    }
    db.write(&batch).unwrap();
    assert!(db.stats().unwrap().segments.len() > 50);
    assert_eq!(reopen(db).count().unwrap(), 2_000);
}

#[test]
fn the_index_grows_and_shrinks_by_itself() {
    let (_folder, db) = new_store("");
    let keys = || (0..200_000u32).map(u32::to_be_bytes);
    for key in keys() {
        db.put(&key, &key).unwrap();
    }
    let db = reopen(db);
    assert!(keys().all(|key| db.get(&key).unwrap().as_deref() == Some(&key)));
    let full = db.stats().unwrap().index_bytes;
    for key in keys() {
        assert!(db.delete(&key).unwrap());
    }
    assert!(db.stats().unwrap().index_bytes < full / 4);
}

#[test]
fn opening_and_closing_a_clean_store_changes_no_data() {
    let (_folder, db) = new_store("");
    db.put(b"key", b"value").unwrap();
    db.close().unwrap();
    let data = || files(db.path()).into_iter().filter(|(name, _)| name != "hashkv.lock").collect::<Vec<_>>();
    let before = data();
    reopen(db.clone()).close().unwrap();
    assert_eq!(data(), before);
}

#[test]
fn a_long_open_reports_progress_and_can_be_cancelled() {
    let (_folder, db) = new_store("");
    for number in 0..10_000u32 {
        db.put(&number.to_be_bytes(), &[0; 50]).unwrap();
    }
    db.close().unwrap();
    for name in &names_ending(db.path(), ".index") {
        std::fs::remove_file(db.path().join(name)).unwrap();
    }
    let open = |progress| Db::open_with_progress(db.path(), db.options().clone(), progress);
    let mut stop = |_| ControlFlow::Break(());
    let mut reports = Vec::new();
    assert_fails(open(&mut stop), ErrorKind::Cancelled, "cancelled");
    let mut note = |progress: hashkv::Progress| {
        reports.push((progress.done_bytes, progress.total_bytes));
        ControlFlow::Continue(())
    };
    assert_eq!(open(&mut note).unwrap().count().unwrap(), 10_000);
    assert!(reports.len() > 5 && reports.is_sorted() && reports.last().is_some_and(|(done, total)| done == total));
}
