//! Batches, transactions and single-key updates are atomic.

use std::collections::HashSet;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use hashkv::{Batch, Db, ErrorKind, Reader, Writer};

use crate::common::bank::{Bank, number};
use crate::common::{draw, for_each_seed};
use crate::{Pair, Round};

/// Batch n begins with "head" and ends with "foot". Odd ones delete "blinker", and even ones put it back.
fn readers_never_see_part_of_a_batch(pair: Pair) {
    let write = |version: i64| {
        let mut batch = Batch::new();
        let text = version.to_string().into_bytes();
        batch.put(b"head", &text).unwrap();
        if version % 2 == 0 { batch.put(b"blinker", &text) } else { batch.delete(b"blinker") }.unwrap();
        for filler in 0..100 {
            batch.put(&[filler], &text).unwrap();
        }
        batch.put(b"foot", &text).unwrap();
        pair.first.write(&batch).unwrap();
    };
    let read = || {
        let get = |key: &[u8]| pair.second.get(key).unwrap().map(|text| number(&text));
        for _ in 0..100 {
            let head = get(b"head").unwrap();
            let blinker = get(b"blinker");
            let foot = get(b"foot").unwrap();
            assert!(head <= foot, "batch {head} had begun while the foot was that of {foot}");
            let fits = |version: i64| blinker == (version % 2 == 0).then_some(version);
            assert!((head..=foot).any(fits), "{blinker:?} was seen between batches {head} and {foot}");
        }
        assert!([102, 103].contains(&pair.second.count().unwrap()));
    };
    write(0);
    let mut versions = 1..;
    pair.stress(vec![Box::new(|| write(versions.next().unwrap())), Box::new(read), Box::new(read)]);
}

#[test]
fn a_batch_is_atomic_for_readers_of_the_same_handle() {
    readers_never_see_part_of_a_batch(Pair::one_engine("segment_size=64KiB"));
}

#[test]
fn a_batch_is_atomic_for_a_follower() {
    readers_never_see_part_of_a_batch(Pair::writer_and_reader("segment_size=64KiB"));
}

fn transfers_keep_their_sum(pair: Pair) {
    let bank = &Bank::default();
    let pair = &pair;
    let teller = |teller| -> Round { Box::new(move || bank.transfer(pair.handle(teller), teller)) };
    pair.stress(vec![teller(0), teller(1), teller(2), Box::new(|| bank.audit(&pair.second))]);
    assert!(bank.acknowledged.load(SeqCst) > 100);
    bank.audit(&pair.first);
}

#[test]
fn transfers_keep_their_sum_in_one_engine() {
    transfers_keep_their_sum(Pair::one_engine("segment_size=4KiB"));
}

#[test]
fn transfers_keep_their_sum_between_shared_writers() {
    transfers_keep_their_sum(Pair::two_writers("segment_size=4KiB"));
}

#[test]
fn transfers_keep_their_sum_with_random_options() {
    for_each_seed(3, |seed| {
        let options = format!("{},auto_compact=true", draw::options(&mut fastrand::Rng::with_seed(seed)));
        transfers_keep_their_sum(Pair::one_engine(&options).for_one_seed());
    });
}

/// The classic example of write skew: each of two doctors goes off call only if the other is on call.
#[test]
fn write_skew_is_refused() {
    let pair = Pair::two_writers("segment_size=4KiB");
    let toggle = |db: &Db, me: &[u8], other: &[u8]| {
        let transaction = db.transaction().unwrap();
        match (transaction.contains(me).unwrap(), transaction.contains(other).unwrap()) {
            (true, true) => panic!("both are off call"),
            (false, false) => transaction.put(me, &[0; 100]).unwrap(),
            _ => _ = transaction.delete(me).unwrap(),
        }
        transaction.commit().unwrap_or_else(|error| assert_eq!(error.kind(), ErrorKind::Conflict));
    };
    pair.stress(vec![Box::new(|| toggle(&pair.first, b"a", b"b")), Box::new(|| toggle(&pair.second, b"b", b"a"))]);
}

fn single_key_updates_lose_nothing(pair: Pair) {
    let swaps = &AtomicI64::new(0);
    let tokens = &AtomicI64::new(0);
    let mut results = vec![(Vec::new(), Vec::new()); 4];
    let rounds = results.iter_mut().enumerate().map(|(thread, (sums, ids))| -> Round {
        let db = pair.handle(thread);
        Box::new(move || {
            sums.push(db.increment(b"sum", 1, None).unwrap());
            let old = db.get(b"swapped").unwrap();
            let new = (old.as_deref().map_or(0, number) + 1).to_string();
            let has_swapped = db.compare_and_swap(b"swapped", old.as_deref(), Some(new.as_bytes()), None).unwrap();
            swaps.fetch_add(has_swapped.into(), SeqCst);
            tokens.fetch_add(db.put_if_absent(b"token", b"", None).unwrap().into(), SeqCst);
            tokens.fetch_sub(db.take(b"token").unwrap().is_some().into(), SeqCst);
            let id = db.insert_record(b"", None).unwrap();
            assert!(db.delete_record(id).unwrap());
            ids.push(id);
        })
    });
    pair.stress(rounds.collect());
    let mut sums: Vec<i64> = results.iter().flat_map(|(sums, _)| sums).copied().collect();
    sums.sort_unstable();
    assert!(sums.iter().copied().eq(1..=sums.len() as i64), "increments skipped or repeated a sum");
    assert_eq!(results.iter().flat_map(|(_, ids)| ids).collect::<HashSet<_>>().len(), sums.len());
    assert_eq!(number(&pair.first.get(b"swapped").unwrap().unwrap()), swaps.load(SeqCst));
    assert_eq!(tokens.load(SeqCst), 0);
}

#[test]
fn single_key_updates_lose_nothing_in_one_engine() {
    single_key_updates_lose_nothing(Pair::one_engine(""));
}

#[test]
fn single_key_updates_lose_nothing_between_shared_writers() {
    single_key_updates_lose_nothing(Pair::two_writers(""));
}
