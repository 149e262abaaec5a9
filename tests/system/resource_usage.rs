//! Resource usage. A closed store leaves no threads, descriptors or mappings, and an idle store does almost no work.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};
use std::{fs, thread};

use hashkv::{Db, ErrorKind, Reader, Scan, Writer};

use crate::common::wait_until;
use crate::fixture::{Fixture, in_own_process};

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
            // Only the index uses `MADV_DONTFORK`, which shows as the flag `dc`.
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
fn exercise(fixture: &Fixture, db: &Db) {
    for _ in 0..500 {
        fixture.lane(0).write(db).unwrap();
    }
    let bulk = db.namespace("bulk").unwrap();
    // A shard of up to two pages stays on the heap.
    let keys = 64 * rustix::param::page_size() as u32;
    for key in 0..keys {
        bulk.put(&key.to_le_bytes(), &[0; 40]).unwrap();
    }
    db.put(b"blob", &[0; 5_000]).unwrap();
    db.compact().unwrap();
    db.sync().unwrap();
}

#[track_caller]
fn await_footprint(before: &Footprint) {
    // A thread that has been joined can still be listed for a moment.
    wait_until("the threads are gone", || Footprint::of_this_process().threads == before.threads);
    assert_eq!(Footprint::of_this_process(), *before);
}

#[test]
fn close_frees_all_resources_even_if_handles_remain() {
    for options in ["", "mmap=false", "shared=true"] {
        in_own_process(options, |fixture| {
            let before = Footprint::of_this_process();
            let db = fixture.open("segment_size=32MiB");
            let follower = fixture.open("read_only=true");
            exercise(fixture, &db);
            fixture.lane(0).checker().check(&follower);
            let during = Footprint::of_this_process();
            assert!(during.file_mappings > 0 && during.index_mappings > 0 && during.threads > before.threads);

            let lingering = (db.clone(), follower.namespace("bulk").unwrap());
            let children = (db.snapshot().unwrap(), db.transaction().unwrap(), follower.scan(Scan::all()).unwrap());
            db.close().unwrap();
            follower.close().unwrap();
            drop(children);
            await_footprint(&before);
            assert_eq!(lingering.1.count().unwrap_err().kind(), ErrorKind::Closed);
        });
    }
}

#[test]
fn dropping_the_last_handle_or_failing_to_open_leaves_nothing_behind() {
    in_own_process("", |fixture| {
        let before = Footprint::of_this_process();
        let db = fixture.open("segment_size=32MiB");
        exercise(fixture, &db);
        assert!(crate::common::try_open(&fixture.store(), "").is_err());
        drop(db);
        await_footprint(&before);

        let cancelled =
            Db::open_with_progress(fixture.store(), Default::default(), &mut |_| std::ops::ControlFlow::Break(()));
        assert_eq!(cancelled.unwrap_err().kind(), ErrorKind::Cancelled);
        await_footprint(&before);
    });
}

#[test]
fn a_call_that_is_running_during_close_frees_the_remaining_resources_when_it_returns() {
    in_own_process("", |fixture| {
        let before = Footprint::of_this_process();
        let db = fixture.open("");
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
fn writes(fixture: &Fixture) -> ([String; 2], Vec<(u64, SystemTime)>) {
    let files = fs::read_dir(fixture.store()).unwrap().filter_map(|entry| entry.unwrap().metadata().ok());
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
fn an_idle_store_stops_writing_and_rarely_wakes() {
    let fixtures = ["", "shared=true", "sync=always"].map(|options| (Fixture::new(), options));
    let idlers = fixtures.each_ref().map(|(fixture, options)| {
        fixture.start(0, options, |fixture| {
            let db = fixture.open("");
            let _follower = fixture.open("read_only=true");
            for _ in 0..500 {
                fixture.lane(0).write(&db).unwrap();
            }
            db.put_with_ttl(b"expires much later", b"", Some(Duration::from_secs(9_999))).unwrap();
            thread::sleep(Duration::from_secs(2));
            wait_until("the store is at rest", || {
                let (began, before, [sleeps, ticks]) = (Instant::now(), writes(fixture), background_activity());
                // Only real threads have a rate of waking. `src/tests/idle.rs` shows that later rounds write nothing.
                thread::sleep(Duration::from_secs(3));
                let ([sleeps_now, ticks_now], seconds) = (background_activity(), began.elapsed().as_secs());
                writes(fixture) == before
                    && sleeps_now.wrapping_sub(sleeps) < 60 * seconds
                    && ticks_now.wrapping_sub(ticks) < 2 * seconds
            });
        })
    });
    for idler in idlers {
        idler.finish();
    }
}
