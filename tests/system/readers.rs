//! Read-only processes beside a writer.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::SystemTime;

use fastrand::Rng;
use hashkv::{Db, ErrorKind, Reader, Writer};
use rustix::process::Signal;

use crate::common::{disk_usage, scaled, wait_until};
use crate::fixture::{Fixture, skip};

pub fn write_for_ever(fixture: &Fixture) {
    let db = fixture.open("");
    fixture.repeat(|| fixture.lane(fixture.number).write(&db).unwrap())
}

fn check_for_ever(fixture: &Fixture) {
    let db = fixture.open("read_only=true");
    let mut checker = fixture.lane(0).checker();
    fixture.repeat(|| checker.check(&db))
}

#[test]
fn readers_see_every_acknowledged_commit_through_the_writers_restarts() {
    let fixture = Fixture::new();
    let mut random = Rng::with_seed(7);
    fixture.open("");
    let mut readers =
        [(1, "mmap=true"), (2, "mmap=false")].map(|(number, mmap)| fixture.start(number, mmap, check_for_ever));
    let db = fixture.open("read_only=true");
    let mut checker = fixture.lane(0).checker();
    for restart in 0..scaled(9) as usize {
        let (snapshot, commits) = checker.during(|| db.snapshot().unwrap());
        let mut writer = fixture.start(0, ["", "shared=true", "mmap=false"][restart % 3], write_for_ever);
        writer.run_for(random.u64(500..3_000));
        for reader in &mut readers {
            reader.run_for(2);
        }
        writer.kill();
        if random.bool() {
            fixture.open("").compact().unwrap();
        }
        checker.check_stable(&snapshot, commits);
        checker.check(&db);
    }
    for reader in readers {
        reader.kill();
    }
}

/// Writes and compacts until every segment has been replaced many times.
pub fn churn(fixture: &Fixture, db: &Db) {
    for _ in 0..5 {
        for _ in 0..2_000 {
            fixture.lane(0).write(db).unwrap();
        }
        db.compact().unwrap();
    }
}

