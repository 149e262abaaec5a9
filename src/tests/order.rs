//! The key order: compared with a sorted set, built during concurrent writes, and saved with the checkpoint.

use std::collections::BTreeSet;
use std::ops::{Bound, ControlFlow, RangeBounds};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread;

use fastrand::Rng;

use super::fixture::{Fixture, kill};
use super::sim::{Call, SimDisk};
use super::{Seed, seeds};
use crate::api::{Batch, Db, Reader, Scan, Writer, verify};
use crate::base::MAX_KEY_LEN;
use crate::index::{KeySet, KeySetBuilder, KeySorter, Keys};
use crate::log::names::CHECKPOINT;

type Model = BTreeSet<Vec<u8>>;

const LARGE: &str = "segment_size=1MiB,auto_compact=false";

/// Returns a short key from a small alphabet, so that keys are often prefixes of each other. Some keys also get a long
/// common prefix.
fn key(rng: &mut Rng) -> Vec<u8> {
    let prefix_len = match rng.u16(..600) {
        0 => MAX_KEY_LEN - 7,
        1..100 => 200,
        _ => 0,
    };
    let mut key = vec![b'p'; prefix_len];
    key.extend((0..rng.usize(..8)).map(|_| rng.choice([0, 1, b'p', 0xfe, 0xff]).unwrap()));
    key
}

