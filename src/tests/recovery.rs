//! Bugs in compaction and recovery that users of other log-structured stores have reported.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::{fs, thread};

use super::contents::Contents;
use super::fixture::{Fixture, kill, log_end, maintain, open_on, rotate, tuning};
use super::sim::{Crash, Fault, SimDisk, check_no_strays};
use crate::api::{Batch, Db, Reader, Scan, Writer};
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{Options, Progress};
use crate::log::{FileId, names};
use crate::sys::disk::RealDisk;

fn key(number: usize) -> Vec<u8> {
    format!("key {number:04}").into()
}

/// Leaves every segment half garbage, with tombstones and blobs, live and dead.
fn fill(db: &Db, keys: usize) {
    for number in 0..keys {
        db.put(&key(number), &vec![1; if number % 20 == 0 { 300 } else { 60 }]).unwrap();
        match number % 3 {
            0 => db.put(&key(number / 2), &[2; 60]).unwrap(),
            1 => _ = db.delete(&key(number / 3)).unwrap(),
            _ => {}
        }
    }
}

#[test]
fn a_key_stays_deleted_when_only_the_segment_of_its_tombstone_is_compacted() {
    let fixture = Fixture::new();
    let db = fixture.open("garbage_ratio=0.01").unwrap();
    for number in 0..15 {
        db.put(&key(number), &[1; 180]).unwrap();
    }
    rotate(&db);
    db.delete(&key(0)).unwrap();
    for _ in 0..24 {
        db.put(b"busy", &[2; 180]).unwrap();
    }
    let before = fixture.names(".log");
    maintain(&db);
    let after = fixture.names(".log");
    assert!(after.contains(&before[0]) && !after.contains(&before[1]), "{before:?} became {after:?}");
    db.close().unwrap();
    fixture.remove(names::CHECKPOINT);
    let db = fixture.open("").unwrap();
    assert_eq!((db.get(&key(0)).unwrap(), db.count().unwrap()), (None, 15));
}

#[test]
fn a_concurrent_compaction_never_overwrites_a_newer_write() {
    let fixture = Fixture::new();
    let db = fixture.open("").unwrap();
    let mut expected = BTreeMap::new();
    let mut rng = fastrand::Rng::with_seed(1);
    thread::scope(|scope| {
        let compactor = scope.spawn(|| {
            while db.stats().unwrap().compactions < 300 {
                db.compact().unwrap();
            }
        });
        while !compactor.is_finished() {
            let key = key(rng.usize(..100));
            let value = rng.u64(..).to_le_bytes().to_vec();
            assert_eq!(db.get(&key).unwrap(), expected.remove(&key));
            if rng.u8(..4) == 0 {
                db.delete(&key).unwrap();
            } else {
                db.put(&key, &value).unwrap();
                expected.insert(key, value);
            }
        }
    });
    kill(&db);
    let _ = fs::remove_file(fixture.path.join(names::CHECKPOINT));
    let found: BTreeMap<_, _> = fixture.open("").unwrap().scan(Scan::all()).unwrap().map(Result::unwrap).collect();
    assert_eq!(found, expected);
}

#[test]
fn a_crash_at_any_call_of_a_compaction_changes_nothing_and_leaves_no_stray_file() {
    let full = SimDisk::ordinary();
    let db = full.open("auto_compact=false").unwrap();
    fill(&db, 100);
    maintain(&db);
    let contents = Contents::of(&db).unwrap();
    db.close().unwrap();
    for calls_before_death in 0.. {
        let disk = full.after(Crash::Kill);
        let db = disk.open("").unwrap();
        disk.fail(Fault::Device, calls_before_death, usize::MAX / 2);
        let outcome = db.compact();
        for crash in [Crash::Kill, Crash::PowerCut, Crash::PowerCut] {
            let db = disk.after(crash).open("").unwrap();
            assert_eq!(Contents::of(&db).unwrap(), contents, "{crash:?} after {calls_before_death} calls");
            check_no_strays(&db);
        }
        if disk.machine().plan.errors == 0 {
            return assert!(outcome.is_ok() && calls_before_death > 20);
        }
    }
}

