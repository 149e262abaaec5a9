//! A process is killed while its threads write and compact. Nothing that was acknowledged is lost.

use std::io::Write;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};
use std::{fs, thread};

use fastrand::Rng;
use hashkv::{Batch, Db, Reader, Scan, Writer};

use crate::common::{assert_no_damage, draw, for_each_seed, scaled, wait_until};
use crate::fixture::Fixture;

/// More threads than cores, so that some are killed while they wait for a lock, or are descheduled with one.
const LANES: usize = 8;
const KILLS: u64 = 15;

fn write_on_many_threads_and_compact(fixture: &Fixture) {
    let db = fixture.open("");
    thread::scope(|scope| {
        for lane in (0..LANES).map(|number| fixture.lane(number)) {
            let db = &db;
            scope.spawn(move || fixture.repeat(|| lane.write(db).unwrap()));
        }
        loop {
            thread::sleep(Duration::from_millis(10));
            db.compact().unwrap();
        }
    });
}

/// Waits until the store has only the segments and blobs that it uses.
pub fn wait_until_unused_files_are_removed(db: &Db) {
    wait_until("stray files are gone", || {
        let stats = db.stats().unwrap();
        let names: Vec<_> = fs::read_dir(db.path()).unwrap().map(|entry| entry.unwrap().path()).collect();
        let count = |extension| names.iter().filter(|name| name.extension().unwrap() == extension).count();
        [count("log"), count("blob"), count("tmp")] == [stats.segments.len(), stats.blobs as usize, 0]
    });
}

pub fn kills_lose_nothing(fixture: &Fixture, options: &str) {
    kill_and_check(fixture, options, scaled(KILLS));
}

fn kill_and_check(fixture: &Fixture, options: &str, kills: u64) {
    let mut random = Rng::with_seed(1);
    let mut checkers: Vec<_> = (0..LANES).map(|number| fixture.lane(number).checker()).collect();
    for kill in 0..kills {
        let mut writer = fixture.start(0, options, write_on_many_threads_and_compact);
        if kill % 5 == 4 {
            // This one may die while it recovers.
            thread::sleep(Duration::from_micros(random.u64(..10_000)));
        } else {
            writer.run_for(random.u64(1..if options.contains("sync=always") { 200 } else { 3_000 }));
        }
        writer.kill();
        let db = fixture.open(if random.bool() { "read_only=true" } else { "" });
        for checker in &mut checkers {
            checker.check(&db);
        }
    }
    assert_no_damage(&fixture.store());
    wait_until_unused_files_are_removed(&fixture.open(""));
}

#[test]
fn with_sync_never() {
    kills_lose_nothing(&Fixture::new(), "sync=never");
}

#[test]
fn with_sync_interval() {
    kills_lose_nothing(&Fixture::new(), "sync=interval");
}

#[test]
fn with_sync_always() {
    kills_lose_nothing(&Fixture::new(), "sync=always");
}

#[test]
fn with_random_options() {
    // Raise `max_size` so that no key is evicted, because the checkers expect every key.
    for_each_seed(3, |seed| {
        let options = draw::options(&mut Rng::with_seed(seed)).replace("1MiB", "8MiB");
        // A soak run has more seeds, so each of them keeps the usual number of kills.
        kill_and_check(&Fixture::new(), &options, KILLS);
    });
}

#[test]
fn without_mappings() {
    kills_lose_nothing(&Fixture::new(), "mmap=false");
}

#[test]
fn a_process_that_opens_and_closes_all_the_time_loses_nothing() {
    let fixture = Fixture::new();
    let mut random = Rng::with_seed(2);
    // Write enough log that each close writes a checkpoint.
    let db = fixture.open("segment_size=1MiB");
    for key in 0..5_000_u32 {
        db.put(&key.to_be_bytes(), &[0; 100]).unwrap();
    }
    db.close().unwrap();
    let mut checker = fixture.lane(0).checker();
    for _ in 0..scaled(10) {
        let mut writer = fixture.start(0, "", |fixture| {
            fixture.repeat(|| {
                let db = fixture.open("");
                for _ in 0..100 {
                    fixture.lane(0).write(&db).unwrap();
                }
                db.compact().unwrap();
                db.close().unwrap();
            })
        });
        writer.run_for(1);
        thread::sleep(Duration::from_micros(random.u64(..20_000)));
        writer.kill();
        let db = fixture.open("read_only=true");
        checker.check(&db);
        assert!((0..5_000_u32).all(|key| db.contains(&key.to_be_bytes()).unwrap()));
    }
}

