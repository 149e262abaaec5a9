//! XFS and Btrfs, where a cloned file shares its blocks. The log is mapped there, and a full disk is still an error.

use std::fs;
use std::process::Command;

use hashkv::Db;

use crate::common::wait_until;
use crate::fixture::{Fixture, in_own_process, run};
use crate::full_disk::{assert_holds, fill_the_disk, leave_free, put, put_until_full, release_the_disk};
use crate::kills::kills_lose_nothing;
use crate::mounts::{LARGE_DISK_MEBIBYTES, Mount};

fn has_writable_mapping_of_log() -> bool {
    let mappings = fs::read_to_string("/proc/self/maps").unwrap();
    mappings.lines().any(|line| line.contains(" rw-s ") && line.ends_with(".log"))
}

fn write_calls_of_this_thread() -> u64 {
    let counters = fs::read_to_string("/proc/thread-self/io").unwrap();
    counters.lines().find_map(|line| line.strip_prefix("syscw: ")).unwrap().parse().unwrap()
}

/// How many write calls a thousand puts make.
fn write_calls_for_1000_puts(db: &Db) -> u64 {
    let before = write_calls_of_this_thread();
    for key in 0..1_000 {
        put(db, key % 400).unwrap();
    }
    write_calls_of_this_thread() - before
}

fn the_log_is_mapped_only_while_space_is_ample(fixture: &Fixture) {
    for (options, free_mebibytes, is_mapped) in [("", 1_500, true), ("mmap=false", 1_500, false), ("", 100, false)] {
        leave_free(fixture, "ballast", free_mebibytes << 20);
        let db = fixture.open(&format!("segment_size=32MiB,{options}"));
        put(&db, 0).unwrap();
        assert_eq!(has_writable_mapping_of_log(), is_mapped);
        let calls = write_calls_for_1000_puts(&db);
        // The reserve is written now and then as well.
        assert!(if is_mapped { calls < 20 } else { (1_000..1_020).contains(&calls) }, "{calls} calls");
        db.close().unwrap();
        fs::remove_dir_all(fixture.store()).unwrap();
    }
    fs::remove_file(fixture.disk().join("ballast")).unwrap();
    rustix::fs::syncfs(fs::File::open(fixture.disk()).unwrap()).unwrap();
}

/// After a clone, overwriting a block that is already allocated also needs free space, because of copy-on-write.
fn a_clone_and_a_full_disk_during_a_pause_raise_no_signal(fixture: &Fixture, clone: &mut Command) {
    let db = fixture.open("segment_size=32MiB");
    for key in 0..1_100 {
        put(&db, key).unwrap();
    }
    db.sync().unwrap();
    assert!(has_writable_mapping_of_log());
    run(clone).unwrap();
    leave_free(fixture, "hog", 0);
    fill_the_disk(fixture);
    let keys = put_until_full(&db, 1_100);
    assert_holds(&db, 0..keys);
    release_the_disk(fixture);
    wait_until("there is room again", || put(&db, keys).is_ok());
    db.close().unwrap();
    assert_holds(&fixture.open(""), 0..keys + 1);
    fs::remove_dir_all(fixture.store()).unwrap();
}

fn every_scenario(fixture: &Fixture, mount: Option<Mount>) {
    let Some(_mount) = mount else { return };
    the_log_is_mapped_only_while_space_is_ample(fixture);
    let mut copy = Command::new("cp");
    copy.args(["-r", "--reflink=auto"]).args([fixture.store(), fixture.disk().join("copy")]);
    a_clone_and_a_full_disk_during_a_pause_raise_no_signal(fixture, &mut copy);
}

#[test]
fn on_xfs() {
    for options in ["sync=never", "sync=never,shared=true"] {
        in_own_process(options, |fixture| every_scenario(fixture, Mount::xfs(fixture, LARGE_DISK_MEBIBYTES)));
    }
}

#[test]
fn on_overlayfs_above_xfs() {
    in_own_process("sync=never", |fixture| {
        every_scenario(fixture, Mount::xfs(fixture, LARGE_DISK_MEBIBYTES).and_then(|mount| mount.into_overlay("")));
    });
}

#[test]
fn on_overlayfs_above_btrfs() {
    in_own_process("sync=never,shared=true", |fixture| {
        every_scenario(fixture, Mount::btrfs(fixture, LARGE_DISK_MEBIBYTES).and_then(|mount| mount.into_overlay("")));
    });
}

/// Btrfs does not clone a file that is overwritten in place, but a snapshot shares its blocks all the same.
#[test]
fn on_btrfs_with_a_snapshot() {
    in_own_process("sync=never", |fixture| {
        let Some(_mount) = Mount::btrfs(fixture, LARGE_DISK_MEBIBYTES) else { return };
        the_log_is_mapped_only_while_space_is_ample(fixture);
        let mut snapshot = Command::new("btrfs");
        snapshot.args(["subvolume", "snapshot"]).args([fixture.disk(), fixture.disk().join("snapshot")]);
        a_clone_and_a_full_disk_during_a_pause_raise_no_signal(fixture, &mut snapshot);
    });
}

/// A quota does not show in the free space, so the log stays mapped.
#[test]
fn on_btrfs_with_a_snapshot_and_a_quota() {
    in_own_process("sync=never,segment_size=32MiB", |fixture| {
        let Some(_mount) = Mount::btrfs(fixture, LARGE_DISK_MEBIBYTES) else { return };
        let btrfs =
            |arguments: &[&str]| run(Command::new("btrfs").args(arguments).current_dir(fixture.disk())).unwrap();
        btrfs(&["quota", "enable", "."]);
        let db = fixture.open("");
        for key in 0..1_100 {
            put(&db, key).unwrap();
        }
        db.sync().unwrap();
        btrfs(&["subvolume", "snapshot", ".", "snapshot"]);
        // Write now, so that the lock file's block is copied before the limit is set. Then the log hits the quota.
        put(&db, 1_100).unwrap();
        btrfs(&["qgroup", "limit", "4K", "."]);
        assert!(has_writable_mapping_of_log());
        let keys = put_until_full(&db, 1_101);
        assert_holds(&db, 0..keys);
    });
}

#[test]
fn kills_lose_nothing_on_xfs() {
    in_own_process("", |fixture| {
        let Some(_mount) = Mount::xfs(fixture, LARGE_DISK_MEBIBYTES) else { return };
        kills_lose_nothing(fixture, "sync=interval");
    });
}

#[test]
fn kills_lose_nothing_on_btrfs() {
    in_own_process("", |fixture| {
        let Some(_mount) = Mount::btrfs(fixture, LARGE_DISK_MEBIBYTES) else { return };
        kills_lose_nothing(fixture, "sync=interval");
    });
}
