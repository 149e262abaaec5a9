//! A process is killed while its threads write and compact. Nothing that was acknowledged is lost.

use std::io::Write;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};
use std::{fs, thread};

use fastrand::Rng;
use hashkv::{Batch, Db, Reader, Scan, Writer};

use crate::common::{assert_sound, draw, for_each_seed, scaled, wait_until};
use crate::stage::Stage;

/// More threads than cores, so that some are killed while they wait for a lock or hold it asleep.
const LANES: usize = 8;

fn write_on_many_threads_and_compact(stage: &Stage) {
    let db = stage.open("");
    thread::scope(|scope| {
        for lane in (0..LANES).map(|number| stage.lane(number)) {
            let db = &db;
            scope.spawn(move || stage.repeat(|| lane.write(db).unwrap()));
        }
        loop {
            thread::sleep(Duration::from_millis(10));
            db.compact().unwrap();
        }
    });
}

/// Waits until the store has only the segments and blobs that it uses.
pub fn await_no_strays(db: &Db) {
    wait_until("stray files are gone", || {
        let stats = db.stats().unwrap();
        let names: Vec<_> = fs::read_dir(db.path()).unwrap().map(|entry| entry.unwrap().path()).collect();
        let count = |extension| names.iter().filter(|name| name.extension().unwrap() == extension).count();
        [count("log"), count("blob"), count("tmp")] == [stats.segments.len(), stats.blobs as usize, 0]
    });
}

pub fn kills_lose_nothing(stage: &Stage, options: &str) {
    let mut random = Rng::with_seed(1);
    let mut checkers: Vec<_> = (0..LANES).map(|number| stage.lane(number).checker()).collect();
    for kill in 0..scaled(15) {
        let mut writer = stage.start(0, options, write_on_many_threads_and_compact);
        if kill % 5 == 4 {
            // This one may die while it recovers.
            thread::sleep(Duration::from_micros(random.u64(..10_000)));
        } else {
            writer.run_for(random.u64(1..if options.contains("sync=always") { 200 } else { 3_000 }));
        }
        writer.kill();
        let db = stage.open(if random.bool() { "read_only=true" } else { "" });
        checkers.iter_mut().for_each(|checker| checker.check(&db));
    }
    assert_sound(&stage.store());
    await_no_strays(&stage.open(""));
}

#[test]
fn with_sync_never() {
    kills_lose_nothing(&Stage::new(), "sync=never");
}

#[test]
fn with_sync_interval() {
    kills_lose_nothing(&Stage::new(), "sync=interval");
}

#[test]
fn with_sync_always() {
    kills_lose_nothing(&Stage::new(), "sync=always");
}

#[test]
fn with_drawn_options() {
    // The lanes need all their keys, which this limit has room for.
    for_each_seed(3, |seed| {
        kills_lose_nothing(&Stage::new(), &draw::options(&mut Rng::with_seed(seed)).replace("1MiB", "8MiB"))
    });
}

#[test]
fn without_mappings() {
    kills_lose_nothing(&Stage::new(), "mmap=false");
}

#[test]
fn a_process_that_opens_and_closes_all_the_time_loses_nothing() {
    let (stage, mut random) = (Stage::new(), Rng::with_seed(2));
    // Enough of a log for each close to write a checkpoint.
    let db = stage.open("segment_size=1MiB");
    (0..5_000_u32).for_each(|key| db.put(&key.to_be_bytes(), &[0; 100]).unwrap());
    db.close().unwrap();
    let mut checker = stage.lane(0).checker();
    for _ in 0..scaled(10) {
        let mut writer = stage.start(0, "", |stage| {
            stage.repeat(|| {
                let db = stage.open("");
                (0..100).for_each(|_| stage.lane(0).write(&db).unwrap());
                db.compact().and_then(|()| db.close()).unwrap();
            })
        });
        writer.run_for(1);
        thread::sleep(Duration::from_micros(random.u64(..20_000)));
        writer.kill();
        let db = stage.open("read_only=true");
        checker.check(&db);
        assert!((0..5_000_u32).all(|key| db.contains(&key.to_be_bytes()).unwrap()));
    }
}

#[test]
fn concurrent_transfers_keep_their_sum_through_kills() {
    let (stage, mut random) = (Stage::new(), Rng::with_seed(3));
    for _ in 0..scaled(15) {
        let mut tellers = stage.start(0, "segment_size=4KiB", |stage| {
            let db = &stage.open("");
            thread::scope(|scope| {
                for teller in 0..3 {
                    scope.spawn(move || stage.repeat(|| stage.board().bank.transfer(db, teller)));
                }
            });
        });
        tellers.run_for(random.u64(100..2_000));
        tellers.kill();
        stage.board().bank.audit(&stage.open("read_only=true"));
    }
    assert!(stage.board().bank.acknowledged.load(SeqCst) > 100);
}

const HOUR: Duration = Duration::from_secs(3_600);

/// Gives nine keys a deadline, each in another way, and takes one away.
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
    let (stage, began) = (Stage::new(), SystemTime::now());
    let writer = stage.start_lingering(0, "sync=never", |stage| {
        let (db, ttl) = (stage.open(""), Some(HOUR));
        write_in_every_way(&db, ttl);
        let transaction = db.namespace("transaction").unwrap().transaction().unwrap();
        write_in_every_way(&transaction, ttl);
        transaction.commit().unwrap();
        for (key, len) in [(&b"batch"[..], 1), (b"batch blob", 5_000)] {
            let mut batch = Batch::new();
            batch.put_with_ttl(key, &vec![0; len], ttl).and_then(|()| db.write(&batch)).unwrap();
            let mut stream = db.create_value(&[b"streamed, not ", key].concat(), ttl).unwrap();
            stream.write_all(&vec![0; len]).unwrap();
            stream.commit().unwrap();
        }
        fs::write(stage.folder.join("deadlines"), format!("{:?}", deadlines(&db))).unwrap();
        stage.linger()
    });
    writer.kill();

    let (db, before) = (stage.open(""), fs::read_to_string(stage.folder.join("deadlines")).unwrap());
    let recovered = deadlines(&db);
    assert_eq!((format!("{recovered:?}"), recovered.len()), (before, 24));
    let expected = began + HOUR - Duration::from_secs(1)..SystemTime::now() + HOUR;
    for (key, deadline) in &recovered {
        assert!(deadline.map_or(key == b"removed", |at| expected.contains(&at)), "{}", key.escape_ascii());
    }
    db.compact().and_then(|()| db.close()).unwrap();
    assert_eq!(deadlines(&stage.open("")), recovered);
}
