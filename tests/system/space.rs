//! Space and progress, with options and sizes drawn at random: a cache stays full, and a full disk recovers.

use std::collections::HashSet;
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fastrand::Rng;
use hashkv::{Db, ErrorKind, Reader, Result, Writer};

use crate::common::{assert_no_damage, disk_usage, draw, for_each_seed, wait_until};
use crate::fixture::{Fixture, in_own_process};
use crate::forks::Fork;
use crate::full_disk::fill_the_disk;
use crate::mounts::Mount;

const LIMIT: u64 = 4 << 20;

/// The sizes of one run's keys and values.
struct Shape {
    key_len: usize,
    values: Vec<Vec<u8>>,
}

impl Shape {
    /// The seed is the number of the process.
    fn of(fixture: &Fixture) -> Self {
        let mut rng = Rng::with_seed(fixture.number as u64);
        let key_len = draw::key_len(&mut rng);
        let value_len = draw::value_len(&mut rng);
        let values = (0..1_000).map(|_| (0..value_len).map(|_| rng.u8(..)).collect()).collect();
        Self { key_len, values }
    }

    fn key(&self, number: u64) -> Vec<u8> {
        format!("{number:0width$}", width = self.key_len).into()
    }

    fn put(&self, db: &Db, number: u64, ttl: Option<Duration>) -> Result<()> {
        db.put_with_ttl(&self.key(number), &self.values[number as usize % 1_000], ttl)
    }

    /// The size of one record, plus its share of the checkpoint.
    fn bytes(&self) -> u64 {
        (self.key_len + self.values[0].len() + 16 + 18) as u64
    }
}

/// Runs a test on a small tmpfs, with the options that each seed draws.
fn with_random_options(seeds: u64, fixed: &str, test: fn(&Fixture)) {
    for_each_seed(seeds, |seed| {
        let options = format!(
            "{},segment_size=32MiB,blob_threshold=4MiB,keep_changes_size=16KiB,{fixed}",
            draw::options(&mut Rng::with_seed(!seed))
        );
        Fixture::new().start(seed as usize, &options, test).finish();
    });
}

#[test]
fn a_cache_keeps_to_its_limit_and_stays_full() {
    with_random_options(6, "max_size=4MiB", |fixture| {
        let Some(_mount) = Mount::tmpfs(fixture, 64) else { return };
        let db = fixture.open("");
        let shape = Shape::of(fixture);
        let fitting = LIMIT / shape.bytes();
        for number in 0..3 * fitting {
            shape.put(&db, number, None).unwrap();
            if number % (fitting / 100) == 0 {
                assert!(disk_usage(db.path()) <= LIMIT * 11 / 10);
                let keys = db.count().unwrap();
                assert!(keys >= number.min(fitting) * 7 / 10, "{keys} keys are left of {fitting} that fit");
            }
        }
    });
}

#[test]
fn a_cache_on_a_disk_smaller_than_its_limit_evicts_and_keeps_working() {
    with_random_options(4, "max_size=64MiB", |fixture| {
        let Some(_mount) = Mount::tmpfs(fixture, 6) else { return };
        let db = fixture.open("");
        let shape = Shape::of(fixture);
        let fitting = (6 << 20) / shape.bytes();
        for number in 0..2 * fitting {
            shape.put(&db, number, None).unwrap();
        }
        let keys = db.count().unwrap();
        assert!(keys > fitting / 4, "{keys} keys are left of {fitting} that fit");
        let mut rng = Rng::with_seed(0);
        let larger_than_disk: Vec<u8> = (0..7 << 20).map(|_| rng.u8(..)).collect();
        assert_eq!(db.put(b"huge", &larger_than_disk).unwrap_err().kind(), ErrorKind::DiskFull);
        assert!(db.count().unwrap() > keys / 2);
    });
}

fn put_until_full(db: &Db, shape: &Shape, ttl: Option<Duration>) -> u64 {
    let (keys, error) = (0..).find_map(|number| Some((number, shape.put(db, number, ttl).err()?))).unwrap();
    assert_eq!(error.kind(), ErrorKind::DiskFull, "{error}");
    keys
}

#[test]
fn after_a_full_disk_deleting_half_the_keys_lets_puts_resume() {
    with_random_options(6, "max_size=off", |fixture| {
        let Some(_mount) = Mount::tmpfs(fixture, 4) else { return };
        let db = fixture.open("");
        let shape = Shape::of(fixture);
        let keys = put_until_full(&db, &shape, None);
        fill_the_disk(fixture);
        let mut to_delete: Vec<u64> = (0..keys).step_by(2).collect();
        Rng::with_seed(0).shuffle(&mut to_delete);
        for &number in &to_delete {
            assert!(db.delete(&shape.key(number)).unwrap());
        }
        if !db.options().auto_compact {
            db.compact().unwrap();
        }
        for number in keys..keys + keys / 4 {
            shape.put(&db, number, None).unwrap();
        }
        assert_eq!(db.count().unwrap(), keys / 2 + keys / 4);
        assert_no_damage(db.path());
    });
}

#[test]
fn after_a_full_disk_expiry_lets_puts_resume() {
    with_random_options(3, "max_size=off,auto_compact=true", |fixture| {
        let Some(_mount) = Mount::tmpfs(fixture, 4) else { return };
        let db = fixture.open("");
        let shape = Shape::of(fixture);
        db.pause_compaction().unwrap();
        let keys = put_until_full(&db, &shape, Some(Duration::from_millis(1)));
        fill_the_disk(fixture);
        db.resume_compaction().unwrap();
        wait_until("every key is swept", || db.count().unwrap() == 0);
        for number in 0..keys / 2 {
            shape.put(&db, number, None).unwrap();
        }
    });
}