fn listed(set: &KeySet, start: Option<&[u8]>, is_reversed: bool, limit: usize) -> Vec<Vec<u8>> {
    let mut keys = Vec::new();
    let _ = set.visit(start, is_reversed, |key| {
        keys.push(key.to_vec());
        if keys.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    keys
}

fn check(set: &KeySet, model: &Model, rng: &mut Rng) {
    assert_eq!(set.len(), model.len() as u64);
    assert!(listed(set, None, false, usize::MAX).iter().eq(model));
    assert!(listed(set, None, true, usize::MAX).iter().eq(model.iter().rev()));
    for start in (0..30).map(|_| key(rng)) {
        assert!(listed(set, Some(&start), false, 50).iter().eq(model.range(start.clone()..).take(50)));
        assert!(listed(set, Some(&start), true, 50).iter().eq(model.range(..=start).rev().take(50)));
    }
}

#[test]
fn the_tree_agrees_with_a_sorted_set_and_its_clones_do_not_change() {
    for seed in seeds(6) {
        let _seed = Seed(seed);
        let mut rng = Rng::with_seed(seed);
        let first: Vec<_> = (0..rng.choice([0, 5, 9_000]).unwrap()).map(|_| key(&mut rng)).collect();
        let mut set = KeySet::of(&first.iter().map(Vec::as_slice).collect());
        let mut model = Model::from_iter(first);
        // The tree grows by two levels, and then shrinks until it is empty.
        for insert_odds in [1.0, 0.9, 0.9, 0.5, 0.1, 0.0, 0.0] {
            let earlier = (set.clone(), model.clone());
            let mut keys = Keys::default();
            let mut are_inserts = Vec::new();
            let mut present: Vec<_> = model.iter().cloned().collect();
            rng.shuffle(&mut present);
            for _ in 0..9_000 {
                let is_insert = rng.f64() < insert_odds;
                let key = present.pop_if(|_| !is_insert).unwrap_or_else(|| key(&mut rng));
                keys.push(&key);
                are_inserts.push(is_insert);
                _ = if is_insert { model.insert(key) } else { model.remove(&key) };
            }
            set.apply(&keys, 0..keys.len(), |at| are_inserts[at]);
            check(&set, &model, &mut rng);
            check(&earlier.0, &earlier.1, &mut rng);
            let mut builder = KeySetBuilder::default();
            set.for_each_leaf(|leaf| builder.push(leaf).ok_or(())).unwrap();
            check(&builder.finish(), &model, &mut rng);
        }
        assert!(model.is_empty() && set.memory_bytes() < 100);
    }
}

#[test]
fn an_order_that_is_merged_from_several_runs_equals_the_sorted_keys() {
    let mut rng = Rng::with_seed(1);
    for count in [0, 1, 100, 30_000] {
        let mut sorter = KeySorter::new(count);
        let mut model = Model::new();
        for _ in 0..count {
            let key = key(&mut rng);
            sorter.push(&key);
            model.insert(key);
        }
        check(&sorter.finish(), &model, &mut rng);
    }
}

#[test]
fn a_key_costs_at_most_its_length_and_eight_bytes_and_less_with_a_shared_prefix() {
    let mut rng = Rng::with_seed(1);
    for (prefix, random, limit) in [(0, 8, 16), (0, 16, 24), (0, 100, 108), (90, 8, 24)] {
        let mut random_key = || [vec![b'p'; prefix], (0..random).map(|_| rng.u8(..)).collect()].concat();
        let all: Vec<_> = (0..30_000).map(|_| random_key()).collect();
        let mut set = KeySet::default();
        let keys = all.iter().map(Vec::as_slice).collect::<Keys>();
        for (places, is_insert) in [(0..30_000, true), (0..15_000, false)] {
            set.apply(&keys, places, |_| is_insert);
            assert!(set.memory_bytes() <= limit * set.len(), "{} bytes for {} keys", set.memory_bytes(), set.len());
        }
    }
}

fn keys_of(reader: &dyn Reader, scan: Scan) -> Vec<Vec<u8>> {
    reader.scan(scan).unwrap().map(|entry| entry.unwrap().0).collect()
}

fn check_scans(reader: &dyn Reader, model: &Model, rng: &mut Rng) {
    for _ in 0..6 {
        let [lower, upper, mut prefix] = [(); 3].map(|()| key(rng));
        prefix.truncate(rng.choice([0, 0, 1, 2, 201]).unwrap());
        let mut bound = |key| rng.choice([Bound::Included(key), Bound::Excluded(key), Bound::Unbounded]).unwrap();
        let range: (Bound<&[u8]>, Bound<&[u8]>) = (bound(&lower[..]), bound(&upper[..]));
        let expected =
            model.iter().filter(|key| key.starts_with(&prefix) && RangeBounds::<[u8]>::contains(&range, &key[..]));
        let scan = Scan::all().prefix(&prefix).range(range.0, range.1);
        assert!(keys_of(reader, scan.clone()).iter().eq(expected.clone()));
        assert!(keys_of(reader, scan.reverse()).iter().eq(expected.rev()));
    }
}

fn change(writer: &dyn Writer, model: &mut Model, rng: &mut Rng) {
    for key in (0..rng.choice([1, 20, 300]).unwrap()).map(|_| key(rng)).collect::<Vec<_>>() {
        if rng.u8(..3) == 0 {
            assert_eq!(writer.delete(&key).unwrap(), model.remove(&key));
        } else {
            writer.put(&key, b"value").unwrap();
            model.insert(key);
        }
    }
}

#[test]
fn scans_agree_with_a_sorted_set_in_snapshots_transactions_and_followers() {
    for seed in seeds(12) {
        let _seed = Seed(seed);
        let mut rng = Rng::with_seed(seed);
        let fixture = Fixture::new();
        let open = |role: &str| fixture.open(&format!("ordered={},segment_size=256KiB,{role}", seed % 4 != 3)).unwrap();
        let [db, other] = [(); 2].map(|()| open("shared=true"));
        let follower = open("read_only=true");
        let mut model = Model::new();
        let mut snapshots = Vec::new();
        // The first scan comes late, so that some snapshots are older than the order.
        for step in 0..50 {
            let reader = rng.choice([&db, &follower]).unwrap();
            change(rng.choice([&db, &other]).unwrap(), &mut model, &mut rng);
            match rng.u8(..12) {
                0..3 => snapshots.push((reader.snapshot().unwrap(), model.clone())),
                3 => db.compact().unwrap(),
                4 if rng.u8(..3) == 0 => {
                    db.clear().unwrap();
                    model.clear();
                }
                _ if step < 10 => {}
                4..7 if !snapshots.is_empty() => {
                    let (snapshot, model) = &snapshots[rng.usize(..snapshots.len())];
                    check_scans(snapshot, model, &mut rng);
                }
                7 | 8 => {
                    let transaction = db.transaction().unwrap();
                    assert_eq!(transaction.count().unwrap(), model.len() as u64);
                    change(&transaction, &mut model, &mut rng);
                    check_scans(&transaction, &model, &mut rng);
                    assert_eq!(transaction.count().unwrap(), model.len() as u64);
                    transaction.commit().unwrap();
                }
                _ => check_scans(reader, &model, &mut rng),
            }
        }
        for (snapshot, model) in &snapshots {
            check_scans(snapshot, model, &mut rng);
        }
    }
}

#[test]
fn a_cursor_sees_the_writes_of_its_transaction_as_of_its_creation() {
    for seed in seeds(4) {
        let _seed = Seed(seed);
        let mut rng = Rng::with_seed(seed);
        let fixture = Fixture::new();
        let db = fixture.open(&format!("ordered={},{LARGE}", seed % 2 == 0)).unwrap();
        let mut model = Model::new();
        let mut cursors = Vec::new();
        for _ in 0..10 {
            change(&db, &mut model, &mut rng);
        }
        let transaction = db.transaction().unwrap();
        for _ in 0..20 {
            change(&transaction, &mut model, &mut rng);
            check_scans(&transaction, &model, &mut rng);
            let [sorted, unsorted] = [Scan::all().sorted(), Scan::all()].map(|scan| transaction.scan(scan).unwrap());
            cursors.push((sorted, unsorted, model.clone()));
        }
        rng.shuffle(&mut cursors);
        for (sorted, unsorted, model) in cursors {
            let mut keys: Vec<_> = unsorted.map(|entry| entry.unwrap().0).collect();
            keys.sort();
            assert!(keys.iter().eq(&model));
            assert!(sorted.map(|entry| entry.unwrap().0).eq(model));
        }
    }
}

#[test]
fn a_transaction_can_repeatedly_scan_for_its_first_key_and_delete_it() {
    for scan in [Scan::all(), Scan::all().sorted(), Scan::all().reverse()] {
        let fixture = Fixture::new();
        let db = fixture.open(&format!("ordered=true,{LARGE}")).unwrap();
        fill(&db, 0..10_000);
        let transaction = db.transaction().unwrap();
        let early_cursor = transaction.scan(scan.clone()).unwrap();
        let mut taken = Model::new();
        for _ in 0..6_000 {
            let (key, _) = transaction.scan(scan.clone()).unwrap().next().unwrap().unwrap();
            assert!(transaction.delete(&key).unwrap() && taken.insert(key));
        }
        // The first of two scans leaves a shortcut for the second, which must not change the order.
        for key in &keys_of(&transaction, scan.clone())[..500] {
            assert!(transaction.delete(key).unwrap() && taken.insert(key.clone()));
        }
        let rest = keys_of(&transaction, scan.clone());
        assert!(rest.len() == 3_500 && rest == keys_of(&transaction, scan.clone()));
        for key in &taken {
            transaction.put(key, b"again").unwrap();
        }
        assert_eq!((keys_of(&transaction, scan).len(), early_cursor.count()), (10_000, 10_000));
    }
}

#[test]
fn an_order_built_during_concurrent_writes_shows_only_whole_commits() {
    let fixture = Fixture::new();
    let db = fixture.open(&format!("ordered=true,{LARGE}")).unwrap();
    let written = AtomicU32::new(0);
    fill(&db, 0..20_000);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for first in 0..15_000_u32 {
                let mut batch = Batch::new();
                batch.delete(&first.to_be_bytes()).and(batch.put(&(first + 20_000).to_be_bytes(), b"")).unwrap();
                db.write(&batch).unwrap();
                written.store(first + 1, Release);
            }
        });
        while !writer.is_finished() {
            let written = written.load(Acquire);
            let keys = keys_of(&db, Scan::all().sorted());
            let first = u32::from_be_bytes(keys[0][..].try_into().unwrap());
            assert!(
                first >= written && keys.into_iter().eq((first..first + 20_000).map(|key| key.to_be_bytes().to_vec()))
            );
        }
    });
}

