//! Preparing the log ahead of the writers. The tests do the background task's work themselves.

use std::fs;

use super::contents::Contents;
use super::fixture::{Fixture, kill};
use super::sim::{Call, SimDisk};
use crate::api::{Db, Writer, repair};
use crate::log::names;

const OPTIONS: &str = "segment_size=256KiB";

fn put(db: &Db, key: u32) {
    db.put(&key.to_be_bytes(), &[7; 150]).unwrap();
}

fn prepare(db: &Db) {
    db.instance.engine().unwrap().prepare_log();
}

/// Writes until a spare segment exists.
fn write_until_there_is_a_spare(fixture: &Fixture, db: &Db) {
    for round in 0..100 {
        for key in round * 50..round * 50 + 50 {
            put(db, key);
        }
        prepare(db);
        if fixture.names(".log").len() > db.stats().unwrap().segments.len() {
            return;
        }
    }
    panic!("no spare segment was made");
}

#[test]
fn a_writer_makes_no_disk_call_while_the_log_is_prepared_ahead() {
    let disk = SimDisk::ordinary();
    disk.machine().file_system.free_bytes = 8 << 30;
    let db = disk.open(OPTIONS).unwrap();
    let mut calls = Vec::new();
    for round in 0..300 {
        let before = disk.machine().plan.calls.len();
        for key in round * 20..round * 20 + 20 {
            put(&db, key);
        }
        if round >= 100 {
            calls.extend_from_slice(&disk.machine().plan.calls[before..]);
        }
        prepare(&db);
    }
    assert!(db.stats().unwrap().segments.len() >= 4);
    assert_eq!(calls, []);
}

#[test]
fn without_a_mapping_a_commit_is_one_call() {
    let disk = SimDisk::ordinary();
    let db = disk.open("segment_size=256KiB,mmap=false").unwrap();
    put(&db, 0);
    let before = disk.machine().plan.calls.len();
    for key in 1..=10 {
        put(&db, key);
    }
    assert_eq!(disk.machine().plan.calls[before..], [Call::Write; 10]);
}

#[test]
fn a_spare_segment_is_removed_by_a_close_and_by_the_open_after_a_kill() {
    for end in [kill, |db: &Db| db.close().unwrap()] {
        let fixture = Fixture::on_disk();
        let db = fixture.open(OPTIONS).unwrap();
        write_until_there_is_a_spare(&fixture, &db);
        let contents = Contents::of(&db).unwrap();
        end(&db);
        let db = fixture.open(OPTIONS).unwrap();
        assert_eq!(fixture.names(".log").len(), db.stats().unwrap().segments.len());
        assert!(Contents::of(&db).unwrap() == contents);
    }
}

#[test]
fn repair_without_a_manifest_does_not_take_a_spare_segment_for_a_loss() {
    let fixture = Fixture::on_disk();
    let db = fixture.open(OPTIONS).unwrap();
    write_until_there_is_a_spare(&fixture, &db);
    let contents = Contents::of(&db).unwrap();
    let files = fixture.files();
    kill(&db);
    fixture.install(&files);
    fixture.remove(names::MANIFEST);
    let report = repair(&fixture.path, &fixture.copy).unwrap();
    assert_eq!((report.lost_bytes, report.suspect_keys.len()), (0, 0));
    assert!(Contents::of(&fixture.open_copy()).unwrap() == contents);
}

#[test]
#[cfg_attr(any(target_os = "macos", hashkv_posix), ignore = "this back end allocates no blocks ahead")]
fn prepared_space_is_given_back_once_the_writers_slow_down() {
    let fixture = Fixture::on_disk();
    let db = fixture.open("segment_size=32MiB").unwrap();
    for round in 0..100 {
        for key in round * 200..round * 200 + 200 {
            put(&db, key);
        }
        prepare(&db);
    }
    let engine = db.instance.engine().unwrap();
    let active = engine.current_state().view.segments.active().clone();
    let unused = || fs::metadata(fixture.path.join(active.id.segment_name())).unwrap().len() - active.len();
    engine.trim_if_slowed_down(10 << 20);
    assert!(unused() > 0);
    engine.trim_if_slowed_down(0);
    assert_eq!(unused(), 0);
}
