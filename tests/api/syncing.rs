use hashkv::{Db, Writer};

use crate::{eventually, new_store, open};

/// Reads the file that records how far the log is synced.
fn watermark(db: &Db) -> Vec<u8> {
    std::fs::read(db.path().join("hashkv.synced")).unwrap()
}

/// Makes six puts, and returns for each whether it was synced when it returned.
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
fn the_periodic_sync_also_syncs_the_writes_of_another_shared_writer() {
    let (_folder, db) = new_store("shared=true,sync_interval=10ms");
    let other = open(db.path(), "shared=true,sync=never");
    for writer in [&db, &other, &other] {
        let before = watermark(&db);
        writer.put(b"key", b"value").unwrap();
        eventually(|| watermark(&db) != before);
    }
}