#[test]
fn a_scan_returns_each_key_once_while_compaction_removes_files() {
    // `checkpoint_gap` also decides whether a scan reads the log or the index.
    for (options, checkpoint_gap) in [("", 1), ("", u64::MAX), ("mmap=false", 1), ("mmap=false", u64::MAX)] {
        let fixture = Fixture::new();
        let db = open_on(RealDisk, &fixture.path, options, Tuning { checkpoint_gap, ..tuning() }).unwrap();
        fill(&db, 300);
        let expected: Vec<_> = db.scan(Scan::all().sorted()).unwrap().map(Result::unwrap).collect();
        let mut found = Vec::new();
        for (key, value) in db.scan(Scan::all()).unwrap().map(Result::unwrap) {
            db.put(&key, b"replaced").unwrap();
            if found.len() % 25 == 0 {
                db.compact().unwrap();
            }
            found.push((key, value));
        }
        found.sort();
        assert_eq!(found, expected);
        assert!(db.stats().unwrap().compactions > 10);
    }
}

#[test]
fn a_store_that_was_cleared_and_synced_is_empty_after_a_crash() {
    let disk = SimDisk::ordinary();
    let db = disk.open("auto_compact=false").unwrap();
    fill(&db, 100);
    maintain(&db);
    db.clear().unwrap();
    db.sync().unwrap();
    for crash in [Crash::Kill].into_iter().chain([Crash::PowerCut; 20]) {
        assert_eq!(Contents::of(&disk.after(crash).open("").unwrap()).unwrap(), Contents::default());
    }
}

#[test]
fn an_unsynced_tail_cut_or_zeroed_at_any_offset_loses_only_the_commits_from_there_on() {
    let fixture = Fixture::new();
    let db = fixture.open("").unwrap();
    db.put(b"synced", b"value").unwrap();
    db.sync().unwrap();
    let (segment, synced) = log_end(&db);
    let mut commits = vec![(synced, Contents::of(&db).unwrap())];
    for size in [1, 3, 1, 2] {
        let mut batch = Batch::new();
        for number in 0..size {
            batch
                .put(&key(number), &vec![commits.len() as u8; 9 + 200 * usize::from((size, number) == (3, 1))])
                .unwrap();
        }
        db.write(&batch).unwrap();
        commits.push((log_end(&db).1, Contents::of(&db).unwrap()));
    }
    let end = log_end(&db).1;
    kill(&db);
    let files = fixture.files();
    for (offset, is_cut) in (synced..end).flat_map(|offset| [(offset, true), (offset, false)]) {
        fixture.install(&files);
        fixture.edit(&segment, |bytes| if is_cut { bytes.truncate(offset) } else { bytes[offset..].fill(0) });
        let expected = &commits.iter().rfind(|(end, _)| *end <= offset).unwrap().1;
        let db = fixture.open("").unwrap();
        assert_eq!(&Contents::of(&db).unwrap(), expected, "at offset {offset}");
        db.put(b"later", b"value").unwrap();
        kill(&db);
        assert_eq!(fixture.open("").unwrap().count().unwrap(), expected.values.len() as u64 + 1);
    }
}

#[test]
fn after_a_kill_a_failed_write_is_absent_and_the_next_write_is_present() {
    let mut batch = Batch::new();
    for number in 0..40 {
        batch.put(&key(number), &vec![1; 162 + number]).unwrap();
    }
    for (options, fault) in [("mmap=false", Fault::Device), ("mmap=false", Fault::NoSpace), ("", Fault::NoSpace)] {
        let mut failures = 0;
        for calls_before in 0..60 {
            let disk = SimDisk::ordinary();
            let db = disk.open(options).unwrap();
            db.put(b"earlier", b"value").unwrap();
            disk.fail(fault, calls_before, 1);
            let outcome = db.write(&batch);
            disk.machine().plan.failure = None;
            if outcome.is_err() {
                failures += 1;
                // This record is as long as the batch's first, so it ends exactly where the batch's second record would
                // start.
                db.put(b"key next", &[2; 162]).unwrap();
                let db = disk.after(Crash::Kill).open("").unwrap();
                assert_eq!((db.count().unwrap(), db.contains(b"key next").unwrap()), (2, true));
            }
        }
        assert!(failures > 5);
    }
}

