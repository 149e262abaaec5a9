//! How the store uses the kernel's page cache. This affects only speed, never results.

use std::fs;
use std::os::unix::fs::FileExt;

use super::fixture::{Fixture, log_end};
use super::sim::SimDisk;
use crate::api::{Db, Reader, Writer};
use crate::base::ErrorKind;

/// Linux may truncate a read-ahead request that is longer than this.
const LONGEST_REQUEST: u64 = 512 << 10;

/// Checks that `read` requests read-ahead for all that `write` wrote, in order and in steps of at most
/// `LONGEST_REQUEST`.
fn check_read_ahead(options: &str, write: impl Fn(&Db), read: impl Fn(&Db)) {
    let disk = SimDisk::ordinary();
    let db = disk.open(&format!("segment_size=4MiB,blob_threshold=3MiB,{options}")).unwrap();
    let start = log_end(&db).1 as u64;
    write(&db);
    let end = log_end(&db).1 as u64;
    disk.machine().read_ahead.clear();
    read(&db);
    let requests = disk.machine().read_ahead.clone();
    assert!(requests.iter().all(|request| request.end - request.start <= LONGEST_REQUEST), "{requests:?}");
    let reached = requests.iter().fold(start, |at, request| if request.contains(&at) { request.end } else { at });
    assert!(reached >= end, "{requests:?} leave out some of {start}..{end}");
}

#[test]
fn a_large_record_is_read_ahead_whole_in_steps() {
    for len in [2_100_000, 2_900_000] {
        let value = vec![7; len];
        let read = |db: &Db| assert!(db.get(b"key").unwrap().unwrap() == value);
        check_read_ahead("", |db| db.put(b"key", &value).unwrap(), read);
    }
}

#[test]
fn gets_in_the_order_of_writing_are_read_ahead_with_and_without_mappings() {
    for options in ["mmap=true", "mmap=false"] {
        let disk = SimDisk::ordinary();
        let db = disk.open(&format!("segment_size=4MiB,blob_threshold=2MiB,{options}")).unwrap();
        for key in 0..100 {
            db.put(&[key], &[key; 20_000]).unwrap();
        }
        for key in 0..50 {
            assert_eq!(db.get(&[key]).unwrap().unwrap()[0], key);
        }
        assert!(disk.machine().read_ahead.iter().any(|request| request.end > 90 * 20_000), "{options}");
    }
}

#[test]
fn get_into_returns_the_whole_value_or_an_error_and_leaves_no_corrupt_bytes() {
    let fixture = Fixture::new();
    let value = (0..100_003).map(|at| (at % 251) as u8).collect::<Vec<_>>();
    let db = fixture.open("segment_size=1MiB,blob_threshold=1MiB").unwrap();
    let mut buffer = vec![1; 200_000];
    db.put(b"key", &value).unwrap();
    assert_eq!(db.get_into(b"key", &mut buffer).unwrap(), Some(value.len()));
    assert!(buffer[..value.len()] == value);
    let file = fs::File::options().write(true).open(fixture.path.join(fixture.names(".log").last().unwrap())).unwrap();
    file.write_all_at(&[255], 50_000).unwrap();
    for capacity in [10, 200_000] {
        assert_eq!(db.get_into(b"key", &mut buffer[..capacity]).unwrap_err().kind(), ErrorKind::Corruption);
    }
    assert!(!buffer.contains(&255));
}

#[test]
fn a_small_record_is_not_read_ahead() {
    let disk = SimDisk::ordinary();
    let db = disk.open("").unwrap();
    db.put(b"key", b"value").unwrap();
    assert!(db.contains(b"key").unwrap());
    assert_eq!(disk.machine().read_ahead, []);
}

#[test]
fn compaction_reads_ahead_in_steps_with_and_without_mappings() {
    let write = |db: &Db| (0..60).for_each(|key| db.put(&[key % 59], &[key; 20_000]).unwrap());
    for options in ["mmap=true", "mmap=false"] {
        check_read_ahead(options, write, |db| db.compact().unwrap());
    }
}

/// The last thread to unmap a removed file waits while its pages are freed. That should not be a writer.
#[test]
#[cfg_attr(target_os = "macos", ignore = "it reads /proc")]
fn compaction_leaves_no_mapping_of_the_segments_that_it_removes() {
    let fixture = Fixture::new();
    let db = fixture.open("").unwrap();
    for version in 0..100 {
        db.put(b"key", &[version; 150]).unwrap();
    }
    let old = fixture.names(".log");
    let still_mapped = || {
        let mappings = fs::read_to_string("/proc/self/maps").unwrap();
        old.iter().filter(|name| mappings.contains(*name)).count()
    };
    assert!(old.len() > 2 && still_mapped() == old.len());
    db.compact().unwrap();
    assert!(fixture.names(".log").iter().all(|name| !old.contains(name)));
    assert_eq!(still_mapped(), 0);
}
