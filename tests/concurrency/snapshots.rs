//! Reads, snapshots and scans beside writers and compaction.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use hashkv::{Reader, Scan, Writer};

use crate::common::lane::Lane;
use crate::common::{assert_no_damage, open, scaled};
use crate::{Pair, Round};

fn reads_see_only_committed_states(pair: Pair) {
    let acknowledged = [AtomicU64::new(0), AtomicU64::new(0)];
    let lanes = [0, 1].map(|number| Lane { number, acknowledged: &acknowledged[number] });
    let reader = &pair.second;
    let mut rounds = Vec::<Round>::new();
    for lane in lanes {
        let writer = if pair.second.options().read_only { &pair.first } else { pair.handle(lane.number) };
        rounds.push(Box::new(move || lane.write(writer).unwrap()));
    }
    let mut fresh = lanes[0].checker();
    let mut aged = lanes[1].checker();
    let mut snapshots = VecDeque::new();
    rounds.push(Box::new(move || fresh.check(reader)));
    // These snapshots overlap, and are read only after much has changed.
    rounds.push(Box::new(move || {
        snapshots.push_back(aged.during(|| reader.snapshot().unwrap()));
        if snapshots.len() > 30 {
            let (snapshot, commits) = snapshots.pop_front().unwrap();
            aged.check_stable(&snapshot, commits);
        }
    }));
    pair.stress(rounds);

    pair.second.close().unwrap();
    pair.first.close().unwrap();
    let reopened = open(pair.first.path(), "");
    for lane in &lanes {
        lane.checker().check(&reopened);
    }
    assert_no_damage(reopened.path());
}

#[test]
fn in_one_engine() {
    reads_see_only_committed_states(Pair::one_engine(""));
}

#[test]
fn in_a_follower() {
    reads_see_only_committed_states(Pair::writer_and_reader(""));
}

#[test]
fn in_a_follower_without_mappings() {
    reads_see_only_committed_states(Pair::writer_and_reader("mmap=false"));
}

#[test]
fn between_shared_writers() {
    reads_see_only_committed_states(Pair::two_writers(""));
}

/// With a single writer, puts are deferred: they reach the index later. Every kind of read must still see them.
#[test]
fn deferred_puts_are_visible_immediately_and_in_order() {
    const KEYS: u64 = 50;
    let pair = Pair::writer_and_reader("");
    let put = |number: u64| pair.first.put(&[(number % KEYS) as u8], &number.to_le_bytes().repeat(8)).unwrap();
    let number_in = |value: Vec<u8>| u64::from_le_bytes(*value.first_chunk().unwrap());
    (0..KEYS).for_each(put);
    let acknowledged = &AtomicU64::new(KEYS - 1);
    let write = || {
        let number = acknowledged.load(SeqCst) + 1;
        put(number);
        acknowledged.store(number, SeqCst);
    };
    let mut rounds: Vec<Round> = vec![Box::new(write)];
    for db in [&pair.first, &pair.second] {
        rounds.push(Box::new(move || {
            let latest = acknowledged.load(SeqCst);
            assert!(number_in(db.get(&[(latest % KEYS) as u8]).unwrap().unwrap()) >= latest);
        }));
        rounds.push(Box::new(move || {
            let in_flight = [((acknowledged.load(SeqCst) + 1) % KEYS) as u8];
            let seen = number_in(db.get(&in_flight).unwrap().unwrap());
            assert!(number_in(db.snapshot().unwrap().get(&in_flight).unwrap().unwrap()) >= seen);
        }));
        rounds.push(Box::new(move || {
            let latest = acknowledged.load(SeqCst);
            let mut seen: Vec<_> = db.scan(Scan::all()).unwrap().map(|entry| number_in(entry.unwrap().1)).collect();
            seen.sort_unstable();
            assert!(seen.iter().copied().eq(seen[0]..seen[0] + KEYS) && seen[0] + KEYS > latest, "{seen:?}");
        }));
    }
    pair.stress(rounds);
}

#[test]
fn reads_are_consistent_during_manual_compactions_and_pauses() {
    let pair = Pair::one_engine("sync=never");
    let lane = Lane { number: 0, acknowledged: &AtomicU64::new(0) };
    let db = &pair.first;
    let mut checker = lane.checker();
    pair.stress(vec![
        Box::new(|| {
            lane.write(db).unwrap();
            std::thread::sleep(std::time::Duration::from_micros(50));
        }),
        Box::new(|| checker.check(db)),
        Box::new(|| {
            db.compact().unwrap();
            // Give the other threads a chance to take the maintenance lock.
            std::thread::sleep(std::time::Duration::from_millis(1));
        }),
        Box::new(|| db.pause_compaction().and_then(|()| db.sync()).and_then(|()| db.resume_compaction()).unwrap()),
    ]);
}

/// A small store is scanned through its index, and a large one in the order of its log.
#[test]
fn a_scan_returns_every_key_once_while_compaction_removes_its_segments() {
    for (keys, pair) in [
        (2_000, Pair::one_engine("")),
        (30_000, Pair::one_engine("segment_size=256KiB")),
        (30_000, Pair::writer_and_reader("segment_size=256KiB")),
    ] {
        let fill =
            |version: u8| (0..keys).for_each(|key: u32| pair.first.put(&key.to_le_bytes(), &[version; 150]).unwrap());
        fill(0);
        for version in 0..scaled(1) as u8 {
            let segments_before = pair.first.stats().unwrap().segments;
            let mut cursor = pair.second.scan(Scan::all()).unwrap();
            let mut entries: Vec<_> = cursor.by_ref().take(100).collect();
            fill(version + 1);
            std::thread::scope(|scope| {
                scope.spawn(|| pair.first.compact().unwrap());
                entries.extend(cursor.by_ref().take(keys as usize / 2));
            });
            assert!(pair.first.stats().unwrap().segments[0].file > segments_before[segments_before.len() - 2].file);
            entries.extend(cursor);

            let mut times_seen = vec![0; keys as usize];
            for (key, value) in entries.into_iter().map(Result::unwrap) {
                assert_eq!(value, [version; 150]);
                times_seen[u32::from_le_bytes(key.try_into().unwrap()) as usize] += 1;
            }
            assert!(times_seen.iter().all(|&times| times == 1));
        }
    }
}
