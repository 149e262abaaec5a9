//! Readers that stay open while the store is restored from an older backup, so that log positions repeat.

use std::path::Path;

use hashkv::{Db, ErrorKind, Reader, Snapshot, Writer};

use crate::common::{assert_no_damage, open};
use crate::fixture::{Fixture, built_program, run};

const KEYS: u32 = 1_000;
const DELETED: u32 = 7;

fn fill(db: &Db, value: &[u8]) {
    for key in 0..KEYS {
        db.put(&key.to_le_bytes(), value).unwrap();
    }
}

pub fn restore(backup: &Path, store: &Path) {
    run(built_program(env!("CARGO_BIN_EXE_hashkv")).arg("restore").args([backup, store]).arg("--yes")).unwrap();
}

fn force_backup(backup: &Path, store: &Path) {
    open(backup, "read_only=true").force_backup(store).unwrap();
}

#[track_caller]
fn assert_kept_or_closed(snapshot: &Snapshot, value: &[u8]) {
    for key in 0..KEYS {
        match snapshot.get(&key.to_le_bytes()) {
            Ok(found) => assert_eq!(found.as_deref(), (key != DELETED).then_some(value), "key {key}"),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Closed, "{error}"),
        }
    }
    match snapshot.count() {
        Ok(len) => assert_eq!(len, u64::from(KEYS) - 1),
        Err(error) => assert_eq!(error.kind(), ErrorKind::Closed, "{error}"),
    }
}

#[test]
fn a_snapshot_keeps_its_contents_or_is_closed() {
    for roll_back in [restore, force_backup] {
        for options in ["segment_size=1MiB", "", "mmap=false"] {
            for later in [&b"v4"[..], b"longer"] {
                let fixture = Fixture::new();
                let db = fixture.open(options);
                let backup = fixture.folder.join("backup");
                fill(&db, b"v1");
                db.backup(&backup).unwrap();
                fill(&db, b"v2");
                fill(&db, b"v3");
                db.delete(&DELETED.to_le_bytes()).unwrap();
                db.close().unwrap();

                let reader = fixture.open(&format!("read_only=true,{options}"));
                let snapshot = reader.snapshot().unwrap();
                roll_back(&backup, &fixture.store());
                let db = fixture.open(options);
                for _ in 0..5 {
                    fill(&db, later);
                    assert_eq!(reader.get(&[0; 4]).unwrap().unwrap(), later);
                    assert_kept_or_closed(&snapshot, b"v3");
                }
                db.compact().unwrap();
                db.close().unwrap();
                assert_kept_or_closed(&snapshot, b"v3");
                assert_no_damage(&fixture.store());
            }
        }
    }
}

#[test]
fn an_idle_reader_notices_a_new_log_that_ends_where_the_old_one_did() {
    for roll_back in [restore, force_backup] {
        let fixture = Fixture::new();
        let db = fixture.open("segment_size=1MiB");
        let backup = fixture.folder.join("backup");
        fill(&db, b"v1");
        db.backup(&backup).unwrap();
        fill(&db, b"v2");
        db.close().unwrap();
        let reader = fixture.open("read_only=true");
        let _keeps_the_old_files = reader.snapshot().unwrap();
        roll_back(&backup, &fixture.store());
        let db = fixture.open("segment_size=1MiB");
        fill(&db, b"v3");
        assert_eq!(reader.get(&[0; 4]).unwrap().unwrap(), b"v3");
    }
}
