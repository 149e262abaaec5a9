use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use hashkv::{Db, ErrorKind, Reader, Writer};

use crate::{assert_fails, contents, eventually, files, new_store, open, reopen};

fn fill(db: &Db, numbers: std::ops::Range<u32>) {
    for number in numbers {
        db.put(&number.to_be_bytes(), &[number as u8; 200]).unwrap();
    }
}

#[test]
fn a_backup_keeps_empty_values_and_omits_deleted_and_expired_keys() {
    let (folder, db) = new_store("auto_compact=false,blob_threshold=1KiB");
    for key in ["deleted", "expired", "empty"] {
        db.put(key.as_bytes(), b"older").unwrap();
    }
    db.delete(b"deleted").unwrap();
    db.put_with_ttl(b"expired", b"", Some(Duration::from_millis(1))).unwrap();
    db.put(b"empty", b"").unwrap();
    db.put_with_ttl(b"blob", &[1; 5_000], Some(Duration::from_secs(3_600))).unwrap();
    eventually(|| !db.contains(b"expired").unwrap());
    db.backup(folder.path().join("copy")).unwrap();
    let copy = open(folder.path().join("copy"), "");
    assert_eq!(contents(&copy).into_keys().collect::<Vec<_>>(), [&b"blob"[..], b"empty"]);
    assert_eq!((contents(&copy), copy.metadata(b"blob").unwrap()), (contents(&db), db.metadata(b"blob").unwrap()));
}

fn check_second_backup_is_incremental(db: &Db, copy: &Path) -> hashkv::BackupReport {
    fill(db, 0..1_000);
    let first = db.backup(copy).unwrap();
    db.put(b"new", b"value").unwrap();
    let second = db.backup(copy).unwrap();
    assert_eq!((second.copied_bytes, second.linked_bytes), (22, 0));
    assert_eq!(second.kept_bytes, first.copied_bytes + first.linked_bytes);
    assert_eq!(contents(&open(copy, "read_only=true")), contents(db));
    first
}

