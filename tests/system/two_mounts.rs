//! One folder seen through two FUSE mounts, which share neither locks nor cached pages.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::atomic::Ordering::SeqCst;

use hashkv::{Db, ErrorKind, Reader, Writer};
use rustix::process::Signal;

use crate::common::{assert_no_damage, open, scaled, try_open, wait_until};
use crate::fixture::{Fixture, in_own_process, run, set_parent_death_signal, skip};
use crate::mounts::enter_private_namespace;
use crate::seccomp::refuse;

const FORWARDED_LOCKS: &[&str] = &["--enable-lock-forwarding", "--multithreaded"];
const WRITERS: [&str; 4] = ["", "sync=always", "shared=true", "shared=true,sync=always"];

/// The fixture's disk, mounted again on its folders `a` and `b`. The disk itself is the folder `disk`.
struct Mounts(Vec<(PathBuf, Child)>);

impl Mounts {
    fn new(fixture: &Fixture, flags: &[&str]) -> Option<Self> {
        let has_fuse = || fs::metadata("/dev/fuse").map_err(|error| format!("there is no /dev/fuse: {error}"));
        let ready = run(Command::new("bindfs").arg("--version")).and_then(|()| has_fuse());
        if let Err(reason) = ready.and_then(|_| enter_private_namespace()) {
            skip(&reason);
            return None;
        }
        fs::create_dir_all(fixture.disk()).unwrap();
        let mounts = ["a", "b"].map(|name| {
            let point = fixture.folder.join(name);
            fs::create_dir(&point).unwrap();
            let device = || fs::metadata(&point).unwrap().dev();
            let unmounted = device();
            let mut command = Command::new("bindfs");
            command.arg("-f").args(flags).args([&fixture.disk(), &point]);
            let end_with_the_test = || {
                set_parent_death_signal(Some(Signal::KILL));
                Ok(())
            };
            // SAFETY: the closure makes one system call, and neither allocates nor locks.
            let server = unsafe { command.pre_exec(end_with_the_test) }.spawn().unwrap();
            wait_until("bindfs has mounted", || device() != unmounted);
            (point, server)
        });
        Some(Self(mounts.into()))
    }
}

impl Drop for Mounts {
    fn drop(&mut self) {
        for (point, server) in &mut self.0 {
            let _ = run(Command::new("umount").arg("-l").arg(point));
            let _ = server.kill().and_then(|()| server.wait());
        }
    }
}

fn store(fixture: &Fixture, mount: &str) -> PathBuf {
    fixture.folder.join(mount).join("store")
}

fn put(db: &Db, key: &str) -> hashkv::Result<()> {
    db.put(key.as_bytes(), &[7; 100])
}

#[track_caller]
fn assert_holds(fixture: &Fixture, keys: impl IntoIterator<Item = String>) {
    let db = open(&fixture.store(), "read_only=true");
    for key in keys {
        assert!(db.get(key.as_bytes()).unwrap().is_some(), "{key} is lost with {:?}", fixture.options);
    }
    assert_no_damage(&fixture.store());
}

fn the_later_writer_takes_over(fixture: &Fixture, flags: &[&str]) {
    let Some(_mounts) = Mounts::new(fixture, flags) else { return };
    let mut keys = Vec::new();
    for (first, second) in [("a", "b"), ("b", "a"), ("disk", "a"), ("b", "disk")] {
        let mut fill = |db: &Db| {
            for _ in 0..100 {
                keys.push(format!("key {}", keys.len()));
                put(db, &keys[keys.len() - 1]).unwrap();
            }
        };
        let earlier = open(&store(fixture, first), &fixture.options);
        fill(&earlier);
        let later = open(&store(fixture, second), &fixture.options);
        fill(&later);
        for _ in 0..2 {
            let error = put(&earlier, "refused").unwrap_err();
            assert_eq!(error.kind(), ErrorKind::NeedsReopen, "{first}, then {second}: {error}");
        }
        // Neither the earlier writer's maintenance nor its close may harm the later writer's files.
        assert!(earlier.compact().is_err());
        drop(earlier);
        fill(&later);
        later.close().unwrap();
        assert_holds(fixture, keys.clone());
        assert!(!fixture.store().join("hashkv.owner").exists());
    }
}

#[test]
fn the_later_writer_takes_over_and_nothing_is_lost() {
    for options in WRITERS {
        in_own_process(options, |fixture| the_later_writer_takes_over(fixture, &[]));
    }
}

#[test]
fn the_later_writer_takes_over_when_byte_locks_are_forwarded() {
    for options in WRITERS {
        in_own_process(options, |fixture| the_later_writer_takes_over(fixture, FORWARDED_LOCKS));
    }
}

