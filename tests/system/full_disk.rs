//! A disk that really fills up: an error, never a signal, and a way out.

use std::fs::{self, File};
use std::io::Write;

use hashkv::{Batch, Db, ErrorKind, Reader, Result, Writer};

use crate::common::{assert_sound, disk_usage, wait_until};
use crate::mounts::Mount;
use crate::stage::{Stage, in_own_process};

const DISK_MEBIBYTES: u64 = 16;

fn value(key: u32) -> Vec<u8> {
    key.to_le_bytes().repeat(if key % 500 == 499 { 2_000 } else { 60 })
}

pub fn put(db: &Db, key: u32) -> Result<()> {
    db.put(&key.to_le_bytes(), &value(key))
}

#[track_caller]
fn assert_full<T>(outcome: Result<T>) {
    let error = outcome.map(drop).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::DiskFull, "{error}");
}

/// Puts keys from `first` on until the disk is full, and returns the one that failed.
pub fn put_until_full(db: &Db, first: u32) -> u32 {
    let (key, outcome) = (first..).map(|key| (key, put(db, key))).find(|(_, outcome)| outcome.is_err()).unwrap();
    assert_full(outcome);
    key
}

#[track_caller]
pub fn assert_holds(db: &Db, keys: impl Iterator<Item = u32>) {
    let checked = keys.inspect(|&key| assert_eq!(db.get(&key.to_le_bytes()).unwrap(), Some(value(key)))).count();
    assert_eq!(db.count().unwrap(), checked as u64);
}

/// Another program takes every block that is free.
pub fn hog_the_disk(stage: &Stage) {
    let mut hog = File::options().create(true).append(true).open(stage.disk().join("hog")).unwrap();
    while hog.write_all(&vec![1; 1 << 20]).is_ok() {}
    for _ in 0..2 {
        while hog.write_all(&[1; 4_096]).is_ok() {}
        // ext4 hands out the blocks of removed files only once its journal has been written.
        rustix::fs::syncfs(&hog).unwrap();
    }
}

/// Takes all but about this much of the free space, in one call.
pub fn leave_free(stage: &Stage, name: &str, bytes: u64) {
    let file = File::create(stage.disk().join(name)).unwrap();
    // Btrfs counts the blocks of removed files as free only after a commit.
    rustix::fs::syncfs(&file).unwrap();
    let space = rustix::fs::fstatvfs(&file).unwrap();
    let mut len = (space.f_bavail * space.f_frsize).saturating_sub(bytes);
    while len > 0 && rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, len).is_err() {
        len = len.saturating_sub(64 << 10);
    }
}

pub fn release_the_disk(stage: &Stage) {
    fs::remove_file(stage.disk().join("hog")).unwrap();
}

fn writes_fail_reads_go_on_and_room_ends_it(stage: &Stage) {
    let db = stage.open("");
    (0..2_000).for_each(|key| put(&db, key).unwrap());
    hog_the_disk(stage);
    let keys = put_until_full(&db, 2_000);
    let mut batch = Batch::new();
    (0..20_000_u32).for_each(|key| batch.put(&key.to_le_bytes(), &[0; 200]).unwrap());
    assert_full(db.write(&batch));
    assert_full(db.put(b"blob", &vec![0; 4 << 20]));
    assert_holds(&db, 0..keys);

    release_the_disk(stage);
    (keys..keys + 2_000).for_each(|key| put(&db, key).unwrap());
    db.close().unwrap();
    assert_holds(&stage.open(""), 0..keys + 2_000);
}

fn compaction_and_close_lose_nothing(stage: &Stage) {
    let db = stage.open("auto_compact=false");
    (0..10_000).for_each(|key| put(&db, key).unwrap());
    (0..10_000_u32).step_by(2).for_each(|key| assert!(db.delete(&key.to_le_bytes()).unwrap()));
    // The hog takes whatever the store frees, its reserve included.
    let outcome = db.compact_with_progress(&mut |_| {
        hog_the_disk(stage);
        std::ops::ControlFlow::Continue(())
    });
    assert_full(outcome);
    assert_holds(&db, (1..10_000).step_by(2));
    hog_the_disk(stage);
    db.close().unwrap();
    hog_the_disk(stage);

    let db = stage.open("auto_compact=false");
    assert_holds(&db, (1..10_000).step_by(2));
    release_the_disk(stage);
    db.compact().unwrap();
    assert_eq!(db.stats().unwrap().dead_bytes, 0);
    assert_holds(&db, (1..10_000).step_by(2));
}

