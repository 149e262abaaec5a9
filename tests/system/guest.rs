//! A good guest: a closed store leaves nothing in its process, and an idle one does next to nothing.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};
use std::{fs, thread};

use hashkv::{Db, ErrorKind, Reader, Scan, Writer};

use crate::common::wait_until;
use crate::stage::{Stage, in_own_process};

#[derive(Debug, PartialEq)]
struct Footprint {
    threads: usize,
    descriptors: usize,
    file_mappings: usize,
    index_mappings: usize,
    signal_handlers: String,
}

impl Footprint {
    fn of_this_process() -> Self {
        let mappings = fs::read_to_string("/proc/self/smaps").unwrap();
        Self {
            threads: fs::read_dir("/proc/self/task").unwrap().count(),
            descriptors: fs::read_dir("/proc/self/fd").unwrap().count(),
            file_mappings: mappings.matches("/disk/store/").count(),
            // Nothing else in this program asks not to be copied by a fork.
            index_mappings: mappings.lines().filter(|line| line.starts_with("VmFlags") && line.contains(" dc")).count(),
            signal_handlers: field(Path::new("/proc/self/status"), "SigCgt"),
        }
    }
}

fn field(file: &Path, name: &str) -> String {
    field_in(&fs::read_to_string(file).unwrap(), name)
}

fn field_in(text: &str, name: &str) -> String {
    text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap().trim().to_owned()
}

/// Uses every kind of file, an index too large for the heap, and a burst that starts the thread that prepares pages.
fn exercise(stage: &Stage, db: &Db) {
    (0..500).for_each(|_| stage.lane(0).write(db).unwrap());
    let bulk = db.namespace("bulk").unwrap();
    // A shard of up to two pages stays on the heap.
    let keys = 64 * rustix::param::page_size() as u32;
    (0..keys).for_each(|key| bulk.put(&key.to_le_bytes(), &[0; 40]).unwrap());
    db.put(b"blob", &[0; 5_000]).unwrap();
    db.compact().and_then(|()| db.sync()).unwrap();
}

#[track_caller]
fn await_footprint(before: &Footprint) {
    // A thread that has been joined can still be listed for a moment.
    wait_until("the threads are gone", || Footprint::of_this_process().threads == before.threads);
    assert_eq!(Footprint::of_this_process(), *before);
}

#[test]
fn a_closed_store_leaves_nothing_behind_while_handles_linger() {
    for options in ["", "mmap=false", "shared=true"] {
        in_own_process(options, |stage| {
            let before = Footprint::of_this_process();
            let (db, follower) = (stage.open("segment_size=32MiB"), stage.open("read_only=true"));
            exercise(stage, &db);
            stage.lane(0).checker().check(&follower);
            let during = Footprint::of_this_process();
            assert!(during.file_mappings > 0 && during.index_mappings > 0 && during.threads > before.threads);

            let lingering = (db.clone(), follower.namespace("bulk").unwrap());
            let children = (db.snapshot().unwrap(), db.transaction().unwrap(), follower.scan(Scan::all()).unwrap());
            db.close().and_then(|()| follower.close()).unwrap();
            drop(children);
            await_footprint(&before);
            assert_eq!(lingering.1.count().unwrap_err().kind(), ErrorKind::Closed);
        });
    }
}

#[test]
fn dropping_the_last_handle_or_failing_to_open_leaves_nothing_behind() {
    in_own_process("", |stage| {
        let before = Footprint::of_this_process();
        let db = stage.open("segment_size=32MiB");
        exercise(stage, &db);
        assert!(crate::common::try_open(&stage.store(), "").is_err());
        drop(db);
        await_footprint(&before);

        let cancelled =
            Db::open_with_progress(stage.store(), Default::default(), &mut |_| std::ops::ControlFlow::Break(()));
        assert_eq!(cancelled.unwrap_err().kind(), ErrorKind::Cancelled);
        await_footprint(&before);
    });
}

#[test]
fn a_call_that_outlasts_the_close_frees_the_rest_as_it_leaves() {
    in_own_process("", |stage| {
        let (before, db) = (Footprint::of_this_process(), stage.open(""));
        db.put(b"key", b"value").unwrap();
        let mut close_meanwhile = |value: &[u8]| {
            thread::scope(|scope| scope.spawn(|| db.close().unwrap()).join().unwrap());
            assert_eq!(value, b"value");
        };
        assert!(db.get_with(b"key", &mut close_meanwhile).unwrap());
        await_footprint(&before);
    });
}

/// The process's counts of writes, through calls and through mappings, and each file's size and time.
fn writes(stage: &Stage) -> ([String; 2], Vec<(u64, SystemTime)>) {
    let files = fs::read_dir(stage.store()).unwrap().filter_map(|entry| entry.unwrap().metadata().ok());
    let counts = ["syscw", "write_bytes"].map(|name| field(Path::new("/proc/self/io"), name));
    (counts, files.map(|file| (file.len(), file.modified().unwrap())).collect())
}

/// How often the store's threads have gone to sleep, and the clock ticks of processor time that they have taken.
fn background_activity() -> [u64; 2] {
    let threads = fs::read_dir("/proc/self/task").unwrap().map(|entry| entry.unwrap().path());
    // A spare thread may leave meanwhile.
    let activity = threads.filter_map(|thread| {
        let status =
            fs::read_to_string(thread.join("status")).ok().filter(|text| field_in(text, "Name") == "hashkv")?;
        let times = fs::read_to_string(thread.join("stat")).ok()?;
        let ticks: u64 = times.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum();
        Some([field_in(&status, "voluntary_ctxt_switches").parse().unwrap(), ticks])
    });
    activity.reduce(|sum: [u64; 2], more| [sum[0] + more[0], sum[1] + more[1]]).unwrap()
}

#[test]
fn an_idle_store_comes_to_rest_and_rarely_wakes() {
    let stages = ["", "shared=true", "sync=always"].map(|options| (Stage::new(), options));
    let idlers = stages.each_ref().map(|(stage, options)| {
        stage.start(0, options, |stage| {
            let (db, _follower) = (stage.open(""), stage.open("read_only=true"));
            (0..500).for_each(|_| stage.lane(0).write(&db).unwrap());
            db.put_with_ttl(b"expires much later", b"", Some(Duration::from_secs(9_999))).unwrap();
            thread::sleep(Duration::from_secs(2));
            wait_until("the store is at rest", || {
                let (began, before, [sleeps, ticks]) = (Instant::now(), writes(stage), background_activity());
                // Only real threads have a rate of waking. `src/tests/idle.rs` shows that later rounds write nothing.
                thread::sleep(Duration::from_secs(3));
                let ([sleeps_now, ticks_now], seconds) = (background_activity(), began.elapsed().as_secs());
                writes(stage) == before
                    && sleeps_now.wrapping_sub(sleeps) < 60 * seconds
                    && ticks_now.wrapping_sub(ticks) < 2 * seconds
            });
        })
    });
    idlers.into_iter().for_each(|idler| idler.finish());
}
