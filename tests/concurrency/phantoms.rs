//! Transactions that scan ranges are serializable, and `delete_range` is atomic, while compaction runs.

use std::collections::BTreeSet;
use std::sync::Mutex;

use fastrand::Rng;
use hashkv::{Batch, Db, ErrorKind, Reader, Scan, Transaction, Writer};

use crate::{Pair, Round};

const GROUPS: u8 = 3;

/// What a committed transaction saw and did.
struct Event {
    group: u8,
    limit: usize,
    seen: Vec<Vec<u8>>,
    toggled: Vec<u8>,
}

/// Scans part of one group, and then adds or removes a key of any group without reading that key's neighbours.
fn scan_and_toggle(transaction: &Transaction, rng: &mut Rng) -> Event {
    let (group, limit) = (rng.u8(..GROUPS), rng.usize(1..12));
    let scan = transaction.scan(Scan::all().prefix(&[group])).unwrap();
    let seen = scan.take(limit).map(|entry| entry.unwrap().0).collect();
    let toggled = vec![rng.u8(..GROUPS), rng.u8(..12)];
    if !transaction.delete(&toggled).unwrap() {
        transaction.put(&toggled, &[0; 300]).unwrap();
    }
    transaction.put(b"padding", &[0; 600]).unwrap();
    std::thread::yield_now();
    Event { group, limit, seen, toggled }
}

fn check_history(pair: Pair) {
    // Commits are made under this lock, so its list is their order. The reads run without it.
    let history = Mutex::new(Vec::new());
    let round = |thread: usize| -> Round<'_> {
        let (db, history, mut rng) = (pair.handle(thread), &history, Rng::with_seed(thread as u64));
        Box::new(move || {
            let transaction = db.transaction().unwrap();
            let event = scan_and_toggle(&transaction, &mut rng);
            let mut history = history.lock().unwrap();
            match transaction.commit() {
                Ok(()) => history.push(event),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Conflict),
            }
        })
    };
    pair.stress((0..4).map(round).collect());

    let mut keys = BTreeSet::<Vec<u8>>::new();
    for (order, Event { group, limit, seen, toggled }) in history.into_inner().unwrap().into_iter().enumerate() {
        let expected: Vec<_> = keys.iter().filter(|key| key[0] == group).take(limit).cloned().collect();
        assert_eq!(seen, expected, "commit {order} would have read something else in a serial order");
        if !keys.remove(&toggled) {
            keys.insert(toggled);
        }
    }
    assert!(pair.first.stats().unwrap().totals.conflicts > 0);
}

#[test]
fn a_history_with_phantoms_is_serializable() {
    check_history(Pair::one_engine("segment_size=16KiB,ordered=true"));
    check_history(Pair::two_writers("segment_size=16KiB,mmap=false"));
}

/// Each batch overwrites one key of the range and inserts another. So a range that has any key must have the first.
fn check_delete_range(pair: Pair) {
    let range = || Scan::all().prefix(b"range:");
    let check = |db: &Db| {
        let snapshot = db.snapshot().unwrap();
        assert_eq!(snapshot.contains(b"range:").unwrap(), snapshot.count_range(range()).unwrap() > 0);
    };
    let mut number = 0_u64;
    pair.stress(vec![
        Box::new(|| {
            number += 1;
            let mut batch = Batch::new();
            batch.put(b"range:", &[0; 600]).unwrap();
            batch.put(format!("range:{}", number % 500).as_bytes(), b"").unwrap();
            pair.first.write(&batch).unwrap();
        }),
        Box::new(|| {
            pair.second.delete_range(range()).unwrap();
            check(&pair.second);
        }),
        Box::new(|| check(&pair.first)),
    ]);
}

#[test]
fn delete_range_also_removes_the_keys_that_were_put_while_it_ran() {
    check_delete_range(Pair::one_engine("segment_size=16KiB,ordered=true"));
    check_delete_range(Pair::two_writers("segment_size=16KiB,mmap=false"));
}
