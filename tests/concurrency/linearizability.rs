//! Several threads put and get the same keys. The history of each key must be linearizable.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;
use hashkv::{Batch, Reader, Writer};

use crate::{Pair, Round};

/// Enough keys that several puts are deferred at once, and few enough that concurrent calls often use the same key.
const KEYS: u8 = 12;

/// One call, between two ticks of a counter that all threads share. No two puts have the same value.
#[derive(Clone)]
struct Call {
    key: u8,
    is_put: bool,
    value: u64,
    ticks: Range<u64>,
}

/// Checks that the calls on one key are linearizable. All values are distinct, so a put and the gets that returned its
/// value form a contiguous group in any valid order. The group must cover the time from the earliest end to the latest
/// start of its calls, and no other group can lie entirely within that interval.
fn check_history<'a>(calls: impl Iterator<Item = &'a Call> + Clone) -> Result<(), String> {
    let puts = calls.clone().filter(|call| call.is_put);
    let mut groups: HashMap<_, _> = puts.map(|put| (put.value, (put, put.ticks.end, put.ticks.start))).collect();
    for get in calls.filter(|call| !call.is_put) {
        let (put, earliest_end, latest_start) = groups.get_mut(&get.value).ok_or("a value was never put")?;
        if get.ticks.end < put.ticks.start {
            return Err(format!("value {} was read before it was put", get.value));
        }
        (*earliest_end, *latest_start) = (get.ticks.end.min(*earliest_end), get.ticks.start.max(*latest_start));
    }
    let mut groups: Vec<_> = groups.into_values().map(|(put, end, start)| (end, start, put.value)).collect();
    groups.sort_unstable();
    let covered: Vec<_> = groups.iter().filter(|(end, start, _)| end < start).collect();
    for &(end, start, value) in &groups {
        let earlier = &covered[..covered.partition_point(|other| other.0 < end.max(start))];
        let rival = earlier.iter().rfind(|other| other.2 != value && other.0 < start);
        if let Some((.., other)) = rival.filter(|other| other.1 > end) {
            return Err(format!("values {value} and {other} each came before the other"));
        }
    }
    Ok(())
}

/// Runs one thread for each element of `put_chances`, which is the percentage of that thread's calls that are puts.
fn puts_and_gets_are_linearizable(pair: Pair, put_chances: &[u8]) {
    let clock = AtomicU64::new(1);
    let call = |db: &hashkv::Db, key: u8, is_put: bool| {
        let start = clock.fetch_add(1, SeqCst);
        let value = if is_put {
            let copies = if start.is_multiple_of(200) { 400 } else { 20 };
            db.put(&[key], &start.to_le_bytes().repeat(copies)).unwrap();
            start
        } else {
            u64::from_le_bytes(*db.get(&[key]).unwrap().unwrap().first_chunk().unwrap())
        };
        Call { key, is_put, value, ticks: start..clock.fetch_add(1, SeqCst) }
    };
    let mut histories = vec![Vec::new(); put_chances.len()];
    histories[0].extend((0..KEYS).map(|key| call(&pair.first, key, true)));
    let rounds = histories.iter_mut().enumerate().map(|(thread, history)| -> Round {
        let db = pair.handle(thread);
        let mut random = Rng::with_seed(thread as u64);
        Box::new(move || {
            history.extend((0..50).map(|_| call(db, random.u8(..KEYS), random.u8(..100) < put_chances[thread])))
        })
    });
    pair.stress(rounds.collect());
    for key in 0..KEYS {
        check_history(histories.iter().flatten().filter(|call| call.key == key)).unwrap();
    }
}

#[test]
fn in_one_engine() {
    puts_and_gets_are_linearizable(Pair::one_engine(""), &[25; 4]);
}

#[test]
fn with_more_writers_than_cores() {
    puts_and_gets_are_linearizable(Pair::one_engine(""), &[60; 16]);
}

#[test]
fn with_one_writer_and_many_readers() {
    puts_and_gets_are_linearizable(Pair::one_engine(""), &[90, 0, 0, 0]);
}

#[test]
fn without_mappings() {
    puts_and_gets_are_linearizable(Pair::one_engine("mmap=false"), &[25; 4]);
}

#[test]
fn between_shared_writers() {
    puts_and_gets_are_linearizable(Pair::two_writers(""), &[25; 4]);
}

/// A thread that reads a key through each handle in turn must never see an older value after a newer one.
fn reads_through_a_writer_and_a_reader_never_go_back(write: fn(&hashkv::Db, u64)) {
    let pair = Pair::writer_and_reader("");
    let mut written = 0;
    let mut last_read = 0;
    write(&pair.first, 0);
    let writer: Round = Box::new(|| {
        written += 1;
        write(&pair.first, written);
    });
    let reader: Round = Box::new(|| {
        for turn in 0..50 {
            let read = u64::from_le_bytes(*pair.handle(turn).get(b"key").unwrap().unwrap().first_chunk().unwrap());
            assert!(read >= last_read, "read {last_read}, and then {read} through handle {}", turn % 2);
            last_read = read;
        }
    });
    pair.stress(vec![writer, reader]);
}

#[test]
fn between_a_writer_and_a_read_only_handle() {
    reads_through_a_writer_and_a_reader_never_go_back(|db, number| {
        db.put(b"key", &number.to_le_bytes().repeat(20)).unwrap()
    });
}

/// The key comes last in its batch, so it is applied long after the batch was written.
#[test]
fn between_a_writer_of_batches_and_a_read_only_handle() {
    reads_through_a_writer_and_a_reader_never_go_back(|db, number| {
        let mut batch = Batch::new();
        for key in 0..100 {
            batch.put(&[key], b"").unwrap();
        }
        batch.put(b"key", &number.to_le_bytes()).unwrap();
        db.write(&batch).unwrap();
    });
}

#[test]
fn check_history_accepts_only_linearizable_histories() {
    let put = |value, ticks| Call { key: 0, is_put: true, value, ticks };
    let get = |value, ticks| Call { key: 0, is_put: false, value, ticks };
    let is_valid = |calls: &[Call]| check_history(calls.iter()).is_ok();
    assert!(is_valid(&[put(1, 0..1), put(2, 2..9), get(1, 3..4), get(2, 5..6)]));
    assert!(!is_valid(&[put(1, 0..1), put(2, 2..3), get(1, 4..5)]), "a stale read");
    assert!(!is_valid(&[put(1, 0..1), put(2, 2..9), get(2, 3..4), get(1, 5..6)]), "a read that goes back");
    assert!(!is_valid(&[put(1, 0..3), put(2, 1..2), get(1, 4..5), get(2, 6..7), get(1, 8..9)]), "two orders");
    assert!(!is_valid(&[get(1, 0..1), put(1, 2..3)]), "a read of the future");
}