#[test]
fn a_compaction_finishes_although_the_disk_fills_during_a_round() {
    in_own_process("segment_size=256KiB,auto_compact=false", |fixture| {
        let Some(_mount) = Mount::tmpfs(fixture, 16) else { return };
        let db = fixture.open("");
        let namespace = db.namespace("named").unwrap();
        let shape = Shape { key_len: 8, values: vec![vec![0; 1_000]; 1_000] };
        for number in 0..4_000 {
            shape.put(&namespace, number, None).unwrap();
        }
        for number in (0..4_000).step_by(2) {
            assert!(namespace.delete(&shape.key(number)).unwrap());
        }
        // The disk fills after the round has been planned, and the reserve is too small for all of the round's copies.
        let mut has_filled = false;
        let outcome = db.compact_with_progress(&mut |progress| {
            if progress.done_bytes > 0 && !std::mem::replace(&mut has_filled, true) {
                fill_the_disk(fixture);
            }
            std::ops::ControlFlow::Continue(())
        });
        outcome.unwrap();
        assert!(has_filled);
        assert_eq!(db.stats().unwrap().dead_bytes, 0);
        shape.put(&namespace, 4_000, None).unwrap();
        db.close().unwrap();
        let db = fixture.open("");
        assert_eq!(db.namespace("named").unwrap().count().unwrap(), 2_001);
        assert_no_damage(db.path());
    });
}

#[test]
fn writers_go_on_while_a_full_cache_is_compacted() {
    in_own_process("max_size=4MiB,segment_size=32MiB", |fixture| {
        let db = fixture.open("");
        let shape = Shape { key_len: 8, values: vec![vec![0; 100]; 1_000] };
        for number in 0..40_000 {
            shape.put(&db, number, None).unwrap();
        }
        for number in (0..40_000).step_by(100) {
            _ = db.delete(&shape.key(number)).unwrap();
        }
        let evictions = db.stats().unwrap().evictions;
        std::thread::scope(|scope| {
            // The writer begins once the compaction has the maintenance lock, and fills the room between its steps.
            scope.spawn(|| {
                fixture.wait_for_step(1);
                (40_000..)
                    .take_while(|_| !fixture.has_reached_step(2))
                    .for_each(|number| shape.put(&db, number, None).unwrap());
            });
            let mut evictions_meanwhile = 0;
            let outcome = db.compact_with_progress(&mut |_| {
                fixture.set_step(1);
                std::thread::sleep(Duration::from_millis(2));
                evictions_meanwhile = db.stats().unwrap().evictions - evictions;
                std::ops::ControlFlow::Continue(())
            });
            fixture.set_step(2);
            outcome.unwrap();
            assert!(evictions_meanwhile > 3_000, "{evictions_meanwhile}");
        });
    });
}

#[test]
fn a_stopped_handle_that_has_not_written_blocks_no_writer_of_a_cache() {
    let fixture = Fixture::new();
    let options = "max_size=1MiB,shared=true,blob_threshold=4KiB";
    let mut busy = fixture.start(0, options, |fixture| {
        let db = fixture.open("");
        fixture.repeat(|| db.put(&fixture.counters().rounds[0].load(SeqCst).to_le_bytes(), &[0; 1_000]).unwrap())
    });
    busy.run_for(2_000);
    let idle = fixture.start_and_wait_until_ready(1, options, |fixture| {
        let _db = fixture.open("");
        fixture.wait_to_be_killed()
    });
    for _ in 0..20 {
        busy.run_for(1_000);
        idle.stop();
        busy.run_for(2_000);
        idle.signal(rustix::process::Signal::CONT);
    }
}

#[test]
fn a_forked_child_keeps_only_the_segments_of_pinned_values() {
    for options in ["mmap=true,sync=never", "mmap=false,sync=never"] {
        in_own_process(options, |fixture| {
            let db = fixture.open("");
            for key in 0..2_000_u32 {
                db.put(&key.to_le_bytes(), &[7; 100]).unwrap();
            }
            // A file that another thread is just opening or closing would stay with the child.
            db.pause_compaction().unwrap();
            db.sync().unwrap();
            std::thread::sleep(Duration::from_millis(100));
            let pinned = db.get_pinned(&[0; 4]).unwrap().unwrap();
            let held_segments = || {
                let mappings = fs::read_to_string("/proc/self/maps").unwrap();
                let mapped = mappings.lines().filter_map(|line| line.rsplit(' ').next().map(PathBuf::from));
                let open =
                    fs::read_dir("/proc/self/fd").unwrap().filter_map(|fd| fs::read_link(fd.unwrap().path()).ok());
                mapped
                    .chain(open)
                    .filter(|path| path.starts_with(db.path()) && path.extension() == Some("log".as_ref()))
                    .collect::<HashSet<_>>()
                    .len()
            };
            assert!(held_segments() > 10);
            let child =
                Fork::new(|| assert_eq!((held_segments(), &*pinned), (db.options().mmap.into(), &[7; 100][..])));
            child.finish();
            let mut visit = |value: &[u8]| Fork::new(|| assert_eq!(value, [7; 100])).finish();
            assert!(db.get_with(&1_000_u32.to_le_bytes(), &mut visit).unwrap());
        });
    }
}
