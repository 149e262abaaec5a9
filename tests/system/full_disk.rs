//! A real full disk. Writes must return an error and never raise a signal, and the store must be able to recover.

use std::fs::{self, File};
use std::io::Write;

use hashkv::{Batch, Db, ErrorKind, Reader, Result, Writer};

use crate::common::{assert_no_damage, disk_usage, wait_until};
use crate::fixture::{Fixture, in_own_process};
use crate::mounts::Mount;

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
    let mut checked = 0;
    for key in keys {
        assert_eq!(db.get(&key.to_le_bytes()).unwrap(), Some(value(key)));
        checked += 1;
    }
    assert_eq!(db.count().unwrap(), checked);
}

/// Uses up every free block with a file named `hog`, as another program might.
pub fn fill_the_disk(fixture: &Fixture) {
    let mut hog = File::options().create(true).append(true).open(fixture.disk().join("hog")).unwrap();
    while hog.write_all(&vec![1; 1 << 20]).is_ok() {}
    for _ in 0..2 {
        while hog.write_all(&[1; 4_096]).is_ok() {}
        // ext4 hands out the blocks of removed files only once its journal has been written.
        rustix::fs::syncfs(&hog).unwrap();
    }
}

/// Allocates a file so large that only about `bytes` of free space remain.
pub fn leave_free(fixture: &Fixture, name: &str, bytes: u64) {
    let file = File::create(fixture.disk().join(name)).unwrap();
    // Btrfs counts the blocks of removed files as free only after a commit.
    rustix::fs::syncfs(&file).unwrap();
    let space = rustix::fs::fstatvfs(&file).unwrap();
    let mut len = (space.f_bavail * space.f_frsize).saturating_sub(bytes);
    while len > 0 && rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, len).is_err() {
        len = len.saturating_sub(64 << 10);
    }
}

pub fn release_the_disk(fixture: &Fixture) {
    let hog = fixture.disk().join("hog");
    // XFS frees the blocks of a removed file in the background, but those of a truncated file at once.
    File::options().write(true).open(&hog).unwrap().set_len(0).unwrap();
    fs::remove_file(hog).unwrap();
}

fn reads_work_and_writes_fail_until_space_is_freed(fixture: &Fixture) {
    let db = fixture.open("");
    for key in 0..2_000 {
        put(&db, key).unwrap();
    }
    fill_the_disk(fixture);
    let keys = put_until_full(&db, 2_000);
    let mut batch = Batch::new();
    for key in 0..20_000_u32 {
        batch.put(&key.to_le_bytes(), &[0; 200]).unwrap();
    }
    assert_full(db.write(&batch));
    assert_full(db.put(b"blob", &vec![0; 4 << 20]));
    assert_holds(&db, 0..keys);

    release_the_disk(fixture);
    for key in keys..keys + 2_000 {
        put(&db, key).unwrap();
    }
    db.close().unwrap();
    assert_holds(&fixture.open(""), 0..keys + 2_000);
}

fn kept_changes_give_way_to_writes(fixture: &Fixture) {
    let db = fixture.open("keep_changes=1h,keep_changes_size=off");
    let start = db.bookmark().unwrap();
    for _ in 0..80 {
        // A file system may need a moment to hand out the blocks of removed files.
        for key in 0..1_000 {
            wait_until("there is room again", || put(&db, key).map_err(|error| assert_full::<()>(Err(error))).is_ok());
        }
    }
    assert_holds(&db, 0..1_000);
    assert_eq!(db.changes(start, Default::default()).unwrap_err().kind(), ErrorKind::ChangesLost);
}

fn compaction_and_close_lose_nothing(fixture: &Fixture) {
    let db = fixture.open("auto_compact=false");
    for key in 0..10_000 {
        put(&db, key).unwrap();
    }
    for key in (0..10_000_u32).step_by(2) {
        assert!(db.delete(&key.to_le_bytes()).unwrap());
    }
    // Use up all space that the store frees, including its reserve.
    let outcome = db.compact_with_progress(&mut |_| {
        fill_the_disk(fixture);
        std::ops::ControlFlow::Continue(())
    });
    assert_full(outcome);
    assert_holds(&db, (1..10_000).step_by(2));
    fill_the_disk(fixture);
    db.close().unwrap();
    fill_the_disk(fixture);

    let db = fixture.open("auto_compact=false");
    assert_holds(&db, (1..10_000).step_by(2));
    release_the_disk(fixture);
    db.compact().unwrap();
    assert_eq!(db.stats().unwrap().dead_bytes, 0);
    assert_holds(&db, (1..10_000).step_by(2));
}

