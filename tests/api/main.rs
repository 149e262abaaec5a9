//! The public API, with one behaviour in each test.

mod backup;
mod bad_input;
mod blobs;
mod changes;
mod changes_kept;
mod closing;
mod compaction;
#[cfg(feature = "encryption")]
mod encryption;
mod expiry;
mod namespaces;
mod opening;
mod options;
mod ranges;
mod saved_options;
mod scans;
mod snapshots;
mod syncing;
mod totals;
mod transactions;
mod tuples;
mod values;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::path::Path;
use std::time::{Duration, Instant};

use hashkv::{Db, ErrorKind, Reader, Scan};
use tempfile::TempDir;

fn open(path: impl AsRef<Path>, options: &str) -> Db {
    Db::open(path, options.parse().unwrap()).unwrap()
}

fn new_store(options: &str) -> (TempDir, Db) {
    let folder = tempfile::tempdir().unwrap();
    let db = open(folder.path().join("store"), options);
    (folder, db)
}

fn reopen(db: Db) -> Db {
    db.close().unwrap();
    Db::open(db.path(), db.options().clone()).unwrap()
}

fn text(reader: &dyn Reader, key: &str) -> Option<String> {
    reader.get(key.as_bytes()).unwrap().map(|value| String::from_utf8(value).unwrap())
}

fn contents(reader: &dyn Reader) -> BTreeMap<Vec<u8>, Vec<u8>> {
    reader.scan(Scan::all()).unwrap().map(Result::unwrap).collect()
}

fn files(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let entries = std::fs::read_dir(path).unwrap().map(Result::unwrap);
    // An open store may remove a file meanwhile.
    entries
        .filter_map(|entry| Some((entry.file_name().into_string().unwrap(), std::fs::read(entry.path()).ok()?)))
        .collect()
}

fn names_ending(path: &Path, ending: &str) -> Vec<String> {
    let names = std::fs::read_dir(path).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.filter(|name| name.ends_with(ending)).collect()
}

#[track_caller]
fn assert_fails<T: Debug>(outcome: hashkv::Result<T>, kind: ErrorKind, words: &str) {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(words), "{error}");
}

#[track_caller]
fn eventually(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting for the condition");
        std::thread::sleep(Duration::from_millis(10));
    }
}