/// Puts numbered keys through mount `a` and counts them, until the store is taken over.
fn write_until_refused(fixture: &Fixture) {
    let db = open(&store(fixture, "a"), &fixture.options);
    let count = &fixture.counters().rounds[0];
    while put(&db, &format!("a {}", count.load(SeqCst))).is_ok() {
        count.fetch_add(1, SeqCst);
    }
}

fn keys_of_mount_a(fixture: &Fixture) -> impl Iterator<Item = String> {
    (0..fixture.counters().rounds[0].load(SeqCst)).map(|number| format!("a {number}"))
}

#[test]
fn a_writer_that_is_busy_or_stopped_in_a_commit_loses_nothing_and_harms_nothing() {
    for options in WRITERS {
        in_own_process(options, |fixture| {
            let Some(_mounts) = Mounts::new(fixture, &[]) else { return };
            for round in 0..scaled(6) {
                let mut writer = fixture.start(0, &fixture.options, write_until_refused);
                writer.run_for(50);
                if round % 2 == 0 {
                    writer.stop();
                }
                let db = open(&store(fixture, "b"), &fixture.options);
                let keys = (0..20).map(|number| format!("b {round} {number}"));
                for key in keys.clone() {
                    put(&db, &key).unwrap();
                }
                writer.signal(Signal::CONT);
                writer.finish();
                db.close().unwrap();
                assert_holds(fixture, keys.chain(keys_of_mount_a(fixture)));
            }
        });
    }
}

#[test]
fn a_store_opens_through_any_mount_after_its_writer_is_killed() {
    fn kill_and_reopen(fixture: &Fixture, flags: &[&str]) {
        let Some(_mounts) = Mounts::new(fixture, flags) else { return };
        for mount in ["a", "b", "disk"] {
            let mut writer = fixture.start(0, &fixture.options, write_until_refused);
            writer.run_for(50);
            writer.kill();
            let db = open(&store(fixture, mount), &fixture.options);
            put(&db, mount).unwrap();
            db.compact().unwrap();
            db.close().unwrap();
            assert_holds(fixture, keys_of_mount_a(fixture).chain([mount.to_owned()]));
        }
    }
    for options in ["", "shared=true"] {
        in_own_process(options, |fixture| kill_and_reopen(fixture, &[]));
    }
    // This mount keeps the byte locks of a killed process, so a shared writer would wait for it as for a stopped one.
    in_own_process("", |fixture| kill_and_reopen(fixture, FORWARDED_LOCKS));
}

#[test]
fn within_one_mount_writers_share_or_are_refused_as_usual() {
    in_own_process("", |fixture| {
        let Some(_mounts) = Mounts::new(fixture, &[]) else { return };
        let path = store(fixture, "a");
        let writers = [open(&path, "shared=true"), open(&path, "shared=true")];
        let reader = open(&path, "read_only=true");
        assert_eq!(try_open(&path, "").unwrap_err().kind(), ErrorKind::Locked);
        for count in 1..=100 {
            assert_eq!(writers[count as usize % 2].increment(b"count", 1, None).unwrap(), count);
        }
        writers[0].close().unwrap();
        writers[1].increment(b"count", 1, None).unwrap();
        assert_eq!(reader.get(b"count").unwrap().unwrap(), b"101");
    });
}

#[test]
fn writers_that_take_turns_are_not_misled_by_cached_file_lengths() {
    for options in ["", "sync=always"] {
        in_own_process(options, |fixture| {
            let Some(_mounts) = Mounts::new(fixture, &[]) else { return };
            for count in 1..=20 {
                if count == 10 {
                    refuse(libc::SYS_statx, libc::EPERM);
                }
                let db = open(&store(fixture, ["a", "b"][count as usize % 2]), &fixture.options);
                assert_eq!(db.increment(b"count", 1, None).unwrap(), count);
                db.close().unwrap();
            }
        });
    }
}

#[test]
#[cfg(feature = "cli")]
fn a_restore_through_another_mount_stops_the_writer() {
    in_own_process("", |fixture| {
        let Some(_mounts) = Mounts::new(fixture, &[]) else { return };
        for (writer, restorer) in [("a", "b"), ("a", "disk"), ("disk", "b")] {
            let db = open(&store(fixture, writer), "");
            let backup = fixture.folder.join("backup");
            put(&db, "kept").unwrap();
            db.force_backup(&backup).unwrap();
            crate::restores::restore(&backup, &store(fixture, restorer));
            assert_eq!(put(&db, "refused").unwrap_err().kind(), ErrorKind::NeedsReopen);
            drop(db);
            assert_holds(fixture, ["kept".to_owned()]);
        }
    });
}
