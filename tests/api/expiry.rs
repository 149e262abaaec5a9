use std::time::{Duration, SystemTime};

use hashkv::{Batch, ErrorKind, Reader, Scan, Writer};

use crate::{contents, eventually, new_store, reopen, text};

const MILLISECOND: Option<Duration> = Some(Duration::from_millis(1));
const HOUR: Option<Duration> = Some(Duration::from_secs(3_600));

#[test]
fn an_expired_key_is_absent_to_every_read_and_counted_until_removed() {
    let (_folder, db) = new_store("auto_compact=false");
    db.put(b"key", b"older").unwrap();
    db.put_with_ttl(b"key", b"5", MILLISECOND).unwrap();
    let snapshot = db.snapshot().unwrap();
    eventually(|| !db.contains(b"key").unwrap());
    for reader in [&db as &dyn Reader, &snapshot, &db.transaction().unwrap()] {
        assert_eq!(
            (text(reader, "key"), reader.ttl(b"key").unwrap(), reader.metadata(b"key").unwrap()),
            (None, None, None)
        );
        assert!(reader.get_pinned(b"key").unwrap().is_none() && reader.open_value(b"key").unwrap().is_none());
        assert!(contents(reader).is_empty() && reader.get_many(&[b"key"]).unwrap() == [None]);
        assert_eq!(reader.count().unwrap(), 1);
    }
    assert!(!db.set_ttl(b"key", HOUR).unwrap());
    db.compact().unwrap();
    let db = reopen(db);
    assert_eq!((db.count().unwrap(), db.increment(b"key", 1, None).unwrap()), (0, 1));
}

#[test]
fn a_ttl_is_kept_by_increment_and_removed_by_put_or_set_ttl() {
    let (_folder, db) = new_store("");
    let has_deadline = || {
        let ttl = db.ttl(b"key").unwrap().unwrap();
        if let Some(left) = ttl {
            assert!(Some(left) <= HOUR);
        }
        ttl.is_some()
    };
    db.put(b"key", b"1").unwrap();
    assert!(!has_deadline());
    assert!(db.set_ttl(b"key", HOUR).unwrap() && has_deadline());
    assert!(db.increment(b"key", 1, None).unwrap() == 2 && has_deadline());
    assert!(db.set_ttl(b"key", None).unwrap() && !has_deadline());
    db.set_ttl(b"key", HOUR).unwrap();
    db.put(b"key", b"3").unwrap();
    assert!(!has_deadline());
}

#[test]
fn an_absolute_deadline_is_kept_exactly_or_is_already_past() {
    let (_folder, db) = new_store("");
    let deadline = SystemTime::UNIX_EPOCH + Duration::from_millis(32_000_000_000_123);
    let mut batch = Batch::new();
    batch.put_until(b"future", b"", deadline).unwrap();
    batch.put_until(b"past", b"", SystemTime::UNIX_EPOCH).unwrap();
    db.write(&batch).unwrap();
    assert_eq!(db.metadata(b"future").unwrap().unwrap().expires_at, Some(deadline));
    assert!(!db.contains(b"past").unwrap());
}

#[test]
fn a_transaction_conflicts_if_a_key_that_it_scanned_expires() {
    for scan in [Scan::all(), Scan::all().keys_only(), Scan::all().prefix(b"le")] {
        let (_folder, db) = new_store("auto_compact=false");
        let transaction = loop {
            db.put_with_ttl(b"lease", b"mine", Some(Duration::from_millis(100))).unwrap();
            let transaction = db.transaction().unwrap();
            if transaction.scan(scan.clone()).unwrap().count() == 1 {
                break transaction;
            }
        };
        eventually(|| !db.contains(b"lease").unwrap());
        transaction.put_with_ttl(b"lease", b"mine", HOUR).unwrap();
        assert_eq!(transaction.commit().unwrap_err().kind(), ErrorKind::Conflict);
    }
}

#[test]
fn expired_keys_free_their_disk_space_and_index_memory() {
    let (_folder, db) = new_store("segment_size=1MiB");
    for key in 0..300_000_u32 {
        db.put_with_ttl(&key.to_le_bytes(), &[0; 20], MILLISECOND).unwrap();
    }
    // The empty active segment may have all of its blocks allocated ahead.
    let is_small = |stats: hashkv::Stats| stats.disk_bytes < 3 << 19 && stats.index_bytes < 1 << 20;
    eventually(|| db.stats().is_ok_and(|stats| stats.keys == 0 && is_small(stats)));
}
