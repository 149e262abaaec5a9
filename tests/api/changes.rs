use std::io::Read;
use std::time::Duration;

use hashkv::{Batch, Bookmark, ChangeFilter, Changes, Db, ErrorKind, Reader, Writer};

use crate::{assert_fails, eventually, new_store, open, reopen};

pub const NOW: Option<Duration> = Some(Duration::ZERO);

pub fn unsynced() -> ChangeFilter {
    ChangeFilter::default().unsynced()
}

/// Each commit that is ready, as text such as "put carts/key=value, delete /key".
pub fn drain(feed: &mut Changes) -> hashkv::Result<Vec<String>> {
    let mut commits = Vec::new();
    while let Some(commit) = feed.next_commit(NOW)? {
        let changes = commit.changes().map(|change| {
            let value = change.value.map_or(String::new(), |value| format!("={}", value.escape_ascii()));
            format!("{} {}/{}{value}", change.kind, change.namespace, change.key.escape_ascii())
        });
        commits.push(changes.collect::<Vec<_>>().join(", "));
    }
    Ok(commits)
}

pub fn since(db: &Db, bookmark: Bookmark) -> hashkv::Result<Vec<String>> {
    drain(&mut db.changes(bookmark, unsynced())?)
}

#[test]
fn every_commit_comes_once_whole_and_in_order_from_any_bookmark() {
    let (_folder, db) = new_store("");
    let start = db.bookmark().unwrap();
    let carts = db.namespace("carts").unwrap();
    carts.put(b"a", b"1").unwrap();
    let mut batch = Batch::new();
    batch.put(b"b", b"2").unwrap();
    batch.select_namespace("carts").unwrap();
    batch.delete(b"a").unwrap();
    db.write(&batch).unwrap();
    carts.clear().unwrap();
    carts.put(b"c", b"").unwrap();
    db.drop_namespace("carts").unwrap();
    db.clear().unwrap();
    let all = ["put carts/a=1", "put /b=2, delete carts/a", "clear carts/", "put carts/c=", "drop carts/", "clear /"];

    let db = reopen(db);
    let reader = open(db.path(), "read_only=true");
    let mut bookmark = start;
    for skipped in 0..all.len() {
        assert_eq!(since(&reader, bookmark).unwrap(), all[skipped..]);
        let text = db.changes(bookmark, unsynced()).unwrap().next_commit(NOW).unwrap().unwrap().bookmark.to_string();
        bookmark = format!(" {text}\r\n").parse().unwrap();
    }
    assert_eq!(bookmark, db.bookmark().unwrap());
}

#[test]
fn a_filter_selects_a_namespace_and_a_prefix_and_the_bookmark_moves_past_the_rest() {
    let (_folder, db) = new_store("");
    let start = db.bookmark().unwrap();
    let carts = db.namespace("carts").unwrap();
    carts.put(b"a:1", b"").unwrap();
    carts.clear().unwrap();
    carts.put(b"b:1", b"").unwrap();
    db.put(b"a:2", b"").unwrap();
    let mut feed = db.changes(start, unsynced().namespace("carts").prefix(b"a:")).unwrap();
    assert_eq!(drain(&mut feed).unwrap(), ["put carts/a:1=", "clear carts/"]);
    assert_eq!(feed.bookmark(), db.bookmark().unwrap());
    assert_eq!(since(&carts, start).unwrap().len(), 3);
    assert_eq!(drain(&mut db.changes(start, unsynced().namespace("")).unwrap()).unwrap(), ["put /a:2="]);
}

#[test]
fn by_default_a_commit_comes_only_once_it_is_synced() {
    let (_folder, db) = new_store("sync=never");
    let reader = open(db.path(), "read_only=true");
    let mut feed = reader.changes(reader.bookmark().unwrap(), ChangeFilter::default()).unwrap();
    db.put(b"a", b"").unwrap();
    assert_eq!(drain(&mut feed).unwrap(), [""; 0]);
    db.sync().unwrap();
    db.put(b"b", b"").unwrap();
    assert_eq!(drain(&mut feed).unwrap(), ["put /a="]);
    let db = reopen(db);
    db.put(b"c", b"").unwrap();
    assert_eq!(drain(&mut feed).unwrap(), ["put /b="]);
}

