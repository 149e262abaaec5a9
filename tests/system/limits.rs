//! Few descriptors, little address space, and little memory.

use std::fs;
use std::ops::ControlFlow;

use hashkv::{Db, Reader, Scan, Writer};
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::common::{assert_no_damage, open, scaled, wait_until};
use crate::fixture::{Fixture, in_own_process};

const KEYS: u32 = 6_000;

/// Every third value is a blob. Each of the others fills half a segment.
fn value(key: u32) -> Vec<u8> {
    key.to_le_bytes().repeat(if key.is_multiple_of(3) { 600 } else { 450 })
}

fn assert_holds_all(db: &Db) {
    for key in 0..KEYS {
        assert_eq!(db.get(&key.to_le_bytes()).unwrap(), Some(value(key)));
    }
    assert_eq!(db.scan(Scan::all()).unwrap().map(Result::unwrap).count(), KEYS as usize);
}

fn thousands_of_files_with_64_descriptors(fixture: &Fixture) {
    setrlimit(Resource::Nofile, Rlimit { current: Some(64), maximum: Some(64) }).unwrap();
    let db = fixture.open("segment_size=4KiB,sync=never");
    let follower = fixture.open("read_only=true");
    for key in 0..KEYS {
        db.put(&key.to_le_bytes(), &value(key)).unwrap();
    }
    let stats = db.stats().unwrap();
    assert!(stats.segments.len() >= 2_000 && stats.blobs >= 2_000);
    assert_holds_all(&follower);

    for key in (0..KEYS).step_by(20) {
        db.put(&key.to_le_bytes(), &value(key)).unwrap();
    }
    db.compact().unwrap();
    assert_holds_all(&follower);
    db.backup(fixture.folder.join("backup")).unwrap();
    assert_eq!(db.stats().unwrap().background_error, None);
    db.close().unwrap();
    assert_holds_all(&fixture.open(""));
    assert_holds_all(&open(&fixture.folder.join("backup"), "read_only=true"));
    assert_no_damage(&fixture.store());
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
fn a_follower_recovers_after_running_out_of_descriptors() {
    for options in ["read_only=true", "shared=true", "read_only=true,mmap=false"] {
        let fixture = Fixture::new();
        let db = fixture.open("shared=true");
        let follower = fixture.start(0, options, |fixture| {
            let db = fixture.open("");
            let mut checker = fixture.lane(0).checker();
            without_descriptors(|| {
                fixture.set_step(1);
                fixture.wait_for_step(2);
                assert_eq!(db.get(b"key").unwrap_err().raw_os_error(), Some(libc::EMFILE));
            });
            checker.check(&db);
        });
        fixture.wait_for_step(1);
        for _ in 0..500 {
            fixture.lane(0).write(&db).unwrap();
        }
        fixture.set_step(2);
        follower.finish();
    }
}

#[test]
fn background_work_resumes_after_running_out_of_descriptors() {
    in_own_process("sync_interval=300ms", |fixture| {
        let db = fixture.open("");
        wait_until("background work has failed", || {
            db.pause_compaction().unwrap();
            for _ in 0..2_000 {
                db.put(b"key", &[0; 100]).unwrap();
            }
            without_descriptors(|| {
                // The tail's file may have been closed, if this thread was held up.
                let _ = db.put(b"last", b"");
                db.resume_compaction().unwrap();
                std::thread::sleep(std::time::Duration::from_millis(1_500));
            });
            db.stats().unwrap().background_error.is_some()
        });
        wait_until("the garbage is gone", || db.stats().unwrap().dead_bytes < 50_000);
        // The text of this error depends on the C library.
        assert!(db.stats().unwrap().background_error.unwrap().contains(&Errno::MFILE.to_string()));
        db.put(b"key", b"value").unwrap();
        db.close().unwrap();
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
    in_own_process("segment_size=32MiB,sync=never", |fixture| {
        const KEYS: u32 = 500_000;
        // Its first segment is of the usual size.
        fixture.open("").close().unwrap();
        let bytes = memory("VmSize:") + (200 << 20);
        setrlimit(Resource::As, Rlimit { current: Some(bytes), maximum: Some(bytes) }).unwrap();
        let value = |key: u32| key.to_le_bytes().repeat(120);
        let db = fixture.open("");
        for key in 0..KEYS {
            db.put(&key.to_le_bytes(), &value(key)).unwrap();
        }
        assert!(db.stats().unwrap().live_bytes > 200 << 20);
        db.close().unwrap();
        let db = fixture.open("read_only=true");
        for key in (0..KEYS).step_by(7) {
            assert_eq!(db.get(&key.to_le_bytes()).unwrap(), Some(value(key)));
        }
    });
}

#[test]
#[cfg_attr(target_os = "macos", ignore = "it reads /proc")]
fn compacting_large_values_takes_bounded_memory() {
    for options in ["mmap=true", "mmap=false"] {
        in_own_process(options, |fixture| {
            let db = fixture.open("segment_size=64MiB,blob_threshold=4MiB,auto_compact=false,sync=never");
            let keys = scaled(128) as u32;
            let mut peak = 0;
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