fn a_full_store_is_opened_emptied_and_compacted(stage: &Stage) {
    // It fills the disk and is killed, so that the next open has to recover it.
    let filler = stage.start_lingering(1, &stage.options, |stage| {
        let db = stage.open("");
        put_until_full(&db, 0);
        stage.linger()
    });
    filler.kill();
    hog_the_disk(stage);

    let db = stage.open("auto_compact=false");
    let keys = db.count().unwrap() as u32;
    assert!(keys > 10_000, "only {keys} keys fitted");
    assert_holds(&db, 0..keys);
    (0..keys).for_each(|key| assert!(db.delete(&key.to_le_bytes()).unwrap()));
    db.compact().unwrap();
    assert!(disk_usage(db.path()) < 1 << 20);
    (0..keys / 2).for_each(|key| put(&db, key).unwrap());
}

fn deleting_makes_room_unprompted(stage: &Stage) {
    let db = stage.open("");
    let keys = put_until_full(&db, 0);
    (0..keys).step_by(3).for_each(|key| assert!(db.delete(&key.to_le_bytes()).unwrap()));
    for key in (0..keys / 3).step_by(3) {
        wait_until("there is room again", || put(&db, key).map_err(|error| assert_full::<()>(Err(error))).is_ok());
    }
    assert_holds(&db, (0..keys).filter(|key| key % 3 != 0 || *key < keys / 3));
}

fn every_scenario(stage: &Stage, mount: Option<Mount>) {
    let Some(_mount) = mount else { return };
    leave_free(stage, "ballast", DISK_MEBIBYTES << 20);
    for scenario in [
        writes_fail_reads_go_on_and_room_ends_it,
        compaction_and_close_lose_nothing,
        a_full_store_is_opened_emptied_and_compacted,
        deleting_makes_room_unprompted,
    ] {
        // XFS cannot create a file on a full disk.
        File::create(stage.disk().join("hog")).unwrap();
        scenario(stage);
        assert_sound(&stage.store());
        fs::remove_dir_all(stage.store()).unwrap();
    }
}

#[test]
fn on_tmpfs() {
    for options in ["", "mmap=false", "shared=true", "sync=always"] {
        in_own_process(&format!("segment_size=32MiB,{options}"), |stage| {
            every_scenario(stage, Mount::tmpfs(stage, DISK_MEBIBYTES))
        });
    }
}

#[test]
fn on_ext4() {
    in_own_process("segment_size=32MiB", |stage| every_scenario(stage, Mount::ext4(stage, DISK_MEBIBYTES)));
}

#[test]
fn on_ext4_without_fallocate() {
    in_own_process("segment_size=32MiB", |stage| {
        every_scenario(stage, Mount::ext4_without_fallocate(stage, DISK_MEBIBYTES))
    });
}

#[test]
fn on_xfs() {
    in_own_process("segment_size=32MiB", |stage| every_scenario(stage, Mount::xfs(stage, 300)));
}

#[test]
fn on_btrfs() {
    in_own_process("segment_size=32MiB", |stage| every_scenario(stage, Mount::btrfs(stage, 128)));
}

/// A power cut can leave the lock file its length, and no block.
#[test]
fn a_lock_file_that_is_a_hole_raises_no_signal() {
    in_own_process("", |stage| {
        let Some(_mount) = Mount::ext4_without_fallocate(stage, DISK_MEBIBYTES) else { return };
        put(&stage.open(""), 0).unwrap();
        File::create(stage.store().join("hashkv.lock")).unwrap().set_len(4_096).unwrap();
        hog_the_disk(stage);
        assert_full(crate::common::try_open(&stage.store(), ""));
        assert_holds(&stage.open("read_only=true"), 0..1);
        release_the_disk(stage);
        assert_holds(&stage.open(""), 0..1);
    });
}
