use std::time::Duration;

use hashkv::{Db, ErrorKind, Reader, Scan, Transaction, Writer};

use crate::{assert_fails, contents, eventually, new_store, open, reopen};

const VARIANTS: [&str; 2] = ["ordered=true,segment_size=4KiB", "mmap=false,segment_size=4KiB"];

fn fill(db: &Db) {
    for key in ["a:1", "b:1", "b:3", "b:5", "c:1"] {
        db.put(key.as_bytes(), b"garbage").unwrap();
        db.put(key.as_bytes(), b"value").unwrap();
    }
}

/// Runs `read` and a write in a transaction, then `interfere` outside it. Returns whether the commit conflicts, which
/// must not depend on the options, nor on whether compaction has removed the log in between.
fn conflicts(read: impl Fn(&Transaction), interfere: impl Fn(&Db)) -> bool {
    let mut outcomes = Vec::new();
    for (options, compacts) in VARIANTS.into_iter().flat_map(|options| [(options, false), (options, true)]) {
        let (_folder, db) = new_store(options);
        fill(&db);
        let transaction = db.transaction().unwrap();
        read(&transaction);
        transaction.put(b"written", b"").unwrap();
        interfere(&db);
        for _ in 0..if compacts { 2 } else { 0 } {
            (0..3).for_each(|_| db.put(b"z", &[0; 3_000]).unwrap());
            db.compact().unwrap();
        }
        outcomes.push(transaction.commit().map_err(|error| assert_eq!(error.kind(), ErrorKind::Conflict)).is_err());
    }
    assert!(outcomes.iter().all(|&outcome| outcome == outcomes[0]), "{outcomes:?}");
    outcomes[0]
}

fn put(key: &'static str) -> impl Fn(&Db) {
    move |db| db.put(key.as_bytes(), b"new").unwrap()
}

fn take(scan: Scan, entries: usize) -> impl Fn(&Transaction) {
    move |transaction| _ = transaction.scan(scan.clone()).unwrap().take(entries).count()
}

#[test]
fn a_scan_conflicts_with_changes_in_its_range_and_with_no_others() {
    let read = || take(Scan::all().prefix(b"b:"), 99);
    for key in ["b:", "b:1", "b:2", "b:9"] {
        assert!(conflicts(read(), put(key)), "{key}");
    }
    assert!(conflicts(read(), |db| _ = db.delete(b"b:3").unwrap()));
    assert!(conflicts(read(), |db| db.clear().unwrap()));
    for key in ["a:1", "b", "b;", "c:2"] {
        assert!(!conflicts(read(), put(key)), "{key}");
    }
    assert!(!conflicts(read(), |db| _ = db.delete(b"c:1").unwrap()));
    assert!(!conflicts(read(), |db| db.namespace("other").unwrap().put(b"b:2", b"").unwrap()));
}

#[test]
fn a_scan_that_stops_early_conflicts_only_with_the_part_that_it_passed() {
    let forwards = || take(Scan::all().prefix(b"b:"), 2);
    let backwards = || take(Scan::all().prefix(b"b:").reverse(), 2);
    assert_eq!(["b:0", "b:3", "b:3\0", "b:5"].map(|key| conflicts(forwards(), put(key))), [true, true, false, false]);
    assert_eq!(["b:9", "b:3", "b:2"].map(|key| conflicts(backwards(), put(key))), [true, true, false]);
}

#[test]
fn an_empty_range_a_count_and_a_delete_are_reads_too() {
    let count = |transaction: &Transaction| assert_eq!(transaction.count_range(Scan::all().prefix(b"d:")).unwrap(), 0);
    assert_eq!(["d:1", "e:1"].map(|key| conflicts(count, put(key))), [true, false]);
    let delete =
        |transaction: &Transaction| assert_eq!(transaction.delete_range(Scan::all().prefix(b"b:")).unwrap(), 3);
    assert_eq!(["b:2", "c:2"].map(|key| conflicts(delete, put(key))), [true, false]);
    let missing =
        |transaction: &Transaction| take(Scan::all().prefix(b"b:"), 9)(&transaction.namespace("new").unwrap());
    let create = |key| move |db: &Db| put(key)(&db.namespace("new").unwrap());
    assert_eq!(["b:1", "c:1"].map(|key| conflicts(missing, create(key))), [true, false]);
}

#[test]
fn an_eviction_from_a_scanned_range_is_a_conflict() {
    let (_folder, db) = new_store("max_size=1MiB");
    fill(&db);
    let transactions = [b"b:", b"d:"].map(|prefix| {
        let transaction = db.transaction().unwrap();
        transaction.count_range(Scan::all().prefix(prefix)).unwrap();
        transaction.put(b"written", b"").unwrap();
        transaction
    });
    (0..3_000).for_each(|number| db.put(format!("z:{number}").as_bytes(), &[0; 1_000]).unwrap());
    assert_eq!(db.count_range(Scan::all().prefix(b"b:")).unwrap(), 0);
    assert_eq!(transactions.map(|transaction| transaction.commit().is_ok()), [false, true]);
}

#[test]
fn delete_range_removes_what_a_scan_would_return() {
    for options in VARIANTS {
        let (_folder, db) = new_store(options);
        fill(&db);
        db.put_with_ttl(b"b:2", b"", Some(Duration::from_millis(1))).unwrap();
        eventually(|| !db.contains(b"b:2").unwrap());
        assert_eq!(db.count_range(Scan::all().prefix(b"b:")).unwrap(), 3);
        assert_eq!(db.delete_range(Scan::all().prefix(b"b:")).unwrap(), 3);
        assert_eq!(db.delete_range(Scan::all().prefix(b"b:")).unwrap(), 0);
        let db = reopen(db);
        assert_eq!(contents(&db).into_keys().collect::<Vec<_>>(), [b"a:1", b"c:1"]);
        assert_fails(open(db.path(), "read_only=true").delete_range(Scan::all()), ErrorKind::ReadOnly, "read_only");
    }
}

#[test]
fn transact_runs_again_after_a_conflict_and_gives_up_after_its_attempts() {
    let (_folder, db) = new_store("");
    let run = |conflicts: i64| {
        let mut attempts = 0;
        let outcome = db.transact(|transaction| {
            attempts += 1;
            transaction.increment(b"counter", 1, None)?;
            if attempts <= conflicts {
                db.increment(b"counter", 10, None)?;
            }
            Ok::<_, hashkv::Error>(attempts)
        });
        (outcome, attempts)
    };
    assert_eq!(run(2).0.unwrap(), 3);
    assert_eq!(db.increment(b"counter", 0, None).unwrap(), 21);
    let (outcome, attempts) = run(i64::MAX);
    assert_fails(outcome, ErrorKind::Conflict, "counter");
    assert_eq!((attempts, db.stats().unwrap().totals.conflicts), (100, 102));
}