#[test]
fn a_snapshots_bookmark_is_where_its_contents_end() {
    let (_folder, db) = new_store("");
    (0..9_000_u32).for_each(|key| db.put(&key.to_le_bytes(), &[0; 40]).unwrap());
    // After an open from the checkpoint, the last record has to be searched for.
    let db = reopen(db);
    let snapshot = db.snapshot().unwrap();
    db.put(b"later", b"").unwrap();
    assert_eq!(since(&db, snapshot.bookmark().unwrap()).unwrap(), ["put /later="]);
}

#[test]
fn a_deadline_shows_in_its_put_and_the_sweep_shows_as_a_delete() {
    let (_folder, db) = new_store("");
    let start = db.bookmark().unwrap();
    db.put_with_ttl(b"key", b"", Some(Duration::from_millis(1))).unwrap();
    let mut feed = db.changes(start, unsynced()).unwrap();
    assert!(feed.next_commit(NOW).unwrap().unwrap().change(0).unwrap().expires_at.is_some());
    eventually(|| db.count().unwrap() == 0);
    assert_eq!(drain(&mut feed).unwrap(), ["delete /key"]);
}

#[test]
fn a_large_value_comes_as_a_stream() {
    let value: Vec<u8> = (0..5 << 20).map(|at| (at / 1_000) as u8).collect();
    let compressed = if cfg!(feature = "compression") { "compression=zstd" } else { "" };
    for options in ["", "blob_threshold=1GiB", compressed] {
        let (_folder, db) = new_store(options);
        let mut feed = db.changes(db.bookmark().unwrap(), unsynced()).unwrap();
        db.put(b"key", &value).unwrap();
        let change = feed.next_commit(NOW).unwrap().unwrap().change(0).unwrap();
        assert_eq!((change.value, change.size), (None, 5 << 20));
        let mut read = Vec::new();
        change.open_value().unwrap().read_to_end(&mut read).unwrap();
        assert!(read == value);
    }
}

#[test]
fn a_wait_ends_on_a_commit_a_timeout_an_interrupt_and_a_close() {
    let (_folder, db) = new_store("");
    let reader = open(db.path(), "read_only=true");
    let mut feed = reader.changes(db.bookmark().unwrap(), ChangeFilter::default()).unwrap();
    let interrupter = feed.interrupter();
    let mut wait_while = |action: &(dyn Fn() + Sync)| {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(Duration::from_millis(20));
                action();
            });
            feed.next_commit(None).map(|commit| commit.is_some())
        })
    };
    assert_fails(wait_while(&|| interrupter.interrupt()), ErrorKind::Cancelled, "interrupted");
    assert!(wait_while(&|| db.put(b"key", b"").and_then(|()| db.sync()).unwrap()).unwrap());
    assert_fails(wait_while(&|| reader.close().unwrap()), ErrorKind::Closed, "closed");
    let mut feed = db.changes(db.bookmark().unwrap(), unsynced()).unwrap();
    assert!(feed.next_commit(Some(Duration::from_millis(10))).unwrap().is_none());
}

#[test]
fn a_bookmark_of_another_store_or_history_is_refused() {
    let (folder, db) = new_store("");
    db.put(b"a", &[7; 100]).unwrap();
    let common = db.bookmark().unwrap();
    db.backup(folder.path().join("copy")).unwrap();
    db.put(b"b", &[7; 100]).unwrap();
    let diverged = db.bookmark().unwrap();
    let copy = open(folder.path().join("copy"), "");
    assert_fails(since(&copy, diverged), ErrorKind::ChangesLost, "another history");
    // The copy's log now ends at the same position, and with the same value.
    copy.put(b"c", &[7; 100]).unwrap();
    assert_fails(since(&copy, diverged), ErrorKind::ChangesLost, "take a snapshot");
    assert_eq!(since(&copy, common).unwrap().len(), 1);
    assert_fails(since(&new_store("").1, common), ErrorKind::ChangesLost, "another store");
}

#[test]
fn text_that_is_no_bookmark_is_refused() {
    let text = new_store("").1.bookmark().unwrap().to_string();
    for wrong in ["", "0", "é", &text[1..], &text[..text.len() - 1], &format!("{text}-0"), &text.replace('0', "g")] {
        assert_fails(wrong.parse::<Bookmark>(), ErrorKind::InvalidArgument, "is not a bookmark");
    }
}
