use hashkv::{Db, ErrorKind, Reader, Transaction, Writer};

use crate::{assert_fails, new_store, text};

/// Runs `read` and a write in a transaction, then `interfere` outside it. Returns whether the commit conflicts.
fn conflicts(read: impl Fn(&Transaction), interfere: impl Fn(&Db)) -> bool {
    let (_folder, db) = new_store("");
    db.put(b"present", b"garbage").unwrap();
    db.put(b"present", b"1").unwrap();
    let transaction = db.transaction().unwrap();
    read(&transaction);
    transaction.put(b"written", b"").unwrap();
    interfere(&db);
    let outcome = transaction.commit();
    assert_eq!(db.contains(b"written").unwrap(), outcome.is_ok());
    if let Err(error) = &outcome {
        assert_eq!(error.kind(), ErrorKind::Conflict);
    }
    outcome.is_err()
}

#[test]
fn a_change_to_anything_that_was_read_is_a_conflict() {
    let get = |key: &'static str| move |transaction: &Transaction| drop(text(transaction, key));
    assert!(conflicts(get("present"), |db| db.put(b"present", b"2").unwrap()));
    assert!(conflicts(get("present"), |db| _ = db.delete(b"present").unwrap()));
    assert!(conflicts(get("present"), |db| db.clear().unwrap()));
    assert!(conflicts(get("absent"), |db| db.put(b"absent", b"").unwrap()));
    assert!(conflicts(|transaction| _ = transaction.count().unwrap(), |db| db.put(b"other", b"").unwrap()));
    assert!(conflicts(|transaction| drop(crate::contents(transaction)), |db| db.put(b"other", b"").unwrap()));
    assert!(conflicts(get("present"), |db| {
        db.put(b"present", b"2").unwrap();
        db.compact().unwrap();
    }));
}

#[test]
fn a_change_to_something_that_was_not_read_is_not_a_conflict() {
    let get = |transaction: &Transaction| drop(text(transaction, "present"));
    assert!(!conflicts(get, |db| db.put(b"other", b"").unwrap()));
    assert!(!conflicts(get, |db| db.put(b"written", b"blind").unwrap()));
    assert!(!conflicts(get, |db| db.compact().unwrap()));
    assert!(!conflicts(|transaction| _ = transaction.count().unwrap(), |db| db.compact().unwrap()));
    assert!(!conflicts(get, |db| db.namespace("other").unwrap().put(b"present", b"").unwrap()));
}

#[test]
fn write_skew_is_refused() {
    let (_folder, db) = new_store("");
    db.put(b"left", b"on call").unwrap();
    db.put(b"right", b"on call").unwrap();
    let leave = |own: &[u8], other: &[u8]| {
        let transaction = db.transaction().unwrap();
        assert!(transaction.contains(other).unwrap());
        transaction.put(own, b"away").unwrap();
        transaction
    };
    let first = leave(b"left", b"right");
    let second = leave(b"right", b"left");
    first.commit().unwrap();
    assert_fails(second.commit(), ErrorKind::Conflict, "\"left\"");
    assert_eq!(text(&db, "right").as_deref(), Some("on call"));
}

#[test]
fn using_a_finished_transaction_is_an_error() {
    let (_folder, db) = new_store("");
    let committed = db.transaction().unwrap();
    let rolled_back = db.transaction().unwrap();
    rolled_back.put(b"key", b"").unwrap();
    committed.commit().unwrap();
    rolled_back.rollback();
    for transaction in [committed, rolled_back] {
        assert!(transaction.is_finished());
        assert_fails(transaction.get(b"key"), ErrorKind::Closed, "finished");
        assert_fails(transaction.put(b"key", b""), ErrorKind::Closed, "finished");
        assert_fails(transaction.commit(), ErrorKind::Closed, "finished");
    }
    assert_eq!((db.count().unwrap(), db.stats().unwrap().snapshots), (0, 0));
}

#[test]
fn a_transaction_moves_between_threads_and_counts_its_own_writes() {
    let (_folder, db) = new_store("");
    db.put(b"old", b"").unwrap();
    let transaction = db.transaction().unwrap();
    transaction.delete(b"old").unwrap();
    transaction.put(b"one", b"").unwrap();
    transaction.put(b"two", b"").unwrap();
    assert_eq!((transaction.count().unwrap(), db.count().unwrap()), (2, 1));
    std::thread::spawn(move || transaction.commit()).join().unwrap().unwrap();
    assert_eq!(db.count().unwrap(), 2);
}

#[test]
fn a_key_that_expires_before_the_commit_does_not_come_back() {
    let (_folder, db) = new_store("auto_compact=false");
    // On a busy machine the key may expire even before it is read.
    let renewal = std::iter::repeat_with(|| {
        db.put_with_ttl(b"lease", b"", Some(std::time::Duration::from_millis(50))).unwrap();
        db.transaction().unwrap()
    })
    .find(|renewal| renewal.set_ttl(b"lease", None).unwrap());
    crate::eventually(|| !db.contains(b"lease").unwrap());
    assert_fails(renewal.unwrap().commit(), ErrorKind::Conflict, "expired");
    assert!(!db.contains(b"lease").unwrap());
}
