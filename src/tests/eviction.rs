//! The size limit: what the folder takes, which keys go, and that they stay gone.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::fixture::Fixture;
use super::sim::{Call, Crash, SimDisk};
use super::{Seed, seeds};
use crate::api::{Batch, Db, Reader, Scan, Writer};
use crate::base::ErrorKind;

const LIMIT: u64 = 4 << 20;
const VALUE: [u8; 1_000] = [7; 1_000];
/// About how many such values the limit holds.
const CAPACITY: u32 = 4_000;

/// With background threads, and the usual segment size.
fn open(fixture: &Fixture, options: &str) -> Db {
    Db::open(&fixture.path, format!("max_size=4MiB,{options}").parse().unwrap()).unwrap()
}

/// Files that came or went during the count make it be taken again.
fn allocated(path: &Path) -> u64 {
    let list = || std::fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()).collect::<Vec<_>>();
    loop {
        let files = list();
        let bytes: Option<u64> = files.iter().map(|file| Some(file.metadata().ok()?.blocks() * 512)).sum();
        if let Some(bytes) = bytes.filter(|_| files.iter().all(|file| file.exists())) {
            return bytes;
        }
    }
}

fn fill(db: &Db, keys: std::ops::Range<u32>) {
    keys.for_each(|key| db.put(&key.to_be_bytes(), &VALUE).unwrap());
}

fn present(reader: &dyn Reader, keys: std::ops::Range<u32>) -> u32 {
    keys.filter(|key| reader.contains(&key.to_be_bytes()).unwrap()).count() as u32
}

fn write_anything(db: &Db, rng: &mut Rng) {
    let (key, len) = (rng.u16(..20_000).to_be_bytes(), rng.choice([0, 20, 1_000, 1_000, 9_000]).unwrap());
    match rng.u16(..3_000) {
        0 => db.put(&key, &vec![1; rng.usize(60_000..3_000_000)]).unwrap(),
        1 => {
            let mut stream = db.create_value(&key, None).unwrap();
            (0..rng.usize(..80)).for_each(|_| stream.append(&[2; 10_000]).unwrap());
            stream.commit().unwrap();
        }
        2..5 => {
            let mut batch = Batch::new();
            (0..rng.u32(..200)).for_each(|key| batch.put(&key.to_be_bytes(), &vec![3; len]).unwrap());
            db.write(&batch).unwrap();
        }
        5 => db.compact().unwrap(),
        6..300 => _ = db.delete(&key).unwrap(),
        300..600 => db.put_with_ttl(&key, &vec![4; len], Some(Duration::from_millis(20))).unwrap(),
        600..1_500 => _ = db.get(&key).unwrap(),
        _ => db.put(&key, &vec![5; len]).unwrap(),
    }
}

#[test]
fn the_folder_stays_within_a_tenth_of_the_limit_whatever_is_written() {
    for seed in seeds(4) {
        let (_seed, fixture) = (Seed(seed), Fixture::new());
        let options = ["", "shared=true", "auto_compact=false,mmap=false", "ordered=true"][seed as usize % 4];
        let first = open(&fixture, options);
        let second = if options == "shared=true" { open(&fixture, options) } else { first.clone() };
        let mut peak = 0;
        thread::scope(|scope| {
            let writers = [(&first, 0), (&first, 1), (&second, 2)].map(|(db, number)| {
                let mut rng = Rng::with_seed(seed * 3 + number);
                scope.spawn(move || (0..8_000).for_each(|_| write_anything(db, &mut rng)))
            });
            while !writers.iter().all(|writer| writer.is_finished()) {
                peak = peak.max(allocated(&fixture.path));
                thread::yield_now();
            }
        });
        assert!((LIMIT * 9 / 10..LIMIT * 11 / 10).contains(&peak), "the folder took {peak} bytes");
        let [one, other] = [&first, &second].map(|db| db.stats().unwrap());
        assert!(one.evictions + other.evictions > 0);
        assert_eq!((one.background_error, other.background_error), (None, None));
    }
}

#[test]
fn a_long_pass_over_cold_keys_leaves_the_ones_that_another_process_reads() {
    let fixture = Fixture::new();
    let db = open(&fixture, "");
    let reader = Db::open(&fixture.path, "read_only=true".parse().unwrap()).unwrap();
    fill(&db, 0..1_000);
    (0..2).for_each(|_| assert_eq!(present(&reader, 0..800), 800));
    fill(&db, 1_000..6 * CAPACITY);
    assert_eq!((present(&reader, 0..800), present(&reader, 800..CAPACITY)), (800, 0));

    // Writers may be a little ahead of eviction, and a compaction waits for the round that is under way.
    while db.instance.engine().unwrap().folder_bytes().unwrap() > LIMIT {
        db.instance.maintenance().unwrap().maintain(false).unwrap();
    }
    db.compact().unwrap();
    let (stats, seen) = (db.stats().unwrap(), reader.stats().unwrap());
    assert_eq!((seen.hits, seen.misses, seen.keys), (2_400, 3_200, stats.keys));
    assert_eq!(stats.keys + stats.evictions, u64::from(6 * CAPACITY));
    assert_eq!(reader.scan(Scan::all()).unwrap().count() as u64, stats.keys);
    assert!(stats.keys > u64::from(CAPACITY) * 85 / 100);
}

#[test]
fn keys_that_are_all_read_are_still_written_less_than_twice() {
    let fixture = Fixture::new();
    let db = open(&fixture, "");
    for start in (0..10 * CAPACITY).step_by(500) {
        fill(&db, start..start + 500);
        present(&db, start.saturating_sub(3 * CAPACITY)..start + 500);
    }
    assert!(
        (1.5..2.0).contains(&db.stats().unwrap().write_amplification),
        "{:?}",
        db.stats().unwrap().write_amplification
    );
}

