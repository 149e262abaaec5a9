//! One folder seen through two FUSE mounts, which share neither locks nor cached pages.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::atomic::Ordering::SeqCst;

use hashkv::{Db, ErrorKind, Reader, Writer};
use rustix::process::Signal;

use crate::common::{assert_sound, open, scaled, try_open, wait_until};
use crate::mounts::enter_private_namespace;
use crate::seccomp::refuse;
use crate::stage::{Stage, in_own_process, on_parents_death, run, skip};

const FORWARDED_LOCKS: &[&str] = &["--enable-lock-forwarding", "--multithreaded"];
const WRITERS: [&str; 4] = ["", "sync=always", "shared=true", "shared=true,sync=always"];

/// The stage's disk, mounted again on its folders `a` and `b`. The disk itself is the folder `disk`.
struct Mounts(Vec<(PathBuf, Child)>);

impl Mounts {
    fn new(stage: &Stage, flags: &[&str]) -> Option<Self> {
        let has_fuse = || fs::metadata("/dev/fuse").map_err(|error| format!("there is no /dev/fuse: {error}"));
        let ready = run(Command::new("bindfs").arg("--version")).and_then(|()| has_fuse());
        ready.and_then(|_| enter_private_namespace()).map_err(|reason| skip(&reason)).ok()?;
        fs::create_dir_all(stage.disk()).unwrap();
        let mounts = ["a", "b"].map(|name| {
            let point = stage.folder.join(name);
            fs::create_dir(&point).unwrap();
            let device = || fs::metadata(&point).unwrap().dev();
            let unmounted = device();
            let mut command = Command::new("bindfs");
            command.arg("-f").args(flags).args([&stage.disk(), &point]);
            let end_with_the_test = || {
                on_parents_death(Some(Signal::KILL));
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

fn store(stage: &Stage, mount: &str) -> PathBuf {
    stage.folder.join(mount).join("store")
}

fn put(db: &Db, key: &str) -> hashkv::Result<()> {
    db.put(key.as_bytes(), &[7; 100])
}

#[track_caller]
fn assert_holds(stage: &Stage, keys: impl IntoIterator<Item = String>) {
    let db = open(&stage.store(), "read_only=true");
    for key in keys {
        assert!(db.get(key.as_bytes()).unwrap().is_some(), "{key} is lost with {:?}", stage.options);
    }
    assert_sound(&stage.store());
}

fn the_later_writer_takes_over(stage: &Stage, flags: &[&str]) {
    let Some(_mounts) = Mounts::new(stage, flags) else { return };
    let mut keys = Vec::new();
    for (first, second) in [("a", "b"), ("b", "a"), ("disk", "a"), ("b", "disk")] {
        let mut fill = |db: &Db| {
            for _ in 0..100 {
                keys.push(format!("key {}", keys.len()));
                put(db, &keys[keys.len() - 1]).unwrap();
            }
        };
        let earlier = open(&store(stage, first), &stage.options);
        fill(&earlier);
        let later = open(&store(stage, second), &stage.options);
        fill(&later);
        for _ in 0..2 {
            let error = put(&earlier, "refused").unwrap_err();
            assert_eq!(error.kind(), ErrorKind::NeedsReopen, "{first}, then {second}: {error}");
        }
        // Neither its maintenance nor its close may harm the later writer's files.
        assert!(earlier.compact().is_err());
        drop(earlier);
        fill(&later);
        later.close().unwrap();
        assert_holds(stage, keys.clone());
        assert!(!stage.store().join("hashkv.owner").exists());
    }
}

#[test]
fn the_later_writer_takes_over_and_nothing_is_lost() {
    for options in WRITERS {
        in_own_process(options, |stage| the_later_writer_takes_over(stage, &[]));
    }
}

#[test]
fn the_same_holds_where_byte_locks_are_forwarded() {
    for options in WRITERS {
        in_own_process(options, |stage| the_later_writer_takes_over(stage, FORWARDED_LOCKS));
    }
}

/// Puts numbered keys through mount `a` and counts them, until the store is taken over.
fn write_until_refused(stage: &Stage) {
    let db = open(&store(stage, "a"), &stage.options);
    let count = &stage.board().rounds[0];
    while put(&db, &format!("a {}", count.load(SeqCst))).is_ok() {
        count.fetch_add(1, SeqCst);
    }
}

fn keys_of_mount_a(stage: &Stage) -> impl Iterator<Item = String> {
    (0..stage.board().rounds[0].load(SeqCst)).map(|number| format!("a {number}"))
}

#[test]
fn a_writer_that_is_busy_or_stopped_in_a_commit_loses_nothing_and_harms_nothing() {
    for options in WRITERS {
        in_own_process(options, |stage| {
            let Some(_mounts) = Mounts::new(stage, &[]) else { return };
            for round in 0..scaled(6) {
                let mut writer = stage.start(0, &stage.options, write_until_refused);
                writer.run_for(50);
                if round % 2 == 0 {
                    writer.stop();
                }
                let db = open(&store(stage, "b"), &stage.options);
                let keys = (0..20).map(|number| format!("b {round} {number}"));
                keys.clone().for_each(|key| put(&db, &key).unwrap());
                writer.signal(Signal::CONT);
                writer.finish();
                db.close().unwrap();
                assert_holds(stage, keys.chain(keys_of_mount_a(stage)));
            }
        });
    }
}

#[test]
fn a_killed_writer_is_succeeded_on_any_mount() {
    fn kill_and_reopen(stage: &Stage, flags: &[&str]) {
        let Some(_mounts) = Mounts::new(stage, flags) else { return };
        for mount in ["a", "b", "disk"] {
            let mut writer = stage.start(0, &stage.options, write_until_refused);
            writer.run_for(50);
            writer.kill();
            let db = open(&store(stage, mount), &stage.options);
            put(&db, mount).and_then(|()| db.compact()).and_then(|()| db.close()).unwrap();
            assert_holds(stage, keys_of_mount_a(stage).chain([mount.to_owned()]));
        }
    }
    for options in ["", "shared=true"] {
        in_own_process(options, |stage| kill_and_reopen(stage, &[]));
    }
    // This mount keeps the byte locks of a killed process, so a shared writer would wait for it as for a stopped one.
    in_own_process("", |stage| kill_and_reopen(stage, FORWARDED_LOCKS));
}

#[test]
fn within_one_mount_writers_share_or_are_refused_as_usual() {
    in_own_process("", |stage| {
        let Some(_mounts) = Mounts::new(stage, &[]) else { return };
        let path = store(stage, "a");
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
        in_own_process(options, |stage| {
            let Some(_mounts) = Mounts::new(stage, &[]) else { return };
            for count in 1..=20 {
                if count == 10 {
                    refuse(libc::SYS_statx, libc::EPERM);
                }
                let db = open(&store(stage, ["a", "b"][count as usize % 2]), &stage.options);
                assert_eq!(db.increment(b"count", 1, None).unwrap(), count);
                db.close().unwrap();
            }
        });
    }
}

#[test]
#[cfg(feature = "cli")]
fn a_restore_through_another_mount_stops_the_writer() {
    in_own_process("", |stage| {
        let Some(_mounts) = Mounts::new(stage, &[]) else { return };
        for (writer, restorer) in [("a", "b"), ("a", "disk"), ("disk", "b")] {
            let (db, backup) = (open(&store(stage, writer), ""), stage.folder.join("backup"));
            put(&db, "kept").and_then(|()| db.force_backup(&backup)).unwrap();
            crate::restores::restore(&backup, &store(stage, restorer));
            assert_eq!(put(&db, "refused").unwrap_err().kind(), ErrorKind::NeedsReopen);
            drop(db);
            assert_holds(stage, ["kept".to_owned()]);
        }
    });
}
