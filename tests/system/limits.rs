//! Few descriptors, little address space, and little memory.

use std::fs;
use std::ops::ControlFlow;

use hashkv::{Db, Reader, Scan, Writer};
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::common::{assert_sound, open, scaled, wait_until};
use crate::stage::{Stage, in_own_process};

const KEYS: u32 = 6_000;

/// A blob for every third key, and otherwise half a segment.
fn value(key: u32) -> Vec<u8> {
    key.to_le_bytes().repeat(if key.is_multiple_of(3) { 600 } else { 450 })
}

fn assert_holds_all(db: &Db) {
    (0..KEYS).for_each(|key| assert_eq!(db.get(&key.to_le_bytes()).unwrap(), Some(value(key))));
    assert_eq!(db.scan(Scan::all()).unwrap().map(Result::unwrap).count(), KEYS as usize);
}

fn thousands_of_files_with_64_descriptors(stage: &Stage) {
    setrlimit(Resource::Nofile, Rlimit { current: Some(64), maximum: Some(64) }).unwrap();
    let db = stage.open("segment_size=4KiB,sync=never");
    let follower = stage.open("read_only=true");
    (0..KEYS).for_each(|key| db.put(&key.to_le_bytes(), &value(key)).unwrap());
    let stats = db.stats().unwrap();
    assert!(stats.segments.len() >= 2_000 && stats.blobs >= 2_000);
    assert_holds_all(&follower);

    (0..KEYS).step_by(20).for_each(|key| db.put(&key.to_le_bytes(), &value(key)).unwrap());
    db.compact().unwrap();
    assert_holds_all(&follower);
    db.backup(stage.folder.join("backup")).unwrap();
    assert_eq!(db.stats().unwrap().background_error, None);
    db.close().unwrap();
    assert_holds_all(&stage.open(""));
    assert_holds_all(&open(&stage.folder.join("backup"), "read_only=true"));
    assert_sound(&stage.store());
}

#[test]
fn thousands_of_segments_and_blobs_need_few_descriptors() {
    in_own_process("mmap=true", thousands_of_files_with_64_descriptors);
}

#[test]
fn thousands_of_unmapped_segments_need_few_descriptors() {
    in_own_process("mmap=false", thousands_of_files_with_64_descriptors);
}

/// Runs `meanwhile` with every descriptor taken.
fn without_descriptors(meanwhile: impl FnOnce()) {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: Some(3), ..limit }).unwrap();
    meanwhile();
    setrlimit(Resource::Nofile, limit).unwrap();
}

#[test]
fn a_follower_gets_over_a_moment_without_descriptors() {
    for options in ["read_only=true", "shared=true", "read_only=true,mmap=false"] {
        let stage = Stage::new();
        let db = stage.open("shared=true");
        let follower = stage.start(0, options, |stage| {
            let (db, mut checker) = (stage.open(""), stage.lane(0).checker());
            without_descriptors(|| {
                stage.cue(1);
                stage.await_cue(2);
                assert_eq!(db.get(b"key").unwrap_err().raw_os_error(), Some(libc::EMFILE));
            });
            checker.check(&db);
        });
        stage.await_cue(1);
        (0..500).for_each(|_| stage.lane(0).write(&db).unwrap());
        stage.cue(2);
        follower.finish();
    }
}

#[test]
fn background_work_is_taken_up_again_after_a_moment_without_descriptors() {
    in_own_process("sync_interval=300ms", |stage| {
        let db = stage.open("");
        wait_until("background work has failed", || {
            db.pause_compaction().unwrap();
            (0..2_000).for_each(|_| db.put(b"key", &[0; 100]).unwrap());
            without_descriptors(|| {
                // The tail's file may have been closed, if this thread was held up.
                let _ = db.put(b"last", b"");
                db.resume_compaction().unwrap();
                std::thread::sleep(std::time::Duration::from_millis(1_500));
            });
            db.stats().unwrap().background_error.is_some()
        });
        wait_until("the garbage is gone", || db.stats().unwrap().dead_bytes < 50_000);
        // Each C library has its own words for it.
        assert!(db.stats().unwrap().background_error.unwrap().contains(&Errno::MFILE.to_string()));
        db.put(b"key", b"value").and_then(|()| db.close()).unwrap();
    });
}

fn memory(name: &str) -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

fn anonymous_memory() -> u64 {
    memory("RssAnon:")
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it reads /proc")]
fn a_store_larger_than_the_address_space_is_written_and_read() {
    in_own_process("segment_size=32MiB,sync=never", |stage| {
        const KEYS: u32 = 500_000;
        // Its first segment is of the usual size.
        stage.open("").close().unwrap();
        let bytes = memory("VmSize:") + (200 << 20);
        setrlimit(Resource::As, Rlimit { current: Some(bytes), maximum: Some(bytes) }).unwrap();
        let value = |key: u32| key.to_le_bytes().repeat(120);
        let db = stage.open("");
        (0..KEYS).for_each(|key| db.put(&key.to_le_bytes(), &value(key)).unwrap());
        assert!(db.stats().unwrap().live_bytes > 200 << 20);
        db.close().unwrap();
        let db = stage.open("read_only=true");
        (0..KEYS).step_by(7).for_each(|key| assert_eq!(db.get(&key.to_le_bytes()).unwrap(), Some(value(key))));
    });
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it reads /proc")]
fn compacting_large_values_takes_bounded_memory() {
    for options in ["mmap=true", "mmap=false"] {
        in_own_process(options, |stage| {
            let db = stage.open("segment_size=64MiB,blob_threshold=4MiB,auto_compact=false,sync=never");
            let (keys, mut peak) = (scaled(128) as u32, 0);
            for key in 0..keys {
                db.put(&key.to_le_bytes(), &vec![key as u8; 1 << 20]).unwrap();
                db.put(b"garbage", b"").unwrap();
            }
            let before = anonymous_memory();
            let mut measure = |_| {
                peak = peak.max(anonymous_memory());
                ControlFlow::Continue(())
            };
            db.compact_with_progress(&mut measure).unwrap();
            assert!(db.stats().unwrap().write_amplification > 1.9, "the values were not moved");
            assert!((1..before + (16 << 20)).contains(&peak), "memory went from {before} to {peak} bytes");
            assert_eq!(db.get(&7_u32.to_le_bytes()).unwrap().unwrap(), vec![7; 1 << 20]);
        });
    }
}