#[test]
fn garbage_and_expired_keys_go_before_any_other() {
    let fixture = Fixture::new();
    let db = open(&fixture, "auto_compact=false");
    fill(&db, 0..CAPACITY / 2);
    for round in 0..8 * CAPACITY {
        let ttl = (round % 2 == 0).then_some(Duration::from_millis(1));
        db.put_with_ttl(format!("short {}", if ttl.is_some() { round } else { round % 100 }).as_bytes(), &VALUE, ttl)
            .unwrap();
        (round % 500 == 0).then(|| thread::sleep(Duration::from_millis(2)));
    }
    assert_eq!((present(&db, 0..CAPACITY / 2), db.stats().unwrap().evictions), (CAPACITY / 2, 0));
}

#[test]
fn a_snapshot_keeps_evicted_keys_and_a_transaction_that_read_one_conflicts() {
    let fixture = Fixture::new();
    let db = open(&fixture, "");
    fill(&db, 0..100);
    let (snapshot, transaction) = (db.snapshot().unwrap(), db.transaction().unwrap());
    transaction.put(b"copy", &transaction.get(&[0; 4]).unwrap().unwrap()).unwrap();
    fill(&db, 100..4 * CAPACITY);
    assert_eq!((present(&db, 0..100), present(&snapshot, 0..100)), (0, 100));
    assert_eq!(transaction.commit().unwrap_err().kind(), ErrorKind::Conflict);
}

#[test]
fn what_cannot_fit_is_refused_with_both_sizes_and_evicts_nothing() {
    let fixture = Fixture::new();
    let db = open(&fixture, "");
    fill(&db, 0..100);
    let (huge, mut batch, mut stream) = (vec![0; 5_000_000], Batch::new(), db.create_value(b"key", None).unwrap());
    huge.chunks(1_000).for_each(|value| batch.put(b"key", value).unwrap());
    let errors = [db.put(b"key", &huge), stream.append(&huge), db.write(&batch)].map(Result::unwrap_err);
    assert!(errors.iter().all(|error| error.kind() == ErrorKind::TooLarge && error.to_string().contains("4194304")));
    assert!(errors[0].to_string().contains("5000000"));
    assert_eq!(db.count().unwrap(), 100);
    (0..3).for_each(|key| db.put(&[key], &huge[..3_600_000]).unwrap());
    assert!(db.contains(&[2]).unwrap());
}

#[test]
fn a_batch_of_blobs_is_written_or_refused_whatever_its_size() {
    let fixture = Fixture::new();
    let (db, mut batch) = (open(&fixture, "max_size=1MiB"), Batch::new());
    let outcomes = (0..60_u8).map(|key| {
        batch.put(&[key], &[key; 16_385]).unwrap();
        (key % 4 == 0).then(|| db.write(&batch).map_err(|error| error.kind()))
    });
    let mut outcomes: Vec<_> = outcomes.flatten().collect();
    outcomes.dedup();
    assert_eq!(outcomes, [Ok(()), Err(ErrorKind::TooLarge)]);
}

#[test]
fn only_an_open_with_a_limit_evicts_and_it_does_so_at_once() {
    let fixture = Fixture::new();
    open(&fixture, "").close().unwrap();
    let db = open(&fixture, "max_size=off");
    fill(&db, 0..3 * CAPACITY);
    assert_eq!(db.count().unwrap(), u64::from(3 * CAPACITY));
    db.close().unwrap();
    let db = open(&fixture, "");
    assert!(allocated(&fixture.path) <= LIMIT);
    fill(&db, 0..10);
    assert_eq!(present(&db, 3 * CAPACITY - 2_000..3 * CAPACITY), 2_000);
}

#[test]
fn no_crash_amid_eviction_brings_an_older_value_back() {
    for seed in seeds(3) {
        let (_seed, mut rng, disk) = (Seed(seed), Rng::with_seed(seed), SimDisk::ordinary());
        let db = disk.open("max_size=1MiB,segment_size=1MiB,blob_threshold=6000,mmap=false").unwrap();
        let (mut synced, mut written, crashed) = ([0_u32; 500], [0; 500], Arc::new(Mutex::new(Vec::new())));
        for version in 1..1_500_u32 {
            if version % 25 == 0 {
                let call = rng.choice([Call::Sync, Call::Shrink, Call::Grow]).unwrap();
                let (machine, crashed, crash) =
                    (disk.clone(), crashed.clone(), rng.choice([Crash::Kill, Crash::PowerCut]).unwrap());
                disk.before_next(call, move || crashed.lock().unwrap().push((crash, machine.after(crash))));
            }
            let key = rng.usize(..500);
            db.put(&key.to_be_bytes(), &version.to_be_bytes().repeat(rng.usize(200..2_000))).unwrap();
            db.contains(&rng.usize(..100).to_be_bytes()).unwrap();
            let is_synced = version % 100 == 0 && db.sync().is_ok();
            for (crash, disk) in crashed.lock().unwrap().drain(..) {
                for (key, value) in disk.open("").unwrap().scan(Scan::all()).unwrap().map(Result::unwrap) {
                    let (key, found) = (
                        usize::from_be_bytes(key.try_into().unwrap()),
                        u32::from_be_bytes(*value.first_chunk().unwrap()),
                    );
                    assert!(found >= if crash == Crash::Kill { written[key] } else { synced[key] });
                }
            }
            written[key] = version;
            if is_synced {
                synced = written;
            }
        }
        assert!(db.stats().unwrap().evictions > 100);
    }
}
