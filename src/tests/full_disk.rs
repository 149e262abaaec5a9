//! A full disk: how long a write waits for space, and what compaction leaves of the reserve.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use super::fixture::{open_on, rotate, tuning};
use super::sim::{Fault, STORE, SimDisk};
use crate::api::{Db, Reader, Writer};
use crate::base::tuning::Tuning;
use crate::base::{Error, ErrorKind, Result};
use crate::log::{Room, names};

/// No test reaches this timeout, so none depends on the speed of the machine.
const LONG_TIMEOUT: Duration = Duration::from_secs(3_600);
/// This is several times the number of calls that one attempt at a put or a compaction makes before it fails.
const CALLS_WHILE_FULL: usize = 500;

fn open(disk: &SimDisk, space_return_timeout: Duration) -> Db {
    // With this much free space, the reserve stays too small for a round of compaction.
    disk.machine().file_system.free_bytes = 8 << 30;
    let options = "mmap=false,auto_compact=false,segment_size=256KiB,blob_threshold=16KiB";
    open_on(disk.clone(), Path::new(STORE), options, Tuning { space_return_timeout, ..tuning() }).unwrap()
}

fn remove_a_segment(db: &Db) {
    db.put(b"old", b"value").unwrap();
    assert!(db.delete(b"old").unwrap());
    db.compact().unwrap();
    assert!(db.stats().unwrap().compactions > 0);
}

fn put_while_full(disk: &SimDisk, db: &Db) -> Result<()> {
    disk.fail(Fault::NoSpace, 0, CALLS_WHILE_FULL);
    db.put(b"new", b"value")
}

fn compact_while_full(disk: &SimDisk, db: &Db) -> Result<()> {
    for key in 0..200_u8 {
        db.put(&[key], &[key; 1_000]).unwrap();
    }
    assert!(db.delete(&[0]).unwrap());
    // The compaction would otherwise seal the segment itself, and enlarge the reserve, which the simulator allows.
    rotate(db);
    let free_bytes = std::mem::take(&mut disk.machine().file_system.free_bytes);
    let full_until = disk.machine().plan.calls.len() + CALLS_WHILE_FULL;
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) && disk.machine().plan.calls.len() < full_until {
                thread::sleep(Duration::from_millis(1));
            }
            disk.machine().file_system.free_bytes = free_bytes;
        });
        let outcome = db.compact();
        is_done.store(true, SeqCst);
        outcome
    })
}

fn assert_succeeds_only_by_waiting(action: fn(&SimDisk, &Db) -> Result<()>) {
    for (timeout, expected) in [(LONG_TIMEOUT, Ok(())), (Duration::ZERO, Err(ErrorKind::DiskFull))] {
        let disk = SimDisk::ordinary();
        let db = open(&disk, timeout);
        remove_a_segment(&db);
        assert_eq!(action(&disk, &db).map_err(|error| error.kind()), expected);
    }
}

#[test]
fn a_put_waits_for_the_space_of_a_removed_segment() {
    assert_succeeds_only_by_waiting(put_while_full);
}

#[test]
fn a_compaction_waits_for_the_space_of_a_removed_segment() {
    assert_succeeds_only_by_waiting(compact_while_full);
}

#[test]
fn a_put_fails_at_once_if_no_segment_was_removed() {
    let disk = SimDisk::ordinary();
    let db = open(&disk, LONG_TIMEOUT);
    assert_eq!(put_while_full(&disk, &db).unwrap_err().kind(), ErrorKind::DiskFull);
    assert_eq!(db.get(b"new").unwrap(), None);
}

#[test]
fn the_wait_of_one_write_is_limited_even_if_segments_keep_being_removed() {
    let db = open(&SimDisk::ordinary(), LONG_TIMEOUT);
    let maintenance = db.instance.maintenance().unwrap();
    let mut waited = LONG_TIMEOUT - Duration::from_millis(1);
    for should_retry in [true, false] {
        remove_a_segment(&db);
        assert_eq!(maintenance.wait_for_removed_segments(&mut waited).unwrap(), should_retry);
    }
}

#[test]
fn a_write_does_not_wait_forever_for_the_compaction_of_another_handle() {
    let disk = SimDisk::ordinary();
    let [compacting, other] = [(); 2].map(|()| disk.open("shared=true,mmap=false").unwrap());
    for value in [b"old", b"new"] {
        compacting.put(b"key", value).unwrap();
    }
    let mut outcome = None;
    let mut delete_on_full_disk = |_| {
        if outcome.is_none() {
            disk.fail(Fault::NoSpace, 0, usize::MAX / 2);
            outcome = Some(other.delete(b"key").map_err(|error| error.kind()));
            disk.machine().plan.failure = None;
        }
        ControlFlow::Continue(())
    };
    compacting.compact_with_progress(&mut delete_on_full_disk).unwrap();
    assert_eq!(outcome, Some(Err(ErrorKind::DiskFull)));
    assert!(other.delete(b"key").unwrap());
}

#[test]
fn the_copies_of_a_compaction_leave_room_for_a_manifest() {
    let db = open(&SimDisk::ordinary(), Duration::ZERO);
    db.put(b"key", b"value").unwrap();
    let engine = db.instance.engine().unwrap();
    let folder = &engine.context().folder;
    let log = engine.current_state().view.segments.clone();
    let disk_full = Error::new(ErrorKind::DiskFull, "the disk is full");
    for (room, bytes_left) in [(Room::Copies, 4_096), (Room::Maintenance, 0)] {
        while engine.reserve().unwrap().release_for(folder, &log, room, &disk_full).unwrap() {}
        assert_eq!(folder.file_len(names::RESERVE).unwrap(), Some(bytes_left));
    }
}
