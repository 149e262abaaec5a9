//! Who may open a store, and what is left of its locks when their holder goes.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, symlink};
use std::process::Command;

use hashkv::{ErrorKind, Reader, Writer};

use crate::common::{open, scaled, try_open, wait_until};
use crate::stage::Stage;

fn write_and_linger(stage: &Stage) {
    let db = stage.open("");
    (0..300).for_each(|_| stage.lane(0).write(&db).unwrap());
    stage.linger()
}

#[track_caller]
fn refusal(stage: &Stage, options: &str) -> String {
    let error = try_open(&stage.store(), options).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Locked, "{error}");
    error.to_string()
}

#[test]
fn a_second_writer_is_told_who_holds_the_store_and_what_to_do() {
    for (first, second) in [("", ""), ("", "shared=true"), ("shared=true", "")] {
        let stage = Stage::new();
        let owner = stage.start_lingering(0, first, write_and_linger);
        // The refusal needs nothing from the owner.
        owner.stop();
        let message = refusal(&stage, second);
        for part in
            [stage.store().to_str().unwrap(), &format!("process {}", owner.id()), "read_only=true", "shared=true"]
        {
            assert!(message.contains(part), "{message}");
        }
        owner.kill();
        stage.lane(0).checker().check(&stage.open(second));
    }
}

#[test]
fn a_killed_owners_lock_file_may_be_emptied_removed_or_garbled() {
    let spoilers: [fn(&std::path::Path) -> std::io::Result<()>; 3] =
        [|lock| fs::write(lock, b""), |lock| fs::remove_file(lock), |lock| fs::write(lock, [0xff; 4_096])];
    for (spoil, options) in spoilers.into_iter().flat_map(|spoil| [(spoil, ""), (spoil, "shared=true")]) {
        let stage = Stage::new();
        stage.start_lingering(0, options, write_and_linger).kill();
        spoil(&stage.store().join("hashkv.lock")).unwrap();
        let (reader, mut checker) = (stage.open("read_only=true"), stage.lane(0).checker());
        checker.check(&reader);
        let writer = stage.open(options);
        (0..300).for_each(|_| stage.lane(0).write(&writer).unwrap());
        checker.check(&writer);
        checker.check(&reader);
    }
}

#[test]
fn a_stray_segment_goes_even_if_the_lock_file_has_forgotten_its_creator() {
    let stage = Stage::new();
    stage.open("");
    let stray = stage.store().join("0000000000004000-0000000100000000.log");
    fs::write(&stray, b"").and_then(|()| fs::write(stage.store().join("hashkv.lock"), b"")).unwrap();
    let _db = stage.open("");
    assert!(!stray.exists());
}

#[test]
fn a_reader_whose_lock_file_was_replaced_fails_instead_of_going_stale() {
    let stage = Stage::new();
    stage.start_lingering(0, "", write_and_linger).kill();
    let reader = stage.open("read_only=true");
    fs::remove_file(stage.store().join("hashkv.lock")).unwrap();
    stage.open("").put(b"key", b"").unwrap();
    wait_until("the reader notices", || reader.contains(b"key").is_err());
    let error = reader.contains(b"key").unwrap_err();
    assert!(error.kind() == ErrorKind::NeedsReopen && error.to_string().contains("hashkv.lock"), "{error}");
}

/// The kernel frees a dying process's locks one by one. Here the one that says "a writer is live" is the last to go.
#[test]
fn a_shared_writer_that_meets_a_dying_owner_erases_its_unfinished_commit() {
    let stage = Stage::new();
    let owner = stage.start_lingering(0, "", |stage| {
        let db = stage.open("");
        db.put(b"first", b"").unwrap();
        stage.linger()
    });
    owner.kill();
    let mut files = fs::read_dir(stage.store()).unwrap().map(|entry| entry.unwrap().path());
    let segment = files.find(|file| file.extension().unwrap() == "log").unwrap();
    File::options().write(true).open(&segment).unwrap().write_all_at(b"unfinished", 2_000).unwrap();
    let lock_file = File::open(stage.store().join("hashkv.lock")).unwrap();
    let live =
        libc::flock { l_type: libc::F_RDLCK as _, l_whence: libc::SEEK_SET as _, l_start: 1, l_len: 1, l_pid: 0 };
    // SAFETY: the descriptor is open, and the command reads one `flock`.
    assert_eq!(unsafe { libc::fcntl(lock_file.as_raw_fd(), libc::F_OFD_SETLK, &live) }, 0);

    let db = stage.open("shared=true");
    db.put(b"second", b"").unwrap();
    assert!(!fs::read(&segment).unwrap().windows(10).any(|bytes| bytes == b"unfinished"));
    assert_eq!(db.count().unwrap(), 2);
}

#[test]
fn closing_a_second_handle_opened_through_a_symlink_harms_neither_the_first_nor_its_lock() {
    for (first, second) in [("", "read_only=true"), ("shared=true", "shared=true")] {
        let stage = Stage::new();
        let (db, link) = (stage.open(first), stage.folder.join("link"));
        symlink(stage.store(), &link).unwrap();
        assert_eq!(try_open(&link, "").unwrap_err().kind(), ErrorKind::Locked);
        db.put(b"key", b"1").unwrap();
        let other = open(&link, second);
        assert_eq!(other.get(b"key").unwrap().unwrap(), b"1");
        other.close().unwrap();
        // With the older kind of file lock, closing any descriptor of the file would free it.
        drop((File::open(link.join("hashkv.lock")).unwrap(), File::open(&link).unwrap()));

        let rival = stage.start(1, "", |stage| assert!(refusal(stage, "").contains("is open for writing in process")));
        rival.finish();
        assert_eq!(db.increment(b"key", 1, None).unwrap(), 2);
    }
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it reads /proc")]
fn a_program_that_the_owner_started_does_not_keep_its_locks() {
    let stage = Stage::new();
    let db = stage.open("");
    let mut program = Command::new("cat").stdin(std::process::Stdio::piped()).spawn().unwrap();
    // `spawn` can return just before the kernel closes the descriptors that are marked for it.
    wait_until("the program has no file of the store open", || {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", program.id())).unwrap();
        descriptors
            .filter_map(|entry| fs::read_link(entry.ok()?.path()).ok())
            .all(|file| !file.starts_with(stage.store()))
    });
    db.close().unwrap();
    stage.open("");
    assert!(program.wait().unwrap().success());
}

#[test]
fn processes_that_race_to_create_a_shared_store_all_get_the_same_one() {
    for _ in 0..scaled(5) {
        let stage = Stage::new();
        let racers = [0, 1, 2, 3].map(|number| {
            stage.start(number, "shared=true", |stage| {
                stage.await_cue(1);
                (0..5).for_each(|_| _ = stage.open("").increment(b"opens", 1, None).unwrap());
            })
        });
        stage.cue(1);
        racers.into_iter().for_each(|racer| racer.finish());
        assert_eq!(stage.open("").get(b"opens").unwrap().unwrap(), b"20");
    }
}