fn fill(db: &Db, keys: std::ops::Range<u32>) {
    for key in keys {
        db.put(&key.to_be_bytes(), b"").unwrap();
    }
}

fn first_key(db: &Db) -> Vec<u8> {
    db.scan(Scan::all().sorted()).unwrap().next().unwrap().unwrap().0
}

#[test]
fn a_scan_reads_the_whole_log_only_if_no_order_is_built_or_saved() {
    let disk = SimDisk::ordinary();
    let open = || disk.open(&format!("ordered=true,mmap=false,{LARGE}")).unwrap();
    let reads_of_a_scan = |db: &Db| {
        let before = disk.machine().plan.calls.len();
        assert_eq!(first_key(db), [0; 4]);
        disk.machine().plan.calls[before..].iter().filter(|&&call| call == Call::Read).count()
    };
    let db = open();
    fill(&db, 0..5_000);
    assert!(reads_of_a_scan(&db) >= 5_000 && reads_of_a_scan(&db) == 1);
    db.close().unwrap();
    // A writer that never scans still keeps the saved order up to date.
    let db = open();
    fill(&db, 5_000..9_000);
    db.close().unwrap();
    assert!(reads_of_a_scan(&open()) < 50);
}

#[test]
fn an_outdated_or_damaged_saved_order_does_not_affect_scan_results() {
    let fixture = Fixture::new();
    let open = |is_ordered: bool| fixture.open(&format!("ordered={is_ordered},{LARGE}")).unwrap();
    let holds = |keys: std::ops::Range<u32>| {
        let db = fixture.open("ordered=true,read_only=true").unwrap();
        keys_of(&db, Scan::all().sorted()).into_iter().eq(keys.map(|key| key.to_be_bytes().to_vec()))
    };
    let db = open(true);
    fill(&db, 0..5_000);
    first_key(&db);
    db.close().unwrap();
    let saved = fixture.files();

    let order_starts = saved[CHECKPOINT].windows(8).rposition(|bytes| bytes == b"hashkvOR").unwrap();
    for offset in (order_starts..saved[CHECKPOINT].len()).step_by(397).chain(order_starts + 60..order_starts + 75) {
        fixture.install(&saved);
        fixture.edit(CHECKPOINT, |bytes| bytes[offset] ^= 1);
        assert!(holds(0..5_000));
        assert_eq!(verify(&fixture.path).unwrap().damage[0].file, CHECKPOINT);
    }
    for compacts in [false, true] {
        fixture.install(&saved);
        let db = open(false);
        fill(&db, 5_000..5_100);
        for key in 0..100_u32 {
            assert!(db.delete(&key.to_be_bytes()).unwrap());
        }
        if compacts {
            db.compact().unwrap();
        }
        kill(&db);
        std::fs::write(fixture.path.join(CHECKPOINT), &saved[CHECKPOINT]).unwrap();
        assert!(holds(100..5_100));
    }
}
