//! Failed syncs and reads, and file systems that lack a required feature.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::mpsc;

use super::contents::Contents;
use super::fixture::{open_on, tuning};
use super::sim::{Call, Crash, Fault, FileSystem, Plan, SimDisk};
use crate::api::{Db, Reader, Writer};
use crate::base::ErrorKind;
use crate::fs::{Access, SyncPoint};

/// Writes a record of several sectors and a blob.
fn write(db: &Db, byte: u8) {
    for key in 0..10 {
        db.put(&[key], &[byte; 150]).unwrap();
    }
    db.put(b"blob", &[byte; 3_000]).unwrap();
}

/// Runs `test` once for each sync that `action` makes after `prepare`, with that sync failed.
fn fail_each_sync(
    prepare: impl Fn(&Db),
    action: impl Fn(&Db) -> crate::base::Result<()>,
    test: impl Fn(&SimDisk, &Db),
) {
    let run = |failing_call: Option<usize>| {
        let disk = SimDisk::ordinary();
        let db = disk.open("").unwrap();
        prepare(&db);
        let start = disk.machine().plan.calls.len();
        if let Some(call) = failing_call {
            disk.fail(Fault::Device, call, 1);
        }
        let _ = action(&db);
        if failing_call.is_some() {
            test(&disk, &db);
        }
        disk.machine().plan.calls.split_off(start)
    };
    let syncs: Vec<_> = run(None).into_iter().enumerate().filter(|(_, call)| *call == Call::Sync).collect();
    assert!(syncs.len() >= 3);
    for (number, _) in syncs {
        drop(run(Some(number)));
    }
}

#[test]
fn after_a_failed_sync_writes_are_refused_and_a_reopening_makes_the_commits_durable() {
    let test = |disk: &SimDisk, db: &Db| {
        assert_eq!(db.put(b"key", b"").unwrap_err().kind(), ErrorKind::NeedsReopen);
        let contents = Contents::of(db).unwrap();
        let _ = db.close();
        disk.open("").unwrap().sync().unwrap();
        assert_eq!(Contents::of(&disk.after(Crash::PowerCut).open("").unwrap()).unwrap(), contents);
    };
    fail_each_sync(|db| write(db, 1), Db::sync, test);
}

#[test]
fn a_sync_fails_if_a_concurrent_sync_in_another_process_fails() {
    let disk = SimDisk::ordinary();
    let [db, other] = [(); 2].map(|()| disk.open("shared=true").unwrap());
    for key in 0..10 {
        db.put(&[key], &[1; 150]).unwrap();
    }
    let failing_disk = disk.clone();
    let failing = other.clone();
    disk.before_next(Call::Sync, move || {
        let full_disk = failing_disk.clone();
        failing_disk.before_next(Call::Sync, move || full_disk.fail(Fault::NoSpace, 0, usize::MAX / 2));
        assert_eq!(failing.sync().unwrap_err().kind(), ErrorKind::DiskFull);
        failing_disk.machine().plan.failure = None;
    });
    // The pages are marked clean by now, so this process's own sync succeeds without writing them.
    assert_eq!(db.sync().unwrap_err().kind(), ErrorKind::NeedsReopen);
    let contents = Contents::of(&db).unwrap();
    let _ = (db.close(), other.close());
    disk.open("").unwrap().sync().unwrap();
    assert_eq!(Contents::of(&disk.after(Crash::PowerCut).open("").unwrap()).unwrap(), contents);
}

