use std::time::Duration;

use hashkv::{Batch, Db, ErrorKind, MAX_KEY_LEN, MAX_VALUE_LEN, Options, Reader, Writer};

use crate::{assert_fails, files, new_store, open};

#[test]
fn an_oversized_key_or_value_is_refused_and_nothing_changes() {
    let (_folder, db) = new_store("");
    let key = vec![0; MAX_KEY_LEN + 1];
    let before = files(db.path());
    assert_fails(db.put(&key, b""), ErrorKind::TooLarge, "65,535");
    assert_fails(db.get(&key), ErrorKind::TooLarge, "65,535");
    assert_fails(db.delete(&key), ErrorKind::TooLarge, "65,535");
    assert_fails(Batch::new().put(&key, b""), ErrorKind::TooLarge, "65,535");
    // Zeroed pages that nobody touches take no memory.
    assert_fails(db.put(b"", &vec![0; MAX_VALUE_LEN as usize + 1]), ErrorKind::TooLarge, "4 GiB");
    assert_fails(db.namespace(&"n".repeat(256)), ErrorKind::TooLarge, "255");
    assert_fails(db.namespace("a\0b"), ErrorKind::InvalidArgument, "NUL");
    assert_fails(db.drop_namespace(""), ErrorKind::InvalidArgument, "default");
    assert_fails(db.put_with_ttl(b"", b"", Some(Duration::ZERO)), ErrorKind::InvalidArgument, "above zero");
    assert_fails(db.put_with_ttl(b"", b"", Some(Duration::MAX)), ErrorKind::TooLarge, "years");
    assert_eq!(files(db.path()), before);
}

#[test]
fn a_file_or_a_folder_of_other_files_is_not_a_store() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("notes.txt"), "mine").unwrap();
    let before = files(folder.path());
    assert_fails(Db::open(folder.path(), Options::default()), ErrorKind::NotAStore, "notes.txt");
    assert_fails(Db::open(folder.path().join("notes.txt"), Options::default()), ErrorKind::NotAStore, "is a file");
    assert_fails(Db::open("", Options::default()), ErrorKind::InvalidArgument, "not a path");
    assert_eq!(files(folder.path()), before);
}

#[test]
fn a_missing_store_is_not_created_with_create_false_or_read_only() {
    let folder = tempfile::tempdir().unwrap();
    for options in ["create=false", "read_only=true"] {
        for path in [folder.path().to_owned(), folder.path().join("missing")] {
            assert_fails(Db::open(path, options.parse().unwrap()), ErrorKind::NoStore, "no store");
        }
    }
    assert!(files(folder.path()).is_empty());
}

#[test]
fn a_second_writer_is_told_who_holds_the_store() {
    let (_folder, db) = new_store("");
    let before = files(db.path());
    for options in ["", "shared=true"] {
        assert_fails(
            Db::open(db.path(), options.parse().unwrap()),
            ErrorKind::Locked,
            "in this process; use that handle or close it first",
        );
    }
    assert_eq!(files(db.path()), before);
}

#[test]
fn other_files_in_a_store_are_left_alone() {
    let (_folder, db) = new_store("");
    for name in ["notes.tmp", "1-2.log"] {
        std::fs::write(db.path().join(name), "mine").unwrap();
    }
    let db = crate::reopen(db);
    db.compact().unwrap();
    assert_eq!(files(db.path()).values().filter(|bytes| *bytes == b"mine").count(), 2);
}

#[test]
fn a_read_only_handle_refuses_every_write() {
    let (_folder, writer) = new_store("");
    let db = open(writer.path(), "read_only=true");
    let mut batch = Batch::new();
    batch.delete(b"key").unwrap();
    let outcomes = [
        db.put(b"key", b""),
        db.delete(b"key").map(drop),
        db.take(b"key").map(drop),
        db.insert_record(b"", None).map(drop),
        db.write(&batch),
        db.clear(),
        db.compact(),
        db.create_value(b"key", None).map(drop),
        db.transaction().unwrap().put(b"key", b""),
    ];
    for outcome in outcomes {
        assert_fails(outcome, ErrorKind::ReadOnly, "read_only=true");
    }
}

#[test]
fn handles_derived_from_a_closed_store_fail() {
    let (_folder, db) = new_store("");
    db.put(b"key", b"value").unwrap();
    let namespace = db.namespace("n").unwrap();
    let snapshot = db.snapshot().unwrap();
    let transaction = db.transaction().unwrap();
    let mut cursor = db.scan(hashkv::Scan::all()).unwrap();
    let reader = db.open_value(b"key").unwrap().unwrap();
    let mut writer = db.create_value(b"other", None).unwrap();
    db.close().unwrap();
    db.close().unwrap();
    let outcomes = [
        db.get(b"key").map(drop),
        namespace.put(b"key", b""),
        snapshot.get(b"key").map(drop),
        transaction.put(b"key", b""),
        transaction.commit(),
        cursor.next_entry().map(drop),
        cursor.next_entry().map(drop),
        reader.read_at(0, &mut [0]).map(drop),
        writer.append(b"more"),
        writer.commit(),
    ];
    for outcome in outcomes {
        assert_fails(outcome, ErrorKind::Closed, "closed");
    }
}
