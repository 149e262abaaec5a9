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
use crate::stage::{Stage, skip};

pub fn write_for_ever(stage: &Stage) {
    let db = stage.open("");
    stage.repeat(|| stage.lane(stage.number).write(&db).unwrap())
}

fn check_for_ever(stage: &Stage) {
    let (db, mut checker) = (stage.open("read_only=true"), stage.lane(0).checker());
    stage.repeat(|| checker.check(&db))
}

#[test]
fn readers_see_every_acknowledged_commit_through_the_writers_restarts() {
    let (stage, mut random) = (Stage::new(), Rng::with_seed(7));
    stage.open("");
    let mut readers =
        [(1, "mmap=true"), (2, "mmap=false")].map(|(number, mmap)| stage.start(number, mmap, check_for_ever));
    let (db, mut checker) = (stage.open("read_only=true"), stage.lane(0).checker());
    for restart in 0..scaled(9) as usize {
        let (snapshot, commits) = checker.during(|| db.snapshot().unwrap());
        let mut writer = stage.start(0, ["", "shared=true", "mmap=false"][restart % 3], write_for_ever);
        writer.run_for(random.u64(500..3_000));
        readers.iter_mut().for_each(|reader| reader.run_for(2));
        writer.kill();
        if random.bool() {
            stage.open("").compact().unwrap();
        }
        checker.check_frozen(&snapshot, commits);
        checker.check(&db);
    }
    readers.into_iter().for_each(|reader| reader.kill());
}

/// Writes and compacts until every segment has been replaced many times.
pub fn churn(stage: &Stage, db: &Db) {
    for _ in 0..5 {
        (0..2_000).for_each(|_| stage.lane(0).write(db).unwrap());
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
        let stage = Stage::new();
        let db = stage.open("");
        churn(&stage, &db);
        let reader = stage.start_lingering(1, options, |stage| {
            let (db, mut checker) = (stage.open("read_only=true"), stage.lane(0).checker());
            let (snapshot, commits) = checker.during(|| db.snapshot().unwrap());
            stage.board().rounds[1].store(1, SeqCst);
            stage.await_cue(1);
            stage.lane(0).checker().check(&db);
            checker.check_frozen(&snapshot, commits);
        });
        reader.stop();
        let segments = db.stats().unwrap().segments.len();
        churn(&stage, &db);
        // The churn wrote several megabytes.
        assert!(disk_usage(db.path()) < 1 << 20 && removed_files_held_by(reader.id()) <= segments);
        assert!(db.stats().unwrap().snapshot_bytes > 0);

        stage.cue(1);
        reader.signal(Signal::CONT);
        reader.finish();
        wait_until("the snapshot's files are gone", || db.stats().unwrap().snapshot_bytes == 0);
    }
}

#[test]
fn a_reader_stopped_at_any_instruction_blocks_nobody_and_catches_up() {
    let stage = Stage::new();
    let db = stage.open("");
    let mut reader = stage.start(1, "", |stage| {
        let mut checker = stage.lane(0).checker();
        stage.repeat(|| checker.check(&stage.open("read_only=true")))
    });
    for _ in 0..scaled(10) {
        reader.run_for(2);
        reader.stop();
        (0..1_000).for_each(|_| stage.lane(0).write(&db).unwrap());
        db.compact().unwrap();
        reader.signal(Signal::CONT);
    }
    reader.run_for(2);
    reader.kill();
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it reads /proc")]
fn an_idle_reader_lets_go_of_removed_files() {
    let stage = Stage::new();
    let db = stage.open("");
    (0..1_000).for_each(|_| stage.lane(0).write(&db).unwrap());
    let mut reader = stage.start_lingering(1, "read_only=true", |stage| {
        let db = stage.open("");
        stage.lane(0).checker().check(&db);
        stage.linger()
    });
    churn(&stage, &db);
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

/// Root may write to anything, so it becomes the user that owns nothing. The stage's folders stay open to that user.
fn give_up_root(stage: &Stage) {
    const NOBODY: u32 = 65_534;
    [stage.folder.clone(), stage.disk()].iter().for_each(|folder| set_mode(folder, 0o755));
    if rustix::process::geteuid().is_root() {
        // SAFETY: these calls take no pointer but a null one, for an empty list.
        let outcomes = unsafe { [libc::setgroups(0, std::ptr::null()), libc::setgid(NOBODY), libc::setuid(NOBODY)] };
        assert_eq!(outcomes, [0; 3]);
        // A change of user has cleared this.
        crate::stage::on_parents_death(Some(Signal::KILL));
    }
}

fn read_without_writing(stage: &Stage) {
    let db = stage.open("read_only=true");
    stage.lane(0).checker().check(&db);
    for refused in [db.put(b"key", b""), db.compact(), db.clear()] {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::ReadOnly);
    }
    assert_eq!(db.namespace("new").unwrap().count().unwrap(), 0);
    db.close().unwrap();
}

#[test]
fn a_reader_without_write_permission_reads_a_crashed_store_and_changes_nothing() {
    for has_lock_file in [true, false] {
        let stage = Stage::new();
        let mut writer = stage.start(0, "", write_for_ever);
        writer.run_for(2_000);
        writer.kill();
        if !has_lock_file {
            fs::remove_file(stage.store().join("hashkv.lock")).unwrap();
        }
        let before = contents(&stage.store());
        read_without_writing(&stage);
        assert!(contents(&stage.store()) == before, "a reader that could have written did");

        before.keys().for_each(|name| set_mode(&stage.store().join(name), 0o444));
        set_mode(&stage.store(), 0o555);
        let reader = stage.start(1, "", |stage| {
            give_up_root(stage);
            let error = crate::common::try_open(&stage.store(), "").unwrap_err();
            assert_eq!(error.raw_os_error(), Some(libc::EACCES), "{error}");
            read_without_writing(stage);
        });
        reader.finish();
        set_mode(&stage.store(), 0o755);
    }
}

#[test]
fn a_reader_of_another_user_follows_the_writer() {
    if !rustix::process::geteuid().is_root() {
        return skip("becoming another user needs root");
    }
    let stage = Stage::new();
    let mut writer = stage.start(0, "", |stage| {
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
        write_for_ever(stage);
    });
    writer.run_for(1);
    let mut reader = stage.start(1, "", |stage| {
        give_up_root(stage);
        check_for_ever(stage);
    });
    reader.run_for(1);
    writer.run_for(scaled(10_000));
    reader.run_for(10);
    reader.kill();
}