#[test]
fn concurrent_transfers_keep_their_sum_through_kills() {
    let fixture = Fixture::new();
    let mut random = Rng::with_seed(3);
    for _ in 0..scaled(15) {
        let mut tellers = fixture.start(0, "segment_size=4KiB", |fixture| {
            let db = &fixture.open("");
            thread::scope(|scope| {
                for teller in 0..3 {
                    scope.spawn(move || fixture.repeat(|| fixture.counters().bank.transfer(db, teller)));
                }
            });
        });
        tellers.run_for(random.u64(100..2_000));
        tellers.kill();
        fixture.counters().bank.audit(&fixture.open("read_only=true"));
    }
    assert!(fixture.counters().bank.acknowledged.load(SeqCst) > 100);
}

const HOUR: Duration = Duration::from_secs(3_600);

/// Gives nine keys a deadline, each through a different call, and removes the deadline of another key.
fn write_in_every_way(writer: &dyn Writer, ttl: Option<Duration>) {
    for key in ["swapped", "changed", "changed blob", "removed"] {
        let value = vec![0; if key.ends_with("blob") { 5_000 } else { 1 }];
        writer.put_with_ttl(key.as_bytes(), &value, Some(HOUR * 50)).unwrap();
    }
    writer.put_with_ttl(b"put", b"", ttl).unwrap();
    writer.put_with_ttl(b"blob", &[0; 5_000], ttl).unwrap();
    assert!(writer.put_if_absent(b"if absent", b"", ttl).unwrap());
    assert!(writer.compare_and_swap(b"swapped", Some(&[0]), Some(b""), ttl).unwrap());
    writer.increment(b"incremented", 1, ttl).unwrap();
    writer.increment(b"incremented", 1, None).unwrap();
    assert!(writer.set_ttl(b"changed", ttl).unwrap() && writer.set_ttl(b"changed blob", ttl).unwrap());
    assert!(writer.set_ttl(b"removed", None).unwrap());
    writer.insert_record(b"", ttl).unwrap();
    assert!(writer.update_record(writer.insert_record(b"", None).unwrap(), b"", ttl).unwrap());
}

fn deadlines(db: &Db) -> Vec<(Vec<u8>, Option<SystemTime>)> {
    let mut deadlines = Vec::new();
    for namespace in ["", "transaction"] {
        let mut cursor = db.namespace(namespace).unwrap().scan(Scan::all().sorted().keys_only()).unwrap();
        while let Some(entry) = cursor.next_entry().unwrap() {
            deadlines.push((entry.key.to_vec(), entry.metadata.expires_at));
        }
    }
    deadlines
}

#[test]
fn deadlines_set_in_every_way_survive_a_kill() {
    let fixture = Fixture::new();
    let began = SystemTime::now();
    let writer = fixture.start_and_wait_until_ready(0, "sync=never", |fixture| {
        let db = fixture.open("");
        let ttl = Some(HOUR);
        write_in_every_way(&db, ttl);
        let transaction = db.namespace("transaction").unwrap().transaction().unwrap();
        write_in_every_way(&transaction, ttl);
        transaction.commit().unwrap();
        for (key, len) in [(&b"batch"[..], 1), (b"batch blob", 5_000)] {
            let mut batch = Batch::new();
            batch.put_with_ttl(key, &vec![0; len], ttl).unwrap();
            db.write(&batch).unwrap();
            let mut stream = db.create_value(&[b"streamed, not ", key].concat(), ttl).unwrap();
            stream.write_all(&vec![0; len]).unwrap();
            stream.commit().unwrap();
        }
        fs::write(fixture.folder.join("deadlines"), format!("{:?}", deadlines(&db))).unwrap();
        fixture.wait_to_be_killed()
    });
    writer.kill();

    let db = fixture.open("");
    let before = fs::read_to_string(fixture.folder.join("deadlines")).unwrap();
    let recovered = deadlines(&db);
    assert_eq!((format!("{recovered:?}"), recovered.len()), (before, 24));
    let expected = began + HOUR - Duration::from_secs(1)..SystemTime::now() + HOUR;
    for (key, deadline) in &recovered {
        assert!(deadline.map_or(key == b"removed", |at| expected.contains(&at)), "{}", key.escape_ascii());
    }
    db.compact().unwrap();
    db.close().unwrap();
    assert_eq!(deadlines(&fixture.open("")), recovered);
}
