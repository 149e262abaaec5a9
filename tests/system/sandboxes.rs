//! Processes whose seccomp filter refuses a system call that others may use.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;
use std::time::UNIX_EPOCH;

use hashkv::{Db, ErrorKind, Reader, Writer};

use crate::common::{assert_no_damage, open, try_open, wait_until};
use crate::fixture::{Fixture, in_own_process, run};
use crate::seccomp::refuse;

const ROUNDS: u64 = 40;

/// Indexes of 64-bit words in the control page.
const GENERATION: u64 = 16;
const FOLDER: u64 = 26;
const FOLDER_GENERATION: u64 = 27;
const FIRST_UNKNOWN_TO_07CE4C4: u64 = 48;

/// Reads what the other process has just written, and answers with a write if it may.
fn follow_without_statx(fixture: &Fixture) {
    let counters = fixture.counters();
    refuse(libc::SYS_statx, counters.numbers[0].load(SeqCst) as i32);
    let db = fixture.open("");
    counters.rounds[0].store(1, SeqCst);
    for round in 1..=ROUNDS {
        fixture.wait_for_step(round);
        assert_eq!(db.get(b"latest").unwrap().unwrap(), round.to_le_bytes());
        if fixture.options == "shared=true" {
            db.put(b"answer", &round.to_le_bytes()).unwrap();
        }
        counters.rounds[0].fetch_add(1, SeqCst);
    }
}

fn take_turns(options: &str, errno: i32, open_earlier: impl Fn(&Fixture) -> Option<Db>) {
    let fixture = Fixture::new();
    fixture.counters().numbers[0].store(errno as u64, SeqCst);
    fixture.open("").close().unwrap();
    let earlier = open_earlier(&fixture);
    let page = || fs::metadata(fixture.store().join("hashkv.lock")).unwrap().ino();
    let first_page = page();
    let mut peer = fixture.start(0, options, follow_without_statx);
    let rounds = || fixture.counters().rounds[0].load(SeqCst);
    peer.wait_until("the peer has opened", || rounds() == 1);
    let db = earlier.unwrap_or_else(|| fixture.open("shared=true"));
    assert_eq!(page(), first_page);
    for round in 1..=ROUNDS {
        db.put(b"latest", &round.to_le_bytes()).unwrap();
        fixture.set_step(round);
        wait_until("the peer has answered", || rounds() > round);
        if options == "shared=true" {
            assert_eq!(db.get(b"answer").unwrap().unwrap(), round.to_le_bytes());
        }
    }
    peer.finish();
    db.close().unwrap();
    assert_no_damage(&fixture.store());
}

fn word(fixture: &Fixture, index: u64) -> u64 {
    let mut bytes = [0; 8];
    File::open(fixture.store().join("hashkv.lock")).unwrap().read_exact_at(&mut bytes, index * 8).unwrap();
    u64::from_le_bytes(bytes)
}

/// Leaves the control page as an open by release 07ce4c4 does.
fn announce_as_07ce4c4(fixture: &Fixture) {
    let folder = fs::metadata(fixture.store()).unwrap();
    let born = folder.created().map_or(0, |time| time.duration_since(UNIX_EPOCH).unwrap().as_nanos() as u64);
    let page = File::options().write(true).open(fixture.store().join("hashkv.lock")).unwrap();
    page.write_all_at(&(folder.ino().rotate_left(32) ^ born).to_le_bytes(), FOLDER * 8).unwrap();
    page.write_all_at(&word(fixture, GENERATION).to_le_bytes(), FOLDER_GENERATION * 8).unwrap();
    page.write_all_at(&[0; 64], FIRST_UNKNOWN_TO_07CE4C4 * 8).unwrap();
}

#[test]
fn a_process_without_statx_shares_a_store_whichever_opens_first() {
    for options in ["read_only=true", "shared=true"] {
        for errno in [libc::EPERM, libc::ENOSYS] {
            take_turns(options, errno, |fixture| Some(fixture.open("shared=true")));
            take_turns(options, errno, |_| None);
        }
    }
}

#[test]
fn a_process_without_statx_joins_a_writer_of_release_07ce4c4() {
    for options in ["read_only=true", "shared=true"] {
        take_turns(options, libc::EPERM, |fixture| {
            let db = fixture.open("shared=true");
            announce_as_07ce4c4(fixture);
            Some(db)
        });
    }
}

/// That release compares its own view of the folder with the page's only if these two words are equal.
#[test]
fn release_07ce4c4_is_not_asked_to_compare_birth_times() {
    let fixture = Fixture::new();
    let _db = fixture.open("shared=true");
    assert_ne!(word(&fixture, FOLDER_GENERATION), word(&fixture, GENERATION));
}

#[test]
fn a_store_keeps_working_if_statx_is_blocked_after_it_opens() {
    in_own_process("shared=true", |fixture| {
        let db = fixture.open("");
        db.put(b"before", b"1").unwrap();
        refuse(libc::SYS_statx, libc::EPERM);
        db.put(b"after", b"2").unwrap();
        db.sync().unwrap();
        db.compact().unwrap();
        db.close().unwrap();
    });
}

#[test]
fn a_process_without_statx_still_detects_a_hard_linked_copy() {
    let fixture = Fixture::new();
    let db = fixture.open("shared=true");
    db.put(b"key", b"original").unwrap();
    db.sync().unwrap();
    run(Command::new("cp").arg("-al").args([fixture.store(), fixture.disk().join("copy")])).unwrap();
    let copy = fixture.start(0, "", |fixture| {
        refuse(libc::SYS_statx, libc::EPERM);
        open(&fixture.disk().join("copy"), "shared=true").put(b"key", b"copy").unwrap();
    });
    copy.finish();
    db.put(b"other", b"").unwrap();
    assert_eq!(db.get(b"key").unwrap().unwrap(), b"original");
}

#[test]
fn without_flock_a_writer_is_refused() {
    in_own_process("", |fixture| {
        fixture.open("").close().unwrap();
        refuse(libc::SYS_flock, libc::ENOSYS);
        assert_eq!(try_open(&fixture.store(), "").unwrap_err().kind(), ErrorKind::UnsupportedFileSystem);
        fixture.open("read_only=true");
    });
}

#[test]
fn without_byte_locks_every_open_is_refused() {
    in_own_process("", |fixture| {
        fixture.open("").close().unwrap();
        refuse(libc::SYS_fcntl, libc::EPERM);
        for options in ["", "shared=true", "read_only=true"] {
            assert_eq!(try_open(&fixture.store(), options).unwrap_err().kind(), ErrorKind::UnsupportedFileSystem);
        }
    });
}
