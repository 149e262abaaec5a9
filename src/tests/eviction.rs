//! The size limit: how much disk space the store uses, which keys are evicted, and that they do not come back.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::fixture::{Fixture, kill};
use super::sim::{Call, Crash, SimDisk};
use super::{Seed, draw, seeds};
use crate::api::{Batch, Db, Reader, Scan, Writer};
use crate::base::ErrorKind;
use crate::engine::SizeLimit;
use crate::log::{Word, names};

const LIMIT: u64 = 4 << 20;
const VALUE: [u8; 1_000] = [7; 1_000];
/// About how many such values the limit holds.
const CAPACITY: u32 = 4_000;

/// Opens the store with background threads and the default segment size.
fn open(fixture: &Fixture, options: &str) -> Db {
    Db::open(&fixture.path, format!("max_size=4MiB,{options}").parse().unwrap()).unwrap()
}

/// Returns the disk space that the folder uses. Counts again if a file is removed during the count.
fn allocated(path: &Path) -> u64 {
    let list = || std::fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()).collect::<Vec<_>>();
    loop {
        let files = list();
        let bytes: Option<u64> = files.iter().map(|file| Some(file.metadata().ok()?.blocks() * 512)).sum();
        if let Some(bytes) = bytes
            && files.iter().all(|file| file.exists())
        {
            return bytes;
        }
    }
}

fn fill(db: &Db, keys: std::ops::Range<u32>) {
    for key in keys {
        db.put(&key.to_be_bytes(), &VALUE).unwrap();
    }
}

fn count_present(reader: &dyn Reader, keys: std::ops::Range<u32>) -> u32 {
    keys.filter(|key| reader.contains(&key.to_be_bytes()).unwrap()).count() as u32
}