fn assert_opens_writes_and_compacts(fixture: &Fixture, mut contents: Contents) {
    let db = fixture.open("").unwrap();
    assert_eq!(Contents::of(&db).unwrap(), contents);
    fill(&db, 100);
    contents = Contents::of(&db).unwrap();
    db.compact().unwrap();
    db.close().unwrap();
    assert_eq!(Contents::of(&fixture.open("").unwrap()).unwrap(), contents);
    assert_eq!(crate::api::verify(&fixture.path).unwrap().damage, []);
}

#[test]
fn an_empty_newest_segment_does_no_harm() {
    for (is_previous_sealed, len) in [(true, 64), (true, 10), (true, 0), (false, 0)] {
        let fixture = Fixture::new();
        let db = fixture.open("").unwrap();
        fill(&db, 50);
        let contents = Contents::of(&db).unwrap();
        if is_previous_sealed {
            rotate(&db);
            fixture.edit(&log_end(&db).0, |bytes| bytes.truncate(len));
        } else {
            let position = db.instance.engine().unwrap().current_state().view.segments.active().limit();
            fs::write(fixture.path.join(FileId { position, tag: 7 }.segment_name()), b"").unwrap();
        }
        kill(&db);
        assert_opens_writes_and_compacts(&fixture, contents);
    }
}

#[test]
fn a_truncated_hint_does_no_harm() {
    for len in [0, 30, 64, 70, 150] {
        let fixture = Fixture::new();
        let db = fixture.open("auto_compact=false").unwrap();
        fill(&db, 50);
        maintain(&db);
        let contents = Contents::of(&db).unwrap();
        db.close().unwrap();
        fixture.remove(names::CHECKPOINT);
        fixture.edit(&fixture.names(".hint")[0], |bytes| bytes.truncate(len));
        assert_opens_writes_and_compacts(&fixture, contents);
    }
}

#[test]
fn a_large_store_replays_only_its_tail_after_a_crash() {
    let fixture = Fixture::new();
    let db = fixture.open("segment_size=64KiB").unwrap();
    for number in 0..20_000 {
        db.put(&key(number), &[1; 100]).unwrap();
    }
    maintain(&db);
    for number in 0..100 {
        db.put(&key(number), &[2; 100]).unwrap();
    }
    kill(&db);
    let replayed_bytes = || {
        let mut bytes = 0;
        let mut note = |progress: Progress| {
            bytes = progress.done_bytes;
            ControlFlow::Continue(())
        };
        let meter = &mut Meter::new(&mut note);
        let db = Db::open_on(Arc::new(RealDisk), &fixture.path, Options::default(), tuning(), meter).unwrap();
        assert_eq!((db.count().unwrap(), db.get(&key(99)).unwrap().unwrap()), (20_000, vec![2; 100]));
        kill(&db);
        bytes
    };
    assert!((12_000..13_000).contains(&replayed_bytes()));
    fixture.remove(names::CHECKPOINT);
    assert!(replayed_bytes() > 2_400_000);
}

#[test]
fn a_power_cut_in_the_first_blob_after_an_unfinished_creation_leaves_a_store_that_opens() {
    let healthy = SimDisk::ordinary();
    kill(&healthy.open("").unwrap());
    let calls = healthy.machine().plan.calls.len();
    for call in 0..calls {
        let disk = SimDisk::ordinary();
        disk.fail(Fault::Device, call, 1);
        if let Ok(db) = disk.open("") {
            kill(&db);
        }
        let disk = disk.after(Crash::Kill);
        let db = disk.open("").unwrap();
        let mut value = db.create_value(b"key", None).unwrap();
        value.write_all(&[1; 1_000]).unwrap();
        for _ in 0..40 {
            assert_eq!(disk.after(Crash::PowerCut).open("").unwrap().count().unwrap(), 0);
        }
    }
}
