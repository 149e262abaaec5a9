//! Copies that are made without hashkv: by `cp` and `rsync`, and of hard links.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;

use hashkv::{Db, ErrorKind, Reader, Writer};

use crate::common::{assert_no_damage, open, scaled, try_open};
use crate::fixture::{Fixture, run, skip};

fn link(original: &Path, name: &str) -> PathBuf {
    let copy = original.with_file_name(name);
    // Retry, because background work may rename a file while `cp` runs.
    while let Err(error) = run(Command::new("cp").arg("-al").args([original, &copy])) {
        assert!(error.contains("No such file"), "{error}");
        fs::remove_dir_all(&copy).unwrap();
    }
    copy
}

fn fill(db: &Db, byte: u8) {
    for key in 0..300_u32 {
        db.put(&key.to_le_bytes(), &[byte; 100]).unwrap();
    }
}

#[track_caller]
fn assert_filled(db: &Db, byte: u8) {
    for key in 0..300_u32 {
        assert_eq!(db.get(&key.to_le_bytes()).unwrap().unwrap(), [byte; 100]);
    }
}

/// Checks that the copy holds a prefix of the commits or is refused, and returns whether a writer could open it.
/// It is opened read-only first, because a writer changes it.
#[track_caller]
fn is_prefix_or_refused(fixture: &Fixture, copy: &Path) -> bool {
    let opened = ["read_only=true", ""].map(|options| match try_open(copy, options) {
        Ok(db) => {
            fixture.lane(0).checker().check_stable(&db, 0..=fixture.lane(0).acknowledged.load(SeqCst) + 1);
            true
        }
        Err(error) => {
            assert!(error.to_string().contains("was copied while it was open for writing"), "{error}");
            assert_eq!(error.kind(), ErrorKind::Corruption);
            false
        }
    });
    opened[1]
}

fn copy_beside_a_writer(program: &str, flags: &str) {
    if Command::new(program).arg("--version").output().is_err() {
        return skip(&format!("{program} is not installed"));
    }
    // A soak run uses more stores, not more rounds: a store without compaction grows faster than it can be copied.
    for options in ["", "auto_compact=false,segment_size=256KiB", "shared=true"].repeat(scaled(1) as usize) {
        let fixture = Fixture::new();
        let mut writer = fixture.start(0, options, |fixture| {
            let db = fixture.open("");
            fixture.repeat(|| fixture.lane(0).write(&db).unwrap())
        });
        let copy = fixture.disk().join("copy");
        for round in 0..4 {
            writer.run_for(200);
            let is_stopped = round == 0;
            if is_stopped {
                writer.stop();
            }
            // The program fails if a file is removed while it runs. Ignore that, since users may still open the copy.
            let _ = run(Command::new(program).arg(flags).args([fixture.store().join("."), copy.clone()]));
            if is_stopped {
                assert!(is_prefix_or_refused(&fixture, &copy), "a copy of one moment was refused");
                writer.signal(rustix::process::Signal::CONT);
            } else if copy.join("hashkv.manifest").exists() {
                is_prefix_or_refused(&fixture, &copy);
            }
            fs::remove_dir_all(&copy).unwrap();
        }
        writer.kill();
        fixture.lane(0).checker().check(&fixture.open(""));
        assert_no_damage(&fixture.store());
    }
}

#[test]
fn cp_beside_a_writer_gives_a_prefix_or_a_refusal() {
    copy_beside_a_writer("cp", "-r");
}

#[test]
fn rsync_beside_a_writer_gives_a_prefix_or_a_refusal() {
    copy_beside_a_writer("rsync", "-a");
}

#[test]
fn hard_links_beside_a_writer_give_a_prefix_or_a_refusal() {
    copy_beside_a_writer("cp", "-al");
}

#[test]
fn a_copy_that_missed_a_file_is_refused_every_time_whatever_the_original_does_next() {
    for flags in ["-r", "-al"] {
        let fixture = Fixture::new();
        let db = fixture.open("");
        db.put(b"blob", &[1; 5_000]).unwrap();
        db.sync().unwrap();
        let copies = ["beside the writer", "after its close", "after another"].map(|name| {
            let copy = fixture.disk().join(name);
            run(Command::new("cp").arg(flags).args([&fixture.store(), &copy])).unwrap();
            let mut files = fs::read_dir(&copy).unwrap().map(|entry| entry.unwrap().path());
            fs::remove_file(files.find(|file| file.extension().unwrap() == "blob").unwrap()).unwrap();
            copy
        });
        let assert_refused = |copy| (0..2).for_each(|_| assert!(!is_prefix_or_refused(&fixture, copy)));
        assert_refused(&copies[0]);
        db.close().unwrap();
        assert_refused(&copies[1]);
        fixture.open("").close().unwrap();
        assert_refused(&copies[2]);
    }
}

#[test]
fn hard_linked_copies_are_independent_stores_with_their_own_readers() {
    for options in ["", "shared=true", "mmap=false"] {
        for (is_original_open, is_copy_first) in [(false, false), (false, true), (true, true)] {
            let fixture = Fixture::new();
            let mut db = Some(fixture.open(options));
            fill(db.as_ref().unwrap(), 0);
            if !is_original_open {
                db = None;
            }
            let early_reader = fixture.open("read_only=true");
            let path = link(&fixture.store(), "copy");
            let copy_reader = open(&path, "read_only=true");
            assert_filled(&copy_reader, 0);

            let copy = is_copy_first.then(|| open(&path, options));
            let db = db.unwrap_or_else(|| fixture.open(options));
            fill(&db, 1);
            assert_filled(&copy_reader, 0);
            let copy = copy.unwrap_or_else(|| open(&path, options));
            assert_filled(&copy, 0);
            fill(&copy, 2);
            for db in [&db, &copy] {
                db.compact().unwrap();
            }
            for db in [&db, &early_reader] {
                assert_filled(db, 1);
            }
            for db in [&copy, &copy_reader] {
                assert_filled(db, 2);
            }

            drop((db, copy));
            fill(&fixture.open(options), 3);
            assert_filled(&early_reader, 3);
            assert_filled(&open(&path, ""), 2);
            for store in &[fixture.store(), path] {
                assert_no_damage(store);
            }
        }
    }
}

#[test]
fn hard_linked_generations_of_a_backup_keep_their_contents() {
    let fixture = Fixture::new();
    let db = fixture.open("segment_size=1MiB");
    let latest = fixture.disk().join("latest");
    db.backup(&latest).unwrap();
    let reader = open(&latest, "read_only=true");
    let generations = [0, 1, 2].map(|byte| {
        fill(&db, byte);
        db.backup(&latest).unwrap();
        assert_filled(&reader, byte);
        let path = link(&latest, &byte.to_string());
        (byte, open(&path, "read_only=true"), path)
    });
    for (byte, generation_reader, path) in generations {
        assert_filled(&generation_reader, byte);
        let restored = open(&path, "");
        assert_filled(&restored, byte);
        fill(&restored, 9);
        assert_filled(&generation_reader, 9);
    }
    assert_filled(&reader, 2);
    db.backup(&latest).unwrap();
    assert_no_damage(&latest);
}