fn a_full_store_is_opened_emptied_and_compacted(fixture: &Fixture) {
    // It fills the disk and is killed, so that the next open has to recover it.
    let filler = fixture.start_and_wait_until_ready(1, &fixture.options, |fixture| {
        let db = fixture.open("");
        put_until_full(&db, 0);
        fixture.wait_to_be_killed()
    });
    filler.kill();
    fill_the_disk(fixture);

    let db = fixture.open("auto_compact=false");
    let keys = db.count().unwrap() as u32;
    assert!(keys > 10_000, "only {keys} keys fitted");
    assert_holds(&db, 0..keys);
    for key in 0..keys {
        assert!(db.delete(&key.to_le_bytes()).unwrap());
    }
    db.compact().unwrap();
    assert!(disk_usage(db.path()) < 1 << 20);
    for key in 0..keys / 2 {
        put(&db, key).unwrap();
    }
}

fn deleting_frees_space_automatically(fixture: &Fixture) {
    let db = fixture.open("");
    let keys = put_until_full(&db, 0);
    for key in (0..keys).step_by(3) {
        assert!(db.delete(&key.to_le_bytes()).unwrap());
    }
    for key in (0..keys / 3).step_by(3) {
        wait_until("there is room again", || put(&db, key).map_err(|error| assert_full::<()>(Err(error))).is_ok());
    }
    assert_holds(&db, (0..keys).filter(|key| key % 3 != 0 || *key < keys / 3));
}

fn every_scenario(fixture: &Fixture, mount: Option<Mount>) {
    let Some(_mount) = mount else { return };
    leave_free(fixture, "ballast", DISK_MEBIBYTES << 20);
    for scenario in [
        reads_work_and_writes_fail_until_space_is_freed,
        kept_changes_give_way_to_writes,
        compaction_and_close_lose_nothing,
        a_full_store_is_opened_emptied_and_compacted,
        deleting_frees_space_automatically,
    ] {
        // XFS cannot create a file on a full disk.
        File::create(fixture.disk().join("hog")).unwrap();
        scenario(fixture);
        assert_no_damage(&fixture.store());
        fs::remove_dir_all(fixture.store()).unwrap();
    }
}

#[test]
fn on_tmpfs() {
    for options in ["", "mmap=false", "shared=true", "sync=always"] {
        in_own_process(&format!("segment_size=32MiB,{options}"), |fixture| {
            every_scenario(fixture, Mount::tmpfs(fixture, DISK_MEBIBYTES))
        });
    }
}

#[test]
fn on_ext4() {
    in_own_process("segment_size=32MiB", |fixture| every_scenario(fixture, Mount::ext4(fixture, DISK_MEBIBYTES)));
}

#[test]
fn on_ext4_without_fallocate() {
    in_own_process("segment_size=32MiB", |fixture| {
        every_scenario(fixture, Mount::ext4_without_fallocate(fixture, DISK_MEBIBYTES))
    });
}

#[test]
fn on_xfs() {
    in_own_process("segment_size=32MiB", |fixture| every_scenario(fixture, Mount::xfs(fixture, 300)));
}

#[test]
#[cfg_attr(hashkv_posix, ignore = "this back end cannot turn off copy-on-write for the lock file")]
fn on_btrfs() {
    in_own_process("segment_size=32MiB", |fixture| every_scenario(fixture, Mount::btrfs(fixture, 128)));
}

/// After a power cut, the lock file can have its full length but no allocated block.
#[test]
fn a_sparse_lock_file_on_a_full_disk_raises_no_signal() {
    in_own_process("", |fixture| {
        let Some(_mount) = Mount::ext4_without_fallocate(fixture, DISK_MEBIBYTES) else { return };
        put(&fixture.open(""), 0).unwrap();
        File::create(fixture.store().join("hashkv.lock")).unwrap().set_len(4_096).unwrap();
        fill_the_disk(fixture);
        assert_full(crate::common::try_open(&fixture.store(), ""));
        assert_holds(&fixture.open("read_only=true"), 0..1);
        release_the_disk(fixture);
        assert_holds(&fixture.open(""), 0..1);
    });
}
