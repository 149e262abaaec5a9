use hashkv::{Db, Writer};

use crate::{eventually, new_store, open};

/// The file that records how far the log is synced.
fn watermark(db: &Db) -> Vec<u8> {
    std::fs::read(db.path().join("hashkv.synced")).unwrap()
}

/// Which of six puts were synced when they returned.
fn synced_puts(options: &str) -> [bool; 6] {
    let (_folder, db) = new_store(options);
    [(); 6].map(|()| {
        let before = watermark(&db);
        db.put(b"key", b"value").unwrap();
        watermark(&db) != before
    })
}

#[test]
fn each_mode_syncs_the_puts_that_it_promises() {
    assert_eq!(synced_puts("sync=always"), [true; 6]);
    assert_eq!(synced_puts("sync=never"), [false; 6]);
    assert_eq!(synced_puts("sync=never,sync_every=3"), [false, false, true, false, false, true]);
}

#[test]
fn the_interval_covers_what_another_shared_writer_left_unsynced() {
    let (_folder, db) = new_store("shared=true,sync_interval=10ms");
    let other = open(db.path(), "shared=true,sync=never");
    for writer in [&db, &other, &other] {
        let before = watermark(&db);
        writer.put(b"key", b"value").unwrap();
        eventually(|| watermark(&db) != before);
    }
}
