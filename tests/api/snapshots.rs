use hashkv::{ErrorKind, Reader, Writer};

use crate::{assert_fails, contents, eventually, new_store};

#[test]
fn a_snapshot_keeps_its_files_until_it_is_closed() {
    let (_folder, db) = new_store("segment_size=64KiB,blob_threshold=64KiB");
    for number in 0..1_000u32 {
        db.put(&number.to_be_bytes(), &[1; 500]).unwrap();
    }
    db.put(b"blob", &[1; 500_000]).unwrap();
    let snapshot = db.snapshot().unwrap();
    let before = contents(&db);
    db.clear().unwrap();
    db.compact().unwrap();
    assert_eq!((contents(&snapshot), snapshot.count().unwrap()), (before, 1_001));
    let stats = db.stats().unwrap();
    assert!(stats.snapshots == 1 && stats.snapshot_bytes > 1_000_000, "{stats:?}");

    snapshot.close();
    assert_fails(snapshot.get(b"blob"), ErrorKind::Closed, "snapshot");
    assert_eq!(db.stats().unwrap().snapshot_bytes, 0);
    eventually(|| db.stats().unwrap().disk_bytes < 200_000);
}

#[test]
fn a_snapshot_does_not_keep_segments_that_were_created_after_it() {
    let (_folder, db) = new_store("segment_size=4KiB");
    let _snapshot = db.snapshot().unwrap();
    for _ in 0..2_000 {
        db.put(b"key", &[1; 500]).unwrap();
    }
    db.compact().unwrap();
    assert!(db.stats().unwrap().snapshot_bytes <= 4_096);
}