fn random_operation(db: &Db, rng: &mut Rng) {
    let key = rng.u16(..20_000).to_be_bytes();
    let len = rng.choice([0, 20, 1_000, 1_000, 9_000]).unwrap();
    match rng.u16(..3_000) {
        0 => db.put(&key, &vec![1; rng.usize(60_000..3_000_000)]).unwrap(),
        1 => {
            let mut stream = db.create_value(&key, None).unwrap();
            for _ in 0..rng.usize(..80) {
                stream.append(&[2; 10_000]).unwrap();
            }
            stream.commit().unwrap();
        }
        2..5 => {
            let mut batch = Batch::new();
            for key in 0..rng.u32(..200) {
                batch.put(&key.to_be_bytes(), &vec![3; len]).unwrap();
            }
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
fn the_folder_exceeds_the_limit_by_less_than_a_tenth_under_any_workload() {
    for seed in seeds(4) {
        let _seed = Seed(seed);
        let fixture = Fixture::new();
        let options = ["", "shared=true", "auto_compact=false,mmap=false", "ordered=true"][seed as usize % 4];
        let first = open(&fixture, options);
        let second = if options == "shared=true" { open(&fixture, options) } else { first.clone() };
        let mut peak = 0;
        thread::scope(|scope| {
            let writers = [(&first, 0), (&first, 1), (&second, 2)].map(|(db, number)| {
                let mut rng = Rng::with_seed(seed * 3 + number);
                scope.spawn(move || (0..8_000).for_each(|_| random_operation(db, &mut rng)))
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
fn writing_many_cold_keys_does_not_evict_keys_that_another_process_reads() {
    let fixture = Fixture::new();
    let db = open(&fixture, "");
    let reader = Db::open(&fixture.path, "read_only=true".parse().unwrap()).unwrap();
    fill(&db, 0..1_000);
    for _ in 0..2 {
        assert_eq!(count_present(&reader, 0..800), 800);
    }
    fill(&db, 1_000..6 * CAPACITY);
    assert_eq!((count_present(&reader, 0..800), count_present(&reader, 800..CAPACITY)), (800, 0));

    // Writers may be a little ahead of eviction, and a compaction waits for the round that is under way.
    while db.instance.engine().unwrap().used_bytes(SizeLimit(LIMIT)).unwrap() > LIMIT {
        db.instance.maintenance().unwrap().maintain(false).unwrap();
    }
    db.compact().unwrap();
    let stats = db.stats().unwrap();
    let seen = reader.stats().unwrap();
    assert_eq!((seen.hits, seen.misses, seen.keys), (2_400, 3_200, stats.keys));
    assert_eq!(stats.keys + stats.evictions, u64::from(6 * CAPACITY));
    assert_eq!(reader.scan(Scan::all()).unwrap().count() as u64, stats.keys);
    // How much a compaction evicts to make room for its copies depends on timing, so this checks the promised minimum.
    assert!(stats.keys > u64::from(CAPACITY) * 70 / 100, "{} keys are left", stats.keys);
}

#[test]
fn write_amplification_stays_below_two_when_every_key_is_read() {
    let fixture = Fixture::new();
    let db = open(&fixture, "");
    for start in (0..10 * CAPACITY).step_by(500) {
        fill(&db, start..start + 500);
        count_present(&db, start.saturating_sub(3 * CAPACITY)..start + 500);
    }
    assert!(
        (1.5..2.0).contains(&db.stats().unwrap().write_amplification),
        "{:?}",
        db.stats().unwrap().write_amplification
    );
}

#[test]
fn garbage_and_expired_keys_are_reclaimed_before_any_live_key_is_evicted() {
    let fixture = Fixture::new();
    let db = open(&fixture, "auto_compact=false");
    fill(&db, 0..CAPACITY / 2);
    for round in 0..8 * CAPACITY {
        let ttl = (round % 2 == 0).then_some(Duration::from_millis(1));
        db.put_with_ttl(format!("short {}", if ttl.is_some() { round } else { round % 100 }).as_bytes(), &VALUE, ttl)
            .unwrap();
        if round % 500 == 0 {
            thread::sleep(Duration::from_millis(2));
        }
    }
    assert_eq!((count_present(&db, 0..CAPACITY / 2), db.stats().unwrap().evictions), (CAPACITY / 2, 0));
}

#[test]
fn a_snapshot_keeps_evicted_keys_and_a_transaction_that_read_one_conflicts() {
    let fixture = Fixture::new();
    let db = open(&fixture, "");
    fill(&db, 0..100);
    let snapshot = db.snapshot().unwrap();
    let transaction = db.transaction().unwrap();
    transaction.put(b"copy", &transaction.get(&[0; 4]).unwrap().unwrap()).unwrap();
    fill(&db, 100..4 * CAPACITY);
    assert_eq!((count_present(&db, 0..100), count_present(&snapshot, 0..100)), (0, 100));
    assert_eq!(transaction.commit().unwrap_err().kind(), ErrorKind::Conflict);
}

#[test]
fn a_write_larger_than_the_limit_is_rejected_with_both_sizes_and_evicts_nothing() {
    let fixture = Fixture::new();
    let db = open(&fixture, "");
    fill(&db, 0..100);
    let huge = vec![0; 5_000_000];
    let mut batch = Batch::new();
    let mut stream = db.create_value(b"key", None).unwrap();
    for value in huge.chunks(1_000) {
        batch.put(b"key", value).unwrap();
    }
    let errors = [db.put(b"key", &huge), stream.append(&huge), db.write(&batch)].map(Result::unwrap_err);
    assert!(errors.iter().all(|error| error.kind() == ErrorKind::TooLarge && error.to_string().contains("4194304")));
    assert!(errors[0].to_string().contains("5000000"));
    assert_eq!(db.count().unwrap(), 100);
    for key in 0..3 {
        db.put(&[key], &huge[..3_600_000]).unwrap();
    }
    assert!(db.contains(&[2]).unwrap());
}

#[test]
fn a_batch_of_blobs_is_written_or_refused_whatever_its_size() {
    let fixture = Fixture::new();
    let db = open(&fixture, "max_size=1MiB");
    let mut batch = Batch::new();
    let outcomes = (0..60_u8).map(|key| {
        batch.put(&[key], &[key; 16_385]).unwrap();
        (key % 4 == 0).then(|| db.write(&batch).map_err(|error| error.kind()))
    });
    let mut outcomes: Vec<_> = outcomes.flatten().collect();
    outcomes.dedup();
    assert_eq!(outcomes, [Ok(()), Err(ErrorKind::TooLarge)]);
}

#[test]
fn opening_with_a_limit_evicts_immediately_and_opening_without_one_never_evicts() {
    let fixture = Fixture::new();
    open(&fixture, "").close().unwrap();
    let db = open(&fixture, "max_size=off");
    fill(&db, 0..3 * CAPACITY);
    assert_eq!(db.count().unwrap(), u64::from(3 * CAPACITY));
    db.close().unwrap();
    let db = open(&fixture, "");
    assert!(allocated(&fixture.path) <= LIMIT);
    fill(&db, 0..10);
    assert_eq!(count_present(&db, 3 * CAPACITY - 2_000..3 * CAPACITY), 2_000);
}

#[test]
fn a_crash_during_eviction_never_restores_an_older_value() {
    for seed in seeds(3) {
        let _seed = Seed(seed);
        let mut rng = Rng::with_seed(seed);
        let disk = SimDisk::ordinary();
        let db = disk.open("max_size=1MiB,segment_size=1MiB,blob_threshold=6000,mmap=false").unwrap();
        let mut synced = [0_u32; 500];
        let mut written = [0; 500];
        let crashed = Arc::new(Mutex::new(Vec::new()));
        for version in 1..1_500_u32 {
            if version % 25 == 0 {
                let call = rng.choice([Call::Sync, Call::Shrink, Call::Grow]).unwrap();
                let machine = disk.clone();
                let crashed = crashed.clone();
                let crash = rng.choice([Crash::Kill, Crash::PowerCut]).unwrap();
                disk.before_next(call, move || crashed.lock().unwrap().push((crash, machine.after(crash))));
            }
            let key = rng.usize(..500);
            db.put(&key.to_be_bytes(), &version.to_be_bytes().repeat(rng.usize(200..2_000))).unwrap();
            db.contains(&rng.usize(..100).to_be_bytes()).unwrap();
            let is_synced = version % 100 == 0 && db.sync().is_ok();
            for (crash, disk) in crashed.lock().unwrap().drain(..) {
                for (key, value) in disk.open("").unwrap().scan(Scan::all()).unwrap().map(Result::unwrap) {
                    let key = usize::from_be_bytes(key.try_into().unwrap());
                    let found = u32::from_be_bytes(*value.first_chunk().unwrap());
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

#[test]
fn a_synced_delete_of_a_key_that_is_being_evicted_survives_a_power_cut() {
    let disk = SimDisk::ordinary();
    let db = disk.open("sync=always").unwrap();
    db.put(b"key", b"stale").unwrap();
    let engine = db.instance.engine().unwrap();
    let end = engine.current_state().position;
    assert_eq!(engine.begin_commit(&engine.pin()).unwrap().evict(end, None).unwrap(), 1);
    assert!(!db.delete(b"key").unwrap());
    assert_eq!(disk.after(Crash::PowerCut).open("").unwrap().get(b"key").unwrap(), None);
}

/// Opens the store without background threads, so that nothing changes while a test inspects it.
fn open_without_threads(fixture: &Fixture, options: &str) -> Db {
    fixture.open(&format!("max_size=4MiB,segment_size=32MiB,blob_threshold=4MiB,{options}")).unwrap()
}

fn used_bytes(db: &Db) -> u64 {
    db.instance.engine().unwrap().space().unwrap().used()
}

#[test]
fn space_accounting_stays_correct_without_a_recount_and_after_a_kill() {
    for seed in seeds(3) {
        let _seed = Seed(seed);
        let mut rng = Rng::with_seed(seed);
        let fixture = Fixture::new();
        let options =
            format!("{},max_size=4MiB,segment_size=32MiB,shared=true,keep_changes=off", draw::options(&mut rng));
        let writers = [open_without_threads(&fixture, &options), open_without_threads(&fixture, &options)];
        let check = |db: &Db, unallocated: u64| {
            let len_of = |name| std::fs::metadata(fixture.path.join(name)).map_or(0, |file| file.blocks() * 512);
            let on_disk = allocated(&fixture.path) - len_of(names::RESERVE) - len_of(names::CHECKPOINT);
            let counted = used_bytes(db) - db.instance.engine().unwrap().control().unwrap().get(Word::CheckpointBytes);
            // The active segment has preallocated blocks for the next commits.
            let expected = counted.saturating_sub(4_096 + unallocated)..counted + 70_000;
            assert!(expected.contains(&on_disk), "{counted} bytes for {on_disk}");
        };
        for step in 0..3_000 {
            random_operation(&writers[step % 2], &mut rng);
            if step % 50 == 0 {
                check(&writers[0], 0);
            }
        }
        let mut unfinished = writers[0].create_value(b"unfinished", None).unwrap();
        unfinished.append(&[1; 500_000]).unwrap();
        // The POSIX back end allocates no blocks ahead, so the part of the value that is still buffered has none.
        check(&writers[1], if cfg!(any(target_os = "macos", hashkv_posix)) { 500_000 } else { 0 });
        writers.iter().for_each(kill);
        check(&open_without_threads(&fixture, &options), 0);
    }
}

#[test]
fn admitting_a_blob_takes_the_same_calls_however_many_files_there_are() {
    let disk = SimDisk::ordinary();
    let db = disk.open("max_size=1GiB,segment_size=1MiB,blob_threshold=100").unwrap();
    let calls_for_puts = |keys: std::ops::Range<u32>| {
        let before = disk.machine().plan.calls.len();
        fill(&db, keys);
        disk.machine().plan.calls.len() - before
    };
    let first = calls_for_puts(0..20);
    calls_for_puts(20..200);
    assert!(calls_for_puts(200..220) <= first);
}

#[test]
fn rewriting_keys_that_fit_evicts_none() {
    let fixture = Fixture::new();
    let mut rng = Rng::with_seed(0);
    let db = open(&fixture, "");
    let keys = CAPACITY * 8 / 10;
    fill(&db, 0..keys);
    for _ in 0..3 * keys {
        db.put(&rng.u32(..keys).to_be_bytes(), &VALUE).unwrap();
    }
    assert_eq!((db.count().unwrap(), db.stats().unwrap().evictions), (keys.into(), 0));
}

#[test]
fn a_writer_that_opens_while_an_old_snapshot_exists_does_not_evict_extra_keys() {
    let fixture = Fixture::new();
    let first = open_without_threads(&fixture, "shared=true");
    fill(&first, 0..CAPACITY);
    let _snapshot = first.snapshot().unwrap();
    fill(&first, CAPACITY..3 * CAPACITY);
    let second = open_without_threads(&fixture, "shared=true");
    fill(&second, 3 * CAPACITY..4 * CAPACITY);
    assert!(second.count().unwrap() > u64::from(CAPACITY) * 8 / 10);
}

#[test]
fn eviction_drops_namespaces_that_become_empty() {
    let fixture = Fixture::new();
    let db = open_without_threads(&fixture, "max_size=1MiB");
    for tag in 0..5_000 {
        db.namespace(&format!("{tag:0200}")).unwrap().put(b"key", &VALUE).unwrap();
    }
    let keys = db.stats().unwrap().keys;
    let namespaces = db.namespaces().unwrap().len() as u64;
    assert!(keys > 400 && namespaces < keys * 5 / 4, "{keys} keys in {namespaces} namespaces");
}

#[test]
fn a_full_cache_leaves_a_current_checkpoint_within_its_limit() {
    let fixture = Fixture::new();
    let db = open_without_threads(&fixture, "");
    for key in 0..400_000_u64 {
        db.put(&key.to_be_bytes(), b"").unwrap();
    }
    let keys = db.count().unwrap();
    db.close().unwrap();
    assert!(allocated(&fixture.path) <= LIMIT && keys > LIMIT / 45 * 7 / 10, "{keys} keys");
    let checkpoint = fixture.files()[names::CHECKPOINT].clone();
    let db = open_without_threads(&fixture, "");
    let control = |word| db.instance.engine().unwrap().control().unwrap().get(word);
    assert_eq!(control(Word::CheckpointPosition), control(Word::Tail));
    db.close().unwrap();
    assert!(fixture.files()[names::CHECKPOINT] == checkpoint);
}

#[test]
fn a_damaged_segment_is_evicted_like_any_other() {
    let fixture = Fixture::new();
    let db = open_without_threads(&fixture, "ordered=true");
    fill(&db, 0..CAPACITY / 2);
    let follower = fixture.open("read_only=true").unwrap();
    let damaged = fixture.names(".log")[1].clone();
    let file = std::fs::File::options().write(true).open(fixture.path.join(&damaged)).unwrap();
    file.write_all_at(&[0xff; 3_000], 10_000).unwrap();
    fill(&db, CAPACITY / 2..CAPACITY * 3 / 2);
    assert!(!fixture.names(".log").contains(&damaged));
    for db in [&db, &follower] {
        assert_eq!(count_present(db, 0..CAPACITY / 4), 0);
        assert_eq!(db.scan(Scan::all().sorted()).unwrap().map(Result::unwrap).count() as u64, db.count().unwrap());
    }
}

#[test]
fn a_value_counts_against_the_limit_with_its_compressed_size() {
    let fixture = Fixture::new();
    if !cfg!(feature = "compression") {
        return;
    }
    let db = open_without_threads(&fixture, "compression=zstd");
    let mut rng = Rng::with_seed(0);
    let mut value = [0; 1_000];
    for key in 0..CAPACITY * 3 / 4 {
        rng.fill(&mut value);
        db.put(&key.to_be_bytes(), &value).unwrap();
    }
    db.put(b"put", &vec![0; 3 << 20]).unwrap();
    let mut stream = db.create_value(b"stream", None).unwrap();
    stream.append(&vec![0; 3 << 20]).and_then(|()| stream.commit()).unwrap();
    assert_eq!(db.stats().unwrap().evictions, 0);
}

#[test]
fn only_a_store_that_has_evicted_is_of_format_3() {
    let fixture = Fixture::new();
    let version_after = |keys| {
        let db = open_without_threads(&fixture, "");
        fill(&db, 0..keys);
        db.close().unwrap();
        fixture.files()[names::MANIFEST][8]
    };
    assert_eq!([CAPACITY / 2, 2 * CAPACITY].map(version_after), [1, 3]);
}
