//! Who may open a store, and what happens to its locks when their holder exits.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, symlink};
use std::process::Command;

use hashkv::{ErrorKind, Reader, Writer};

use crate::common::{open, scaled, try_open, wait_until};
use crate::fixture::Fixture;

fn write_and_wait_to_be_killed(fixture: &Fixture) {
    let db = fixture.open("");
    for _ in 0..300 {
        fixture.lane(0).write(&db).unwrap();
    }
    fixture.wait_to_be_killed()
}

#[track_caller]
fn refusal(fixture: &Fixture, options: &str) -> String {
    let error = try_open(&fixture.store(), options).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Locked, "{error}");
    error.to_string()
}

#[test]
fn a_second_writer_is_told_who_holds_the_store_and_what_to_do() {
    for (first, second) in [("", ""), ("", "shared=true"), ("shared=true", "")] {
        let fixture = Fixture::new();
        let owner = fixture.start_and_wait_until_ready(0, first, write_and_wait_to_be_killed);
        // The error must be complete even if the owner is not running.
        owner.stop();
        let message = refusal(&fixture, second);
        for part in
            [fixture.store().to_str().unwrap(), &format!("process {}", owner.id()), "read_only=true", "shared=true"]
        {
            assert!(message.contains(part), "{message}");
        }
        owner.kill();
        fixture.lane(0).checker().check(&fixture.open(second));
    }
}

#[test]
fn a_killed_owners_lock_file_may_be_emptied_removed_or_garbled() {
    let corruptions: [fn(&std::path::Path) -> std::io::Result<()>; 3] =
        [|lock| fs::write(lock, b""), |lock| fs::remove_file(lock), |lock| fs::write(lock, [0xff; 4_096])];
    for (corrupt, options) in corruptions.into_iter().flat_map(|corrupt| [(corrupt, ""), (corrupt, "shared=true")]) {
        let fixture = Fixture::new();
        fixture.start_and_wait_until_ready(0, options, write_and_wait_to_be_killed).kill();
        corrupt(&fixture.store().join("hashkv.lock")).unwrap();
        let reader = fixture.open("read_only=true");
        let mut checker = fixture.lane(0).checker();
        checker.check(&reader);
        let writer = fixture.open(options);
        for _ in 0..300 {
            fixture.lane(0).write(&writer).unwrap();
        }
        checker.check(&writer);
        checker.check(&reader);
    }
}

#[test]
fn an_orphaned_segment_is_removed_even_if_the_lock_file_was_emptied() {
    let fixture = Fixture::new();
    fixture.open("");
    let stray = fixture.store().join("0000000000004000-0000000100000000.log");
    fs::write(&stray, b"").unwrap();
    fs::write(fixture.store().join("hashkv.lock"), b"").unwrap();
    let _db = fixture.open("");
    assert!(!stray.exists());
}

#[test]
fn a_reader_whose_lock_file_was_replaced_fails_instead_of_going_stale() {
    let fixture = Fixture::new();
    fixture.start_and_wait_until_ready(0, "", write_and_wait_to_be_killed).kill();
    let reader = fixture.open("read_only=true");
    fs::remove_file(fixture.store().join("hashkv.lock")).unwrap();
    fixture.open("").put(b"key", b"").unwrap();
    wait_until("the reader notices", || reader.contains(b"key").is_err());
    let error = reader.contains(b"key").unwrap_err();
    assert!(error.kind() == ErrorKind::NeedsReopen && error.to_string().contains("hashkv.lock"), "{error}");
}

/// The kernel frees a dying process's locks one by one. Here the one that says "a writer is live" is the last to go.
#[test]
fn a_shared_writer_that_meets_a_dying_owner_erases_its_unfinished_commit() {
    let fixture = Fixture::new();
    let owner = fixture.start_and_wait_until_ready(0, "", |fixture| {
        let db = fixture.open("");
        db.put(b"first", b"").unwrap();
        fixture.wait_to_be_killed()
    });
    owner.kill();
    let mut files = fs::read_dir(fixture.store()).unwrap().map(|entry| entry.unwrap().path());
    let segment = files.find(|file| file.extension().unwrap() == "log").unwrap();
    File::options().write(true).open(&segment).unwrap().write_all_at(b"unfinished", 2_000).unwrap();
    let lock_file = File::open(fixture.store().join("hashkv.lock")).unwrap();
    let live =
        libc::flock { l_type: libc::F_RDLCK as _, l_whence: libc::SEEK_SET as _, l_start: 1, l_len: 1, l_pid: 0 };
    // SAFETY: the descriptor is open, and the command reads one `flock`.
    assert_eq!(unsafe { libc::fcntl(lock_file.as_raw_fd(), libc::F_OFD_SETLK, &live) }, 0);

    let db = fixture.open("shared=true");
    db.put(b"second", b"").unwrap();
    assert!(!fs::read(&segment).unwrap().windows(10).any(|bytes| bytes == b"unfinished"));
    assert_eq!(db.count().unwrap(), 2);
}

#[test]
fn closing_a_second_handle_opened_through_a_symlink_harms_neither_the_first_nor_its_lock() {
    for (first, second) in [("", "read_only=true"), ("shared=true", "shared=true")] {
        let fixture = Fixture::new();
        let db = fixture.open(first);
        let link = fixture.folder.join("link");
        symlink(fixture.store(), &link).unwrap();
        assert_eq!(try_open(&link, "").unwrap_err().kind(), ErrorKind::Locked);
        db.put(b"key", b"1").unwrap();
        let other = open(&link, second);
        assert_eq!(other.get(b"key").unwrap().unwrap(), b"1");
        other.close().unwrap();
        // With traditional POSIX record locks, closing any descriptor of the file would release the lock.
        drop((File::open(link.join("hashkv.lock")).unwrap(), File::open(&link).unwrap()));

        let rival =
            fixture.start(1, "", |fixture| assert!(refusal(fixture, "").contains("is open for writing in process")));
        rival.finish();
        assert_eq!(db.increment(b"key", 1, None).unwrap(), 2);
    }
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it reads /proc")]
fn a_program_that_the_owner_started_does_not_keep_its_locks() {
    let fixture = Fixture::new();
    let db = fixture.open("");
    let mut program = Command::new("cat").stdin(std::process::Stdio::piped()).spawn().unwrap();
    // `spawn` can return just before the kernel closes the close-on-exec descriptors.
    wait_until("the program has no file of the store open", || {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", program.id())).unwrap();
        descriptors
            .filter_map(|entry| fs::read_link(entry.ok()?.path()).ok())
            .all(|file| !file.starts_with(fixture.store()))
    });
    db.close().unwrap();
    fixture.open("");
    assert!(program.wait().unwrap().success());
}

#[test]
fn processes_that_race_to_create_a_shared_store_all_get_the_same_one() {
    for _ in 0..scaled(5) {
        let fixture = Fixture::new();
        let racers = [0, 1, 2, 3].map(|number| {
            fixture.start(number, "shared=true", |fixture| {
                fixture.wait_for_step(1);
                for _ in 0..5 {
                    _ = fixture.open("").increment(b"opens", 1, None).unwrap();
                }
            })
        });
        fixture.set_step(1);
        for racer in racers {
            racer.finish();
        }
        assert_eq!(fixture.open("").get(b"opens").unwrap().unwrap(), b"20");
    }
}