#[test]
fn sealed_files_are_hard_linked_and_a_second_backup_copies_only_new_data() {
    let (folder, db) = new_store("segment_size=64KiB");
    let first = check_second_backup_is_incremental(&db, &folder.path().join("copy"));
    assert!(first.linked_bytes > first.copied_bytes);
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it needs /dev/shm")]
fn a_backup_to_another_file_system_is_incremental_too() {
    let (_folder, db) = new_store("segment_size=64KiB");
    check_second_backup_is_incremental(&db, tempfile::tempdir_in("/dev/shm").unwrap().path());
}

#[test]
fn writing_to_either_store_never_changes_the_other() {
    let (folder, db) = new_store("segment_size=4KiB");
    let path = folder.path().join("copy");
    fill(&db, 0..100);
    db.backup(&path).unwrap();
    let original = contents(&db);
    let copied = files(&path);
    fill(&db, 50..300);
    db.compact().unwrap();
    assert_eq!(files(&path), copied);

    let changed = contents(&db);
    let copy = open(&path, "segment_size=4KiB");
    assert_eq!(contents(&copy), original);
    copy.clear().unwrap();
    fill(&copy, 1_000..1_300);
    copy.compact().unwrap();
    assert_fails(db.backup(&path), ErrorKind::Locked, "open for writing");
    copy.close().unwrap();
    let db = reopen(db);
    assert_eq!(contents(&db), changed);
    assert_fails(db.backup(&path), ErrorKind::InvalidArgument, "has writes that");
    db.force_backup(&path).unwrap();
    assert_eq!(contents(&open(&path, "")), changed);
}

#[test]
fn a_backup_refuses_a_destination_that_is_not_a_backup_of_this_store() {
    let ((folder, db), (_other_folder, other)) = (new_store(""), new_store(""));
    other.close().unwrap();
    let before = files(other.path());
    assert_fails(db.backup(other.path()), ErrorKind::InvalidArgument, "another store");
    assert_fails(db.backup(db.path()), ErrorKind::InvalidArgument, "itself");
    assert_fails(db.backup(folder.path()), ErrorKind::NotAStore, "other files");
    assert_eq!(files(other.path()), before);
}

#[test]
fn a_store_whose_last_segment_is_hard_linked_does_not_write_through_the_link() {
    let (folder, db) = new_store("");
    fill(&db, 0..10);
    db.close().unwrap();
    let path = folder.path().join("copy");
    let segment = crate::names_ending(db.path(), ".log").remove(0);
    std::fs::create_dir(&path).unwrap();
    std::fs::copy(db.path().join("hashkv.manifest"), path.join("hashkv.manifest")).unwrap();
    std::fs::hard_link(db.path().join(&segment), path.join(&segment)).unwrap();
    let before = files(db.path());
    let copy = open(&path, "");
    fill(&copy, 10..20);
    assert_eq!((files(db.path()), contents(&reopen(copy)).len()), (before, 20));
}

#[test]
fn a_reader_of_a_backup_sees_the_next_backup_and_keeps_its_snapshot() {
    let (folder, db) = new_store("blob_threshold=1");
    let path = folder.path().join("copy");
    db.put(b"key", b"first").unwrap();
    db.backup(&path).unwrap();
    let reader = open(&path, "read_only=true");
    let snapshot = reader.snapshot().unwrap();
    db.put(b"key", b"second").unwrap();
    db.backup(&path).unwrap();
    assert_eq!([crate::text(&snapshot, "key").unwrap(), crate::text(&reader, "key").unwrap()], ["first", "second"]);
}

#[test]
fn swapped_arguments_are_refused_whatever_the_live_store_has_done_since() {
    let changes: [fn(&Db); 4] = [
        |db| db.put(b"new", b"").unwrap(),
        |db| assert!(db.delete(&0_u32.to_be_bytes()).unwrap()),
        |db| db.clear().and_then(|()| db.compact()).unwrap(),
        |db| fill(db, 0..500),
    ];
    for (change, is_restored) in changes.into_iter().flat_map(|change| [(change, false), (change, true)]) {
        let (folder, mut live) = new_store("segment_size=16KiB");
        fill(&live, 0..100);
        if is_restored {
            live.backup(folder.path().join("restored")).unwrap();
            live = open(folder.path().join("restored"), "segment_size=16KiB");
        }
        live.backup(folder.path().join("copy")).unwrap();
        change(&live);
        live.close().unwrap();
        let before = files(live.path());
        let copy = open(folder.path().join("copy"), "read_only=true");
        assert_fails(copy.backup(live.path()), ErrorKind::InvalidArgument, "check the order of the two");
        assert_eq!(files(live.path()), before);
        copy.force_backup(live.path()).unwrap();
        assert_eq!(contents(&open(live.path(), "")), contents(&copy));
    }
}

#[test]
fn a_backup_that_was_opened_but_not_written_to_can_still_be_updated() {
    let (folder, db) = new_store("segment_size=16KiB,auto_compact=false");
    let path = folder.path().join("copy");
    for options in ["", "shared=true", "read_only=true"] {
        // Add garbage and an expired key. A writer that opens an ordinary store would remove them.
        for _ in 0..5 {
            fill(&db, 0..100);
        }
        db.put_with_ttl(b"expired", b"", Some(Duration::from_millis(1))).unwrap();
        db.backup(&path).unwrap();
        let copy = open(&path, options);
        eventually(|| contents(&copy).len() == 100);
        copy.close().unwrap();
        db.compact().unwrap();
        db.backup(&path).unwrap();
    }
    db.put_with_ttl(b"expired", b"", Some(Duration::from_millis(1))).unwrap();
    db.backup(&path).unwrap();
    let restored = open(&path, "");
    restored.put(b"first write", b"").unwrap();
    eventually(|| restored.count().unwrap() == 101);
}

#[test]
fn a_backup_that_was_interrupted_at_any_step_can_still_be_updated() {
    for (has_earlier, steps) in [false, true].into_iter().flat_map(|flag| (0..6).map(move |steps| (flag, steps))) {
        let (folder, db) = new_store("segment_size=8MiB,blob_threshold=2MiB");
        let path = folder.path().join("copy");
        fill(&db, 0..100);
        if has_earlier {
            db.backup(&path).unwrap();
        }
        for key in 0..3 {
            db.put(&[key], &vec![key; 1 << 20]).unwrap();
        }
        db.put(b"blob", &vec![0; 3 << 20]).unwrap();
        let mut calls = 0..steps;
        let _ = db.backup_with_progress(&path, &mut |_| {
            if calls.next().is_some() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        fill(&db, 0..100);
        db.compact().unwrap();
        db.backup(&path).unwrap();
        assert!(contents(&open(&path, "")) == contents(&db));
    }
}