#[test]
fn a_sync_is_durable_even_if_another_writer_has_not_yet_reported_its_failed_sync() {
    let disk = SimDisk::ordinary();
    let [db, stalled, bystander] =
        ["shared=true", "shared=true", "read_only=true"].map(|options| disk.open(options).unwrap());
    for key in 0..10 {
        db.put(&[key], &[1; 150]).unwrap();
    }
    let machine = disk.clone();
    let (sender, survivors) = mpsc::channel();
    disk.before_next(Call::Sync, move || {
        // Simulate the stalled writer's sync: it has failed and marked the pages clean, but has not returned yet.
        let folder = bystander.instance.engine().unwrap().context().folder.clone();
        let file = folder.file(&db.stats().unwrap().segments[0].file, Access::Write).unwrap();
        machine.fail(Fault::Device, 0, 1);
        file.sync(SyncPoint::Segment).unwrap_err();
        db.sync().unwrap();
        sender.send(machine.after(Crash::PowerCut).open("").and_then(|db| db.count())).unwrap();
    });
    stalled.sync().unwrap();
    assert_eq!(survivors.recv().unwrap().unwrap(), 10);
}

#[test]
fn a_compaction_returns_the_error_if_it_cannot_read_another_writers_commits() {
    let disk = SimDisk::ordinary();
    let [db, other] = [(); 2].map(|()| disk.open("shared=true,mmap=false").unwrap());
    for byte in 0..5 {
        write(&db, byte);
    }
    let mut other = Some(other);
    let outcome = db.compact_with_progress(&mut |_| {
        if let Some(other) = other.take() {
            other.put(b"key", b"value").unwrap();
            other.close().unwrap();
            disk.fail(Fault::Device, 0, 1);
            // The read recovers from the failure by reloading the index, and the compaction cannot continue after that.
            assert!(db.contains(b"key").unwrap());
        }
        ControlFlow::Continue(())
    });
    let error = outcome.unwrap_err();
    assert_eq!((error.kind(), error.raw_os_error()), (ErrorKind::Io, Some(libc::EIO)), "{error}");
    db.compact().unwrap();
    assert_eq!(db.count().unwrap(), 12);
}

#[test]
fn a_backup_that_follows_a_failed_sync_is_durable() {
    let back_up = |db: &Db| db.backup("/backup").map(drop);
    let prepare = |db: &Db| {
        write(db, 1);
        back_up(db).unwrap();
        write(db, 2);
    };
    fail_each_sync(prepare, back_up, |disk, db| {
        back_up(db).unwrap();
        let backup = open_on(disk.after(Crash::PowerCut), Path::new("/backup"), "", tuning()).unwrap();
        assert_eq!(Contents::of(&backup).unwrap(), Contents::of(db).unwrap());
    });
}

#[test]
fn synced_writes_are_durable_after_a_kill_at_any_call_of_store_creation() {
    for calls_before_death in 0.. {
        let first = SimDisk::ordinary();
        first.fail(Fault::Device, calls_before_death, usize::MAX / 2);
        if first.open("").is_ok() {
            return assert!(calls_before_death > 10);
        }
        let second = first.after(Crash::Kill);
        let db = second.open("sync=always").unwrap();
        db.put(b"key", b"value").unwrap();
        assert!((0..8).all(|_| second.after(Crash::PowerCut).open("").unwrap().contains(b"key").unwrap()));
    }
}

#[test]
fn a_file_system_without_locks_or_shared_mappings_is_refused() {
    let without_locks = FileSystem { has_locks: false, ..FileSystem::ORDINARY };
    let without_mappings = FileSystem { has_shared_mappings: false, ..FileSystem::ORDINARY };
    for (file_system, missing_feature) in [(without_locks, "locks"), (without_mappings, "shared mappings")] {
        let new = SimDisk::new(file_system, Plan::default(), 0);
        let moved = SimDisk::ordinary();
        write(&moved.open("").unwrap(), 1);
        moved.machine().file_system = file_system;
        for (disk, options) in [(&new, ""), (&moved, ""), (&moved, "mmap=false"), (&moved, "read_only=true")] {
            let error = disk.open(options).unwrap_err();
            assert!(
                error.kind() == ErrorKind::UnsupportedFileSystem && error.to_string().contains(missing_feature),
                "{error}"
            );
        }
        moved.machine().file_system = FileSystem::ORDINARY;
        assert_eq!(moved.open("").unwrap().count().unwrap(), 11);
    }
}
