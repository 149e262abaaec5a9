use std::fs;

use hashkv::{Db, ErrorKind, Options, Reader, Writer};

use crate::{assert_fails, files, names_ending, new_store, open};

#[test]
fn a_second_writer_in_the_same_process_is_refused_even_through_a_symlink() {
    let (folder, db) = new_store("");
    let alias = folder.path().join("alias");
    std::os::unix::fs::symlink(db.path(), &alias).unwrap();
    for path in [db.path(), &alias] {
        let words = "already open for writing in this process; use that handle or close it first";
        assert_fails(Db::open(path, Options::default()), ErrorKind::Locked, words);
    }
}

#[test]
fn verify_reports_the_torn_tail_that_the_next_open_will_truncate() {
    let (folder, db) = new_store("sync=never");
    db.put(b"synced", b"value").unwrap();
    db.sync().unwrap();
    for key in &["first", "second", "third"] {
        db.put(key.as_bytes(), b"unsynced").unwrap();
    }
    // Copying the files of the open store gives the state that a kill would leave.
    let path = folder.path().join("killed");
    let segment = names_ending(db.path(), ".log").remove(0);
    fs::create_dir(&path).unwrap();
    for (name, bytes) in &files(db.path()) {
        fs::write(path.join(name), bytes).unwrap();
    }
    assert_eq!(hashkv::verify(&path).unwrap().torn_tail, None);

    let mut bytes = fs::read(path.join(&segment)).unwrap();
    let key = bytes.windows(6).position(|window| window == b"second").unwrap();
    bytes[key] ^= 1;
    fs::write(path.join(&segment), bytes).unwrap();
    let report = hashkv::verify(&path).unwrap();
    assert!(report.is_sound());
    let flaw = report.torn_tail.unwrap();
    assert_eq!((flaw.file, flaw.offset, report.torn_bytes), (segment, key as u64 - 14, 28 + 27));
    assert_eq!(open(&path, "").count().unwrap(), 2);
}
