//! A compressed store under kills, across a fork, and on a full disk.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use hashkv::{Db, ErrorKind, Reader, Writer};

use crate::common::{assert_no_damage, scaled};
use crate::fixture::{Fixture, in_own_process};
use crate::forks::Fork;
use crate::full_disk::{fill_the_disk, release_the_disk};
use crate::mounts::Mount;

const ON: &str = "compression=zstd,segment_size=256KiB";
const KEYS: u64 = 2_000;

/// The words change with each pass over the keys, so dictionaries are often created and dropped.
fn value(write: u64) -> Vec<u8> {
    let mut words = Rng::with_seed(write / KEYS);
    format!("{write} {}", (0..200).map(|_| words.alphanumeric()).collect::<String>()).into_bytes()
}

fn write(db: &Db, writes: Range<u64>) {
    for write in writes {
        db.put(&(write % KEYS).to_le_bytes(), &value(write)).unwrap();
    }
}

/// Checks that the store holds the result of the first n writes, for some n, and returns n.
fn writes_in(db: &Db) -> u64 {
    let found: Vec<_> = (0..KEYS).filter_map(|key| db.get(&key.to_le_bytes()).unwrap()).collect();
    let number = |value: &Vec<u8>| str::from_utf8(value).unwrap().split(' ').next().unwrap().parse::<u64>().unwrap();
    let end = found.iter().map(|value| number(value) + 1).max().unwrap_or(0);
    assert_eq!(found.len() as u64, end.min(KEYS));
    assert!(found.iter().all(|found| number(found) + KEYS >= end && *found == value(number(found))));
    end
}

fn write_and_compact(fixture: &Fixture) {
    let db = fixture.open("");
    let next = std::cell::Cell::new(writes_in(&db));
    let compactor = db.clone();
    thread::spawn(move || {
        loop {
            thread::sleep(Duration::from_millis(10));
            compactor.compact().unwrap();
        }
    });
    fixture.repeat(|| {
        let number = next.get();
        next.set(number + 1);
        write(&db, number..number + 1);
    });
}

#[test]
fn kills_lose_nothing_while_a_store_is_converted_both_ways() {
    let fixture = Fixture::new();
    let mut random = Rng::with_seed(1);
    let mut acknowledged = 0;
    for kill in 0..scaled(6) {
        let mut writer = fixture.start(0, if kill % 3 == 2 { "" } else { ON }, write_and_compact);
        let writes = random.u64(1..9_000);
        writer.run_for(writes);
        writer.kill();
        let found = writes_in(&fixture.open("read_only=true"));
        assert!(found >= acknowledged + writes);
        acknowledged = found;
        assert_no_damage(&fixture.store());
    }
}

#[test]
fn a_forked_child_reads_trains_and_writes() {
    in_own_process(ON, |fixture| {
        let db = fixture.open("shared=true");
        write(&db, 0..KEYS);
        db.compact().unwrap();
        let child = Fork::new(|| {
            write(&db, writes_in(&db)..2 * KEYS);
            db.compact().unwrap();
        });
        child.finish();
        assert!(writes_in(&db) == 2 * KEYS && db.stats().unwrap().compression_ratio > 4.0);
    });
}

#[test]
fn a_full_disk_stops_a_conversion_and_leaves_room_for_deletes() {
    in_own_process("segment_size=32MiB", |fixture| {
        let Some(_mount) = Mount::tmpfs(fixture, 16) else { return };
        write(&fixture.open(""), 0..KEYS);
        for options in ["compression=zstd", ""] {
            let db = fixture.open(options);
            db.put(b"spare", b"").unwrap();
            fill_the_disk(fixture);
            assert!(db.compact().err().is_none_or(|error| error.kind() == ErrorKind::DiskFull));
            assert!(db.delete(b"spare").unwrap() && writes_in(&db) == KEYS);
            release_the_disk(fixture);
            db.compact().unwrap();
            assert_eq!((db.stats().unwrap().compression_ratio > 4.0, writes_in(&db)), (!options.is_empty(), KEYS));
        }
        assert_no_damage(&fixture.store());
    });
}