/// The removed files of the store that a process still has open or mapped.
fn removed_files_held_by(process: u32) -> usize {
    let descriptors = fs::read_dir(format!("/proc/{process}/fd")).unwrap();
    let open = descriptors.filter_map(|entry| fs::read_link(entry.unwrap().path()).ok());
    let mapped = fs::read_to_string(format!("/proc/{process}/maps")).unwrap();
    let names = open.map(|path| path.display().to_string()).chain(mapped.lines().map(str::to_owned));
    names.filter(|name| name.contains("/disk/store/") && name.ends_with("(deleted)")).count()
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it reads /proc")]
fn a_stopped_reader_blocks_nobody_and_keeps_only_what_its_snapshot_needs() {
    for options in ["mmap=true", "mmap=false"] {
        let fixture = Fixture::new();
        let db = fixture.open("");
        churn(&fixture, &db);
        let reader = fixture.start_and_wait_until_ready(1, options, |fixture| {
            let db = fixture.open("read_only=true");
            let mut checker = fixture.lane(0).checker();
            let (snapshot, commits) = checker.during(|| db.snapshot().unwrap());
            fixture.counters().rounds[1].store(1, SeqCst);
            fixture.wait_for_step(1);
            fixture.lane(0).checker().check(&db);
            checker.check_stable(&snapshot, commits);
        });
        reader.stop();
        let segments = db.stats().unwrap().segments.len();
        churn(&fixture, &db);
        // The churn wrote several megabytes.
        assert!(disk_usage(db.path()) < 1 << 20 && removed_files_held_by(reader.id()) <= segments);
        assert!(db.stats().unwrap().snapshot_bytes > 0);

        fixture.set_step(1);
        reader.signal(Signal::CONT);
        reader.finish();
        wait_until("the snapshot's files are gone", || db.stats().unwrap().snapshot_bytes == 0);
    }
}

#[test]
fn a_reader_stopped_at_any_instruction_blocks_nobody_and_catches_up() {
    let fixture = Fixture::new();
    let db = fixture.open("");
    let mut reader = fixture.start(1, "", |fixture| {
        let mut checker = fixture.lane(0).checker();
        fixture.repeat(|| checker.check(&fixture.open("read_only=true")))
    });
    for _ in 0..scaled(10) {
        reader.run_for(2);
        reader.stop();
        for _ in 0..1_000 {
            fixture.lane(0).write(&db).unwrap();
        }
        db.compact().unwrap();
        reader.signal(Signal::CONT);
    }
    reader.run_for(2);
    reader.kill();
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it reads /proc")]
fn an_idle_reader_closes_removed_files() {
    let fixture = Fixture::new();
    let db = fixture.open("");
    for _ in 0..1_000 {
        fixture.lane(0).write(&db).unwrap();
    }
    let mut reader = fixture.start_and_wait_until_ready(1, "read_only=true", |fixture| {
        let db = fixture.open("");
        fixture.lane(0).checker().check(&db);
        fixture.wait_to_be_killed()
    });
    churn(&fixture, &db);
    let id = reader.id();
    reader.wait_until("the reader holds no removed file", || removed_files_held_by(id) == 0);
}

fn contents(folder: &Path) -> BTreeMap<OsString, (SystemTime, Vec<u8>)> {
    let describe = |path: &Path| (path.metadata().unwrap().modified().unwrap(), fs::read(path).unwrap());
    fs::read_dir(folder)
        .unwrap()
        .map(Result::unwrap)
        .map(|entry| (entry.file_name(), describe(&entry.path())))
        .collect()
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// Switches from root, which ignores permissions, to the user `nobody`. The fixture's folders stay accessible.
fn give_up_root(fixture: &Fixture) {
    const NOBODY: u32 = 65_534;
    for folder in &[fixture.folder.clone(), fixture.disk()] {
        set_mode(folder, 0o755);
    }
    if rustix::process::geteuid().is_root() {
        // SAFETY: these calls take no pointer but a null one, for an empty list.
        let outcomes = unsafe { [libc::setgroups(0, std::ptr::null()), libc::setgid(NOBODY), libc::setuid(NOBODY)] };
        assert_eq!(outcomes, [0; 3]);
        // Changing the user clears the parent-death signal, so set it again.
        crate::fixture::set_parent_death_signal(Some(Signal::KILL));
    }
}

fn read_without_writing(fixture: &Fixture) {
    let db = fixture.open("read_only=true");
    fixture.lane(0).checker().check(&db);
    for refused in [db.put(b"key", b""), db.compact(), db.clear()] {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::ReadOnly);
    }
    assert_eq!(db.namespace("new").unwrap().count().unwrap(), 0);
    db.close().unwrap();
}

#[test]
fn a_reader_without_write_permission_reads_a_crashed_store_and_changes_nothing() {
    for has_lock_file in [true, false] {
        let fixture = Fixture::new();
        let mut writer = fixture.start(0, "", write_for_ever);
        writer.run_for(2_000);
        writer.kill();
        if !has_lock_file {
            fs::remove_file(fixture.store().join("hashkv.lock")).unwrap();
        }
        let before = contents(&fixture.store());
        read_without_writing(&fixture);
        assert!(contents(&fixture.store()) == before, "a reader that could have written did");

        for name in before.keys() {
            set_mode(&fixture.store().join(name), 0o444);
        }
        set_mode(&fixture.store(), 0o555);
        let reader = fixture.start(1, "", |fixture| {
            give_up_root(fixture);
            let error = crate::common::try_open(&fixture.store(), "").unwrap_err();
            assert_eq!(error.raw_os_error(), Some(libc::EACCES), "{error}");
            read_without_writing(fixture);
        });
        reader.finish();
        set_mode(&fixture.store(), 0o755);
    }
}

#[test]
fn a_reader_of_another_user_follows_the_writer() {
    if !rustix::process::geteuid().is_root() {
        return skip("becoming another user needs root");
    }
    let fixture = Fixture::new();
    let mut writer = fixture.start(0, "", |fixture| {
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
        write_for_ever(fixture);
    });
    writer.run_for(1);
    let mut reader = fixture.start(1, "", |fixture| {
        give_up_root(fixture);
        check_for_ever(fixture);
    });
    reader.run_for(1);
    writer.run_for(scaled(10_000));
    reader.run_for(10);
    reader.kill();
}
